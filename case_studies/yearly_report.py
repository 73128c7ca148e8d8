# %% [markdown]
# # Where is the risk rising?
#
# A fit is saved on one day, and reported on another. The map is North Carolina's 100 counties, but
# the deaths are **simulated**, for eight years and two age groups. Risk rises by 3% a year
# everywhere, and faster round Robeson county.

# %%
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

counties, graph = pml.datasets.nc_sids()
names = counties.set_index("FIPS")["NAME"]
centres = counties.to_crs(32617).centroid
distance = centres.distance(centres[counties["NAME"] == "Robeson"].item()) / 1000

rng = np.random.default_rng(1)
areas = pd.DataFrame(counties[["FIPS", "BIR74"]]).assign(
    level=rng.normal(0, 0.12, 100),
    slope=0.03 + 0.08 * np.exp(-((distance / 70) ** 2)),
    old=rng.uniform(0.1, 0.3, 100),
)
table = areas.merge(pd.DataFrame({"year": range(2015, 2023)}), "cross")
table = table.merge(pd.DataFrame({"age": ["65 and over", "under 65"]}), "cross")
is_old = table["age"] == "65 and over"
table["people"] = (14 * table["BIR74"] * table["old"].where(is_old, 1 - table["old"])).round()
risk = np.exp(table["level"] + table["slope"] * (table["year"] - 2015))
table["deaths"] = rng.poisson(table["people"] * np.where(is_old, 3e-3, 3e-4) * risk)
table[["FIPS", "year", "age", "people", "deaths"]].to_csv("deaths.csv", index=False)

# %% [markdown]
# ## Fit, check and save
#
# Each county has its own level and its own slope in time, and both are shared with its neighbours.
# This part runs as a program of its own, so that only the file is left of it.

# %%
FIT = f"""
import pandas as pd
import pymc_lattice as pml

model = pml.models.regression(
    "deaths ~ offset(log(people)) + age + bym2(FIPS)"
    " + center(year) + center(year):icar(FIPS, name='slope')",
    pd.read_csv("deaths.csv", dtype={{"FIPS": str}}),
    family="poisson",
    W=pml.datasets.nc_sids().graph,
)
idata = pml.sample({100 if SMALL else 1000}, model=model, chains=4, random_seed=1, quiet=True)
print(pml.diagnostics.check_fit(idata, model=model, random_seed=1))
pml.save("deaths.nc", idata, model)
"""
print(subprocess.check_output([sys.executable, "-c", FIT], text=True))

# %% [markdown]
# ## The table for the paper
#
# The file holds the model and its data, so neither the formula nor the table is needed again.

# %%
idata, model = pml.load("deaths.nc")
print(pml.models.summary(idata, model).round(3).to_string())

# %% [markdown]
# ## A map for each year
#
# Risks are relative to the whole state over all eight years, and are adjusted for age.

# %%
risks = pml.models.relative_risks(idata, model, by=["FIPS", "year"])
axes = pml.plots.plot_risk(risks, counties)
axes[0].figure.savefig("yearly_report_maps.png", dpi=110)

# %% [markdown]
# ## Ranks and trends
#
# Each year has its own ranking. With `within="year"` a risk is relative to the state in that year,
# so `exceedance` is the probability that a county is then above the state.

# %%
in_its_year = pml.models.relative_risks(idata, model, by=["FIPS", "year"], within="year")
ranked = pml.diagnostics.area_table(in_its_year).xs(2022, level="year").sort_values("mean")[::-1]
print(ranked.rename(index=names).iloc[:5, :8].round(2).to_string())

rates = pml.models.relative_risks(
    idata,
    model,
    by=["FIPS", "year"],
    per=100_000,
    population="people",
    standard=pd.Series({"65 and over": 0.15, "under 65": 0.85}).rename_axis("age"),
)
ax = pml.plots.plot_trends(rates, ranked.index[[0, 50, -1]], labels=names)
ax.set_ylabel("standardised deaths per 100,000")
plt.savefig("yearly_report_trends.png", dpi=110)

# %% [markdown]
# ## Answer
#
# Risk rose by 3.3% a year in the state, with a 95% interval from 2.6% to 3.9%. By 2022 the four
# highest counties are Robeson and its neighbours Hoke, Scotland and Cumberland, at 1.3 to 1.5 times
# the state's risk. That is where the simulation put the rise.
