"""The SAR's density, and the Ising sweep."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, report
from case_studies.benchmarks.problems import planar_weights
from pymc_lattice.ops.sweeps import as_sites, gibbs_sweeps


def sar_gradient(graph: pml.Graph, *, dense: bool = False) -> Callable[[], Any]:
    """The compiled log-density and gradient of a lag model with three covariates."""
    rng, n = np.random.default_rng(0), graph.n_nodes
    X, y = rng.normal(size=(n, 3)), rng.normal(size=n)
    with pm.Model() as model:
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        mu = pm.Normal("intercept") + X @ pm.Normal("slopes", shape=3)
        if dense:
            W = graph.adjacency.toarray()
            W /= np.maximum(W.sum(axis=1, keepdims=True), 1)
            pm.Potential("jacobian", pt.linalg.slogdet(np.eye(n) - rho * W)[1])
            pm.Normal("y", mu + rho * (W @ y), sigma, observed=y)
        else:
            pml.SAR("y", graph, rho, "lag", mu=mu, sigma=sigma, observed=y)
    logp, inputs = pm.pytensorf.rewrite_pregrad(model.logp()), model.value_vars
    f = pm.pytensorf.compile(inputs, [logp, *pytensor.grad(logp, inputs)], trust_input=True)
    point = [np.full(v.type.shape, 0.4) for v in inputs]
    return lambda: f(*point)


def sar() -> None:
    graph = pml.datasets.us_counties().graph
    ours, peer = sar_gradient(graph), sar_gradient(graph, dense=True)
    with np.errstate(all="ignore"):
        fast, slow = best_time(ours, 200), best_time(peer, 1)
    report(
        "SAR logp and gradient, US counties, against dense slogdet",
        f"{fast * 1e6:.0f} µs",
        f"{slow:.2f} s",
        f"{slow / fast:,.0f}×",
        "100×",
    )
    per_edge = []
    for n in 10_000, 100_000:
        graph, start = pml.Graph(planar_weights(n)), time.perf_counter()
        call = sar_gradient(graph)
        call()
        setup, seconds = time.perf_counter() - start, best_time(call, 100)
        per_edge.append(seconds / graph.n_edges)
        report(
            f"SAR logp and gradient, {n:,} nodes (set up and compiled in {setup:.0f} s)",
            f"{seconds * 1e6:.0f} µs, {per_edge[-1] * 1e9:.1f} ns per edge",
            ratio=f"{per_edge[-1] / per_edge[0]:.1f}× the time per edge at 10,000",
            target="linear",
        )


def chequerboard(z: np.ndarray, alpha: np.ndarray, beta: float, sweeps: int) -> None:
    """Gibbs sweeps in NumPy, on the four quarters of a zero-padded grid, in single precision."""
    rng, side = np.random.Generator(np.random.SFC64(0)), len(alpha)

    def quarter(i: int, j: int) -> np.ndarray:
        return z[i : i + side : 2, j : j + side : 2]

    corners = [(1, 1), (2, 2), (1, 2), (2, 1)]
    minus_alphas = [-alpha[i - 1 :: 2, j - 1 :: 2].astype(np.float32) for i, j in corners]
    for _ in range(sweeps):
        for (i, j), minus_alpha in zip(corners, minus_alphas, strict=True):
            count = quarter(i - 1, j) + quarter(i + 1, j) + quarter(i, j - 1) + quarter(i, j + 1)
            odds = np.exp(minus_alpha - np.float32(beta) * count)
            odds += 1
            odds *= rng.random(count.shape, np.float32)
            quarter(i, j)[...] = odds < 1


def ising(side: int, sweeps: int = 100) -> None:
    alpha, beta = np.random.default_rng(0).normal(-2, 0.5, (side, side)), 1.0
    sites = as_sites([pml.Grid((side, side)).adjacency], np.ones(side**2))
    z, padded = np.zeros(side**2, np.int32), np.zeros((side + 2, side + 2), np.uint8)
    betas, key = np.array([beta]), np.uint64(1)
    ours = best_time(lambda: gibbs_sweeps(sites, alpha.ravel(), betas, key, sweeps, z))
    peer = best_time(lambda: chequerboard(padded, alpha, beta, sweeps))
    rates = [f"{sweeps * side**2 / seconds / 1e6:.0f} million sites/s" for seconds in (ours, peer)]
    measure = f"Ising sweep, {side}×{side}, against a NumPy chequerboard"
    report(measure, *rates, f"{peer / ours:.1f}×", "1×")


def main() -> None:
    sar()
    for side in 128, 512:
        ising(side)


if __name__ == "__main__":
    main()
