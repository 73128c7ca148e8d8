"""What a point process's formula asks of its points and its covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import HOW_TO_PROJECT
from pymc_lattice.models.effects.from_formula import KINDS
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.expansion import INTERCEPT, expand
from pymc_lattice.models.formula.limits import require_short
from pymc_lattice.models.patterns.pattern import AREA, CELL, COUNT, GEOMETRY
from pymc_lattice.models.patterns.planes import Plane, is_map
from pymc_lattice.models.tables.spelling import did_you_mean

_EXAMPLE = "'~ elevation + matern(x, y)'"


class PatternFormula(NamedTuple):
    """`text` is the regression's formula, and `sources` has the covariates that it uses."""

    text: str
    axes: list[str]
    sources: dict[str, Any]
    #: Each Matérn term's max_edge, or None.
    edges: list[Any]
    has_axes: bool
    has_geometry: bool

    @classmethod
    def of(cls, formula: Any, sources: Mapping[Any, Any]) -> "PatternFormula":
        """A lone raster without a name takes the one name that is left."""
        if not (isinstance(formula, str) and formula.lstrip().startswith("~")):
            raise ValueError(
                f"The points are the response, so the formula starts with a ~, as in {_EXAMPLE}."
            )
        sources = {None if name is None else str(name): x for name, x in sources.items()}
        text = f"{COUNT} {formula.strip()}"
        require_short(text)
        terms = [term for term in expand(text)[1] if term != INTERCEPT]
        codes = [Code(x) for x in dict.fromkeys(x for term in terms for x in term.factors)]
        surfaces = [code.arguments() for code in codes if code.function == "matern"]
        axes = _axes([arguments for arguments, _ in surfaces])
        if any("gap_edge" in options for _, options in surfaces):
            raise ValueError(
                "The empty parts of a window are data too, so its mesh has no gaps. Leave out "
                "gap_edge."
            )
        used: list[Any] = []
        for code in codes:
            is_term = code.function in (*KINDS, "offset", "copy")
            for own in map(Code, code.arguments()[0]) if is_term else [code]:
                used += [name for name, _ in own.columns([*sources, *axes], KINDS)]
        needed = [name for name in dict.fromkeys(used) if name not in (*axes, GEOMETRY)]
        unknown = [name for name in needed if name not in sources]
        if len(unknown) == 1 and None in sources:
            sources[unknown.pop()] = sources.pop(None)
        _require_covariates(needed, unknown, list(sources))
        return cls(
            f"{text} + offset(log({AREA}))",
            axes,
            {name: sources[name] for name in needed},
            [Code(x["max_edge"]).constant() if "max_edge" in x else None for _, x in surfaces],
            not set(axes).isdisjoint(used),
            GEOMETRY in used,
        )

    def places(self, points: Any) -> tuple[Any, pd.Index]:
        """The part of the points that `read_points` takes, and their labels."""
        points = pd.DataFrame(points) if isinstance(points, Mapping) else points
        if not isinstance(points, pd.DataFrame | pd.Series):
            return points, pd.RangeIndex(len(np.atleast_2d(points)))
        if not len(points):
            raise ValueError("There are no points, so there is no intensity to estimate.")
        has_columns = isinstance(points, pd.DataFrame) and set(self.axes) <= set(points.columns)
        if not is_map(points):
            if not has_columns:
                raise ValueError(
                    f"points needs the columns {listing(self.axes)}. Rename its own, name them as "
                    "in matern(east, north), or pass an array or a GeoDataFrame."
                )
            return points[self.axes], points.index
        if has_columns and self.has_axes:
            own = points.bounds.to_numpy()[:, :2]
            if (abs(points[self.axes].to_numpy(float) - own) > 0.01 * np.ptp(own) + 1e-6).any():
                raise ValueError(
                    f"The columns {listing(self.axes)} of points differ from their geometry, so it "
                    "is not clear which the formula means. Pass points.geometry, or the columns."
                )
        return points, points.index

    def require_coordinates_in(self, plane: Plane) -> None:
        """Refuse x and y if they would be degrees."""
        if plane.is_globe and self.has_axes:
            raise ValueError(
                f"The points are in degrees, so {listing(self.axes)} are not distances. Write "
                f"matern(geometry) for a field. Or else: {HOW_TO_PROJECT}."
            )


def _axes(surfaces: list[list[Any]]) -> list[str]:
    pairs = {tuple(map(column_of, x)) for x in surfaces if len(x) == 2} or {("x", "y")}
    if len(pairs) > 1 or None in (pair := pairs.pop()):
        raise ValueError(
            "In a point process, every matern takes the same two plain names, as in matern(x, y). "
            "For other units, convert the points, the window and the covariates alike."
        )
    return list(map(str, pair))


def _require_covariates(needed: list[Any], unknown: list[Any], known: list[Any]) -> None:
    if unknown:
        named = [name for name in known if name is not None]
        raise ValueError(
            f"The formula uses {listing(unknown)}, but covariates= has "
            f"{listing(named, 30) or 'no name'}. {did_you_mean(unknown[0], named)}A covariate must "
            "be known all over the window, and not only at the points, so pass it as in "
            f"covariates={{{unknown[0]!r}: raster}}."
        )
    if taken := [name for name in needed if name in (COUNT, AREA, *CELL)]:
        raise ValueError(f"The model has its own {listing(taken)}. Rename that covariate.")
