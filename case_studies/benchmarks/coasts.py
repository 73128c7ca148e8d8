"""What a barrier and an estimated anisotropy add to the time of a fit."""

import time
from typing import Any

import numpy as np
import pandas as pd
import shapely

import pymc_lattice as pml
from case_studies.benchmarks import points
from case_studies.benchmarks.harness import row, table

N_POINTS, RANGE, MAX_EDGE = 1500, 0.3, 0.025
PLAIN = ""
#: Each term's options, and the most that its time may be over the plain one's.
TARGETS = {PLAIN: "", "barrier='land'": "1.5", "anisotropy=True": "3"}
ENGINES = {"pml.approximate": {}, "pml.sample": {"cores": 1}}
SEEDS = 1, 2, 3


def coast() -> tuple[pd.DataFrame, Any]:
    """Counts in the sea round a peninsula and some islands."""
    survey = points.survey(N_POINTS, RANGE)
    islands = shapely.buffer(shapely.points([[0.2, 0.75], [0.8, 0.3], [0.75, 0.8]]), 0.08)
    land = shapely.union_all([*islands, shapely.LineString([(0.4, -1), (0.5, 0.55)]).buffer(0.06)])
    rows = pd.DataFrame(survey.points, columns=["x", "y"]).assign(cases=survey.cases)
    return rows[~shapely.contains_xy(land.buffer(0.01), *survey.points.T)], land


def fit(engine: str, options: str, seed: int) -> tuple[float, int, float]:
    """The processor's seconds from table to draws; the vertices; the parameters' least ESS."""
    rows, land = coast()
    formula = f"cases ~ matern(x, y, max_edge={MAX_EDGE}, {options})"
    start = time.process_time()
    W = {"land": land} if "barrier" in options else None
    model = pml.models.regression(formula, rows, family="poisson", W=W)
    run = getattr(pml, engine.removeprefix("pml."))
    idata = run(model=model, random_seed=seed, quiet=True, **ENGINES[engine])
    seconds = time.process_time() - start
    return seconds, len(model.coords["vertex"]), pml.models.summary(idata, model)["ess_bulk"].min()


def main() -> None:
    table("Engine", "`matern(x, y, ...)`", "Vertices", "Least ESS", "Time", "Ratio", "Target")
    for engine in ENGINES:
        seconds = {}
        for options, target in TARGETS.items():
            # The median leaves out the run that compiles.
            runs = [fit(engine, options, seed) for seed in SEEDS]
            seconds[options], size, ess = np.median(runs, axis=0)
            ratio = f"{seconds[options] / seconds[PLAIN]:.2f}"
            term = f"`{options}`" if options else "plain"
            cells = f"{size:,.0f}", f"{ess:,.0f}", f"{seconds[options]:.1f} s"
            row(f"`{engine}`", term, *cells, ratio, target)


if __name__ == "__main__":
    main()
