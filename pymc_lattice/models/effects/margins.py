"""The terms that complete a product of effects.

In ``iid(sex):rw2(age)`` the constraints leave each sex with no level and no slope of its own. As
for a product of factors in R, whatever the rest of the formula lacks is added.
"""

from collections.abc import Sequence
from dataclasses import replace

from pymc_lattice.models.effects.identification import FittedRows
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.effects.slopes import Slope
from pymc_lattice.models.effects.term import Term


def margins(product: Term, terms: Sequence[Term], rows: FittedRows, spread: float) -> list[Term]:
    """What `product` lacks, beside the `terms` so far."""
    added: list[Term] = []
    for k, (effect, other) in enumerate([product.effects, product.effects[::-1]]):
        slopes: dict[str, Slope | None] = {}
        if effect.is_intrinsic:
            slopes["level"] = product.slope
        for line in effect.lines:
            part = "trend" + f"_{as_name(line.column)}" * (len(effect.axes) > 1)
            slopes[part] = replace(product.slope or Slope(), along=line)
        for part, slope in slopes.items():
            if rows.is_held(other, slope, [*terms, *added]):
                continue
            is_twofold = other.is_intrinsic if part == "level" else bool(other.lines)
            name = f"{product.name}_{part}" + f"_{as_name(other.column)}" * is_twofold
            level = rows.values(slope)
            held = rows.held_lines(other, level)
            if part != "level" and k == 1:
                # Two lines multiply to one surface, which the first of their terms holds.
                held += [x.quantity.text for x in other.lines]
            size = spread / rows.sample.spread(level)
            dims, has_level = product.dims_of(other), level in rows.span
            term = Term(name, f"{name}_", [other], dims, slope, size, has_level, held)
            added.append(replace(term, implied_by=product.name))
    return added
