# %% [markdown]
# # Where was the risk of sudden infant death high in North Carolina?
#
# The data are deaths and births in 100 counties from 1974 to 1978 (Cressie; R package spData, CC0).
# Many counties have few births, so their raw rates are mostly noise.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

counties = pml.datasets.nc_sids().data
graph = pml.Graph.from_geodataframe(counties, ids="FIPS")
print(graph)

# %% [markdown]
# ## Model
#
# Deaths are Poisson, in proportion to births. The log relative risk is an intercept plus a BYM2
# (scaled Besag–York–Mollié) effect, with overall size `sigma` and spatial share `rho`. We fit it
# twice: with the block sampler, and with nutpie's No-U-Turn Sampler on the same compiled sparse
# density.

# %%
with pml.models.disease_map(counties, graph, cases="SID74", population="BIR74") as model:
    options = {"draws": 200 if SMALL else 2000, "chains": 4, "random_seed": 1, "progressbar": False}
    fits = {
        "Block sampler": pml.sample(**options),
        "nutpie": pm.sample(nuts_sampler="nutpie", target_accept=0.9, **options),
    }
for name, fit in fits.items():
    summary = az.summary(fit, var_names=["intercept", "sigma", "rho"], round_to=3)
    print(f"\n{name}\n{summary.to_string()}")
idata = fits["Block sampler"]

# %% [markdown]
# ## Check
#
# Counts drawn from the fitted model should have about as many zeros as the real ones.

# %%
replicates = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
zeros = (replicates["posterior_predictive"]["cases"] == 0).sum("row")
low, high = np.quantile(zeros, [0.05, 0.95])
print(f"\nCounties with no death: {(counties['SID74'] == 0).sum()}; replicates {low} to {high}")

# %%
risk = idata["posterior"]["relative_risk"]
table = counties.set_index("FIPS")[["NAME", "SID74"]].assign(
    risk=risk.mean(["chain", "draw"]).to_series(),
    chance_above_1=(risk > 1).mean(["chain", "draw"]).to_series(),
)
print(table.nlargest(5, "risk").round(2))

figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
pml.plots.plot_risk(idata, counties, ids="FIPS", ax=ax)
ax.set_title("Sudden infant deaths in North Carolina, 1974–78")
figure.savefig("north_carolina.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Risk was about twice the state's in a cluster in the north-east (Northampton, Halifax and
# Hertford), and in the south (Anson and Columbus). It was low in the north-west. Most of the
# variation is probably spatial, but 100 counties say little about `rho`. The two samplers agree.
