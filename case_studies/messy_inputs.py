# %% [markdown]
# # Does a messy export give the same map?
#
# Neighbour lists and counts usually arrive as separate files that have been through a spreadsheet.
# We put the North Carolina infant deaths of 1974–78 through that treatment, and ask whether the
# map survives, and what two tempting shortcuts would do to it.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

# %% [markdown]
# ## Data
#
# The neighbours are saved as UTF-16, with semicolons, a title and each edge once. The table is
# sorted by name, its ids have become floats, and its counts are text.

# %%
counties, clean_graph = pml.datasets.nc_sids()
lines = ["Neighbouring counties", "", "FROM;TO"]
lines += [f"{a}; {b}" for a, b in clean_graph.to_networkx().edges]

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "NEIGHBOURS.CSV"
    path.write_bytes("\r\n".join(lines).encode("utf-16"))
    graph = pml.Graph.read(path, ids=counties["FIPS"])

table = pd.DataFrame(
    {
        "name": counties["NAME"],
        "code": counties["FIPS"].astype(float),
        "births": counties["BIR74"].astype("Int64"),
        "deaths": counties["SID74"].astype(int).astype(str),
    }
).sort_values("name")
print(graph, "equals the original:", graph == clean_graph)
print(table.head(3))

# %% [markdown]
# ## Model and fit
#
# The default model, BYM2 (scaled Besag–York–Mollié), fitted to the clean data and to the export.


# %%
def fit(data, graph, **columns):
    """The posterior mean of each county's deaths per 1,000 births."""
    model = pml.models.disease_map(data, graph, **columns)
    draws = 200 if SMALL else 2000
    idata = pml.sample(draws, chains=2, model=model, random_seed=1, quiet=True)
    # Risks are relative to the overall rate, which differs if rows are left out.
    births = data[columns["population"]].to_numpy(float)[idata["constant_data"]["row"]]
    overall = float(idata["constant_data"]["expected"].sum()) / births.sum()
    return 1000 * overall * idata["posterior"]["relative_risk"].mean(["chain", "draw"]).values


columns = {"cases": "deaths", "population": "births"}
rates = {
    "Clean data": fit(counties, clean_graph, cases="SID74", population="BIR74"),
    "Messy export, matched by id": fit(table, graph, ids="code", **columns),
}

# %% [markdown]
# ## Checks
#
# Three things are refused: a table whose rows cannot be tied to areas, suppressed counts without a
# range, and a table whose small counts are blank.

# %%
is_small = table["deaths"].astype(int) < 5
suppressed = table.assign(deaths=table["deaths"].mask(is_small, "*"))
blanked = table.assign(deaths=table["deaths"].mask(is_small))
for data, ids in (table, None), (suppressed, "code"), (blanked, "code"):
    try:
        pml.models.disease_map(data, graph, ids=ids, **columns)
    except ValueError as error:
        print(error, end="\n\n")

# %% [markdown]
# To see why, we force two: take the rows to be in the graph's order, and trust the blanks.

# %%
rates["Rows taken by position"] = fit(table, graph, ids=graph.ids, **columns)
rates["Counts under 5 left blank"] = fit(blanked, graph, ids="code", trust="counts", **columns)

clean = rates["Clean data"]
summary = {
    name: {
        "mean rate": rate.mean(),
        "correlation with clean": np.corrcoef(rate, clean)[0, 1],
        "largest change, %": 100 * abs(rate / clean - 1).max(),
    }
    for name, rate in rates.items()
}
print(f"{is_small.sum()} counts are under 5.")
print(pd.DataFrame(summary).T.round(2).to_string())

# %% [markdown]
# ## Picture

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 4.2), layout="constrained")
scale = LogNorm(1, 5)
for ax, (name, rate) in zip(axes.flat, rates.items(), strict=True):
    counties.plot(rate, ax=ax, norm=scale, cmap="YlOrRd", edgecolor="0.4", linewidth=0.2)
    ax.set_title(name)
    ax.set_axis_off()
bar = figure.colorbar(plt.cm.ScalarMappable(scale, "YlOrRd"), ax=axes, extend="both", shrink=0.8)
bar.set_ticks([1, 2, 3, 4, 5], labels=["1", "2", "3", "4", "5"])
bar.set_label("Deaths per 1,000 births")
figure.savefig("messy_inputs.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Yes. Matched by id, the export gives the same graph and the same rate in every county.
#
# Both shortcuts give a believable map that is wrong. Taking the rows by position leaves rates that
# are unrelated to the true ones. Blanking the 51 small counts raises the counties' mean rate by a
# quarter, from 2.1 to 2.6 deaths per 1,000 births, and spreads the north-eastern cluster out to the
# coast.
