"""Time and memory on large problems, and the speed beside that of an earlier release."""

import os
import sys
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import RELEASE, ROOT, in_fresh_process, released, row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2, denoising, type_four
from case_studies.benchmarks.rates import SEEDS, timed_sample, worst_ess

CITY, IMAGE, POINTS = "BYM2, New York", "Denoising 1,024 × 1,024 pixels", "100,000 counts at points"
SPACE_TIME, AREAS = "Type IV, 544 areas by 20 periods", "BYM2, 100,000 areas"
RUNS: dict[str, dict[str, Any]] = {
    CITY: {"draws": 1000, "chains": 4},
    IMAGE: {"draws": 400, "chains": 2, "field_moments": True},
    POINTS: {"draws": 500, "tune": 200, "chains": 2},
    SPACE_TIME: {"draws": 500, "tune": 200, "chains": 2},
    AREAS: {"draws": 800, "tune": 200, "chains": 2, "thin_fields": 4},
}


def build(name: str) -> tuple[pm.Model, list[str]]:
    """The model, and the names of its hyperparameters and its intercept."""
    if name == IMAGE:
        return denoising(problems.noisy_camera(1024)), ["tau"]
    if name == POINTS:
        from case_studies.benchmarks import points  # which the earlier release cannot import

        return points.large_survey(), points.NAMES
    if name == SPACE_TIME:
        return type_four(20), ["intercept", "sigma"]
    if name == CITY:
        return bym2(problems.new_york()), BYM2_SCALARS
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


def medians(name: str, *packages: Path) -> list[dict[str, float]]:
    """For the package in each folder. They take turns, so that a slow spell hits them alike."""
    env = os.environ | {"PYTHONPATH": str(ROOT)}  # the working folder's package comes first
    runs = [
        [in_fresh_process(fit, name, seed, env=env, cwd=folder) for folder in packages]
        for seed in SEEDS
    ]
    print(name, runs, file=sys.stderr)
    return [
        {key: float(np.median([run[key] for run in own])) for key in own[0]}
        for own in zip(*runs, strict=True)
    ]


def main() -> None:
    table("Problem", "Chains × draws", "Time", "ESS", "R-hat", "Memory")
    with released() as release:
        pairs = {CITY: medians(CITY, ROOT, release)} if problems.new_york() else {}
        for name in IMAGE, POINTS, SPACE_TIME, AREAS:
            if name in (SPACE_TIME, AREAS):
                pairs[name] = medians(name, ROOT, release)
            ours = (pairs.get(name) or medians(name, ROOT))[0]
            cells = "{seconds:.0f} s", "{ess:,.0f}", "{rhat:.3f}", "{peak_gb:.1f} GB"
            draws = "{chains} × {draws:,}".format(**RUNS[name])
            row(name, draws, *(cell.format(**ours) for cell in cells))
    table("Problem", "`pml.sample`", f"Release {RELEASE}")
    for name, (ours, theirs) in pairs.items():
        ratio = ours["rate"] / theirs["rate"]
        row(name, f"{ours['rate']:,.1f}", f"{theirs['rate']:,.1f} ({ratio:.1f}×)")


if __name__ == "__main__":
    main()
