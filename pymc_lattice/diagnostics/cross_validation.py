"""Cross-validation by refitting without one region at a time."""

import operator
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.conditionals import Conditionals, conditional_logp
from pymc_lattice.diagnostics.draws import joint_draws, site_index
from pymc_lattice.diagnostics.evaluation import ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.log_likelihood import plain_logp, symbolic_logp
from pymc_lattice.diagnostics.mixing import effective_size, mixing_table
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.lattice.alignment import on_lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.linalg.partition import partition
from pymc_lattice.sampling.run.many import sample_many

_HELD_OUT = "held_out_values"
_WORST_R_HAT = 1.05
# Options of `sample` that only shape the result, which `block_cv` does not return.
_ABOUT_THE_RESULT = (
    *("discard_tuned_samples", "field_moments", "idata_kwargs", "keep_warning_stat"),
    *("return_inferencedata", "var_names"),
)

#: The log-densities of some rows, for each draw of a refit.
Scorer = Callable[[xr.Dataset, np.ndarray], np.ndarray]


def spatial_blocks(W: Any, n_blocks: int = 5) -> pd.Series:
    """Cut a lattice into compact regions with about equal numbers of sites.

    The weights of the edges play no part. The regions come from METIS where pymetis is installed,
    and otherwise from repeated halving, so they can differ between platforms.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    n_blocks : int, default 5

    Returns
    -------
    Series
        Each site's block, from 0, by id.
    """
    lattice = as_lattice(W, directed=True)
    if not 2 <= operator.index(n_blocks) <= lattice.n_nodes:
        raise ValueError(f"n_blocks must be from 2 to {lattice.n_nodes}, but is {n_blocks}.")
    parts = partition(lattice.adjacency + lattice.adjacency.T, n_blocks)
    return pd.Series(pd.factorize(parts)[0], lattice.ids, name="block")


def block_cv(
    model: pm.Model,
    W: Any,
    blocks: Any = 5,
    *,
    var_name: str | None = None,
    areas: Any = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Refit without each block's data, and score each of its observations.

    Parameters
    ----------
    model : pymc.Model
        It is not changed. Its observations are independent given the unknowns, or a Gaussian field.
    W : Graph, Grid or anything that Graph takes
    blocks : int, Series, DataArray or array_like, default 5
        A number of blocks for `spatial_blocks`, or each site's block. A site with a missing block
        is never held out.
    var_name, areas
        As in `residual_moran`.
    executor : concurrent.futures.Executor, optional
        Each refit is one task.
    random_seed, **kwargs
        Passed to `sample_many`. The fits are not returned, so an option that only shapes them, such
        as `var_names`, gives a warning.

    Returns
    -------
    DataFrame
        For each observation: its ``area`` and ``block``; ``elpd``, its log predictive density given
        the data outside its block; and ``mcse``, the Monte Carlo error of that.
    """
    observed, lattice = ObservedModel(model, var_name), as_lattice(W, directed=True)
    others = [term for term in model.basic_RVs + model.potentials if term is not observed.rv]
    if observed.rv in ancestors(others):
        raise ValueError(
            f"Other terms of the model use {observed.rv.name!r}, so they would give the held-out "
            "data away. Remove them first."
        )
    sites = observed.sites(lattice, areas)
    blocks = spatial_blocks(lattice, blocks) if np.ndim(blocks) == 0 else blocks
    if isinstance(blocks, xr.DataArray) and blocks.ndim == 1:
        blocks = blocks.to_series()
    codes, names = pd.factorize(np.ravel(blocks), sort=True)
    if isinstance(blocks, pd.Series):
        codes = on_lattice(pd.Series(codes, blocks.index), lattice).astype(int)[sites]
    else:
        codes = on_lattice(codes.reshape(np.shape(blocks)), lattice).astype(int)[sites]
    held_out = {k: np.flatnonzero(codes == k) for k in np.unique(codes[codes >= 0]).tolist()}
    if not held_out or any(len(rows) == len(codes) for rows in held_out.values()):
        raise ValueError("A block must hold some of the observations, but not all of them.")
    logp = _given_the_rest(observed) if is_field(observed.rv) else _given_the_unknowns(observed)
    kept = [rv.name for rv in observed.unknowns] + [_HELD_OUT] * is_field(observed.rv)
    models = {
        k: partial(_without, model, observed.rv.name, observed.y, rows)
        for k, rows in held_out.items()
    }
    options = _refit_options(kwargs) | {"var_names": kept}
    fits = sample_many(models, executor=executor, random_seed=random_seed, **options)
    scores, unsettled = np.full((len(codes), 2), np.nan), []
    for k, rows in held_out.items():
        if not hasattr(fit := fits.pop(k, None), "groups"):
            raise RuntimeError(f"The fit without block {names[k]} did not finish: {fit}") from fit
        draws = joint_draws(fit, kept)
        scores[rows] = _scores(logp(draws, rows).reshape(draws.sizes["chain"], -1, len(rows)))
        if any(mixing_table(x)["r_hat"].max() > _WORST_R_HAT for x in draws.values()):
            unsettled.append(names[k])
    if unsettled:
        warn(f"R-hat exceeds {_WORST_R_HAT} without blocks {listing(unsettled)}. Take more draws.")
    block = pd.Categorical.from_codes(codes, names)
    table = {"area": lattice.ids[sites], "block": block, "elpd": scores[:, 0], "mcse": scores[:, 1]}
    return pd.DataFrame(table, site_index(observed.data()))


def _refit_options(given: dict[str, Any]) -> dict[str, Any]:
    """The caller's options for `sample`. The refits are quiet unless a progress bar is wanted."""
    if unused := [name for name in _ABOUT_THE_RESULT if given.get(name) is not None]:
        warn(f"block_cv returns scores and no fits, so {listing(unused)} had no effect. Omit it.")
    options = {name: value for name, value in given.items() if name not in _ABOUT_THE_RESULT}
    return {"quiet": not given.get("progressbar"), "progressbar": False} | options


def _without(model: pm.Model, name: str, y: np.ndarray, rows: np.ndarray) -> pm.Model:
    """A copy of the model that has not seen these observations."""
    # Model.copy refuses a model that has initial values.
    model, kept = cloudpickle.loads(cloudpickle.dumps(model)), np.delete(np.arange(y.size), rows)
    rv = model[name]
    model.observed_RVs.remove(rv)
    with model:
        if is_field(rv):
            held_out = pm.Flat(
                _HELD_OUT, shape=len(rows), initval=np.full(len(rows), y.flat[kept].mean())
            )
            completed = pt.as_tensor(y.astype(float).ravel())[rows].set(held_out)
            pm.Potential(f"{name}_density", _density(model, rv, completed.reshape(y.shape)))
        elif isinstance(rv.owner.op, RandomVariable):
            params = rv.owner.op.dist_params(rv.owner)
            fewer = rv.owner.op(
                *(pt.broadcast_to(p, y.shape).reshape((y.size,))[kept] for p in params)
            )
            model.register_rv(fewer, f"{name}_kept", observed=y.ravel()[kept])
        else:
            pm.Potential(f"{name}_density", _density(model, rv, pt.as_tensor(y)).ravel()[kept])
    return model


def _density(model: pm.Model, rv: Variable, value: Variable) -> Variable:
    """In terms of the model's own variables. pm.logp may copy those, and so cut them loose."""
    inputs = {x: x.type() for x in [*model.free_RVs, rv]}
    meanings = {inputs[x]: x for x in model.free_RVs} | {inputs[rv]: value.astype(rv.dtype)}
    return graph_replace(symbolic_logp(model, rv, inputs), meanings, strict=False)


def _given_the_unknowns(observed: ObservedModel) -> Scorer:
    logp = plain_logp(observed)
    return lambda draws, rows: np.array([logp(point)[rows] for point in observed.points(draws)])


def _given_the_rest(observed: ObservedModel) -> Scorer:
    """A site's density given the data and draws of the block's other sites averages to its own."""
    conditionals, y = Conditionals(observed.rv), observed.y.astype(float)
    parameters = observed.compile(conditionals.expressions)

    def logp(point: Point, rows: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        completed = y.copy()
        completed.flat[rows] = drawn
        pull, precision = (x[rows] for x in conditionals.at(completed, parameters(point)))
        return conditional_logp(y.flat[rows] - drawn + pull / precision, precision)

    def at_each(draws: xr.Dataset, rows: np.ndarray) -> np.ndarray:
        drawn = draws[_HELD_OUT].values.reshape(-1, len(rows))
        pairs = zip(observed.points(draws), drawn, strict=True)
        return np.array([logp(point, rows, values) for point, values in pairs])

    return at_each


def _scores(logp: np.ndarray) -> np.ndarray:
    """The log of each mean density over chains and draws, and its standard error."""
    logp = np.moveaxis(logp, 2, 0)
    elpd = special.logsumexp(logp, axis=(1, 2)) - np.log(logp[0].size)
    ratios = np.exp(logp - elpd[:, None, None])
    spread = ratios.std(axis=(1, 2))
    with np.errstate(all="ignore"):
        error = np.where(spread > 1e-12, spread / np.sqrt(effective_size(ratios)), 0)
    return np.column_stack([elpd, error])
