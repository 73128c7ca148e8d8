# %% [markdown]
# # How much of Columbus's crime is noise, and does the prior decide?
#
# Crime in 49 neighbourhoods is modelled as a smooth map plus independent noise. INLA's default
# prior on each precision, Gamma(1, 0.00005), is meant to be vague. But it puts nearly all its
# weight on standard deviations under 0.1, and crime here varies by about 17. We fit the model under
# that prior, and under one on the scale of the data.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

data, graph = pml.datasets.columbus()
crime = data["CRIME"].to_numpy()

# %% [markdown]
# ## Models and fits

# %%
priors = {
    "Gamma(1, 0.00005) on each precision": lambda name: pm.Deterministic(
        f"{name}_sd", pm.Gamma(f"{name}_precision", 1, 5e-5) ** -0.5
    ),
    "HalfNormal(30) on each sd": lambda name: pm.HalfNormal(f"{name}_sd", 30),
}
models, fits = {}, {}
for label, sd in priors.items():
    with pm.Model() as models[label]:
        smooth = pml.ICAR("smooth", graph, scaled=True, sigma=sd("map"))
        pm.Normal("crime", pm.Flat("intercept") + smooth, sd("noise"), observed=crime)
        fits[label] = pml.sample(500 if SMALL else 2000, chains=4, random_seed=1, progressbar=False)

# %% [markdown]
# ## Checks
#
# R-hat and the effective sample size are fine in both fits. The check of modes is not.

# %%
for label, fit in fits.items():
    findings = pml.diagnostics.check_fit(fit, model=models[label]).findings
    print(label, *findings.loc[["R-hat", "effective sample size", "modes"], "found"], sep="\n  ")

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
for ax, (label, fit) in zip(axes, fits.items(), strict=True):
    map_sd, noise_sd = (np.ravel(fit["posterior"][name]) for name in ("map_sd", "noise_sd"))
    ax.loglog(map_sd, noise_sd, ".", markersize=2, alpha=0.4)
    ax.set(title=label, xlabel="sd of the map")
    share = np.quantile(noise_sd**2 / (map_sd**2 + noise_sd**2), [0.05, 0.5, 0.95])
    print(f"{label}: noise's share of the variance at 5%, 50% and 95%: {share.round(2)}")
axes[0].set(ylabel="sd of the noise")
figure.savefig("vague_priors.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# The prior decides. The default prior allows two stories: almost certainly that there is no noise,
# and otherwise, with a probability of 1 or 2%, that there is no map. Under the prior on the data's
# scale, noise is about 30% of the variance, with a 90% interval from 3 to 69%: 49 neighbourhoods
# say little about the split. That is the answer to report.
