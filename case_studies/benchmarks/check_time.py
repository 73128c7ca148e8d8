"""The time of `check_fit`, beside that of the default fit that it checks."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems, surveys
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.rates import SEEDS


def models() -> Iterator[tuple[str, pm.Model]]:
    if new_york := surveys.new_york(np.random.default_rng(1)):
        yield "New York", new_york.model()
    if folder := problems.reference_folder("../analyses/ohio_lung/table.csv"):
        rows, edges = (pd.read_csv(folder / name) for name in ("table.csv", "edges.csv"))
        rows["E"] = pml.models.expected_counts(
            rows, cases="deaths", population="population", strata=["gender", "race"]
        )
        rows = rows.groupby(["county", "year"], as_index=False)[["deaths", "E"]].sum()
        graph = pml.Graph.from_edges(edges["a"], edges["b"])
        formula = "deaths ~ offset(log(E)) + bym2(county) + rw1(year)"
        yield "Ohio", pml.models.regression(formula, rows, family="poisson", W=graph)
    if folder := problems.reference_folder("../analyses/pacific_cod/tows.csv"):
        tows = pd.read_csv(folder / "tows.csv")
        mesh = pml.Mesh.from_points(tows[["X", "Y"]], max_edge=10)
        formula = (
            "present ~ depth_scaled + I(depth_scaled**2) + matern(X, Y) + iid(year):matern(X, Y)"
        )
        yield "Pacific cod", pml.models.regression(formula, tows, family="bernoulli", W=mesh)


def seconds(model: pm.Model, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    idata = pml.sample(model=model, random_seed=seed, progressbar=False)
    middle = time.perf_counter()
    pml.diagnostics.check_fit(idata, model=model, random_seed=seed)
    return middle - start, time.perf_counter() - middle


def main() -> None:
    table("Problem", "`pml.sample`", "`check_fit`", "Ratio")
    for count, (name, model) in enumerate(models()):
        if not count:
            seconds(model, 0)  # loads the kernels
        times = np.array([seconds(model, seed) for seed in SEEDS])
        cells = (f"{x:.1f} s" for x in np.median(times, axis=0))
        row(name, *cells, f"{np.median(times[:, 1] / times[:, 0]):.2f}")


if __name__ == "__main__":
    main()
