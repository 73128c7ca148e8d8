"""Cross-validation by refitting without one region at a time."""

import operator
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.conditionals import Conditionals, conditional_logp
from pymc_lattice.diagnostics.draws import joint_draws
from pymc_lattice.diagnostics.evaluation import (
    CannotCheck,
    ObservedModel,
    Point,
    areas_of_each,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.holding_out import held_out_name, without
from pymc_lattice.diagnostics.leave_one_out.log_likelihood import plain_logp
from pymc_lattice.diagnostics.mixing import GRAVE_R_HAT, mixing_table
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.lattice.alignment import on_lattice
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.linalg.partition import partition
from pymc_lattice.sampling.run.many import sample_many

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
        As in `residual_moran`. Without `var_name`, a block is held out of every observed variable.
    executor : concurrent.futures.Executor, optional
        Each refit is one task.
    random_seed, **kwargs
        Passed to `sample_many`. The fits are not returned, so an option that only shapes them, such
        as `var_names`, gives a warning. Unless you choose `draws`, a refit whose chains disagree
        is refused.

    Returns
    -------
    DataFrame
        For each observation: its ``area`` and ``block``; ``elpd``, its log predictive density given
        the data outside its block; and ``mcse``, the Monte Carlo error of that. With several
        observed variables, the index has the levels ``variable`` and ``observation``.
    """
    variables, lattice = observed_variables(model, var_name), as_lattice(W, directed=True)
    areas = areas_of_each(variables, areas)
    parts, skipped = where_possible(lambda x: _Part.of(x, lattice, areas[x]), variables)
    if skipped:
        raise CannotCheck(
            f"{skipped} To hold out one variable, and keep the others in every fit, name it in "
            f"var_name=: {listing(observed.name for observed in parts)}."
        )
    block_of_site, names = _blocks(blocks, lattice)
    codes = {observed: block_of_site[part.sites] for observed, part in parts.items()}
    every = np.concatenate(list(codes.values()))
    if every.max() < 0 or np.ptp(every) == 0:
        raise ValueError("A block must hold some of the observations, but not all of them.")
    held_out = {
        k: {x: rows for x in parts if len(rows := np.flatnonzero(codes[x] == k))}
        for k in np.unique(every[every >= 0]).tolist()
    }
    models = {
        k: partial(without, variables[0].model, {x.rv.name: rows for x, rows in block.items()})
        for k, block in held_out.items()
    }
    kept = [rv.name for rv in variables[0].unknowns]
    kept += [held_out_name(x.rv) for x in parts if is_field(x.rv)]
    options = _refit_options(kwargs) | {"var_names": kept}
    fits = sample_many(models, executor=executor, random_seed=random_seed, **options)
    scores, unsettled = {x: np.full((x.y.size, 2), np.nan) for x in parts}, []
    for k, block in held_out.items():
        if not hasattr(fit := fits.pop(k, None), "groups"):
            raise RuntimeError(f"The fit without block {names[k]} did not finish: {fit}") from fit
        draws = joint_draws(fit, kept)
        for observed, rows in block.items():
            logp = parts[observed].logp(draws, rows)
            scores[observed][rows] = _scores(logp.reshape(draws.sizes["chain"], -1, len(rows)))
        if any(mixing_table(x)["r_hat"].max() > GRAVE_R_HAT for x in draws.values()):
            unsettled.append(names[k])
    if unsettled:
        problem = f"R-hat exceeds {GRAVE_R_HAT} without blocks {listing(unsettled)}."
        if kwargs.get("draws") is None:
            raise CannotCheck(f"{problem} Their scores are unreliable. Pass draws=4000, or more.")
        warn(f"{problem} Take more draws. The column mcse allows for chains that disagree.")
    tables = {}
    for x, part in parts.items():
        table = {
            "area": lattice.ids[part.sites],
            "block": pd.Categorical.from_codes(codes[x], names),
        }
        table |= {"elpd": scores[x][:, 0], "mcse": scores[x][:, 1]}
        tables[x.name] = pd.DataFrame(table, x.labels())
    if len(variables) == 1:
        return next(iter(tables.values()))
    flat = {name: table.set_axis(table.index.to_flat_index()) for name, table in tables.items()}
    return pd.concat(flat, names=["variable", "observation"])


class _Part(NamedTuple):
    """An observed variable that can be held out: each row's site, and how to score it."""

    sites: np.ndarray
    logp: Scorer

    @classmethod
    def of(cls, observed: ObservedModel, lattice: Lattice, areas: Any) -> "_Part":
        model, rv = observed.model, observed.rv
        others = [*observed.unknowns, *model.observed_RVs, *model.potentials]
        if rv in ancestors([term for term in others if term is not rv]):
            raise CannotCheck(
                f"Other terms of the model use {observed.name!r}, so they would give the held-out "
                "data away. Remove them first."
            )
        scorer = _given_the_rest if is_field(rv) else _given_the_unknowns
        return cls(observed.sites(lattice, areas), scorer(observed))


def _blocks(blocks: Any, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Each site's block as a number, or -1, and the blocks' names."""
    blocks = spatial_blocks(lattice, blocks) if np.ndim(blocks) == 0 else blocks
    if isinstance(blocks, xr.DataArray) and blocks.ndim == 1:
        blocks = blocks.to_series()
    codes, names = pd.factorize(np.ravel(blocks), sort=True)
    if isinstance(blocks, pd.Series):
        return on_lattice(pd.Series(codes, blocks.index), lattice).astype(int), names
    return on_lattice(codes.reshape(np.shape(blocks)), lattice).astype(int), names


def _refit_options(given: dict[str, Any]) -> dict[str, Any]:
    """The caller's options for `sample`. The refits are quiet unless a progress bar is wanted."""
    if unused := [name for name in _ABOUT_THE_RESULT if given.get(name) is not None]:
        warn(f"block_cv returns scores and no fits, so {listing(unused)} had no effect. Omit it.")
    options = {name: value for name, value in given.items() if name not in _ABOUT_THE_RESULT}
    return {"quiet": not given.get("progressbar"), "progressbar": False} | options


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
        drawn = draws[held_out_name(observed.rv)].values.reshape(-1, len(rows))
        pairs = zip(observed.points(draws), drawn, strict=True)
        return np.array([logp(point, rows, values) for point, values in pairs])

    return at_each


def _scores(logp: np.ndarray) -> np.ndarray:
    """The log of each mean density over chains and draws, and its standard error."""
    logp = np.moveaxis(logp, 2, 0)
    elpd = np.logaddexp.reduce(logp, axis=(1, 2)) - np.log(logp[0].size)
    ratios = np.exp(logp - elpd[:, None, None])
    spread = ratios.std(axis=(1, 2))
    with np.errstate(all="ignore"):
        error = np.where(spread > 1e-12, spread / np.sqrt(effective_size(ratios)), 0)
    return np.column_stack([elpd, error])
