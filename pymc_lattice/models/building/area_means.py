"""Averages a model's fitted values over the rows of each area."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.adjustment import Adjustment
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.tables.columns import Mask

#: The variable that picks, for each area without covariates, the area whose rows stand in for them.
DONORS = "unknown_covariates"


class Means(NamedTuple):
    """By area, as fitted and standardised by each adjustment; and that of all the fitted rows."""

    crude: TensorVariable
    adjusted: Sequence[TensorVariable]
    overall: TensorVariable


class AreaMeans:
    """Weights rows by their mass.

    An area's rows without a response are used only if it has no other, or if it `takes_any_row`.
    One without a complete row has its own effects and, in each draw, the rows of an area taken at
    random (hot-deck imputation). So its interval is as wide as its covariates are uncertain.
    """

    def __init__(
        self,
        design: Design,
        rows: Inputs,
        counted: Mask,
        adjustments: Sequence[Adjustment | None],
        takes_any_row: bool,
    ) -> None:
        assert design.areas is not None
        self._design, self._n_areas = design, design.areas.graph.n_nodes
        self._dim = design.areas.dim
        numbers = np.hstack([_numbers(rows), *(_numbers(x.rows) for x in adjustments if x)])
        is_used = ~np.isnan(numbers).any(axis=1)
        if not takes_any_row:
            is_used &= counted | ~np.isin(rows.area, rows.area[counted])
        used = np.flatnonzero(is_used)
        area, size, counted = rows.area[used], np.nan_to_num(rows.mass[used]), counted[used]
        self._present, self._absent = np.unique(area), np.setdiff1d(range(self._n_areas), area)
        weight = np.where(np.bincount(area, size)[area] == 0, 1, size)
        # Rows that are alike are computed once.
        _, first, kind = np.unique(numbers[used], axis=0, return_index=True, return_inverse=True)
        self._rows, kind = rows.take(used[first]), kind.ravel()
        self._of_area = np.bincount(kind, weight / np.bincount(area, weight)[area])
        self._of_all = np.bincount(kind, size * counted / size[counted].sum())
        self._adjustments = [x and x._replace(rows=x.rows.take(used[first])) for x in adjustments]

    def of(self, fixed: dict[str, Any], fields: Sequence[Any], own: dict[str, Any]) -> Means:
        """The means for a size of 1. `own` are the family's parameters."""
        eta = self._rows.predictor(fixed, fields)
        by_row = self._rate(eta)
        crude, overall, donors = self._by_area(by_row), self._overall(by_row), None
        if self._absent.size:
            donors, link = self._donors(), self._design.family.link.apply
            borrowed = link(crude[donors]) + self._own_less_donors(fields, donors)
            crude = crude[self._absent].inc(self._rate(borrowed))
        if "zero_share" in own:
            crude, overall = ((1 - own["zero_share"]) * x for x in (crude, overall))
        adjusted = [
            crude / self._composition(eta, x.predictor(fixed, fields), donors) if x else crude
            for x in self._adjustments
        ]
        return Means(crude, adjusted, overall)

    def _composition(self, eta: Any, part: Any, donors: Any) -> TensorVariable:
        """Each area's rate over that of all, if only this part of the predictor varied."""
        standard = self._rate(part + self._overall(eta - part))
        ratios = self._by_area(standard) / self._overall(standard)
        return ratios if donors is None else ratios[self._absent].inc(ratios[donors])

    def _rate(self, eta: Any) -> TensorVariable:
        return self._design.family.link.inverse(pt.as_tensor(eta))

    def _overall(self, by_row: TensorVariable) -> TensorVariable:
        return (self._of_all * by_row).sum()

    def _by_area(self, by_row: TensorVariable) -> TensorVariable:
        if self._absent.size or len(self._rows.area) > self._n_areas:
            return pt.zeros(self._n_areas)[self._rows.area].inc(self._of_area * by_row)
        return by_row

    def _donors(self) -> Any:
        rows, count = self._rows, len(self._present)
        is_plain = all(map(self._design.is_area_effect, self._design.terms))
        if is_plain and not rows.X.shape[1] and not np.ptp(rows.offset):
            return np.full(len(self._absent), self._present[0])
        # A Normal, so that every sampler takes it, and the block sampler draws it last.
        share = pm.math.invprobit(pm.Normal(self._design.prefix + DONORS, shape=len(self._absent)))
        return pt.as_tensor(self._present)[pt.minimum(share * count, count - 1).astype("int64")]

    def _own_less_donors(self, fields: Sequence[Any], donors: Any) -> Any:
        """How the mean predictor of each donor's rows would change in the absent area."""
        rows, change = self._rows, 0.0
        for term, values, (at, weight) in zip(self._design.terms, fields, rows.places, strict=True):
            if self._dim not in term.dims:
                continue
            shape, values = term.sizes, term.by_effect(values)
            shares = np.bincount(at.ravel(), (self._of_area * weight.T).T.ravel(), np.prod(shape))
            shares, values = (
                (shares.reshape(shape), values)
                if term.dims[0] == self._dim
                else (shares.reshape(shape).T, values.T)
            )
            gaps = pt.as_tensor(shares)[donors] * (values[self._absent] - values[donors])
            change += gaps if gaps.ndim == 1 else gaps.sum(axis=1)
        return change


def _numbers(rows: Inputs) -> NDArray[np.float64]:
    return np.column_stack([rows.area, rows.X, rows.offset, *(x for p in rows.places for x in p)])
