"""Time and memory on large problems."""

import sys
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import points, problems
from case_studies.benchmarks.harness import in_fresh_process, row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2, denoising, type_four
from case_studies.benchmarks.rates import SEEDS, timed_sample, worst_ess

IMAGE, POINTS = "Denoising 1,024 × 1,024 pixels", "100,000 counts at points"
SPACE_TIME, AREAS = "Type IV, 544 areas by 20 periods", "BYM2, 100,000 areas"
RUNS: dict[str, dict[str, Any]] = {
    IMAGE: {"draws": 400, "chains": 2, "field_moments": True},
    POINTS: {"draws": 500, "chains": 2},
    SPACE_TIME: {"draws": 500, "chains": 2},
    AREAS: {"draws": 300, "chains": 2, "thin_fields": 4},
}


def build(name: str) -> tuple[pm.Model, list[str]]:
    """The model, and the names of its hyperparameters and its intercept."""
    if name == IMAGE:
        return denoising(problems.noisy_camera(1024)), ["tau"]
    if name == POINTS:
        return points.large_survey(), points.NAMES
    if name == SPACE_TIME:
        return type_four(20), ["intercept", "sigma"]
    return bym2(problems.simulated(pml.Graph(problems.planar_weights(100_000)))), BYM2_SCALARS


def fit(name: str, seed: int) -> dict[str, float]:
    """One run on two cores, after the kernels are loaded."""
    model, names = build(name)
    _load_kernels(RUNS[name]["chains"])
    idata, seconds = timed_sample(model, seed, cores=2, **RUNS[name])
    rhat, ess = az.rhat(idata, var_names=names), worst_ess(idata, names)
    worst = max(float(rhat[own].max()) for own in names)
    return {"seconds": seconds, "ess": ess, "rate": ess / seconds, "rhat": worst}


def _load_kernels(chains: int) -> None:
    """Those for a small factor, and for a large one."""
    options = {"draws": 10, "tune": 50, "chains": chains, "cores": 2}
    timed_sample(bym2(problems.germany()), 0, **options)
    with pm.Model() as model:
        x = pml.ICAR("x", pml.Grid((120, 120)))
        pm.Poisson("y", pm.math.exp(x), observed=np.ones((120, 120)))
    timed_sample(model, 0, **options)


def medians(name: str) -> dict[str, float]:
    """Over the seeds, each in a process of its own."""
    runs = [in_fresh_process(fit, name, seed) for seed in SEEDS]
    print(name, runs, file=sys.stderr)
    return {key: float(np.median([run[key] for run in runs])) for key in runs[0]}


def main() -> None:
    table("Problem", "Chains × draws", "Time", "ESS", "R-hat", "Memory")
    cells = "{seconds:.0f} s", "{ess:,.0f}", "{rhat:.3f}", "{peak_gb:.1f} GB"
    for name, run in RUNS.items():
        figures = medians(name)
        row(name, "{chains} × {draws:,}".format(**run), *(x.format(**figures) for x in cells))


if __name__ == "__main__":
    main()
