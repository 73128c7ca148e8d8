"""Reads the random terms of all a model's formulas, which may copy each other's."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.models.building.fixed_part import FixedPart
from pymc_lattice.models.building.stacking import stacked
from pymc_lattice.models.effects.areas import is_of_areas
from pymc_lattice.models.effects.from_formula import Shared, TermReader
from pymc_lattice.models.effects.naming import term_name
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.code import Code
from pymc_lattice.models.formula.parts import RandomTerm
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.spelling import did_you_mean


def terms_of(
    parts: Sequence[FixedPart], spreads: Sequence[float], shared: Shared
) -> list[list[Term]]:
    """Each part's. A name that several have starts with each one's prefix."""
    written = [{term_name(term): term for term in part.formula.random} for part in parts]
    names = [
        [*own, *map("copy_{}".format, x.formula.copies)]
        for own, x in zip(written, parts, strict=True)
    ]
    uses = Counter(name for own in names for name in set(own))
    prefixes = [
        {name: part.design.prefix for name in own if uses[name] > 1}
        for own, part in zip(names, parts, strict=True)
    ]
    copies = [
        (k, name, *_source(name, k, parts, written))
        for k, part in enumerate(parts)
        for name in part.formula.copies
    ]
    readers, terms = [], []
    for k, part in enumerate(parts):
        users = {x: [parts[j] for j, _, *source in copies if source == [k, x]] for x in written[k]}
        reach = {x: _rows_of([part, *own], written[k][x]) for x, own in users.items() if own}
        readers.append(TermReader(part.rows, part.design.areas, shared, spreads[k], prefixes[k]))
        terms.append(readers[k].read(part.formula.random, reach))
    for k, name, j, source in copies:
        copied = [
            x for x in terms[j] if prefixes[j].get(source, "") + source in (x.name, x.implied_by)
        ]
        terms[k] += readers[k].copies(name, written[j][source], copied, spreads[j], terms[k])
    return terms


def _source(
    name: str, own: int, parts: Sequence[FixedPart], written: Sequence[dict[str, RandomTerm]]
) -> tuple[int, str]:
    """The part whose term is copied, and that term's name without any prefix."""
    others = {
        part.design.prefix + x: (k, x)
        for k, part in enumerate(parts)
        for x in written[k]
        if k != own
    }
    found = [x for x, (k, _) in others.items() if name in parts[k].design.scope.aliases(x)]
    if len(found) > 1:
        raise ValueError(f"copy({name!r}) could mean {listing(found, 10)}. Name one of those.")
    if not found:
        known = list(dict.fromkeys(x for _, x in others.values()))
        advice = f"They have {listing(known, 30)}." if known else "Give a list of formulas."
        raise ValueError(
            f"copy({name!r}) needs a random term of that name in another formula, and there is "
            f"none. {did_you_mean(name, known)}{advice}"
        )
    return others[found[0]]


def _rows_of(parts: Sequence[FixedPart], term: RandomTerm) -> tuple[Columns, Mask]:
    """Those of all the parts' tables, and which of them are fitted."""
    tables = {id(part.rows.columns.table): part.rows.columns for part in parts}
    counted = dict.fromkeys(tables, np.zeros(1, bool))
    for part in parts:
        counted[id(part.rows.columns.table)] = (
            counted[id(part.rows.columns.table)] | part.rows.counted
        )
    first, calls = parts[0].rows.columns, [call for call in term.calls if not is_of_areas(call)]
    if len(tables) == 1 or not calls:
        return first, counted[id(first.table)]
    names = [
        x for call in calls for own in call.arguments for x, _ in Code(own).columns(first.names)
    ]
    has_surface = any(call.kind == "matern" for call in calls)
    return stacked([*tables.values()], names, with_shapes=has_surface), np.hstack(
        [*counted.values()]
    )
