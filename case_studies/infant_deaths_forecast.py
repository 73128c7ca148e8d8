# %% [markdown]
# # Where should North Carolina expect sudden infant deaths next?
#
# The counties' deaths are known for two periods, 1974-78 and 1979-84. One formula separates a
# smooth effect of the share of non-white births, a change in the whole state, and county effects
# that are shared by neighbours and persist in time. It then forecasts a third period.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

counties, graph = pml.datasets.nc_sids()
table = pd.concat(
    pd.DataFrame(
        {
            "county": counties["FIPS"],
            "period": period,
            "deaths": counties[f"SID{year}"],
            "births": counties[f"BIR{year}"],
            "non_white": counties[f"NWBIR{year}"] / counties[f"BIR{year}"],
        }
    )
    for period, year in [(1, 74), (2, 79)]
)

# %% [markdown]
# ## Model and fit
#
# Two periods say little about how far the state's rate moves from one to the next, so the forecast
# rests on that prior. Ours expects a step of up to about 20%.

# %%
formula = """
deaths ~ offset(log(births)) + rw2(non_white)
    + rw1(period, scaled=False, name='state')
    + ar1(period):leroux(county, name='local')
"""
priors = {"state_sigma": pm.HalfNormal.dist(0.1)}
model = pml.models.regression(formula, table, family="poisson", W=graph, priors=priors)
print(pml.models.prior_table(model).to_string())

idata = pml.sample(100 if SMALL else 2000, model=model, random_seed=1, progressbar=False)
print(
    az.summary(
        idata, ["local_sigma", "local_rho_period", "local_rho_county"], round_to=2
    ).to_string()
)

# %% [markdown]
# ## Checks

# %%
print(pml.diagnostics.check_fit(idata, graph, model, random_seed=1))
print(pml.diagnostics.criteria(idata, model).round(1).to_string())

# %% [markdown]
# ## Forecast
#
# The third period is given the births of the second. Its effects are drawn from the model.

# %%
future = table.query("period == 2").assign(period=3).set_index("county")
deaths = pml.models.predict(idata, model, future, kind="observation", random_seed=1)
rate = pml.models.predict(idata, model, future.assign(births=1000), random_seed=1)
low, middle, high = deaths.sum("row").quantile([0.05, 0.5, 0.95]).values
print(f"{middle:.0f} deaths (90%: {low:.0f} to {high:.0f}), after {future['deaths'].sum():.0f}")

forecast = pml.diagnostics.area_table(rate, prob=0.9)[["mean", "lower", "upper"]]
highest = counties.join(forecast, on="FIPS").set_index("NAME").nlargest(8, "mean")
print(highest[["mean", "lower", "upper"]].round(1))

# %% [markdown]
# ## Pictures

# %%
figure, axes = plt.subplot_mosaic("ab;cd", figsize=(12, 5.6), layout="constrained")
pml.plots.plot_term(idata, model, "rw2_non_white", ax=axes["a"])
axes["a"].set(title="Log risk, by the share of non-white births", xlabel="", ylabel="")
pml.plots.plot_risk(idata, counties, ax=axes["b"]).set_title("Both periods")
axes["c"].hlines(highest.index, highest["lower"], highest["upper"], color="grey")
axes["c"].plot(highest["mean"], highest.index, "o")
axes["c"].set(title="The highest forecasts, with 90% intervals", xlabel="deaths per 1,000 births")
axes["c"].invert_yaxis()
pml.plots.choropleth(forecast["mean"], counties, ax=axes["d"], label="deaths per 1,000 births")
axes["d"].set_title("Forecast")
figure.savefig("infant_deaths_forecast.png", bbox_inches="tight")

maps = pml.plots.plot_term(idata, model, "local", counties)
maps.flat[0].figure.savefig("infant_deaths_local_effects.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Risk rises with the share of non-white births, and the highest forecasts, about 3.5 deaths for
# 1,000 births, are where that share is high. What a county adds to that carries over only weakly
# from one period to the next, so each interval spans a factor of nearly three, and the eight cannot
# be ranked. The state should expect about 850 deaths, give or take a fifth. This is a relation
# between counties, and says nothing of its cause or of any one child's risk.
