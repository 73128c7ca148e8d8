"""Averages a model's fitted values over the rows of each area."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.adjustment import Adjustment
from pymc_lattice.models.columns import Mask
from pymc_lattice.models.design import Design, Inputs

#: The variable that picks, for each area without covariates, the area whose rows stand in for them.
DONORS = "unknown_covariates"

_LINKS: dict[str, Any] = {"identity": pt.as_tensor, "logit": pm.math.logit}


class Means(NamedTuple):
    """By area, as fitted and indirectly standardised; and that of all the fitted rows."""

    crude: TensorVariable
    adjusted: TensorVariable
    overall: TensorVariable


class AreaMeans:
    """Weights rows by their size.

    An area's rows without a response are used only if it has no other, or if it `takes_any_row`.
    One without a complete row has its own effects and, in each draw, the rows of an area taken at
    random (hot-deck imputation). So its interval is as wide as its covariates are uncertain.
    """

    def __init__(
        self,
        design: Design,
        rows: Inputs,
        counted: Mask,
        adjustment: Adjustment | None,
        takes_any_row: bool,
    ) -> None:
        assert design.areas is not None
        self._design, self._n_areas = design, design.areas.graph.n_nodes
        numbers = _numbers(rows, adjustment)
        is_used = ~np.isnan(numbers).any(axis=1)
        if not takes_any_row:
            is_used &= counted | ~np.isin(rows.area, rows.area[counted])
        used = np.flatnonzero(is_used)
        area, size, counted = rows.area[used], np.nan_to_num(rows.size[used]), counted[used]
        self._present, self._absent = np.unique(area), np.setdiff1d(range(self._n_areas), area)
        weight = np.where(np.bincount(area, size)[area] == 0, 1, size)
        # Rows that are alike are computed once.
        _, first, kind = np.unique(numbers[used], axis=0, return_index=True, return_inverse=True)
        self._rows, kind = rows.take(used[first]), kind.ravel()
        self._of_area = np.bincount(kind, weight / np.bincount(area, weight)[area])
        self._of_all = np.bincount(kind, size * counted / size[counted].sum())
        self._adjustment = adjustment and adjustment._replace(
            X=adjustment.X[used[first]], offset=adjustment.offset[used[first]]
        )

    def of(self, fixed: dict[str, Any], fields: Sequence[Any], own: dict[str, Any]) -> Means:
        """The means for a size of 1. `own` are the family's parameters."""
        eta = self._rows.predictor(fixed, fields)
        by_row = self._rate(eta)
        crude, composition = self._by_area(by_row), None
        if self._adjustment is not None:
            part = self._adjusting_part(fixed, fields)
            standard = self._rate(part + self._overall(eta - part))
            composition = self._by_area(standard) / self._overall(standard)
        if self._absent.size:
            donors = self._donors()
            link = _LINKS.get(self._design.family.link, pt.log)
            borrowed = link(crude[donors]) + self._own_less_donors(fields, donors)
            crude = crude[self._absent].inc(self._rate(borrowed))
            if composition is not None:
                composition = composition[self._absent].inc(composition[donors])
        means = Means(
            crude, crude if composition is None else crude / composition, self._overall(by_row)
        )
        return (
            Means(*((1 - own["zero_share"]) * x for x in means)) if "zero_share" in own else means
        )

    def _rate(self, eta: Any) -> TensorVariable:
        return self._design.family.rate(eta, {})

    def _overall(self, by_row: TensorVariable) -> TensorVariable:
        return (self._of_all * by_row).sum()

    def _by_area(self, by_row: TensorVariable) -> TensorVariable:
        if self._absent.size or len(self._rows.area) > self._n_areas:
            return pt.zeros(self._n_areas)[self._rows.area].inc(self._of_area * by_row)
        return by_row

    def _adjusting_part(self, fixed: dict[str, Any], fields: Sequence[Any]) -> TensorVariable:
        assert self._adjustment is not None
        X, offset, terms = self._adjustment
        rows = self._rows._replace(X=X, offset=offset, places=[self._rows.places[k] for k in terms])
        return rows.predictor(fixed | {"intercept": 0.0}, [fields[k] for k in terms])

    def _donors(self) -> Any:
        rows, count = self._rows, len(self._present)
        is_plain = all(term.is_area_effect for term in self._design.terms)
        if is_plain and not rows.X.shape[1] and not np.ptp(rows.offset):
            return np.full(len(self._absent), self._present[0])
        # A Normal, so that every sampler takes it, and the block sampler draws it last.
        share = pm.math.invprobit(pm.Normal(DONORS, shape=len(self._absent)))
        return pt.as_tensor(self._present)[pt.minimum(share * count, count - 1).astype("int64")]

    def _own_less_donors(self, fields: Sequence[Any], donors: Any) -> Any:
        """How the mean predictor of each donor's rows would change in the absent area."""
        rows, change = self._rows, 0.0
        for term, values, (at, weight) in zip(self._design.terms, fields, rows.places, strict=True):
            if "area" not in term.dims:
                continue
            shape, axis = [len(x.labels) for x in term.effects], list(term.dims).index("area")
            shares = np.bincount(at.ravel(), (self._of_area * weight.T).T.ravel(), np.prod(shape))
            shares, values = (
                (shares.reshape(shape), values)
                if axis == 0
                else (shares.reshape(shape).T, values.T)
            )
            gaps = pt.as_tensor(shares)[donors] * (values[self._absent] - values[donors])
            change += gaps if gaps.ndim == 1 else gaps.sum(axis=1)
        return change


def _numbers(rows: Inputs, adjustment: Adjustment | None) -> NDArray[np.float64]:
    places = [x for own in rows.places for x in own]
    adjusted = [] if adjustment is None else [adjustment.X]
    return np.column_stack([rows.area, rows.X, rows.offset, *places, *adjusted])
