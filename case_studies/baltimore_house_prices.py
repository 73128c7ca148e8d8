# %% [markdown]
# # What is location worth in Baltimore?
#
# The prices of 211 houses that were sold in 1978. Size, age and fittings explain much of a price.
# What is left is alike for houses that are near each other, and a Matérn field maps it. The
# coordinates are in the source's own units, in which the city and its suburbs are about 130 wide.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

sales = pml.datasets.baltimore()
places = sales[["X", "Y"]]

# %% [markdown]
# ## Mesh
#
# The field has a value at each vertex. The triangles must be small beside the distance over which
# prices are alike, and the margin about as wide as that distance. `check_fit` will test both.

# %%
mesh = pml.Mesh.from_points(places, max_edge=12 if SMALL else 5, margin=100)
pml.plots.plot_mesh(mesh, places).figure.savefig("baltimore_mesh.png", bbox_inches="tight")

# %% [markdown]
# ## Model and fit
#
# A few houses sold for far less than their like, so the noise is Student's t. That takes a minute
# or two, where Normal noise takes seconds.

# %%
house = "log(PRICE) ~ log(SQFT) + log(LOTSZ) + AGE + NBATH + BMENT + DWELL + FIREPL + AC"
options = {"draws": 100, "tune": 50, "chains": 2} if SMALL else {"draws": 1500, "chains": 4}
model = pml.models.regression(
    house + " + matern(X, Y, name='place')", sales, family="student_t", W=mesh
)
idata = pml.sample(model=model, random_seed=1, progressbar=False, **options)
names = ["place_range", "place_sigma", "noise_sigma", "nu", "beta"]
print(az.summary(idata, var_names=names, round_to=3).to_string())

# %% [markdown]
# ## Checks
#
# The coordinates give the residuals a variogram, and each sale its six nearest neighbours.

# %%
print(pml.diagnostics.check_fit(idata, model=model, points=places, random_seed=1))

# %% [markdown]
# ## The value of location
#
# The intercept and the field's level trade off, so each draw is measured from its own mean over
# the sales.

# %%
field = idata["posterior"]["place"]
premium = np.exp(field - mesh.project(field, places).mean("point"))
axes = pml.plots.plot_surface(premium, mesh, region=places, center=1, log=True, label="price ratio")
axes[0].figure.savefig("baltimore_surface.png", bbox_inches="tight")

# %% [markdown]
# `predict` prices one and the same house along a line from south to north through the centre.

# %%
line = pd.DataFrame({"X": 910.0, "Y": np.linspace(507, 578, 100)})
line = line.assign(**sales.drop(columns=["X", "Y"]).median())
price = np.exp(pml.models.predict(idata, model, line, summary=True)[["mean", "lower", "upper"]])
print(price.iloc[[price["mean"].argmin(), price["mean"].argmax()]].round(1))

figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.fill_between(line["Y"], price["lower"], price["upper"], alpha=0.25, linewidth=0)
ax.plot(line["Y"], price["mean"])
ax.set(xlabel="Y, from south to north", ylabel="typical price ($1,000)", ylim=0)
figure.savefig("baltimore_line.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# For the same house, location moves the price from about 30% below that of a typical place, in two
# pockets west and east of the centre, to about 40% above it in the north. Along the line, the house
# is worth 33,000 dollars near the centre and 55,000 in the north. Prices stay alike over about a
# quarter of the map's width, though 211 sales fix that range only within a factor of two. The far
# east has few sales, and the middle map shows how little is known there.
