# %% [markdown]
# # How many nests are in the part of the reserve that was hardly searched?
#
# A survey mapped nests in a reserve with a lake. They may favour high ground and forest, and they
# cluster for reasons that nobody mapped. The east was searched less well than the west. The data
# are simulated, so the answers can be checked.

# %%
import os

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from scipy import ndimage

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

# %% [markdown]
# ## Data
#
# Lengths are in km. Elevation is a raster of 100 m cells, and vegetation one of 250 m. `effort` is
# the chance that a nest was found, which is known for each sector.

# %%
rng = np.random.default_rng(1)


def landscape(cell, smoothness):
    """A random raster of 10 by 8 km, with a standard deviation of 1."""
    coords = {"y": np.arange(cell / 2, 8, cell), "x": np.arange(cell / 2, 10, cell)}
    noise = rng.normal(size=[len(axis) for axis in coords.values()])
    values = ndimage.gaussian_filter(noise, smoothness / cell)
    return xr.DataArray((values - values.mean()) / values.std(), coords)


elevation = 900 + 150 * landscape(0.5 if SMALL else 0.1, 0.3)
vegetation = xr.where(landscape(0.5 if SMALL else 0.25, 0.3) > -0.3, "forest", "scrub")
outline = shapely.Polygon([(0, 2), (3, 0), (9, 0.5), (10, 5), (7, 8), (1.5, 7)])
reserve = outline.difference(shapely.Point(4, 4).buffer(1))
sectors = gpd.GeoDataFrame(
    {"sector": ["west", "east"], "effort": [0.9, 0.3]},
    geometry=[shapely.box(0, 0, 6, 8), shapely.box(6, 0, 10, 8)],
)

x, y = (side * rng.random(80 * 400) for side in (10, 8))  # 400 candidates a km²
height, cover, hidden = (
    raster.sel(x=xr.DataArray(x), y=xr.DataArray(y), method="nearest").to_numpy()
    for raster in (elevation, vegetation, landscape(0.05, 0.7))
)
intensity = 12 * np.exp(0.003 * (height - 900) - 1.0 * (cover == "scrub") + 0.7 * hidden)
assert intensity.max() < 400
is_nest = (400 * rng.random(len(x)) < intensity) & shapely.contains_xy(reserve, x, y)
is_east = x > 6
is_found = is_nest & (rng.random(len(x)) < np.where(is_east, 0.3, 0.9))
nests = np.c_[x, y][is_found]
print(f"{len(nests)} nests were found.")

# %% [markdown]
# ## Model and fit
#
# The first model has the covariates alone. The second adds a field, and is a log-Gaussian Cox
# process.

# %%
given = {
    "window": reserve,
    "covariates": {"elevation": elevation, "vegetation": vegetation, "effort": sectors},
}
formula = "~ elevation + vegetation + offset(log(effort))"
plain = pml.models.point_process(formula, nests, step=0.5, **given)
field = f"matern(x, y, max_edge={1 if SMALL else 0.3})"
model = pml.models.point_process(f"{formula} + {field}", nests, **given)

options = {"draws": 100, "tune": 100, "chains": 2} if SMALL else {"chains": 4}
fits = {
    name: (pml.sample(model=own, random_seed=1, progressbar=False, **options), own)
    for name, own in {"covariates alone": plain, "with a field": model}.items()
}
for name, fit in fits.items():
    print(name, pml.models.summary(*fit).iloc[:, :4].round(4).to_string(), sep="\n")

# %% [markdown]
# ## Checks

# %%
for name, (idata, own) in fits.items():
    print(name, pml.diagnostics.check_fit(idata, model=own, random_seed=1), sep="\n")

# %% [markdown]
# ## The map, and the number in each sector
#
# Without the offset, the intensity is that of all nests, found or not.

# %%
idata = fits["with a field"][0]
ax = pml.plots.plot_intensity(idata, model, without="offset", log=True, label="nests per km²")
ax.figure.savefig("nest_sites.png", bbox_inches="tight")

totals = pml.models.aggregate(idata, model, sectors, by="sector", without="offset", clip=True)
table = pml.diagnostics.area_table(totals)[["mean", "lower", "upper"]].round()
for name, is_counted in ("found", is_found), ("true", is_nest):
    table[name] = {"east": (is_counted & is_east).sum(), "west": (is_counted & ~is_east).sum()}
print(table.to_string())

# %% [markdown]
# ## Answer
#
# The east holds about 220 nests, with a 95% interval from 170 to 270, of which the survey found 64.
# The simulation put 216 there. That estimate rests on the stated effort: the data alone cannot tell
# few nests from a poor search.
#
# Nests are about 1.4 times as dense for each 100 m of height, and a third as dense in scrub, near
# the true values. The model without a field finds like slopes, but fails its checks, and its
# interval for elevation is little over half as wide, since it takes each nest for fresh evidence.
