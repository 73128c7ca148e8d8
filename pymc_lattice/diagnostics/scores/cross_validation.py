"""Cross-validation by refitting without one region at a time."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.censored import CensoredRV
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.draws import joint_draws, thinned
from pymc_lattice.diagnostics.rows.conditionals import Conditionals, conditional_logp
from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.left_out import LeftOut
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    Point,
    by_variable,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.rows.pattern_cells import PatternCells
from pymc_lattice.diagnostics.rows.placement import (
    Placement,
    completed_by,
    placements,
    require_sites,
    row_labels,
)
from pymc_lattice.diagnostics.rows.quantiles import replicator
from pymc_lattice.diagnostics.rows.tuned import log_means
from pymc_lattice.diagnostics.scores.blocks import blocks_of_points, spatial_blocks
from pymc_lattice.diagnostics.scores.holding_out import held_out_name, without
from pymc_lattice.diagnostics.scores.predictions import prediction_scores, summary_of
from pymc_lattice.diagnostics.summaries.mixing import GRAVE_R_HAT, mixing_table
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.lattice.alignment import holds_ids, on_lattice, rows_in
from pymc_lattice.lattice.grid import is_raster
from pymc_lattice.lattice.ids import is_default_index
from pymc_lattice.sampling.run.many import approximate_many, sample_many

# Options of `sample` that only shape the result, which `block_cv` does not return.
_ABOUT_THE_RESULT = (
    *("discard_tuned_samples", "field_moments", "idata_kwargs", "keep_warning_stat"),
    *("return_inferencedata", "var_names"),
)

_MOST_PREDICTING_DRAWS, _N_REPLICATES = 1000, 4
# NumPy draws no Poisson count beyond 9e18.
_LARGEST_MEAN = 1e18

#: The log-densities of some rows, for each draw of a refit.
Scorer = Callable[[xr.Dataset, np.ndarray], np.ndarray]


def block_cv(
    model: pm.Model,
    W: Any = None,
    blocks: Any = 5,
    *,
    var_name: str | None = None,
    areas: Any = None,
    points: Any = None,
    approximate: bool = False,
    prob: float = 0.95,
    executor: Executor | None = None,
    random_seed: Any = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Refit without each block's data, and predict and score each of its observations.

    Parameters
    ----------
    model : pymc.Model
        It is not changed. Its observations are independent given the unknowns, or a Gaussian field.
    W : Graph, Grid or anything that Graph takes, optional
        A formula's model knows its map or its points.
    blocks : int, Series, DataArray or array_like, default 5
        A number of blocks, or each site's block, or a column of a formula's table; for points, each
        observation's block, and for a point pattern each cell's. One with a missing block is never
        held out. A map is cut by `spatial_blocks`, and points by straight lines.
    var_name, areas, points
        As in `check_fit`. Without `var_name`, a block is held out of every observed variable.
    approximate : bool, default False
        Refit by :func:`~pymc_lattice.approximate`, whose `draws`, `progressbar` and `quiet` are
        then the only other options.
    prob : float, default 0.95
        The probability of the predictive intervals.
    executor : concurrent.futures.Executor, optional
        Each refit is one task.
    random_seed, **kwargs
        Passed to `sample_many`. The fits are not returned, so an option that only shapes them, such
        as `var_names`, gives a warning. Unless you choose `draws`, a refit whose chains disagree
        is refused.

    Returns
    -------
    DataFrame
        For each observation, under the index of any formula's table: its ``area``, if there is a
        map, and ``block``; ``elpd``, its log predictive density given the data outside its block,
        and ``mcse``, the Monte Carlo error of that; the ``observed`` value; the predictive
        ``mean``, ``sd``, ``lower`` and ``upper``; ``crps``, the continuous ranked probability
        score; and whether it is ``covered``. Those from ``mean`` on are missing for censored data,
        or without random draws. ``attrs`` has ``elpd``, ``rmse``, ``crps`` and ``coverage`` in all.
        With several variables, the index has the levels ``variable`` and ``observation``, and
        ``attrs`` has a dict for each, and one with the ``elpd`` of a whole hurdle. A point
        pattern has a row for each cell, under the ``x`` and ``y`` of its centre. Its ``elpd`` is
        that of the cell's count and of the places of its points.
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, but is {prob}.")
    variables = observed_variables(model, var_name)
    places = placements(variables, W, areas, points)
    parts, skipped = where_possible(lambda x: _Part.of(x, places[x]), variables)
    if skipped:
        raise CannotCheck(
            f"{skipped} To hold out one variable, and keep the others in every fit, name it in "
            f"var_name=: {listing(observed.name for observed in parts)}."
        )
    if points is not None and not any(part.placement.is_scattered for part in parts.values()):
        raise ValueError("The blocks are cut from the model's map, so points= has no use. Omit it.")
    if (cells := variables[0].cells) is not None and np.ndim(blocks):
        blocks = cells.of_rows("blocks", blocks)
    codes, names = _blocks(blocks, {x: part.placement for x, part in parts.items()})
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
    refit = approximate_many if approximate else sample_many
    fits = refit(models, executor=executor, random_seed=random_seed, **options)
    scores, unsettled = {x: list[pd.DataFrame]() for x in parts}, []
    rng = get_random_generator(random_seed)
    for k, block in held_out.items():
        if not hasattr(fit := fits.pop(k, None), "groups"):
            raise RuntimeError(f"The fit without block {names[k]} did not finish: {fit}") from fit
        draws = joint_draws(fit, kept)
        for observed, rows in block.items():
            if observed.cells is None:
                logp, y = parts[observed].logp(draws, rows), observed.y.ravel()[rows]
                new = _predictions(observed, draws, rows, rng)
            else:
                rows, y, logp, new = _by_cell(observed, observed.cells, draws, rows, rng)
            own = _scores(logp.reshape(draws.sizes["chain"], -1, len(rows)))
            own = {name: observed.weights[rows] * x for name, x in own.items()}
            scores[observed].append(pd.DataFrame(own | prediction_scores(y, new, prob), rows))
        has_chains = not approximate or draws.sizes["chain"] > 1
        if has_chains and any(mixing_table(x)["r_hat"].max() > GRAVE_R_HAT for x in draws.values()):
            unsettled.append(names[k])
    if unsettled:
        problem = f"R-hat exceeds {GRAVE_R_HAT} without blocks {listing(unsettled)}."
        if kwargs.get("draws") is None:
            raise CannotCheck(f"{problem} Their scores are unreliable. Pass draws=4000, or more.")
        warn(f"{problem} Take more draws. The column mcse allows for chains that disagree.")
    tables = {}
    for x, ((lattice, sites, *_), _) in parts.items():
        table = pd.concat(scores[x] or [pd.DataFrame(columns=["elpd", "mcse"], dtype=float)])
        table = table.reindex(range(x.y.size)).set_axis(row_labels(x))
        table.insert(2, "observed", x.y.ravel())
        table.insert(0, "block", pd.Categorical.from_codes(codes[x], names))
        if lattice is not None and not parts[x].placement.is_scattered:
            table.insert(0, "area", lattice.ids[sites])
        if x.cells is not None:
            table = table.iloc[x.cells.first].set_axis(x.cells.labels)
            table["observed"] = x.cells.summed(x.y).astype(int)
        tables[x] = table
    result = by_variable(tables, len(variables))
    weights = {x: x.weights if x.cells is None else x.weights[x.cells.first] for x in tables}
    totals = {x.name: summary_of(table, weights[x]) for x, table in tables.items()}
    for presence in tables:
        if (pair := completed_by(presence, tables)) is not None:
            totals[pair[0]] = {"elpd": totals[presence.name]["elpd"] + totals[pair[1].name]["elpd"]}
    result.attrs = totals[variables[0].name] if len(variables) == 1 else totals
    return result


class _Part(NamedTuple):
    """An observed variable that can be held out: each row's site, and how to score it."""

    placement: Placement
    logp: Scorer

    @classmethod
    def of(cls, observed: ObservedModel, placement: Placement | str) -> "_Part":
        model, rv = observed.model, observed.rv
        others = [*observed.unknowns, *model.observed_RVs, *model.potentials]
        if rv in ancestors([term for term in others if term is not rv]):
            raise CannotCheck(
                f"Other terms of the model use {observed.name!r}, so they would give the held-out "
                "data away. Remove them first."
            )
        scorer = _given_the_rest if is_field(rv) else _given_the_unknowns
        return cls(require_sites(observed, placement), scorer(observed))


def _blocks(
    blocks: Any, places: dict[ObservedModel, Placement]
) -> tuple[dict[ObservedModel, np.ndarray], np.ndarray]:
    """Each observation's block as a number, or -1, and the blocks' names."""
    first, n_scattered = next(iter(places.values())), sum(x.is_scattered for x in places.values())
    if not n_scattered and not _is_a_column(blocks, first):
        of_sites, names = _of_sites(blocks, first.lattice)
        return {x: of_sites[own.sites] for x, own in places.items()}, names
    if 0 < n_scattered < len(places):
        raise CannotCheck("Some data are on the map and some at points. Give all of them points=.")
    if np.ndim(blocks) == 0:
        points = [own.points for own in places.values() if own.points is not None]
        blocks = blocks_of_points(np.vstack(points), blocks)
    else:
        given = blocks if isinstance(blocks, pd.Series) else np.ravel(blocks)
        blocks = np.concatenate([own.of_rows(x, "blocks", given) for x, own in places.items()])
    codes, names = pd.factorize(blocks, sort=True)
    ends = np.cumsum([x.y.size for x in places])[:-1]
    return dict(zip(places, np.split(codes, ends), strict=True)), names


def _is_a_column(blocks: Any, placement: Placement) -> bool:
    """Whether the blocks are by row of a formula's table, and not by site."""
    lattice, sites, table = placement.lattice, placement.sites, placement.table
    assert lattice is not None and sites is not None
    if not (table and isinstance(blocks, pd.Series)) or blocks.attrs.get("by_site"):
        return False
    if not (index := blocks.index).equals(table.counted.index):
        return False
    if len(index) == lattice.n_nodes and (is_default_index(index) or holds_ids(lattice, index)):
        if np.array_equal(rows_in(lattice, index)[table.counted.to_numpy()], sites):
            return False
        raise ValueError(
            "blocks= may follow the table or the map, which are in different orders. Index it by "
            "the areas' ids, as in data.set_index('id')['region'], or pass an array in the map's "
            "order."
        )
    return True


def _of_sites(blocks: Any, lattice: Any) -> tuple[np.ndarray, np.ndarray]:
    blocks = spatial_blocks(lattice, blocks) if np.ndim(blocks) == 0 else blocks
    if isinstance(blocks, xr.DataArray) and is_raster(lattice):
        cells = xr.DataArray(
            np.arange(blocks.size).reshape(blocks.shape), blocks.coords, blocks.dims
        )
        blocks = np.ravel(blocks)[on_lattice(cells, lattice).astype(int)]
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
    pointwise_logp(observed)  # which refuses a joint density, before any refit
    logp = LeftOut(observed, xr.Dataset()).plain_logp
    return lambda draws, rows: np.array([logp(point)[rows] for point in observed.points(draws)])


def _predictions(
    observed: ObservedModel, draws: xr.Dataset, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """New data for these rows, from a refit without them."""
    if is_field(observed.rv):
        return draws[held_out_name(observed.rv)].values.reshape(-1, len(rows))
    points = list(observed.points(thinned(draws, _MOST_PREDICTING_DRAWS)))
    draw = None if _is_censored(observed) else replicator(observed, _N_REPLICATES, points[0], rng)
    if not draw:
        return np.full((2, len(rows)), np.nan)
    return np.vstack([draw(point)[:, rows] for point in points])


def _by_cell(
    observed: ObservedModel,
    cells: PatternCells,
    draws: xr.Dataset,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the cells of these rows: their first rows, counts, log-densities and new counts."""
    own, y = np.unique(cells.codes[rows]), observed.y
    constants = cells.constants(y)[own]
    logp, means = [], []
    for eta in map(log_means(observed), observed.points(draws)):
        means.append(cells.summed(np.exp(eta))[own])
        logp.append(cells.summed(y * eta)[own] - means[-1] + constants)
    new = rng.poisson(np.minimum(means, _LARGEST_MEAN))
    return cells.first[own], cells.summed(y)[own], np.array(logp), new


def _is_censored(observed: ObservedModel) -> bool:
    """Its limits may be its own values, which would give them away."""
    ops = (x.owner.op for x in ancestors([observed.rv], blockers=observed.unknowns) if x.owner)
    return any(isinstance(op, CensoredRV) or getattr(op, "is_censored", False) for op in ops)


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


def _scores(logp: np.ndarray) -> dict[str, np.ndarray]:
    """The log of each mean density over chains and draws, and its standard error."""
    logp = np.moveaxis(logp, 2, 0)
    elpd = np.logaddexp.reduce(logp, axis=(1, 2)) - np.log(logp[0].size)
    ratios = np.exp(logp - elpd[:, None, None])
    spread = ratios.std(axis=(1, 2))
    with np.errstate(all="ignore"):
        error = np.where(spread <= 1e-12, 0, spread / np.sqrt(effective_size(ratios)))
    return {"elpd": elpd, "mcse": error}
