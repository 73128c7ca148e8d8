"""The terms that complete a product of effects.

In ``iid(sex):rw2(age)`` the constraints leave each sex with no level and no slope of its own. As
for a product of factors in R, whatever the rest of the formula lacks is added.
"""

from collections.abc import Sequence
from dataclasses import replace

from pymc_lattice.models.effects.base import Effect
from pymc_lattice.models.effects.identification import FittedRows
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.effects.series import SecondOrderWalk, Series
from pymc_lattice.models.effects.slopes import Slope
from pymc_lattice.models.effects.term import Term


def margins(product: Term, terms: Sequence[Term], rows: FittedRows, spread: float) -> list[Term]:
    """What `product` lacks, beside the `terms` so far."""
    added: list[Term] = []
    for k, (effect, other) in enumerate([product.effects, product.effects[::-1]]):
        slopes: dict[str, Slope | None] = {}
        if effect.is_intrinsic:
            slopes["level"] = product.slope
        if _has_line(effect):
            assert isinstance(effect, SecondOrderWalk)
            slopes["trend"] = replace(product.slope or Slope(), walk=effect)
        for part, slope in slopes.items():
            if rows.is_held(other, slope, [*terms, *added]):
                continue
            is_twofold = other.is_intrinsic if part == "level" else _has_line(other)
            name = f"{product.name}_{part}" + f"_{as_name(other.column)}" * is_twofold
            level = rows.values(slope)
            # Two lines multiply to one surface, which the first of their terms holds.
            has_trend = (part == "trend" and k == 1 and _has_line(other)) or (
                isinstance(other, Series) and level * rows.values(other.quantity) in rows.span
            )
            size = spread / rows.sample.spread(level)
            dims, has_level = [product.dims[1 - k]], level in rows.span
            term = Term(name, f"{name}_", [other], dims, slope, size, has_level, has_trend)
            added.append(replace(term, implied_by=product.name))
    return added


def _has_line(effect: Effect) -> bool:
    return isinstance(effect, SecondOrderWalk) and effect.has_line
