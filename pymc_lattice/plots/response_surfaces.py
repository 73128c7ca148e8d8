"""A formula's prediction at the vertices of its mesh."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from pymc_lattice._compat import group_of
from pymc_lattice._extras import require
from pymc_lattice._messages import choice, listing
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.plots.meshes import term_meshes
from pymc_lattice.plots.predictions import response_label

_INSTEAD = "Map a raster with plot_prediction, or pass scale='linear' for the term alone."


def response_draws(
    idata: Any, source: Any, var_name: Any, select: Any, scale: Any, threshold: Any
) -> tuple[xr.DataArray, Mesh] | None:
    """Named draws and their mesh, or None where `plot_surface` is to show the field itself."""
    scale = None if scale is None else choice("scale", scale, ["response", "linear"])
    is_result = isinstance(idata, xr.Dataset) or hasattr(type(idata), "groups")
    if scale == "linear":
        return None
    if not (is_result and _is_of_a_formula(idata, source)):
        if scale:
            raise ValueError("scale='response' needs the result of a formula, and its model.")
        return None
    found: Any = f"The term {var_name!r} is on the scale of the linear predictor."
    if isinstance(source, Mesh):
        found = "Without the model, the term is on the scale of the linear predictor."
    elif var_name is None:
        found = _at_vertices(idata, source, select or {})
    if not isinstance(found, str):
        return found
    terms = [] if isinstance(source, Mesh) else list(term_meshes(source))
    dims = {dim for name in terms for dim in source.named_vars_to_dims.get(name, ())}
    if terms and isinstance(select, Mapping) and not set(select) <= dims:
        raise ValueError(f"{found} The term alone takes in select only its own dimensions.")
    if scale or threshold is not None:
        raise ValueError(f"{found} So a threshold is not one of the response. {_INSTEAD}")
    return None


def _is_of_a_formula(idata: Any, source: Any) -> bool:
    if isinstance(source, Mesh):
        return "fingerprint" in group_of(idata, "constant_data")
    # This imports PyMC, which maps need not.
    from pymc_lattice.models.origin import has_origin

    return has_origin(source)


def _at_vertices(idata: Any, model: Any, select: Any) -> tuple[xr.DataArray, Mesh] | str:
    """For one unit of exposure, and without the effects of groups. A text says why not."""
    from pymc_lattice.models import predict
    from pymc_lattice.models.effects.groups import Independent
    from pymc_lattice.models.effects.surfaces import surfaces_of
    from pymc_lattice.models.origin import origin_of
    from pymc_lattice.models.questions.part_draws import OFFSET
    from pymc_lattice.structures.land import vertices_off_land

    outcome, *others = origin_of(model).outcomes
    designs, surfaces = outcome.designs, surfaces_of(outcome.terms)
    if others or designs[0].family.classes is not None:
        return "The model has a mean for each of several outcomes or classes."
    is_one_mesh = len({(x.column, x.mesh.vertices.tobytes()) for x in surfaces}) == 1
    has_columns = is_one_mesh and (surfaces[0].coordinate_columns or surfaces[0].point_column)
    if not (has_columns and isinstance(select, Mapping)):
        return "The model's surfaces do not lie on one mesh over two columns."
    mesh, axes = surfaces[0].mesh, surfaces[0].sources
    of_groups = [
        term
        for term in outcome.terms
        if all(isinstance(x, Independent) and x.column not in select for x in term.effects)
        and not term.implied_by
    ]
    needed = [name for design in designs for name in design.covariates.sources]
    needed += [name for term in outcome.terms if term not in of_groups for name in term.sources]
    needed += [name for design in designs if design.offset for name in design.reader_sources]
    if strays := [name for name in select if name not in needed]:
        return f"select names {listing(strays)}, which the prediction does not use."
    if lacking := [name for name in dict.fromkeys(needed) if name not in (*axes, *select)]:
        return f"The prediction needs {listing(lacking)} too, which select= can hold at one value."
    per_unit = [OFFSET] * (designs[-1].has_offset and not any(x.offset for x in designs))
    land = next((x.land for x in surfaces if x.land), None)
    places: Any = (mesh.vertices if land is None else vertices_off_land(mesh, land)).T
    if surfaces[0].point_column:
        places = [require("geopandas", "geo").points_from_xy(*places, crs=mesh._crs)]
    table = pd.DataFrame(dict(zip(axes, places, strict=True))).assign(**select)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*predictions are NaN")  # those on land
        draws = predict(idata, model, table, without=[term.name for term in of_groups] + per_unit)
    # A point process always has the offset of its pieces' areas.
    has_exposure = origin_of(model).pattern is None or len(designs[-1].reader_sources) > 1
    name = response_label(outcome) + " per unit of exposure" * bool(per_unit and has_exposure)
    return draws.rename(row="vertex").rename(name), mesh
