"""Divides the arguments of `regression` among its outcomes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pymc_lattice._messages import choice, listing
from pymc_lattice.models.effects.from_formula import KINDS, ON_GRIDS
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.parts import Parts, parts_of
from pymc_lattice.models.responses.families import FAMILIES, HURDLES
from pymc_lattice.models.responses.family import REAL, Family
from pymc_lattice.models.responses.links import LINKS, LOG, OF_A_SHARE, Link
from pymc_lattice.models.tables.columns import Columns, as_names

_MOST_FORMULAS = 20


class Request(NamedTuple):
    """What the user asks for one outcome. A hurdle's `formulas` are its presence's and amount's."""

    name: str
    table: int
    formulas: Sequence[Parts]
    family: Family
    link: Link
    trials: Any
    weights: Any
    standard_errors: Any
    suppressed: Any
    reference: Any
    adjust_for: Any

    @property
    def is_hurdle(self) -> bool:
        """Whether it has two parts."""
        return self.family.name in HURDLES


def requests_of(tables: Sequence[pd.DataFrame], given: dict[str, Any]) -> list[Request]:
    """`given` has the arguments, and in ``table_of`` the number of each formula's table."""
    formulas = given["formula"] if isinstance(given["formula"], list) else [given["formula"]]
    if not 0 < len(formulas) <= _MOST_FORMULAS:
        raise ValueError(f"Give from 1 to {_MOST_FORMULAS} formulas, not {len(formulas)}.")
    count, sizes = len(formulas), {name: kind.n_columns for name, kind in KINDS.items()}
    table_of = given.get("table_of") or [0] * count
    names = [Columns(table, table.index).names for table in tables]
    parts = [
        parts_of(x, sizes, names[k], ON_GRIDS) for x, k in zip(formulas, table_of, strict=True)
    ]
    kinds = _one_each("family", given["family"], [True] * count)
    families = [FAMILIES[choice("family", kind, FAMILIES)] for kind in kinds]

    def each(name: str, takes: Callable[[Family], bool]) -> list[Any]:
        return _one_each(name, given.get(name), list(map(takes, families)))

    links = each("link", lambda x: str(given.get("link")).lower() in _links_of(x))
    links = list(map(_link, families, links))
    families = [
        x if x.name in HURDLES else x.with_link(own) for x, own in zip(families, links, strict=True)
    ]
    options = [
        each("trials", lambda x: x.has_trials),
        each("weights", lambda x: True),
        each("standard_errors", lambda x: x.support is REAL),
        each("suppressed", lambda x: x.ranges is not None),
        each("reference", _has_risks),
        _adjustments(given["adjust_for"], list(map(_has_risks, families))),
    ]
    rows = zip(table_of, ([x] for x in parts), families, links, *options, strict=True)
    requests = _with_whole_hurdles([Request("", *row) for row in rows])
    for request in requests:
        _check(request)
    return _named(requests, names)


def _one_each(name: str, given: Any, takes: Sequence[bool]) -> list[Any]:
    """One value serves the formulas that can take it. If none can, the first is to refuse it."""
    if not isinstance(given, list):
        return [given if is_taken or not any(takes) else None for is_taken in takes]
    if len(given) != len(takes):
        raise ValueError(
            f"There are {len(takes)} formulas, but {name} has {len(given)} values. Give one for "
            "each, with None where it does not apply, or one for all."
        )
    return given


def _adjustments(given: Any, takes: Sequence[bool]) -> list[Any]:
    if given is not None and not any(x is None or isinstance(x, list | tuple) for x in given):
        given = tuple(given)
    return [None if x is None else as_names(x) for x in _one_each("adjust_for", given, takes)]


def _has_risks(family: Family) -> bool:
    return family.has_risks and family.name not in HURDLES


def _links_of(family: Family) -> dict[str, Link]:
    """A hurdle's link is that of its presence."""
    return {link.name: link for link in (OF_A_SHARE if family.name in HURDLES else family.links)}


def _link(family: Family, given: Any) -> Link:
    links = _links_of(family)
    if family.name in HURDLES and str(given).lower() == LOG.name:
        return LOG
    if given is not None and (given := choice("link", given, LINKS)) not in links:
        raise ValueError(
            f"The {family.name} family takes the link {listing(links)}, not {given!r}, under which "
            "its mean could leave its range."
        )
    return links[given] if given else next(iter(links.values()))


def _with_whole_hurdles(requests: Sequence[Request]) -> list[Request]:
    """Two formulas of one response are a hurdle's. A single one serves both of its parts."""
    whole: dict[Any, Request] = {}
    for request in requests:
        key = request.table, request.formulas[0].response
        if (first := whole.setdefault(key, request)) is request:
            continue
        same = request._replace(formulas=first.formulas, link=first.link)
        if not first.is_hurdle or first.formulas[1:] or same != first:
            raise ValueError(
                f"Several formulas have the response {key[1].expr}, which would count its data "
                "twice. Only a hurdle takes two, with one family and one column of weights: that "
                "of the presence, and then that of the positive values."
            )
        if request.link not in (first.link, OF_A_SHARE[0], LOG):
            raise ValueError("A hurdle's link is that of its presence. Give it with that formula.")
        whole[key] = first._replace(formulas=[*first.formulas, *request.formulas])
    return [_with_presence(x) if x.is_hurdle and not x.formulas[1:] else x for x in whole.values()]


def _with_presence(request: Request) -> Request:
    """An amount follows the exposure by itself. A count above 0 cannot fall with it below 1."""
    (formula,), are_counts = request.formulas, request.family.support is None
    return request._replace(
        formulas=[formula if are_counts else formula._replace(offsets=[]), formula]
    )


def _check(request: Request) -> None:
    family, name = request.family, request.family.name
    if request.is_hurdle and request.link is LOG:
        raise ValueError(
            "A hurdle's positive values always have the log link, so link= is that of its "
            f"presence: {listing(_links_of(family))}."
        )
    if family.has_trials and request.trials is None:
        raise ValueError(
            f"The {name} family needs trials=, the column of numbers at risk. For one trial in "
            "each row, use family='bernoulli'."
        )
    if request.trials is not None and not family.has_trials:
        raise ValueError(
            f"The {name} family has no trials. Leave out trials=; for an exposure, add "
            "offset(log(column)) to the formula."
        )
    if request.standard_errors is not None and family.support is not REAL:
        raise ValueError(f"standard_errors= is for the normal and student_t families, not {name}.")
    if not _has_risks(family):
        refuse_risk_arguments(request)


def refuse_risk_arguments(request: Request) -> None:
    """For an outcome without relative risks."""
    for name in "reference", "adjust_for":
        if getattr(request, name) is not None:
            raise ValueError(
                f"Without a graph in W, or for this family, there is no relative risk. "
                f"Drop {name}=."
            )


def _named(requests: Sequence[Request], columns: Sequence[Sequence[Any]]) -> list[Request]:
    """After the response's column. Among several, an expression is named after its first."""
    named: dict[str, Request] = {}
    for request in requests:
        response = request.formulas[0].response
        used = (name for name, _ in Code(response).columns(columns[request.table]))
        first = column_of(response) or (next(used, None) if len(requests) > 1 else None)
        name = base = as_name(first or "response")
        for k in range(2, len(requests) + 2):
            name = f"{base}_{k}" if name in named else name
        named[name] = request._replace(name=name)
    return list(named.values())
