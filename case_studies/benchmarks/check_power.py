"""How often `check_fit` objects to wrong models and to right ones, on simulated counts."""

import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special

import pymc_lattice as pml
from case_studies.benchmarks.harness import row, table

N_DATA_SETS, N_YEARS, N_POINTS = 50, 8, 300
GRAPH = pml.datasets.nc_sids().graph
MAP, SURFACE = "bym2(area)", "matern(x, y, max_edge={}, margin={})"
PANEL = f"{MAP} + rw1(year)"


class Case(NamedTuple):
    """The fitted terms, and what is added to the truth beyond a map, a trend or a surface."""

    layout: str
    terms: str
    fault: str = ""
    #: The typical count in an area.
    count: float = 15
    chains: int = 2


CASES = {
    "Areas, the right model": Case("areas", MAP),
    "Panel, the right model": Case("panel", PANEL),
    "Points, the right model": Case("points", SURFACE.format(0.04, 0.8), chains=4),
    "The same, with a coarse mesh and 2 chains": Case("points", SURFACE.format(0.06, 0.5)),
    "Panel, a missing trend": Case("panel", MAP),
    "Panel, a missing interaction": Case("panel", PANEL, "interaction"),
    "Panel, overdispersion": Case("panel", PANEL, "overdispersion"),
    "Areas, excess zeros": Case("areas", MAP, "zeros"),
    "Areas, a missing spatial field": Case("areas", "iid(area)", count=100),
    "The same, with 15 cases an area": Case("areas", "iid(area)"),
    "Points, a missing spatial field": Case("points", "1"),
}


@cache
def map_root() -> np.ndarray:
    """Of the covariance of an intrinsic autoregression with a typical variance of 1."""
    values, vectors = np.linalg.eigh(sparse.csgraph.laplacian(GRAPH.adjacency).toarray())
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root / np.exp(np.log(np.square(root).sum(axis=1)).mean() / 2)


def simulated(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    n = GRAPH.n_nodes
    if case.layout == "points":  # the same places each time, so that the mesh is the same
        xy = np.random.default_rng(0).random((N_POINTS, 2))
        scaled = 8**0.5 / 0.4 * spatial.distance_matrix(xy, xy) + 1e-9
        root = np.linalg.cholesky(scaled * special.k1(scaled) + 1e-9 * np.eye(N_POINTS))
        rows = pd.DataFrame(xy, columns=["x", "y"]).assign(E=5.0)
        eta = 0.7 * root @ rng.normal(size=N_POINTS)
    else:
        years = N_YEARS if case.layout == "panel" else 1
        rows = pd.DataFrame({"area": np.tile(GRAPH.ids, years), "year": np.repeat(range(years), n)})
        rows["E"] = np.tile(rng.lognormal(np.log(case.count), 0.7, n), years)
        effects = 0.4 * map_root() @ rng.normal(size=n - 1) + 0.1 * rng.normal(size=n)
        trend = np.cumsum(rng.normal(0.07, 0.03, years))
        eta = np.add.outer(trend - trend.mean(), effects).ravel()
    if case.fault == "interaction":
        slopes = 0.06 * map_root() @ rng.normal(size=n - 1)
        eta += np.outer(np.arange(N_YEARS) - (N_YEARS - 1) / 2, slopes).ravel()
    noise = rng.gamma(20, 1 / 20, len(eta)) if case.fault == "overdispersion" else 1
    is_kept = rng.random(len(eta)) > 0.15 * (case.fault == "zeros")
    return rows.assign(cases=rng.poisson(rows["E"] * np.exp(eta) * noise) * is_kept)


def problems(name: str, seed: int) -> list[str]:
    """Those of a default fit to one data set."""
    case = CASES[name]
    rows = simulated(case, np.random.default_rng(seed))
    W = {"area": GRAPH} if "area" in case.terms else None
    formula = f"cases ~ offset(log(E)) + {case.terms}"
    model = pml.models.regression(formula, rows, family="poisson", W=W)
    idata = pml.sample(model=model, chains=case.chains, cores=1, random_seed=seed, quiet=True)
    # Without a field, the formula does not hold the coordinates.
    points = rows[["x", "y"]] if case.terms == "1" else None
    return pml.diagnostics.check_fit(idata, model=model, points=points, random_seed=seed).problems


def main() -> None:
    table("Case", f"Any alarm, of {N_DATA_SETS}", "From the residuals", "Most often")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in CASES:
            found = list(pool.map(problems, [name] * N_DATA_SETS, range(N_DATA_SETS)))
            counts = Counter(check for own in found for check in own)
            print(name, counts, file=sys.stderr)
            own = sum(any("residual" in x or "zeros" in x for x in each) for each in found)
            commonest = ", ".join(f"{check} ({k})" for check, k in counts.most_common(2))
            row(name, str(sum(map(bool, found))), str(own), commonest)


if __name__ == "__main__":
    main()
