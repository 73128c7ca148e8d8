"""Which terms describe the people in an area, and not the area, so that a map adjusts for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FixedTerm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.covariates import Covariates
from pymc_lattice.models.within_areas import WithinAreas

# Shares of a covariate's variance within areas. Under the first it belongs to the area and merely
# drifts; over the second it belongs to the people; between them only the user knows.
_DRIFT, _STRATUM = 0.05, 0.5


class Adjustment(NamedTuple):
    """The part of the predictor that expected counts would hold, as the inputs of another.

    `averages` has, for each of its terms, that term's number in the model, and for each effect any
    weights by which the values are averaged over it.
    """

    rows: Inputs
    averages: Sequence[tuple[int, Sequence[NDArray[np.float64] | None]]]
    #: All the model's.
    terms: Sequence[Term]

    def predictor(self, fixed: dict[str, Any], fields: Sequence[Any]) -> TensorVariable:
        """From the model's coefficients and terms."""
        own = []
        for k, weights in self.averages:
            values = self.terms[k].by_effect(fields[k])
            for axis, shares in reversed(list(enumerate(weights))):
                values = values if shares is None else pt.tensordot(values, shares, [[axis], [0]])
            own.append(pt.atleast_1d(values))
        return self.rows.predictor(fixed | {"intercept": 0.0}, own)


def adjustments_of(
    design: Design,
    rows: Inputs,
    areas: WithinAreas,
    factors: Mapping[str, Sequence[Factor]],
    chosen: Collection[Any] | None,
    compared: WithinAreas | None = None,
) -> list[Adjustment | None]:
    """For the `chosen` terms, or else for those that vary within areas.

    If some are in doubt there are two, with them and without. `factors` are each fixed term's.
    What sets the `compared` groups apart, as a trend does years, is not adjusted for.
    """
    parts = _Parts(design, rows, areas, factors)
    kept = parts.setting_apart(_Parts(design, rows, compared, factors)) if compared else set()
    if chosen is not None:
        return [parts.adjustment(_named(chosen, design) - kept)]
    shares = parts.shares() if areas.has_repeats else {}
    shares["offset"] = float(np.ptp(rows.offset[areas.counted]) > 0)
    wide, narrow = ({x for x in shares if shares[x] > least} - kept for least in (_DRIFT, _STRATUM))
    return [parts.adjustment(names) for names in ([wide] if wide == narrow else [wide, narrow])]


def _named(chosen: Collection[Any], design: Design) -> set[str]:
    """The terms, and the columns that they run over."""
    known = [*design.covariates.terms, *(term.name for term in design.terms)]
    known += ["offset"] * (design.offset is not None)
    # formulaic spaces a term in its own way.
    spelt = {name.replace(" ", ""): name for name in known}
    spelt |= {x: term.name for term in design.terms for x in design.scope.aliases(term.name)}
    if unknown := [name for name in chosen if str(name).replace(" ", "") not in spelt]:
        raise ValueError(
            f"adjust_for names {listing(unknown)}, but the model's terms are {listing(known, 30)}."
            + " For several outcomes, give a list with a list of terms for each."
            * bool(design.prefix)
        )
    names = {spelt[str(name).replace(" ", "")] for name in chosen}
    names |= {term.name for term in design.terms if term.implied_by in names}
    alone = [x for x in design.terms if x.name in names and len(x.effects) == 1 and not x.slope]
    return names | {term.effects[0].column for term in alone if not term.implied_by}


class _Parts:
    """The factors, effects and slopes of which terms are products, each known by its text.

    Of a product whose parts are not all adjusted for, such as ``age:income``, the adjustment takes
    the mean effect of those that are.
    """

    def __init__(
        self,
        design: Design,
        rows: Inputs,
        areas: WithinAreas,
        factors: Mapping[str, Sequence[Factor]],
    ) -> None:
        self._design, self._rows, self._areas = design, rows, areas
        self._products = {name: own for name, own in factors.items() if len(own) > 1}
        self._table = areas.columns, areas.counted

    def shares(self) -> dict[str, float]:
        fixed, areas, shares = self._design.covariates, self._areas, dict[str, float]()
        for term in self._design.terms:
            shares |= {effect.column: areas.share_of(effect) for effect in term.effects}
            if term.slope is not None and term.slope.text not in shares:
                shares[term.slope.text] = areas.share(term.slope.values(*self._table))
        for factor in {x for own in self._products.values() for x in own}:
            shares.setdefault(factor.expr, areas.share(self._matrix(factor)))
        for name in set(fixed.terms) - self._products.keys():
            shares.setdefault(name, areas.share(self._rows.X[:, fixed.columns_of(name)]))
        return shares

    def setting_apart(self, groups: "_Parts") -> set[str]:
        """The parts that vary within areas but mostly between these groups, and their terms."""
        in_areas = self.shares()
        found = {x for x, share in groups.shares().items() if share < _STRATUM}
        found &= {x for x, share in in_areas.items() if share > _DRIFT}
        parts = {name: {x.expr for x in own} for name, own in self._products.items()}
        for term in self._design.terms:
            slopes = [term.slope.text] if term.slope else []
            parts[term.name] = {*(x.column for x in term.effects), *slopes}
        return found | {name for name, own in parts.items() if own & found}

    def adjustment(self, names: Collection[str]) -> Adjustment | None:
        found = [(k, self._random(term, names)) for k, term in enumerate(self._design.terms)]
        terms = {k: part for k, part in found if part is not None}
        X, offset = self._fixed(names), self._rows.offset * ("offset" in names)
        if not (terms or np.nan_to_num(X).any() or np.nan_to_num(offset).any()):
            return None
        rows = self._rows._replace(X=X, offset=offset, places=[x[0] for x in terms.values()])
        averages = [(k, weights) for k, (_, weights) in terms.items()]
        return Adjustment(rows, averages, self._design.terms)

    def _fixed(self, names: Collection[str]) -> NDArray[np.float64]:
        fixed, X = self._design.covariates, np.zeros_like(self._rows.X)
        for name in fixed.terms:
            own, factors = fixed.columns_of(name), self._products.get(name, ())
            within = [factor for factor in factors if factor.expr in names]
            if name in names or (within and len(within) == len(factors)):
                X[:, own] = self._rows.X[:, own]
            elif within:
                by = np.column_stack([self._matrix(factor) for factor in within])
                X[:, own] = self._areas.explained(self._rows.X[:, own], by)
        return X

    def _random(self, term: Term, names: Collection[str]) -> tuple[Places, list[Any]] | None:
        is_whole, (columns, counted) = term.name in names, self._table
        within = [effect for effect in term.effects if is_whole or effect.column in names]
        has_slope = term.slope is not None and (is_whole or term.slope.text in names)
        if not (within or has_slope):
            return None
        places = Places.single(np.zeros(len(counted)))
        if within:
            places = replace(term, effects=within, slope=None).places(columns, counted)
        if term.slope is not None:
            slope = term.slope.values(columns, counted)
            factor = slope[:, None] if has_slope else self._areas.weights @ slope[counted]
            places = places._replace(weight=places.weight * factor)
        return places, [None if x in within else self._exposure_of(x) for x in term.effects]

    def _exposure_of(self, effect: Any) -> NDArray[np.float64]:
        """Each of an effect's values' share of the exposure."""
        at, weight = (x[self._areas.counted] for x in effect.places(*self._table))
        shares = self._areas.weights[:, None] * weight
        return np.bincount(at.ravel(), shares.ravel(), len(effect.labels))

    def _matrix(self, factor: Factor) -> NDArray[np.float64]:
        return Covariates([FixedTerm([factor])], *self._table).matrix(*self._table)
