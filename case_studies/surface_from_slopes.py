# %% [markdown]
# # A surface from noisy slopes
#
# A wavefront sensor or an interferometer measures slopes, not heights. Adding slopes along a path
# adds up their errors too. How much is gained by using all paths at once? The truth here is
# simulated, so that each answer can be scored.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

rng, side = np.random.default_rng(0), 12 if SMALL else 48
u, v = np.meshgrid(*[np.linspace(-2, 2, side)] * 2, indexing="ij")
truth = 4 * np.exp(-((u - 0.6) ** 2) - v**2) + np.sin(1.5 * u + v)
truth -= truth.mean()
slope_sd = (0.2, 0.35)
slopes = [rng.normal(np.diff(truth, axis=axis), sd) for axis, sd in enumerate(slope_sd)]

# %% [markdown]
# ## Künsch's solution
#
# True slopes sum to zero round every square of the grid. Given that, the errors are the increments
# of a first-order intrinsic field, so the posterior under a flat prior needs no sampling. Far from
# the border, the error of a difference between two heights follows that field's variogram.

# %%
surface = pml.kunsch.surface_from_slopes(slopes, slope_sd)
beta, sigma, _ = pml.kunsch.parameters(slope_sd)
for steps in 1, 4, 16:
    sd = np.sqrt(pml.kunsch.variogram((0, steps), beta, sigma))
    print(
        f"{steps:2} steps along a row: sd {sd:.2f}; by adding slopes {slope_sd[1] * steps**0.5:.2f}"
    )

# %% [markdown]
# ## With a prior for smoothness
#
# Slopes are linear in the heights, so a thin-plate prior gives an ordinary model for the block
# sampler. A constrained thin plate has no tilt, so the tilt gets two coefficients.

# %%
with pm.Model():
    bend = pml.IGMRF("bend", pml.Grid(truth.shape), sigma=pm.HalfNormal("sigma", 0.2))
    tilt = pm.Normal("tilt", 0, 5, shape=2)
    heights = pm.Deterministic("heights", bend + tilt[0] * u + tilt[1] * v)
    pm.Normal("down", heights[1:] - heights[:-1], slope_sd[0], observed=slopes[0])
    pm.Normal("across", heights[:, 1:] - heights[:, :-1], slope_sd[1], observed=slopes[1])
    idata = pml.sample(100 if SMALL else 1000, chains=4, random_seed=1, progressbar=False)
draws = idata["posterior"]["heights"]
smooth = pml.kunsch.Surface(
    draws.mean(["chain", "draw"]).values, draws.std(["chain", "draw"]).values
)
for name, (mean, sd) in ("Flat prior", surface), ("Thin plate", smooth):
    print(
        f"{name}: {np.mean(abs(mean - truth) < 1.96 * sd):.0%} of the 95% intervals hold the truth"
    )

# %%
summed = np.c_[np.r_[0, slopes[0][:, 0].cumsum()], slopes[1]].cumsum(axis=1)
answers = {
    "Added along rows": summed - summed.mean(),
    "Flat prior": surface.mean,
    "Thin plate": smooth.mean,
}
figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
for ax, (name, image) in zip(axes, ({"Truth": truth} | answers).items(), strict=True):
    picture = ax.imshow(image, vmin=-3, vmax=4.5)
    error = np.sqrt(np.mean((image - truth) ** 2))
    ax.set(title=f"{name}: error {error:.2f}" if error else name, xticks=[], yticks=[])
figure.colorbar(picture, ax=axes, label="height", extend="both")
figure.savefig("surface_from_slopes.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Using all paths cuts the error about sixfold, because the variance of a difference then grows only
# with the logarithm of distance. A smoothness prior removes the fine noise too, but gains little
# more: what remains is broad error, which looks like a smooth surface.
