"""Which terms describe the people in an area, and not the area, so that a map adjusts for them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from formulaic.parser.types import Factor, Term
from numpy.typing import NDArray
from scipy import linalg, sparse

from pymc_lattice._messages import listing
from pymc_lattice.models.columns import Columns, Mask
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.base import Effect
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.series import Series
from pymc_lattice.models.formula.covariates import Covariates

# With less of its variance within areas, a covariate belongs to the area, and merely drifts.
_LEAST_SHARE_WITHIN = 0.05


class Adjustment(NamedTuple):
    """The part of the predictor that expected counts would hold.

    It is ``X @ beta``, plus the `offset`, plus the random terms whose numbers are in `terms`.
    """

    X: NDArray[np.float64]
    offset: NDArray[np.float64]
    terms: Sequence[int]


def adjustment_of(
    design: Design,
    rows: Inputs,
    columns: Columns,
    counted: Mask,
    factors: Mapping[str, Sequence[Factor]],
    chosen: Collection[Any] | None,
) -> Adjustment | None:
    """The `chosen` terms, or else those that vary within areas. `factors` are each fixed term's."""
    areas, fixed = _Areas(rows.area, columns, counted), design.covariates
    parts: list[NDArray[np.float64]] = []
    if chosen is not None:
        names, has_offset = _checked(chosen, design), "offset" in chosen
    elif areas.has_repeats:
        names, parts = _fixed_within(fixed, rows.X, areas, factors)
        for term in design.terms:
            slope = [] if term.slope is None else [term.slope.values(columns, counted)]
            if all(map(areas.splits, term.effects)) and all(map(areas.vary, slope)):
                names.append(term.name)
        has_offset = areas.vary(rows.offset)
    else:
        return None
    if not (names or parts or has_offset):
        return None
    own = [k for name in fixed.terms if name in names for k in fixed.columns_of(name)]
    X = areas.explained(rows.X, np.column_stack([rows.X[:, own], *parts]), rows.size)
    X[:, own] = rows.X[:, own]
    terms = [k for k, term in enumerate(design.terms) if term.name in names]
    return Adjustment(X, rows.offset * has_offset, terms)


def _checked(chosen: Collection[Any], design: Design) -> list[str]:
    known = [*design.covariates.terms, *(term.name for term in design.terms)]
    known += ["offset"] * (design.offset is not None)
    # formulaic spaces a term in its own way.
    spelt = {name.replace(" ", ""): name for name in known}
    if unknown := [name for name in chosen if str(name).replace(" ", "") not in spelt]:
        raise ValueError(
            f"adjust_for names {listing(unknown)}, but the model's terms are {listing(known, 30)}."
        )
    return [spelt[str(name).replace(" ", "")] for name in chosen]


def _fixed_within(
    fixed: Covariates, X: NDArray, areas: "_Areas", factors: Mapping[str, Sequence[Factor]]
) -> tuple[list[str], list[NDArray]]:
    """The terms that vary within areas, and such factors of the others, as age is of age:income."""
    names, parts = [], dict[Factor, NDArray]()
    for name in fixed.terms:
        if len(factors.get(name, ())) > 1:
            own = {factor: areas.matrix(factor) for factor in factors[name]}
            within = {factor: Z for factor, Z in own.items() if areas.vary(Z)}
            if len(within) == len(own):
                names.append(name)
            else:
                parts |= within
        elif areas.vary(X[:, fixed.columns_of(name)]):
            names.append(name)
    return names, list(parts.values())


class _Areas:
    """The areas of the fitted rows."""

    def __init__(self, area: NDArray[np.intp], columns: Columns, counted: Mask) -> None:
        self._columns, self._counted = columns, counted
        self._area = np.unique(area[counted], return_inverse=True)[1]
        self._members = _indicators(self._area).T
        self.has_repeats = self._members.shape[0] < len(self._area)

    def matrix(self, factor: Factor) -> NDArray[np.float64]:
        alone = Covariates([Term([factor])], self._columns, self._counted)
        return alone.matrix(self._columns, self._counted)

    def vary(self, values: NDArray[np.float64]) -> bool:
        """Whether a covariate, or a matrix of them, varies within areas."""
        Z = values[self._counted].reshape(len(self._area), -1)
        if Z.shape[1] > 1 and np.isin(Z, (0, 1)).all():
            return self._levels_vary(sparse.csr_array(Z))
        return self._share_within(sparse.csr_array(Z - Z[0])) > _LEAST_SHARE_WITHIN

    def splits(self, effect: Effect) -> bool:
        """Whether a random effect varies within areas. A spatial one is always the area's own."""
        if isinstance(effect, Series):
            return self.vary(effect.quantity.values(self._columns, self._counted))
        if not isinstance(effect, Independent) or effect.areas is not None:
            return False
        levels = effect.places(self._columns, self._counted).at[self._counted, 0]
        return self._levels_vary(_indicators(levels))

    def explained(self, X: NDArray, by: NDArray, size: NDArray) -> NDArray[np.float64]:
        """The part of X that follows the columns of `by`, in a regression within areas."""
        if not by.shape[1]:
            return np.zeros_like(X)
        by, weight = by / (by[self._counted].std(axis=0) + 1e-300), size[self._counted, None]

        def deviations(Z: NDArray[np.float64]) -> NDArray[np.float64]:
            Z = Z[self._counted]
            means = self._members @ (weight * Z) / (self._members @ weight)
            return (Z - means[self._area]) * np.sqrt(weight / weight.sum())

        return by @ (linalg.pinv(deviations(by), atol=1e-7) @ deviations(X))

    def _levels_vary(self, Z: sparse.csr_array) -> bool:
        """Levels that each lie in one area, as villages do, are parts of it and not strata."""
        is_shared = ((self._members @ Z) > 0).sum(axis=0) > 1
        return bool(is_shared.any()) and self._share_within(Z) > _LEAST_SHARE_WITHIN

    def _share_within(self, Z: sparse.csr_array) -> float:
        squares, counts = Z.power(2).sum(), self._members.sum(axis=1)
        within = squares - ((self._members @ Z).power(2).sum(axis=1) / counts).sum()
        total = squares - (Z.sum(axis=0) ** 2).sum() / len(self._area)
        return float(within / total) if total > 0 else 0.0


def _indicators(codes: NDArray[np.intp]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
