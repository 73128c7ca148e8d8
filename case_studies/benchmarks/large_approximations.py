"""`pml.approximate` on large maps, on one core, keeping only the moments of the fields."""

import time

import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, row, table
from case_studies.benchmarks.models import bym2
from case_studies.benchmarks.rates import SEEDS


def _model(n: int) -> pm.Model:
    return bym2(problems.simulated(pml.Graph(problems.planar_weights(n))))


def approximate(n: int, seed: int) -> dict[str, float]:
    pml.approximate(10, model=_model(10_000), random_seed=0, quiet=True)  # loads the kernels
    model, start = _model(n), time.perf_counter()
    idata = pml.approximate(model=model, random_seed=seed, field_moments=True, quiet=True)
    assert "approximation" in idata["posterior"].attrs
    return {"seconds": time.perf_counter() - start}


def main() -> None:
    table("Areas", "`pml.approximate`", "Memory")
    for n, seeds in (100_000, SEEDS), (1_000_000, SEEDS[:1]):
        runs = [in_fresh_process(approximate, n, seed) for seed in seeds]
        seconds, memory = np.median([(run["seconds"], run["peak_gb"]) for run in runs], axis=0)
        row(f"{n:,}", f"{seconds:.0f} s", f"{memory:.1f} GB")


if __name__ == "__main__":
    main()
