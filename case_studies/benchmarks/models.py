"""The benchmarks' models, written with this package and in plain PyMC."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

import pymc_lattice as pml
from case_studies.benchmarks.problems import Counts

BYM2_SCALARS = ["intercept", "sigma", "rho"]


def poisson(counts: Counts, eta: Any) -> None:
    pm.Poisson("y", pt.exp(np.log(counts.exposure) + eta), observed=counts.cases)


def bym2(
    counts: Counts, icar: str = "pml", observe: Callable[[Counts, Any], None] = poisson
) -> pm.Model:
    """`icar` is "pml", "pm.ICAR", or "edge list" for the tuned hand-written form."""
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        if icar == "pml":
            effect = pml.BYM2("effect", counts.graph, sigma, rho)
        else:
            u, v = _plain_icar(counts.graph, icar), pm.Normal("v", shape=len(counts.cases))
            effect = pm.Deterministic("effect", sigma * (pt.sqrt(rho) * u + pt.sqrt(1 - rho) * v))
        observe(counts, pm.Normal("intercept") + effect)
    return model


def type_four(periods: int) -> pm.Model:
    """Both main effects and their interaction, for counts simulated on the German districts."""
    data, graph = pml.datasets.germany_oral()
    expected, rng = data["expected"].to_numpy(), np.random.default_rng(0)
    steps = pm.draw(pml.ICAR.dist(graph, scaled=True), periods, random_seed=0, mode="FAST_COMPILE")
    truth = np.cumsum(0.05 * steps, axis=0)
    cases = rng.poisson(expected * np.exp(truth))
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 0.3, shape=3)
        area = pml.ICAR("area", graph, scaled=True, sigma=sigma[0])
        trend = pml.IGMRF("trend", pml.Grid(periods), order=1, scaled=True, sigma=sigma[1])
        change = pml.SpaceTime("change", graph, periods, scaled=True, sigma=sigma[2])
        log_risk = pm.Normal("intercept") + area + trend[:, None] + change
        pm.Poisson("cases", expected * pt.exp(log_risk), observed=cases)
    return model


def ten_outcomes() -> pm.Model:
    """An MCAR with 55 hyperparameters, for about 20 cases of each outcome in each area."""
    graph, rng, p = pml.datasets.columbus().graph, np.random.default_rng(0), 10
    fields = pm.draw(pml.ICAR.dist(graph, scaled=True), p, random_seed=0, mode="FAST_COMPILE")
    truth = fields.T @ np.linalg.cholesky(0.08 * (1 + np.eye(p))).T
    expected = rng.lognormal(3, 0.7, (graph.n_nodes, 1)) * rng.lognormal(0, 0.5, p)
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("cov", n=p, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        log_risk = pm.Normal("intercept", shape=p) + pml.MCAR("x", graph, chol=chol, scaled=True)
        pm.Poisson("y", expected * pt.exp(log_risk), observed=rng.poisson(expected * np.exp(truth)))
    return model


def denoising(image: np.ndarray, plain: bool = False) -> pm.Model:
    """An unconstrained ICAR with a Gamma precision, under known noise."""
    with pm.Model() as model:
        tau = pm.Gamma("tau", 1, 0.01)
        if plain:
            x = pm.Flat("x", shape=image.shape)
            squares = pt.square(x[1:] - x[:-1]).sum() + pt.square(x[:, 1:] - x[:, :-1]).sum()
            pm.Potential("icar", ((image.size - 1) * pt.log(tau) - tau * squares) / 2)
        else:
            x = pml.ICAR("x", pml.Grid(image.shape), tau=tau, constrained=False)
        pm.Normal("y", x, 0.1, observed=image)
    return model


def _plain_icar(graph: pml.Graph, form: str) -> Any:
    parts, order = [], []
    for k, scale in enumerate(graph.scaling_factors):
        rows = np.flatnonzero(graph.component_labels == k)
        W = graph.adjacency[rows][:, rows]
        if len(rows) == 1:
            u = pm.Normal(f"u{k}", shape=1)
        elif form == "pm.ICAR":
            u = pm.ICAR(f"u{k}", W=W.toarray().astype(int))
        else:
            # A hard constraint mixes much better than pm.ICAR's soft one.
            edges, u = sparse.triu(W, format="coo"), pm.ZeroSumNormal(f"u{k}", 1e3, shape=len(rows))
            pm.Potential(f"icar{k}", -pt.square(u[edges.row] - u[edges.col]).sum() / 2)
        parts.append(u / np.sqrt(scale))
        order.append(rows)
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)[np.argsort(np.hstack(order))]
