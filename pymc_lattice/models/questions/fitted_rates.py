"""The fitted rates of a model's own rows, and their means over groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice.models.adjustment import Adjustment
from pymc_lattice.models.design import Inputs
from pymc_lattice.models.origin import Part
from pymc_lattice.models.questions.fit_draws import FitDraws
from pymc_lattice.models.questions.groups import Groups
from pymc_lattice.models.tables.columns import Mask

_VALUES_AT_ONCE = 2**21


class Batch(NamedTuple):
    """For a few draws, of shape (row, draw): the rates, and those of an adjustment alone."""

    rates: NDArray[np.float64]
    expected: NDArray[np.float64] | None


class FittedRates:
    """For one unit of exposure or one trial. This is `AreaMeans` for any groups, from the draws."""

    def __init__(self, idata: Any, model: pm.Model, part: Part) -> None:
        self._design, self._part = part.design, part
        self.draws = FitDraws(idata, model, part.design)
        self.rows = rows = part.inputs()
        numbers = np.column_stack([rows.X, rows.offset, *(x.weight for x in rows.places)])
        self.is_complete = ~np.isnan(numbers).any(axis=1)
        self.size = np.nan_to_num(rows.mass)
        #: From the rows to their mean over all the fitted ones.
        self.overall = sparse.csr_array([self.size * part.counted])
        self.overall /= self.overall.sum()

    def averaging(
        self, groups: Groups, weight: NDArray, *, prefers_fitted: bool = False, evens: bool = True
    ) -> sparse.csr_array:
        """From the rows to each group's mean. A group without a complete row has no entry.

        If it `prefers_fitted`, rows without a response count only where there are no others.
        Several rows that all have no weight count alike if it `evens`, and otherwise not at all.
        """
        codes, counted = groups.codes, self._part.counted
        is_used = self.is_complete & (codes >= 0)
        if prefers_fitted:
            is_used &= counted | ~np.isin(codes, codes[counted])
        rows = np.flatnonzero(is_used)
        codes, weight = codes[rows], weight[rows]
        is_even = (np.bincount(codes, weight) == 0) & (evens | (np.bincount(codes) == 1))
        weight = np.where(is_even[codes], 1, weight)
        rows, codes, weight = (x[weight > 0] for x in (rows, codes, weight))
        shares = weight / np.bincount(codes, weight)[codes]
        return sparse.csr_array((shares, (codes, rows)), (groups.count, len(is_used)))

    def batches(self, adjustment: Adjustment | None = None) -> Iterator[Batch]:
        """In the order of the draws."""
        design, draws = self._design, self.draws
        step = max(1, _VALUES_AT_ONCE // len(self.size))
        for own in (slice(start, start + step) for start in range(0, draws.count, step)):
            count = len(range(draws.count)[own])
            beta = draws.own("beta")[own] if self.rows.X.shape[1] else np.zeros((count, 0))
            fields = [self._field(term, own, count) for term in design.terms]
            eta = _predictor(self.rows, beta, fields)
            eta += draws.own("intercept")[own] if design.covariates.has_intercept else 0
            expected = None
            if adjustment is not None:
                averaged = [_averaged(fields[k], weights) for k, weights in adjustment.averages]
                part = _predictor(adjustment.rows, beta, averaged)
                expected = self._rate(part + self.overall @ (eta - part))
            kept = 1 - draws.own("zero_share")[own] if draws.has_own("zero_share") else 1
            yield Batch(kept * self._rate(eta), expected)

    def _field(self, term: Any, own: slice, count: int) -> NDArray[np.float64]:
        if term in self.draws.terms:
            return self.draws.of(term.name)[own].reshape(count, *term.sizes)
        return np.zeros((count, *term.sizes))

    def _rate(self, eta: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._design.family.link.inverse(eta)


def are_empty(averaging: sparse.csr_array) -> Mask:
    """The groups that have no row."""
    return averaging.sum(axis=1) == 0


def _predictor(rows: Inputs, beta: NDArray, fields: list[NDArray]) -> NDArray[np.float64]:
    eta = rows.offset[:, None] + rows.X @ beta.T
    for values, (at, weight) in zip(fields, rows.places, strict=True):
        flat = np.ascontiguousarray(values.reshape(len(values), -1).T)
        for k, w in zip(at.T, weight.T, strict=True):
            eta += w[:, None] * flat[k]
    return eta


def _averaged(values: NDArray[np.float64], weights: Any) -> NDArray[np.float64]:
    for axis, shares in reversed(list(enumerate(weights, 1))):
        values = values if shares is None else np.tensordot(values, shares, (axis, 0))
    return values
