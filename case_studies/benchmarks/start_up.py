"""The wait for 400 effective draws: in a new process, and in one that has compiled the model."""

import itertools
import os
import tempfile
from typing import Any

import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2
from case_studies.benchmarks.rates import ENOUGH, RUN, SEEDS, TUNE, timed_sample, worst_ess

PILOT_DRAWS = 4000


def fit(icar: str, draws: int, seed: int) -> dict[str, float]:
    """What a user's script does. Only the pilot run measures its effective sample size."""
    options: dict[str, Any] = RUN | {"draws": draws, "random_seed": seed, "quiet": True}
    with bym2(problems.germany(), icar):
        idata = (
            pml.sample(**options)
            if icar == "pml"
            else pm.sample(nuts_sampler="nutpie", **options | TUNE)
        )
    return {"ess": worst_ess(idata, BYM2_SCALARS)} if draws == PILOT_DRAWS else {}


def whole_process(icar: str) -> np.ndarray:
    """With empty caches and then with full ones, for as many draws as the pilot run needs."""
    pilot, times = in_fresh_process(fit, icar, PILOT_DRAWS, 0), []
    draws = round(PILOT_DRAWS * ENOUGH / pilot["ess"])
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            runs = (in_fresh_process(fit, icar, draws, seed, env=os.environ | caches) for _ in "12")
            times.append([run["process_seconds"] for run in runs])
    return np.median(times, axis=0)


def compiled(model: pm.Model, seed: int) -> float:
    """The shortest of ever longer runs that gives enough, at the default tuning."""
    runs = (timed_sample(model, seed, draws=n, chains=2, cores=2) for n in itertools.count(200, 50))
    return next(seconds for idata, seconds in runs if worst_ess(idata, BYM2_SCALARS) >= ENOUGH)


def main() -> None:
    table("Fit", "`pml.sample`", "`pm.ICAR`")
    names = "Germany, first fit after installing", "Germany, a later Python process"
    for name, *times in zip(names, whole_process("pml"), whole_process("pm.ICAR"), strict=True):
        row(name, *(f"{seconds:.1f} s" for seconds in times))
    if counts := problems.new_york():
        compiled(model := bym2(counts), 0)  # loads the kernels
        seconds = np.median([compiled(model, seed) for seed in SEEDS])
        row("New York, once compiled", f"{seconds:.1f} s", "")


if __name__ == "__main__":
    main()
