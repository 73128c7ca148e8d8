"""A small table of areas and years, and ways to look into a model of it."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.basic import conditional_logp

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.models.origin import origin_of
from tests import dense

GRAPH = dense.islands()
W, YEARS = GRAPH.adjacency.toarray(), np.array([2001, 2002, 2003, 2005])


def panel():
    """Shuffled rows, with no row for 2004."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([GRAPH.ids, YEARS], names=["zone", "year"]).to_frame(False)
    n = len(table)
    table = table.assign(
        x=rng.normal(3, 2, n),
        dose=rng.choice([0, 0.37, 1.1, 5.03], n),
        group=rng.choice(["u", "v", "w"], n),
        E=rng.uniform(3, 9, n),
        n=rng.integers(15, 30, n),
        se=rng.uniform(0.5, 1, n),
        count=rng.poisson(5, n) * (rng.random(n) < 0.8),
        share=rng.uniform(0.1, 0.9, n),
    )
    return table.iloc[rng.permutation(n)].reset_index(drop=True)


TABLE = panel()
AREA = GRAPH.index(TABLE["zone"])


def regression(formula, table=TABLE, family="poisson", **options):
    options.setdefault("W", {"zone": GRAPH} if "zone" in str(formula) else None)
    return pml.models.regression(formula, table, family=family, **options)


def design_of(model):
    (part,) = origin_of(model).parts
    return part.design


def log_likelihood(model, values):
    """The same, of the observed variables alone."""
    given = {rv: pt.constant(np.asarray(values[rv.name], float)) for rv in model.free_RVs}
    terms = conditional_logp(
        given | (data := {x: model.rvs_to_values[x] for x in model.observed_RVs})
    )
    return sum(float(dense.value(terms[y].sum())) for y in data.values())


def last_draw(idata):
    return {name: x.values[-1, -1] for name, x in idata["posterior"].data_vars.items()}


def log_density(model, values):
    """The joint log-density, at values of the free variables on their own scales."""
    assert sorted(values) == sorted(rv.name for rv in model.free_RVs)
    given = {rv: pt.constant(np.asarray(values[rv.name], float)) for rv in model.free_RVs}
    given |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return float(dense.value(pt.add(*(x.sum() for x in conditional_logp(given).values()))))


def result_of(model, draws):
    """A result with one chain of these draws."""
    variables = {
        name: (("chain", "draw", *model.named_vars_to_dims.get(name, ())), np.asarray(x)[None])
        for name, x in draws.items()
    }
    posterior = xr.Dataset(variables)
    labels = {dim: list(model.coords.get(dim) or range(n)) for dim, n in posterior.sizes.items()}
    return inference_result({"posterior": posterior.assign_coords(labels)})


def made_up_fit(model, count=6, seed=0):
    """Two chains of draws near the initial point, with every Deterministic and all the data."""
    outputs, rng = [*model.free_RVs, *model.deterministics], np.random.default_rng(seed)
    graph, start = ModelGraph(model, point := initial_point(model, None)), point.items()
    graphs = [
        graph.moved_to({name: x + rng.normal(0, 0.2, x.shape) for name, x in start})
        for _ in range(count)
    ]
    draws = {x.name: np.array([own.value(x) for own in graphs]) for x in outputs}
    coords = {dim: list(labels) for dim, labels in model.coords.items()}

    def group(values, samples):
        arrays = {}
        for name, x in values.items():
            unnamed = [f"{name}_{k}" for k in range(x.ndim - len(samples))]
            dims = model.named_vars_to_dims.get(name) or unnamed
            arrays[name] = xr.DataArray(x, dims=[*samples, *dims])
        dataset = xr.Dataset(arrays)
        return dataset.assign_coords({d: coords.get(d, range(n)) for d, n in dataset.sizes.items()})

    chains = {name: x.reshape(2, -1, *x.shape[1:]) for name, x in draws.items()}
    observed, constant = (
        {x.name: graph.value(x) for x in own} for own in (model.observed_RVs, model.data_vars)
    )
    groups = {"posterior": group(chains, ["chain", "draw"]), "observed_data": group(observed, [])}
    return inference_result(groups | {"constant_data": group(constant, [])})


def ar1(n, rho):
    """The precision, as the inverse of the correlations."""
    return np.linalg.inv(rho ** abs(np.subtract.outer(np.arange(n), np.arange(n))))


def walk(knots, order):
    """The precision of a walk, written out one increment at a time, for a mean gap of 1."""
    gaps, n = np.diff(knots) / np.diff(knots).mean(), len(knots)
    slopes = np.diff(np.eye(n), axis=0) / gaps[:, None]
    if order == 1:
        return sum(gap * np.outer(slope, slope) for gap, slope in zip(gaps, slopes, strict=True))
    turns = zip(np.diff(slopes, axis=0), gaps[:-1], gaps[1:], strict=True)
    return sum(2 / (a + b) * np.outer(turn, turn) for turn, a, b in turns)


def hats(x, knots, period=None):
    """The matrix that interpolates linearly."""
    return np.transpose([np.interp(x, knots, unit, period=period) for unit in np.eye(len(knots))])
