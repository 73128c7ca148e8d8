"""Reads the random terms of all a model's formulas, which may copy each other's."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.models.building.fixed_part import FixedPart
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
        readers.append(TermReader(part.rows, shared, spreads[k], prefixes[k]))
        terms.append(readers[k].read(part.formula.random, reach))
    for k, name, j, source in copies:
        added = readers[k].copies(name, prefixes[j].get(source, "") + source, terms[j], spreads[j])
        terms[k] += added
        parts[k].rows.require_level(added[0], f"copy({name!r})", terms[k])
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
    counted: dict[Columns, Mask] = {}
    for part in parts:
        counted[part.rows.columns] = counted.get(part.rows.columns, False) | part.rows.counted
    first = parts[0].rows.columns
    if len(counted) == 1:
        return first, counted[first]
    factors = [x for call in term.calls for x in call.arguments]
    names = dict.fromkeys(name for x in factors for name, _ in Code(x).columns(first.names))
    tables = [pd.DataFrame({x: own.cells(x).array for x in names}) for own in counted]
    labels = pd.Index([label for own in counted for label in own.labels], tupleize_cols=False)
    return Columns(pd.concat(tables, ignore_index=True), labels), np.hstack([*counted.values()])
