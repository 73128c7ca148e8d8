"""The mean of each treatment, averaged over the other fixed terms."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.summaries.areas import moments_and_interval
from pymc_lattice.models.origin import Part, outcome_of
from pymc_lattice.models.questions.fit_draws import FitDraws
from pymc_lattice.models.questions.groups import Division, Groups, group_names
from pymc_lattice.models.questions.row_draws import last_axis
from pymc_lattice.models.tables.columns import Columns

#: For each column, the rows of the fitted table from which new rows take their cells.
Picks = Mapping[Hashable, NDArray[np.intp]]

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, repr=False)
class MarginalMeans:
    """What `marginal_means` found. Print it.

    Attributes
    ----------
    table : DataFrame
        Each level's ``mean``, ``sd``, ``lower`` and ``upper``.
    sed : DataFrame
        For each pair of levels, the standard error of their difference: its posterior standard
        deviation.
    draws : DataArray
        Along ``chain``, ``draw`` and each of `by`, for any other contrast or ranking.
    """

    table: pd.DataFrame
    sed: pd.DataFrame
    draws: xr.DataArray

    @property
    def average_sed(self) -> float:
        """The root mean square of `sed` over all pairs."""
        count = len(self.sed)
        return math.sqrt(np.square(self.sed.to_numpy()).sum() / (count * (count - 1)))

    def __repr__(self) -> str:
        return f"{self.table}\nAverage standard error of a difference: {self.average_sed:.4g}"


def marginal_means(
    idata: Any,
    model: pm.Model,
    by: str | Sequence[str],
    *,
    outcome: str | None = None,
    prob: float = 0.95,
) -> MarginalMeans:
    """The mean of each variety or treatment, and the standard errors of their differences.

    Each is the linear predictor without its offset, so it is on the scale of the link. The levels
    of any other fixed factor count equally, and a covariate is averaged over the fitted rows. A
    random term is left out, unless it uses only columns in `by`, as ``iid(variety)`` does. This is
    the rule of ASReml's ``predict``, except that a curve is averaged, and not read at the mean.

    Parameters
    ----------
    idata, model, outcome
        As in `predict`.
    by : str or sequence of str
        The columns whose levels are compared, in every combination. The levels are those of the
        rows with a response.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.

    Returns
    -------
    MarginalMeans
        With ``table``, ``sed``, ``average_sed`` and ``draws``.

    See Also
    --------
    predict, aggregate

    Examples
    --------
    >>> wheat = pml.datasets.mercer_hall_wheat()
    >>> row, col = np.indices(wheat.shape).reshape(2, -1)
    >>> plots = {"row": row, "col": col, "variety": (row + col) % 5, "grain": wheat.ravel()}
    >>> formula = "grain ~ C(variety) + ar1(row):ar1(col)"
    >>> model = pml.models.regression(formula, plots, family="normal", priors={"noise_sigma": 0})
    >>> means = pml.models.marginal_means(pml.sample(model=model, random_seed=1), model, "variety")
    """
    chosen, names = outcome_of(model, outcome), group_names("by", by)
    last_axis(chosen, "linear", None)  # which refuses a hurdle
    part, design = chosen.parts[0], chosen.designs[0]
    terms = [term for term in design.terms if term.sources and set(term.sources) <= set(names)]
    known = [*design.covariates.sources, *(name for term in terms for name in term.sources)]
    if not names or (unused := [name for name in names if name not in known]):
        raise ValueError(
            f"by must name columns of the fixed terms, or all those of a random term, but has "
            f"{listing(names and unused) or 'none'}. The terms use {listing(design.sources, 30)}."
        )
    picks = {name: _first_rows(part, name) for name in names}
    labels = {k: Division.of_column(_table(part, {k: x}), k).labels for k, x in picks.items()}
    groups = Groups({k: Division(np.zeros(0, np.intp), x) for k, x in labels.items()}, 0)
    if groups.count < 2:
        raise ValueError(f"Only one level of {listing(names)} has a response. Use predict.")
    draws = FitDraws(idata, model, design, {x.name for x in design.terms} - {x.name for x in terms})
    require_memory(
        32 * groups.count * (groups.count + draws.count),
        f"A comparison of all pairs of {groups.count:,} levels of {listing(names)}",
        "Compare by fewer columns, or use predict.",
    )

    values = np.zeros((draws.count, groups.count))
    if draws.has_own("intercept"):
        values += draws.own("intercept")[:, None]
    if design.covariates.labels:
        values += draws.own("beta") @ _averaged_covariates(part, picks).T
    for term in draws.terms:
        x, (at, weight) = term.reaching(draws.of, _table(part, _crossed(picks)), 0)
        values += (x[:, at] * weight).sum(axis=2)
    labelled = groups.labelled(values, draws.samples, "marginal_mean", None)
    table, covariance = moments_and_interval(labelled, prob), np.cov(values.T)
    squares = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
    sed = pd.DataFrame(np.sqrt(squares.clip(0)), table.index, table.index)
    return MarginalMeans(table, sed, labelled)


def _averaged_covariates(part: Part, by: Picks) -> NDArray[np.float64]:
    """A row for each combination in `by`. Term by term, since all factors crossed are too many."""
    covariates, fitted = part.design.covariates, np.flatnonzero(part.counted)
    X = np.zeros((*map(len, by.values()), len(covariates.labels)))
    for term in covariates.terms:
        is_factor, own = covariates.sources_of(term), covariates.columns_of(term)
        others = [name for name in is_factor if name not in by]
        picks = {name: rows for name, rows in by.items() if name in is_factor}
        shape = [len(picks.get(name, [0])) for name in by]
        picks |= {name: _first_rows(part, name) for name in others if is_factor[name]}
        if numbers := [name for name in others if not is_factor[name]]:
            picks = _crossed(picks | {numbers[0]: fitted})
            picks |= dict.fromkeys(numbers, picks[numbers[0]])  # which stay together, as in a row
        else:
            picks = _crossed(picks)
        values = _columns_at(part, picks, own)
        X[..., own] = values.reshape(*shape, -1, len(own)).mean(axis=-2)
    return X.reshape(-1, len(covariates.labels))


def _columns_at(part: Part, picks: Picks, wanted: NDArray[np.intp]) -> NDArray[np.float64]:
    """These columns of the covariates' matrix, which use only the cells that are picked."""
    covariates, count = part.design.covariates, max(map(len, picks.values()), default=1)
    require_memory(
        16 * count * len(wanted),
        f"An average over {count:,} combinations of {listing(picks)}",
        "Use aggregate, on the rows that you want averaged.",
    )
    anywhere = np.full(count, part.counted.argmax())
    picks, blocks = dict.fromkeys(covariates.sources, anywhere) | dict(picks), []
    n_blocks = min(1 + count * len(covariates.labels) // _VALUES_AT_ONCE, count)
    for rows in np.array_split(np.arange(count), n_blocks):
        table = _table(part, {name: x[rows] for name, x in picks.items()})
        blocks.append(covariates.matrix(table, np.zeros(len(rows), bool))[:, wanted])
    if not np.isfinite(values := np.vstack(blocks)).all():
        raise ValueError(
            f"{covariates.labels[wanted[0]]} is undefined for some combinations of its columns. "
            "Use aggregate, on the rows that you want averaged."
        )
    return values


def _first_rows(part: Part, name: Hashable) -> NDArray[np.intp]:
    """A fitted row for each level of a column, in the levels' order."""
    codes = part.columns.codes(name, part.columns.levels(name, part.counted))[part.counted]
    return np.flatnonzero(part.counted)[np.unique(codes, return_index=True)[1]]


def _crossed(picks: Picks) -> dict[Hashable, NDArray[np.intp]]:
    """Every combination, with the last column changing fastest."""
    grids = np.meshgrid(*picks.values(), indexing="ij")
    return {name: rows.ravel() for name, rows in zip(picks, grids, strict=True)}


def _table(part: Part, picks: Picks) -> Columns:
    cells = {k: part.columns.cells(k).iloc[x].reset_index(drop=True) for k, x in picks.items()}
    table = pd.DataFrame(cells)
    return Columns(table, table.index)
