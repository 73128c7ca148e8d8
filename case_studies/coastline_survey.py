# %% [markdown]
# # Fish on two sides of a barrier island
#
# North Carolina's Outer Banks are a strip of sand, a few km wide, between Pamlico Sound and the
# Atlantic. Hauls on its two sides are near each other on the map, but not for a fish. We simulate a
# survey there, from a field that goes round the land, and ask what ignoring that land costs. The
# coast is the rough one of the county borders.

# %%
import os

import arviz as az
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import shapely

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run
RANGE = 70  # km

state = pml.datasets.nc_sids().data.to_crs(32119).union_all()
land = shapely.transform(state, lambda metres: metres / 1000)
west, south, east, north = 850, 120, 980, 290
sea = shapely.box(west, south, east, north) - land.buffer(0.5)

rng = np.random.default_rng(1)
x, y = np.meshgrid(np.arange(west + 1, east, 2.0), np.arange(south + 1, north, 2.0))
cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
cells = cells[shapely.contains_xy(sea, cells["x"], cells["y"])].reset_index(drop=True)
hauls = cells.sample(100 if SMALL else 300, random_state=1)

fine = pml.Mesh.from_points(cells, max_edge=8 if SMALL else 3, barrier=land)
field = pm.draw(pml.Matern.dist(fine, RANGE, 0.8, barrier=land), random_seed=1)
cells["truth"] = 2 + fine.project(field, cells[["x", "y"]])
hauls["fish"] = rng.poisson(np.exp(cells["truth"][hauls.index]))

# %% [markdown]
# ## Two fits
#
# They differ only in the barrier. Its mesh follows the shore, so that no triangle spans the Banks.

# %%
size = f"max_edge={12 if SMALL else 6}, margin=150, name='field'"
models = {
    "barrier": pml.models.regression(
        f"fish ~ matern(x, y, barrier='land', {size})", hauls, family="poisson", W={"land": land}
    ),
    "plain": pml.models.regression(f"fish ~ matern(x, y, {size})", hauls, family="poisson"),
}
options = {"draws": 100, "chains": 2} if SMALL else {"chains": 4}
fits = {
    name: pml.sample(model=model, random_seed=1, progressbar=False, **options)
    for name, model in models.items()
}
for name, model in models.items():
    print(name, pml.models.summary(fits[name], model).round(2).to_string(), sep="\n")
print(pml.diagnostics.check_fit(fits["barrier"], model=models["barrier"], random_seed=1))

# %% [markdown]
# ## Which predicts better?
#
# Leave-one-out needs only the hauls. Since the truth is known here, we can also score the cells
# that were not fished, near the Banks and away from them.

# %%
elpds = {name: pml.diagnostics.loo(fits[name], model) for name, model in models.items()}
print(az.compare(elpds).round(1).to_string())

banks = land - max(land.geoms, key=shapely.area)
is_near = shapely.dwithin(banks, shapely.points(cells[["x", "y"]]), 6)
scores = {}
for name, model in models.items():
    found = pml.models.predict(fits[name], model, cells, kind="linear", summary=True)
    cells[name] = found["mean"]
    own = pd.DataFrame({"near the Banks": is_near, "error": (found["mean"] - cells["truth"]) ** 2})
    own["covered"] = cells["truth"].between(found["lower"], found["upper"])
    own = own[cells["barrier"].notna()].drop(hauls.index).groupby("near the Banks").mean()
    scores[name] = own.assign(error=np.sqrt(own["error"]))
print(pd.concat(scores).round(2))

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 4.4), sharey=True, layout="constrained")
low, high = cells["truth"].quantile([0, 1])
for ax, name in zip(axes, ["truth", "barrier", "plain"], strict=True):
    image = cells.pivot_table(name, "y", "x")
    colours = ax.pcolormesh(image.columns, image.index, image, vmin=low, vmax=high)
    gpd.GeoSeries([land]).plot(ax=ax, color="0.8")
    ax.set(title=name, xlim=(west, east), ylim=(south, north), xlabel="km east", ylabel="")
axes[0].plot(hauls["x"], hauls["y"], "k.", markersize=2)
axes[0].set_ylabel("km north")
figure.colorbar(colours, ax=axes, label="log of the mean catch", shrink=0.8)
figure.savefig("coastline_maps.png", dpi=110)

# %% [markdown]
# ## Answer
#
# The plain field must explain the steps across the Banks, so it halves the range: 37 km, against 64
# with the barrier and a true 70. Near the Banks its error in the log of the mean catch is 0.45,
# against 0.35, and in open water the two hardly differ. Leave-one-out sees this without knowing the
# truth: it prefers the barrier by three standard errors.
