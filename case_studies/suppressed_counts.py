# %% [markdown]
# # What happens to a map when small counts are suppressed?
#
# Health agencies hide small counts, and CDC WONDER, the database of the US Centers for Disease
# Control and Prevention, by default leaves out the rows with fewer than 10 deaths. North Carolina's
# sudden infant deaths of 1974–78 are public in full (Cressie; R package spData, CC0), so we can
# hide them ourselves and compare each answer with that of the full data.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

# %% [markdown]
# ## Data
#
# Expected counts come from the state's rate, which an agency would publish. So the risks of all
# three fits are on one scale.

# %%
counties, graph = pml.datasets.nc_sids()
deaths = counties["SID74"].astype(int)
counties["expected"] = pml.models.expected_counts(counties, cases="SID74", population="BIR74")
is_small = (deaths < 10).to_numpy()
tables = {
    "Full data": counties.assign(deaths=deaths),
    "Suppressed as <10": counties.assign(deaths=deaths.astype(str).mask(is_small, "<10")),
    "Dropped": counties.assign(deaths=deaths)[~is_small],
}
print(f"{is_small.sum()} of the {len(counties)} counties have fewer than 10 deaths.")
print(tables["Suppressed as <10"][["NAME", "deaths", "expected"]].head(6).round(1))

# %% [markdown]
# ## Models and fits
#
# Each is the default model, BYM2 (scaled Besag–York–Mollié). A cell of `<10` contributes the
# probability of 0 to 9 deaths. The table without those rows is refused, since it looks cut off, so
# we must insist in order to see what it would give.

# %%
columns = {"cases": "deaths", "expected": "expected"}
try:
    pml.models.disease_map(tables["Dropped"], graph, **columns)
except ValueError as refusal:
    print(refusal)

models = {
    name: pml.models.disease_map(
        table, graph, **columns, trust="counts" if name == "Dropped" else ()
    )
    for name, table in tables.items()
}

options = {"random_seed": 1, "progressbar": False}
draws, chains = (200, 2) if SMALL else (2000, 4)
fits = {
    name: pml.sample(draws, chains=chains, model=model, **options) for name, model in models.items()
}
areas = {name: pml.diagnostics.area_table(fit).loc[counties["FIPS"]] for name, fit in fits.items()}

# %% [markdown]
# ## Checks
#
# The chains should agree, and counts drawn from the model of the suppressed table should fall under
# 10 about as often as the real ones. `check_fit` takes each range into account.

# %%
for name, table in areas.items():
    print(f"{name}: R-hat up to {table['r_hat'].max():.3f}, ESS from {table['ess_bulk'].min():.0f}")
name = "Suppressed as <10"
replicates = pm.sample_posterior_predictive(fits[name], models[name], **options)
low, high = np.quantile((replicates["posterior_predictive"]["cases"] < 10).sum("row"), [0.05, 0.95])
print(f"Counties under 10: {is_small.sum()}; replicates {low:.0f} to {high:.0f}")
print(pml.diagnostics.check_fit(fits[name], graph, models[name], random_seed=1))

# %%
full = areas["Full data"]["mean"]
summary = {
    name: {
        "mean risk, under 10": table["mean"][is_small].mean(),
        "mean risk, others": table["mean"][~is_small].mean(),
        "width of interval, under 10": (table["upper"] - table["lower"])[is_small].mean(),
        "counties above 1": (table["mean"] > 1).sum(),
    }
    for name, table in areas.items()
}
print(pd.DataFrame(summary).T.round(2).to_string())

# %% [markdown]
# ## Picture

# %%
figure, axes = plt.subplots(3, 2, figsize=(10, 7.5), width_ratios=[3, 1], layout="constrained")
limits, ticks = (0.4, 2.5), {"ticks": [0.5, 1, 2], "labels": ["0.5", "1", "2"]}
for ax, (name, fit) in zip(axes[:, 0], fits.items(), strict=True):
    pml.plots.plot_risk(fit, counties, ids="FIPS", ax=ax, limits=limits).set_title(name)
for ax, name in zip(axes[1:, 1], list(fits)[1:], strict=True):
    risk = areas[name]["mean"]
    ax.loglog(full[is_small], risk[is_small], ".", color="#D55E00", label="under 10 deaths")
    ax.loglog(full[~is_small], risk[~is_small], "x", color="0.2", markersize=4, label="10 or more")
    ax.axline((1, 1), (2, 2), color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlim=(0.4, 3), ylim=(0.4, 3), aspect="equal")
    ax.set(xlabel="risk from the full data", ylabel="risk from this table")
    ax.minorticks_off()
    ax.set_xticks(**ticks)
    ax.set_yticks(**ticks)
axes[0, 1].legend(*ax.get_legend_handles_labels(), title="Counties with", loc="lower center")
axes[0, 1].set_axis_off()
figure.savefig("suppressed_counts.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Dropping the small counts gives a wrong map. The mean risk of those 77 counties rises from 0.98 to
# 1.45, and 95 counties appear to be above the state's rate, in place of 46. The model has seen only
# the counties with many deaths, and predicts that the rest are like them. The low risk in the west
# turns into a high one.
#
# With the cells kept as `<10`, the same mean is 0.95, and 43 counties are above the state's rate.
# Detail is lost all the same: those counties' intervals are about 40% wider, and most of the
# north-eastern cluster fades, since a small county can have twice its expected deaths and still
# have fewer than 10.
