# %% [markdown]
# # Where is the risk of sudden infant death high, if not county by county?
#
# Deaths are counted by county, but risk does not change at county lines. Here it is a smooth
# surface, and a county's expected count is the sum, over small cells, of births times risk. This
# is called disaggregation. The data are North Carolina's, from 1974 to 1984.

# %%
import os

import arviz as az
import geopandas as gpd
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

counties, graph = pml.datasets.nc_sids()
counties = counties.to_crs(32119)  # North Carolina's own projection, in metres
deaths = (counties["SID74"] + counties["SID79"]).to_numpy()
births = (counties["BIR74"] + counties["BIR79"]).to_numpy()
expected = births * deaths.sum() / births.sum()

# %% [markdown]
# ## Cells and mesh
#
# We do not know where in a county its births were, so they are spread evenly over its cells. With
# a raster of population, weight the cells by that instead.

# %%
side = 15_000 if SMALL else 4_000
west, south, east, north = counties.total_bounds
x, y = np.meshgrid(np.arange(west, east, side), np.arange(south, north, side))
cells = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x.ravel(), y.ravel()), crs=counties.crs)
cells = cells.sjoin(counties[["geometry"]], predicate="within")
county = cells["index_right"].to_numpy()
n_cells = np.bincount(county, minlength=len(counties))
assert n_cells.all(), "a county has no cell"

mesh = pml.Mesh.from_points(cells, max_edge=60_000 if SMALL else 15_000, boundary=counties)
print(f"{len(cells):,} cells;", mesh)

# %% [markdown]
# ## Model and fit
#
# The priors are penalised-complexity ones. They give a probability of 0.05 to a range under 40 km,
# and to a standard deviation of the log risk over 1.

# %%
with pm.Model(coords={"area": graph.ids}) as model:
    range_ = pm.InverseGamma("range", 1, -40_000 * np.log(0.05))
    sigma = pm.Exponential("sigma", -np.log(0.05))
    field = pml.Matern("field", mesh, range_, sigma, dims="vertex")
    risk = pt.exp(pm.Normal("intercept") + mesh.project(field, cells))
    mean_risk = pt.zeros(len(counties))[county].inc(risk) / n_cells
    pm.Deterministic("relative_risk", mean_risk, dims="area")
    pm.Poisson("deaths", expected * mean_risk, observed=deaths, dims="area")
    options = {"draws": 100, "tune": 50, "chains": 2} if SMALL else {"chains": 4}
    idata = pml.sample(random_seed=1, progressbar=False, **options)
print(az.summary(idata, var_names=["intercept", "range", "sigma"], round_to=3).to_string())

# %% [markdown]
# ## Checks

# %%
print(pml.diagnostics.check_fit(idata, graph, model, random_seed=1))

# %% [markdown]
# ## The surface, and its means over counties

# %%
surface = np.exp(idata["posterior"]["intercept"] + idata["posterior"]["field"])
axes = pml.plots.plot_surface(
    surface, mesh, region=counties, center=1, log=True, label="relative risk"
)
axes[0].figure.savefig("risk_surface.png", bbox_inches="tight")
ax = pml.plots.plot_risk(idata, counties, ids="FIPS")
ax.figure.savefig("risk_surface_by_county.png", bbox_inches="tight")

is_high = (mesh.project(surface, cells) > 1).mean(["chain", "draw"]).to_numpy() > 0.95
share = np.bincount(county, is_high) / n_cells
print(f"Risk is above average, with probability over 0.95, in {is_high.mean():.0%} of the cells.")
print(counties.assign(share=share).query("share > 0.3")[["NAME", "share"]].round(2).to_string())

# %% [markdown]
# ## Answer
#
# Risk is probably above the state's average in about an eighth of its area: a belt along the
# southern border from Anson to Columbus, the north-east round Northampton and Halifax, and smaller
# patches at Greene and Cleveland. It stays alike over some 120 km.
#
# Detail within a county comes from its neighbours and from the assumption of smoothness, not from
# data, so the surface is far less certain than the counties' means. Peaks near the middle of a
# county are the smoothest way to explain its total. Covariates of the cells, added to the exponent,
# would give real detail.
