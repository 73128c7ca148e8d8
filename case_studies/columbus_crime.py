# %% [markdown]
# # Does crime spill over between the neighbourhoods of Columbus?
#
# Burglaries and vehicle thefts per thousand households, in 49 neighbourhoods in 1980, against
# income and house value (both in thousands of dollars). In the *error* model, only what the
# covariates miss is shared between neighbours. In the *lag* model crime itself spills over, so a
# change of income in one place reaches all the others.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

data, graph = pml.datasets.columbus()
covariates = ["INC", "HOVAL"]
X, crime = (data[covariates] - data[covariates].mean()).to_numpy(), data["CRIME"].to_numpy()

# %% [markdown]
# ## Model and fit

# %%
fits = {}
for kind in ["lag"] if SMALL else ["error", "lag"]:
    with pm.Model(coords={"covariate": covariates}):
        beta = pm.Normal("beta", 0, 3, dims="covariate")
        mu = pm.Normal("intercept", 30, 30) + X @ beta
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 20)
        pml.SAR("crime", graph, rho, kind, mu=mu, sigma=sigma, observed=crime, dims="area")
        fits[kind] = pml.sample(200 if SMALL else 2000, random_seed=1, progressbar=False)
    print(kind, az.summary(fits[kind], round_to=3).to_string(), sep="\n")

# %% [markdown]
# ## Check
#
# If the lag model holds, its noise has no spatial pattern left. Moran's I of the noise is set
# beside that of the residuals of an ordinary regression.

# %%
lag = fits["lag"]["posterior"]
W = graph.adjacency / graph.adjacency.sum(axis=1)[:, None]
slopes = lag["beta"].mean(("chain", "draw")).to_numpy()
noise = crime - float(lag["rho"].mean()) * (W @ crime) - X @ slopes
ordinary = crime - X @ np.linalg.lstsq(X, crime)[0]
for label, values in {"ordinary regression": ordinary, "lag model": noise}.items():
    test = pml.moran(values, graph)
    z = (test.statistic - test.expected) / np.sqrt(test.variance)
    print(f"{label}: I = {test.statistic:.3f}, z = {z:.1f}")

# %% [markdown]
# ## Effects
#
# In the lag model a slope is not an effect, because each change feeds back through the neighbours.

# %%
effects = pml.SAR.effects(graph, lag["rho"], lag["beta"])._asdict()
table = pd.concat(
    {
        name: draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T
        for name, draws in effects.items()
    }
)
print(table.round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
style = {"density": True, "histtype": "step", "linewidth": 1.5}
for kind, fit in fits.items():
    left.hist(np.ravel(fit["posterior"]["rho"]), np.linspace(-0.2, 1, 40), label=kind, **style)
for name, draws in effects.items():
    income = np.ravel(draws.sel(covariate="INC"))
    right.hist(income, np.linspace(-4.5, 0.5, 50), label=name, **style)
left.set(xlabel="rho", ylabel="posterior density")
right.set(xlabel="change in crime for $1,000 more income (lag model)")
left.legend()
right.legend()
figure.savefig("columbus_crime.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Neighbours are alike beyond what income and house value explain: `rho` is about 0.5 in the error
# model and 0.4 in the lag model, whose noise shows no pattern. Under the lag model, 1,000 dollars
# more income everywhere goes with about 1.8 fewer crimes per thousand households, of which 1.1 is
# direct and the rest comes through the neighbours. That split is the model's assumption. The error
# model explains the likeness with no spillover at all, and nothing here chooses between the two.
