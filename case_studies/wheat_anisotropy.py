# %% [markdown]
# # Is the fertility of a wheat field the same in both directions?
#
# Mercer and Hall harvested one variety of wheat from 20 by 25 plots, all treated alike (data from
# the R package spData, CC0). Any pattern in the yields comes from the soil and the husbandry.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

wheat = pml.datasets.mercer_hall_wheat()
grid = pml.Grid(wheat.shape)

# %% [markdown]
# ## Model
#
# Yield is fertility plus noise. Fertility is an intrinsic field whose edges along axis 0, which
# join plots of one column, take a `share` of the weight. A share of one half is isotropy. The
# determinant depends on the share, and the distribution keeps it.

# %%
with pm.Model() as model:
    share, sigma = pm.Uniform("share"), pm.HalfNormal("sigma", 0.5)
    fertility = pml.ICAR(
        "fertility", grid, axis_weights=[2 * share, 2 * (1 - share)], sigma=sigma, constrained=False
    )
    pm.Normal("yield", fertility, pm.HalfNormal("noise", 0.5), observed=wheat)
    idata = pml.sample(100 if SMALL else 1000, chains=4, random_seed=1, progressbar=False)
print(az.summary(idata, var_names=["share", "sigma", "noise"], round_to=3).to_string())

# %% [markdown]
# ## Check
#
# Replicated trials should be as rough as the real one along each axis.

# %%
replicates = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
replicates = replicates["posterior_predictive"]["yield"].values
for axis, name in (-2, "within columns"), (-1, "within rows"):
    low, high = np.quantile(np.diff(replicates, axis=axis).var(axis=(-2, -1)), [0.05, 0.95])
    observed = np.diff(wheat, axis=axis).var()
    print(f"Variance of differences {name}: {observed:.3f}; replicates {low:.3f} to {high:.3f}")

# %% [markdown]
# ## A stationary model
#
# In Besag's auto-normal scheme, a plot's expected yield rises by `phi[0]` times the excess of its
# two neighbours in the column, and by `phi[1]` times that of the two in the row. The field exists
# only while their sizes add up to less than about one half, and this one is close to that. So their
# prior is uniform over the valid region, which the sampler then cannot leave.

# %%
with pm.Model():
    phi = pml.AutoNormalCoefficients("phi", grid)
    mu, sigma = pm.Normal("mu", 4, 1), pm.HalfNormal("sigma", 0.5)
    pml.AutoNormal("yield", grid, phi, mu=mu, sigma=sigma, observed=wheat)
    stationary = pml.sample(100 if SMALL else 1000, chains=4, random_seed=1, progressbar=False)
print(az.summary(stationary, round_to=3).to_string())
print(f"Divergences: {int(stationary['sample_stats']['diverging'].sum())}")

# %%
posterior = idata["posterior"]
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
images = {
    "Yield": wheat,
    "Fertility, posterior mean": posterior["fertility"].mean(["chain", "draw"]),
}
for ax, (title, image) in zip(axes, images.items(), strict=False):
    picture = ax.imshow(image, vmin=wheat.min(), vmax=wheat.max())
    ax.set(title=title, xlabel="column", ylabel="row", yticks=range(0, 20, 5))
figure.colorbar(picture, ax=axes[:2], label="grain (lb)")
axes[2].hist(posterior["share"].values.ravel(), 30, density=True)
axes[2].axvline(0.5, color="black", linestyle=":")
axes[2].set(title="Share of the weight within columns", xlim=(0, 1), yticks=[])
axes[3].plot(*stationary["posterior"]["phi"].values.reshape(-1, 2).T, ".", markersize=2, alpha=0.3)
limits = 0.5 / np.cos(np.pi / (np.array(wheat.shape) + 1))
axes[3].plot(*np.diag(limits), color="black", label="bound")
axes[3].axline((0, 0), slope=1, color="black", linestyle=":", label="isotropy")
axes[3].set(title="Auto-normal coefficients", xlabel="within columns", ylabel="within rows")
axes[3].legend()
figure.savefig("wheat_anisotropy.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# No. Over nine tenths of the weight lies within columns, and isotropy is far outside the posterior.
# The stationary model agrees, with coefficients of 0.360 within columns and 0.115 within rows.
# Fertility runs in stripes down the columns, so a trial on this field should compare treatments
# within them.
