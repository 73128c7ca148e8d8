"""`pml.approximate` on large maps, on one core, keeping only the moments of the fields."""

import sys
import time

import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2
from case_studies.benchmarks.rates import ENOUGH, SEEDS, timed_sample, worst_ess

#: Runs of this length have an effective size of 400 or a little more.
EXACT_RUN = {"draws": 250, "chains": 2, "cores": 1, "field_moments": True}


def _model(n: int) -> pm.Model:
    return bym2(problems.simulated(pml.Graph(problems.planar_weights(n))))


def approximate(n: int, seed: int) -> dict[str, float]:
    pml.approximate(10, model=_model(10_000), random_seed=0, quiet=True)  # loads the kernels
    model, start = _model(n), time.perf_counter()
    idata = pml.approximate(model=model, random_seed=seed, field_moments=True, quiet=True)
    assert "approximation" in idata["posterior"].attrs
    return {"seconds": time.perf_counter() - start}


def sample(n: int, seed: int) -> dict[str, float]:
    timed_sample(_model(10_000), 0, **EXACT_RUN | {"draws": 10, "tune": 20})
    idata, seconds = timed_sample(_model(n), seed, **EXACT_RUN)
    return {"seconds": seconds, "ess": worst_ess(idata, BYM2_SCALARS)}


def main() -> None:
    table("Areas", "`pml.approximate`", "Memory", f"`pml.sample`, to an ESS of {ENOUGH}", "Ratio")
    runs = [
        [in_fresh_process(fit, 100_000, seed) for fit in (approximate, sample)] for seed in SEEDS
    ]
    print(runs, file=sys.stderr)
    seconds, memory, exact, ess = np.median(
        [(a["seconds"], a["peak_gb"], b["seconds"], b["ess"]) for a, b in runs], axis=0
    )
    cells = f"{seconds:.0f} s", f"{memory:.1f} GB", f"{exact:.0f} s, for {ess:.0f}"
    row("100,000", *cells, f"{seconds / exact:.2f}")
    run = in_fresh_process(approximate, 1_000_000, SEEDS[0])
    row("1,000,000", "{seconds:.0f} s".format(**run), "{peak_gb:.1f} GB".format(**run), "", "")


if __name__ == "__main__":
    main()
