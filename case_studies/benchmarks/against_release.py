"""The block sampler beside that of an earlier release, on a city, a large map and in space-time."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import RELEASE, ROOT, in_fresh_process, released, report
from case_studies.benchmarks.models import BYM2_SCALARS, SEEDS, bym2, type_four, worst_ess

RUNS: dict[str, dict[str, Any]] = {
    "New York BYM2, 4 × 1,000 draws": {"draws": 1000, "chains": 4},
    "100,000-area BYM2, 2 × 800 draws": {"draws": 800, "tune": 200, "chains": 2, "thin_fields": 4},
    "Type IV, 544 by 20, 2 × 500 draws": {"draws": 500, "tune": 200, "chains": 2},
}


def fit(name: str, seed: int) -> dict[str, float]:
    """One run on two cores, after the kernels are loaded."""
    if name.startswith("New York"):
        model, names = bym2(problems.new_york()), BYM2_SCALARS
    elif name.startswith("Type IV"):
        model, names = type_four(20), ["intercept", "sigma"]
    else:
        counts = problems.simulated(pml.Graph(problems.planar_weights(100_000)))
        model, names = bym2(counts), BYM2_SCALARS
    _load_kernels(RUNS[name]["chains"])
    start = time.perf_counter()
    idata = pml.sample(model=model, cores=2, random_seed=seed, quiet=True, **RUNS[name])
    seconds = time.perf_counter() - start - idata["posterior"].attrs["compile_time"]
    rhat = az.rhat(idata, var_names=names)
    worst = max(float(rhat[own].max()) for own in names)
    return {"seconds": seconds, "ess": worst_ess(idata, names), "rhat": worst}


def _load_kernels(chains: int) -> None:
    """Those for a small factor, and for a large one."""
    options = {"draws": 10, "tune": 50, "chains": chains, "cores": 2, "quiet": True}
    pml.sample(model=bym2(problems.germany()), **options)
    with pm.Model():
        x = pml.ICAR("x", pml.Grid((120, 120)))
        pm.Poisson("y", pm.math.exp(x), observed=np.ones((120, 120)))
        pml.sample(**options)


def compare(name: str, release: Path) -> None:
    env = os.environ | {"PYTHONPATH": str(ROOT)}  # the working folder's package comes first
    runs = [
        [in_fresh_process(fit, name, seed, env=env, cwd=folder) for folder in (ROOT, release)]
        for seed in SEEDS
    ]
    rates, cells = [], []
    for own in zip(*runs, strict=True):
        print(name, own, file=sys.stderr)
        middle = {key: np.median([run[key] for run in own]) for key in own[0]}
        rates.append(np.median([run["ess"] / run["seconds"] for run in own]))
        text = "{seconds:.1f} s, ESS {ess:,.0f}, R-hat {rhat:.3f}, {peak_gb:.2f} GB"
        cells.append(f"{rates[-1]:,.1f} /s: {text.format(**middle)}")
    target = "≥ 2.5×" if name.startswith("New York") else "≥ 3×"
    report(name, cells[0], f"{cells[1]}, release {RELEASE}", f"{rates[0] / rates[1]:.1f}×", target)


def main() -> None:
    with released() as release:
        for name in RUNS:
            if not name.startswith("New York") or problems.new_york():
                compare(name, release)


if __name__ == "__main__":
    main()
