"""Counts at points: a Matérn field on a mesh beside PyMC's HSGP, and a large survey."""

import time
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_lattice as pml
from case_studies.benchmarks.rates import RUN, SEEDS, TUNE, timed_nutpie, timed_sample, worst_ess

RANGE, LEVEL = 0.15, 1.0
# Basis functions along each side, and the longest side of a mesh with about the same error.
N_BASIS, MAX_EDGE = 30, 0.033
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
    meshing = time.perf_counter() - start
    idata, seconds = timed_sample(on_mesh(data, mesh), seed, **RUN)
    field = mesh.project(idata["posterior"]["x"].mean(["chain", "draw"]).values, data.points)
    return worst_ess(idata, NAMES) / (meshing + seconds), error(idata, field, data)


def hsgp_run(data: Survey, compiled: Any, seed: int) -> tuple[float, float]:
    idata, seconds = timed_nutpie(compiled, seed, **RUN | TUNE)
    field = idata["posterior"]["f"].mean(["chain", "draw"]).values
    return worst_ess(idata, NAMES) / seconds, error(idata, field, data)


def beside_hsgp() -> tuple[np.ndarray, np.ndarray]:
    """The median rate and error on the mesh, and those of the peer."""
    data = survey(1500)
    mesh_run(data, RANGE, 0)  # loads the kernels
    ours = np.median([mesh_run(data, MAX_EDGE, seed) for seed in SEEDS], axis=0)
    compiled = nutpie.compile_pymc_model(with_hsgp(data, N_BASIS))
    return ours, np.median([hsgp_run(data, compiled, seed) for seed in SEEDS], axis=0)


def large_survey() -> pm.Model:
    data = survey(100_000, 0.05)
    return on_mesh(data, pml.Mesh.from_points(data.points, max_edge=0.008))
