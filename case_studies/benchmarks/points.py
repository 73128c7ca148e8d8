"""Counts at points: a Matérn field on a mesh beside PyMC's HSGP, and a large survey."""

import time
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_lattice as pml
from case_studies.benchmarks.harness import in_fresh_process, report
from case_studies.benchmarks.models import RUN, SEEDS, worst_ess
from case_studies.benchmarks.sampling import compare

RANGE, LEVEL = 0.15, 1.0
# Basis functions along each side, and the longest side of a mesh with about the same error.
PAIRS = (40, 0.025), (30, 0.033)
NAMES = ["intercept", "range", "sigma"]


class Survey(NamedTuple):
    points: np.ndarray
    truth: np.ndarray
    cases: np.ndarray


def survey(n: int, range_: float = RANGE) -> Survey:
    """The truth is a sum of waves from the continuous process's spectrum, so it favours neither."""
    rng = np.random.default_rng(0)
    points, truth, count = rng.random((n, 2)), np.full(n, LEVEL), 5000
    frequencies = rng.normal(size=(count, 2)) / np.sqrt(rng.chisquare(2, (count, 1)))
    for frequency in np.sqrt(8) / range_ * frequencies:
        truth += np.sqrt(2 / count) * np.cos(points @ frequency + rng.uniform(0, 2 * np.pi))
    return Survey(points, truth, rng.poisson(np.exp(truth)))


def priors() -> tuple[Any, Any, Any]:
    return (
        pm.Normal("intercept", 0, 5),
        pm.InverseGamma("range", 1, 0.15),
        pm.Exponential("sigma", 1),
    )


def on_mesh(data: Survey, mesh: pml.Mesh) -> pm.Model:
    with pm.Model() as model:
        intercept, range_, sigma = priors()
        field = pml.Matern("x", mesh, range_, sigma)
        pm.Poisson("y", pt.exp(intercept + mesh.project(field, data.points)), observed=data.cases)
    return model


class Whittle(pm.gp.cov.Stationary):
    """The Matérn covariance of smoothness 1, which PyMC lacks. `ls` is the range."""

    def power_spectral_density(self, omega: Any) -> Any:
        square = 8 / self.ls**2
        return 4 * np.pi * square / (square + pt.square(omega).sum(axis=1)) ** 2


def with_hsgp(data: Survey, m: int) -> pm.Model:
    """With the least box that PyMC advises. A centred form and low-rank adaptation do worse."""
    with pm.Model() as model:
        intercept, range_, sigma = priors()
        gp = pm.gp.HSGP(m=[m, m], c=1.2, cov_func=sigma**2 * Whittle(2, ls=range_))
        pm.Poisson("y", pt.exp(intercept + gp.prior("f", data.points)), observed=data.cases)
    return model


def error(idata: Any, field: np.ndarray, data: Survey) -> float:
    """The root mean square error of the posterior mean of the log rate."""
    estimate = float(idata["posterior"]["intercept"].mean()) + field
    return float(np.sqrt(np.mean((estimate - data.truth) ** 2)))


def mesh_run(data: Survey, max_edge: float, seed: int) -> tuple[float, float]:
    """Effective draws a second, and the error. Building the mesh counts; compiling does not."""
    start = time.perf_counter()
    mesh = pml.Mesh.from_points(data.points, max_edge=max_edge, margin=2 * RANGE)
    idata = pml.sample(model=on_mesh(data, mesh), random_seed=seed, quiet=True, **RUN)
    seconds = time.perf_counter() - start - idata["posterior"].attrs["compile_time"]
    field = mesh.project(idata["posterior"]["x"].mean(["chain", "draw"]).values, data.points)
    return worst_ess(idata, NAMES) / seconds, error(idata, field, data)


def hsgp_run(data: Survey, compiled: Any, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    idata = nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **RUN)
    seconds = time.perf_counter() - start
    field = idata["posterior"]["f"].mean(["chain", "draw"]).values
    return worst_ess(idata, NAMES) / seconds, error(idata, field, data)


def beside_hsgp() -> None:
    data = survey(1500)
    mesh_run(data, RANGE, 0)  # loads the kernels
    for m, max_edge in PAIRS:
        ours = np.median([mesh_run(data, max_edge, seed) for seed in SEEDS], axis=0)
        compiled = nutpie.compile_pymc_model(with_hsgp(data, m))
        theirs = np.median([hsgp_run(data, compiled, seed) for seed in SEEDS], axis=0)
        measure = f"1,500 counts at points, `max_edge={max_edge}`, error {ours[1]:.4f}"
        compare(measure, ours[0], f"`HSGP` {m} × {m}, error {theirs[1]:.4f}", theirs[0], "≥ 30×")


def large_survey() -> dict[str, float]:
    data, start = survey(100_000, 0.05), time.perf_counter()
    mesh = pml.Mesh.from_points(data.points, max_edge=0.008)
    meshed = time.perf_counter()
    idata = pml.sample(model=on_mesh(data, mesh), chains=2, cores=2, random_seed=1, quiet=True)
    times = {"mesh": meshed - start, "seconds": time.perf_counter() - meshed}
    return times | {"vertices": mesh.n_nodes, "ess": worst_ess(idata, NAMES)}


def main() -> None:
    beside_hsgp()
    run = in_fresh_process(large_survey)
    size = f"100,000 points, {run['vertices']:,} vertices"
    report(f"{size}, building the mesh", f"{run['mesh']:.1f} s", target="seconds")
    cost = f"{run['seconds']:.0f} s, {run['peak_gb']:.2f} GB, ESS {run['ess']:.0f}"
    report(f"{size}, 2 × 1,000 draws", cost, target="< 3 GB")


if __name__ == "__main__":
    main()
