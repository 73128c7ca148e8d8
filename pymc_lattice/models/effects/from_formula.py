"""Turns the random terms of a formula into the effects of a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from pymc_lattice._messages import listing
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.models.effects.areas import SPATIAL, Areas, is_of_areas
from pymc_lattice.models.effects.base import Effect
from pymc_lattice.models.effects.cells import GridAxis, grid_axes
from pymc_lattice.models.effects.copies import Copy
from pymc_lattice.models.effects.correlated import Correlated, CorrelatedTerm
from pymc_lattice.models.effects.grids import Gridded, GridICAR, ThinPlate
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.identification import FittedRows
from pymc_lattice.models.effects.margins import margins
from pymc_lattice.models.effects.naming import Dimensions, term_name
from pymc_lattice.models.effects.positions import position_of
from pymc_lattice.models.effects.rational import Rational
from pymc_lattice.models.effects.series import SERIES
from pymc_lattice.models.effects.slopes import Slope
from pymc_lattice.models.effects.surface_meshes import surface_axes
from pymc_lattice.models.effects.surfaces import Surface
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.code import column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Call, RandomTerm
from pymc_lattice.models.tables.area_labels import as_graph
from pymc_lattice.models.tables.columns import Columns, Mask

_OF_GROUPS = {"iid": Independent, "correlated": Correlated}
#: The effects that two columns put on a grid.
ON_GRIDS: dict[str, type[Gridded]] = {"icar": GridICAR, "rw2": ThinPlate, "carma": Rational}
#: Each effect, over its least number of columns.
KINDS: dict[str, type[Effect]] = {
    **_OF_GROUPS,
    **SPATIAL,
    **SERIES,
    "matern": Surface,
    "carma": Rational,
}

_MOST_VALUES = 5_000_000
_OF_THE_TERM = ("name", "zero_sum", "origin", "margins")
_NOT_A_SLOPE = (
    "Only a number can multiply an effect. For a separate effect in each group, write "
    "iid(group) in place of the group."
)
_NOT_A_CELL = (
    "Give the numbers of the grid's rows and columns, or the centres of its cells. Convert "
    "categories that are such numbers with .astype(float)."
)


def maps_of(W: Any, random: Sequence[RandomTerm], names: Sequence[Any]) -> dict[str, Areas]:
    """The graph of each column that has one. The first is the map that results are given on."""
    calls = [call for term in random for call in term.calls if is_of_areas(call)]
    used = list(dict.fromkeys(map(_column, calls)))
    is_by_column = isinstance(W, Mapping) and all(key in names for key in W)
    if (
        isinstance(W, Mapping)
        and not is_by_column
        and any(isinstance(g, Graph) for g in W.values())
    ):
        raise ValueError(
            f"W has a graph for {listing([key for key in W if key not in names])}, which is not a "
            f"column. Choose one of {listing(names, 30)}."
        )
    graphs = {key: as_graph(g) for key, g in W.items()} if is_by_column else {}
    if W is not None and not is_by_column:
        graph = as_graph(W)
        graphs = dict.fromkeys(used or [key for key in names if key == graph.ids.name], graph)
        if not graphs:
            raise ValueError(
                "No term of the formula uses W. Add one, such as bym2(column), or say which column "
                "holds the areas, as in W={'column': graph}. A term such as icar(row, col) needs "
                "no W."
            )
    if lacking := [call for call in calls if _column(call) not in graphs]:
        raise ValueError(
            f"{lacking[0].text} needs a graph. Pass W=graph, or a dict of graphs by column."
        )
    grouped = [column_of(call.argument) for term in random for call in term.calls]
    order = list(dict.fromkeys([*used, *graphs]))
    if idle := [key for key in order[1:] if key not in grouped]:
        raise ValueError(f"No term uses the graph of {listing(idle)}. Leave it out of W.")
    return {key: Areas(graphs[key], key) for key in order}


class Shared(NamedTuple):
    """What all the formulas of a model share. `layouts` are a saved fit's, one for each effect."""

    maps: dict[str, Areas]
    meshes: dict[str, Any]
    layouts: Iterator[Any]
    dimensions: Dimensions
    names: set[str]


class TermReader:
    """Reads one formula's random terms. `spread` is the size of effect that their priors expect.

    `prefixes` has that of each name that needs one.
    """

    def __init__(
        self,
        rows: FittedRows,
        areas: Areas | None,
        shared: Shared,
        spread: float,
        prefixes: Mapping[str, str],
    ) -> None:
        self._rows, self._columns, self._areas = rows, rows.columns, areas
        self._spread, self._prefixes = spread, prefixes
        self._maps, self._meshes, self._layouts, self._dimensions, self._names = shared

    def copies(
        self,
        name: str,
        written: RandomTerm,
        sources: Sequence[Term],
        spread: float,
        own: Sequence[Term],
    ) -> list[Term]:
        """Of a term and its margins, whose priors expect this spread, beside the formula's `own`.

        What the other formula held in other terms, this one must hold too.
        """
        text, added = f"copy({name!r})", list[Term]()
        name = self._take(self._prefixes.get(f"copy_{name}", "") + f"copy_{name}", text)
        kinds = dict(zip(map(id, sources[0].effects), (x.kind for x in written.calls), strict=True))
        for source in sources:
            dims = [dim for x in source.effects for dim in self._dims(kinds[id(x)], x)]
            added.append(Copy.of(source, name, dims, self._spread / spread))
            self._rows.require_line(source, text)
        return added + self._completion(added[0], written, text, [*own, *added])

    def read(
        self, random: Sequence[RandomTerm], reach: Mapping[str, tuple[Columns, Mask]]
    ) -> list[Term]:
        """The terms that were written, and then any that complete their products.

        A term that is copied has in `reach` the rows of all its uses, and those that are fitted.
        """
        _require_used_options(random)
        own = self._columns, self._rows.counted
        terms = [self._term(x, *reach.get(term_name(x), own)) for x in random]
        for written, term in zip(random, terms.copy(), strict=True):
            terms += self._completion(term, written, written.text, terms)
        self._rows.require_separate_trends([term for term in terms if not term.implied_by])
        return terms

    def _completion(
        self, term: Term, written: RandomTerm, text: str, terms: Sequence[Term]
    ) -> list[Term]:
        """The margins that it lacks beside these terms. Refuses it if it lacks a level."""
        self._rows.require_level(term, text, terms)
        if len(term.effects) == 1 or _option(written, "margins") is False:
            return []
        added = margins(term, terms, self._rows, self._spread)
        for margin in added:
            self._take(margin.name, text)
        return added

    def _term(self, written: RandomTerm, columns: Columns, counted: Mask) -> Term:
        if len(written.calls) > 2:
            raise ValueError(f"{written.text} is a product of over two effects. Use two at most.")
        effects = [self._effect(call, columns, counted) for call in written.calls]
        used = [{axis.column for axis in effect.axes} for effect in effects]
        if len(effects) == 2 and used[0] & used[1]:
            raise ValueError(f"{written.text} uses one column twice. Add the two effects instead.")
        if len(effects) == 2 and (size := math.prod(len(x.labels) for x in effects)) > _MOST_VALUES:
            raise ValueError(
                f"{written.text} would have {size:,} values, and a product takes up to "
                f"{_MOST_VALUES:,}. For an effect of each pair that occurs, put the pairs in a "
                "column, and write iid(pair)."
            )
        rows, slope, first = self._rows, self._slope(written), effects[0]
        level, zero_sum = rows.values(slope), _zero_sum(written, effects)
        name = self._take(self._prefixes.get(own := term_name(written), "") + own, written.text)
        pairs = zip(written.calls, effects, strict=True)
        return _kind_of_term(written, effects)(
            name,
            f"{name}_",
            effects,
            [dim for call, x in pairs for dim in self._dims(call.kind, x)],
            slope,
            self._spread / rows.sample.spread(level),
            level in rows.span and zero_sum is None,
            rows.held_lines(first, level),
            bool(zero_sum),
        )

    def _slope(self, written: RandomTerm) -> Slope | None:
        origin = _option(written, "origin")
        if not written.slope:
            return None
        slope = Slope(Quantity(written.slope, self._columns, _NOT_A_SLOPE), float(origin or 0))
        if origin is None:
            self._rows.require_near_zero(slope, written.text)
        return slope

    def _effect(self, call: Call, columns: Columns, counted: Mask) -> Effect:
        is_on_grid = call.kind in ON_GRIDS and len(call.arguments) == 2
        kind, options = (ON_GRIDS if is_on_grid else KINDS)[call.kind], call.options.copy()
        for key in _OF_THE_TERM:
            options.pop(key, None)
        if unknown := [key for key in options if key not in kind.options]:
            raise ValueError(
                f"{call.text} has no option {listing(unknown)}. It takes "
                f"{listing([*kind.options, *_OF_THE_TERM])}. Priors are given in priors=."
            )
        for key in {"margins", "scaled", "stationary", "trend", "zero_sum"} & call.options.keys():
            if not isinstance(call.options[key], bool):
                raise ValueError(f"In {call.text}, {key} must be True or False.")
        effect: Effect
        layout = next(self._layouts, None)
        if is_on_grid:
            options |= {} if layout is None else {"padding": layout}
            effect = ON_GRIDS[call.kind](self._grid_axes(call, columns), **options)
        elif call.kind in SERIES:
            options |= {} if layout is None else {"layout": layout}
            arguments = call.argument.expr, position_of(call.argument, columns), columns, counted
            effect = SERIES[call.kind](*arguments, **options)
        elif call.kind in SPATIAL:
            effect = SPATIAL[call.kind](self._maps[_column(call)], **options)
        elif kind is Surface:
            axes = surface_axes(call, columns, layout or self._meshes.get(call.text))
            effect = Surface.of(axes, columns, self._meshes.get(call.text), layout, **options)
        else:
            effect = _OF_GROUPS[call.kind](_column(call), columns, self._maps.get(_column(call)))
        return effect

    def _grid_axes(self, call: Call, columns: Columns) -> list[GridAxis]:
        if ids := [name for name in map(column_of, call.arguments) if name in self._maps]:
            raise ValueError(
                f"{call.text} is a field on a grid, but {ids[0]} holds the ids of W's areas. For "
                f"areas by periods, write a product such as rw1(year):icar({ids[0]})."
            )
        quantities = [Quantity([x], columns, _NOT_A_CELL) for x in call.arguments]
        return grid_axes(quantities, columns, call.text)

    def _dims(self, kind: str, effect: Effect) -> list[str]:
        if isinstance(effect, Surface):
            return [self._dimensions.name("vertex", kind, effect.labels)]
        if self._areas and kind in (*SPATIAL, "iid") and effect.column == self._areas.column:
            return [self._areas.dim]
        return [self._dimensions.name(x.column, kind, x.labels, self._names) for x in effect.axes]

    def _take(self, name: str, text: str) -> str:
        if name in self._names or name in self._dimensions.coords:
            raise ValueError(
                f"{text} would be called {name!r}, which is taken. Give it another name, "
                "as in rw2(day, cyclic=7, name='weekly')."
            )
        self._names.add(name)
        return name


def _kind_of_term(written: RandomTerm, effects: Sequence[Effect]) -> type[Term]:
    count = sum(isinstance(effect, Correlated) for effect in effects)
    if count and (count, len(effects), _option(written, "zero_sum")) != (1, 2, None):
        raise ValueError(
            f"In place of {written.text}, multiply correlated by one other effect, without "
            "zero_sum, as in disease + correlated(disease):icar(area)."
        )
    return CorrelatedTerm if count else Term


def _require_used_options(random: Sequence[RandomTerm]) -> None:
    """``a * b`` repeats each effect alone, where an option of the product does not apply."""
    sloped = {call.text for term in random if term.slope for call in term.calls}
    multiplied = {call.text for term in random if len(term.calls) > 1 for call in term.calls}
    for call in (call for term in random for call in term.calls):
        if "margins" in call.options and call.text not in multiplied:
            raise ValueError(f"{call.text} is not a product of effects. Leave out margins=.")
        origin = call.options.get("origin")
        if origin is not None and not (call.text in sloped and isinstance(origin, Real)):
            raise ValueError(
                f"In {call.text}, origin is the number at which a varying slope has no effect, "
                "as in year * icar(county, origin=2000)."
            )


def _option(written: RandomTerm, key: str) -> Any:
    """An option of the whole term, which either of its effects may carry."""
    given = [call.options[key] for call in written.calls if key in call.options]
    if given and given[0] != given[-1]:
        raise ValueError(f"{written.text} has two values of {key}. Give it once in a term.")
    return given[0] if given else None


def _zero_sum(written: RandomTerm, effects: list[Effect]) -> bool | None:
    given = _option(written, "zero_sum")
    if given is not None and any(x.is_intrinsic or x.is_filtered for x in effects):
        raise ValueError(
            f"Leave zero_sum out of {written.text}. It is given once in a term, and only in one "
            "made of iid, leroux, car, ar1 and matern. The intrinsic ones have their own "
            "constraints."
        )
    return given


def _column(call: Call) -> str:
    if (column := column_of(call.argument)) is None:
        raise ValueError(
            f"{call.text} needs the name of a column, without quotation marks. Put a name with "
            "spaces or dots in `backticks`, and compute any other values in the table."
        )
    return column
