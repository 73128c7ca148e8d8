"""Finds one field's draws at the vertices of a mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_lattice._messages import listing, quote, warn
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, draws_of, variable_names
from pymc_lattice.lattice.coordinates import unmasked
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.plots.meshes import mesh_of


def vertex_draws(
    idata: Any, source: Any, var_name: str | None, select: Mapping[str, Any] | None
) -> tuple[xr.DataArray, Mesh]:
    """Named draws of shape (chain, draw, vertex), and their mesh. Nothing is copied."""
    if isinstance(idata, xr.Dataset) or hasattr(type(idata), "groups"):
        mesh = mesh_of(source, var_name)
        field = draws_of(idata, var_name or _only_field(idata, mesh))
    else:
        field = idata if isinstance(idata, xr.DataArray) else _from_array(idata)
        mesh = mesh_of(source, var_name or field.name)
        if isinstance(source, Mesh) and var_name not in (None, field.name):
            warn(
                f"var_name={var_name!r} has no effect on draws. Leave it out, or pass the "
                "sampler's whole result. To name the colour bar, use label=."
            )
    if "sample" in field.dims:
        field = field.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    field = _selected(field, {} if select is None else select)
    field = field.expand_dims([dim for dim in SAMPLE_DIMS if dim not in field.dims])
    field = mesh._with_vertices_last(field.transpose(*SAMPLE_DIMS, ...))
    if others := field.dims[2:-1]:
        example = ", ".join(f"{dim!r}: {quote(field.get_index(dim)[0])}" for dim in others)
        raise ValueError(
            f"The draws have a surface for each {listing(others)}. Choose one, as in "
            f"select={{{example}}}."
        )
    return field.rename(field.name or "field"), mesh


def _only_field(result: Any, mesh: Mesh) -> str:
    names = variable_names(result)
    fields = [name for name in names if mesh.n_nodes in draws_of(result, name).shape[2:]]
    if len(fields) > 1:
        raise ValueError(f"The variables {listing(fields)} all fit the mesh. Choose by var_name.")
    if not fields:
        raise ValueError(
            f"None of {listing(names, 30)} has draws at the mesh's {mesh.n_nodes} vertices. Pass "
            "the mesh of the fit. If only a field's moments were kept, sample with thin_fields=."
        )
    return fields[0]


def _from_array(values: Any) -> xr.DataArray:
    values = unmasked(values) if np.ma.isMA(values) else np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise TypeError("Pass a sampler's result or the field's draws first, and then the mesh.")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"An array needs one row per draw and one column per vertex, but has shape "
            f"{values.shape}. Select a period and join the chains, or pass a DataArray."
        )
    return xr.DataArray(np.atleast_2d(values), dims=("draw", "vertex"))


def _selected(field: xr.DataArray, select: Mapping[str, Any]) -> xr.DataArray:
    if not isinstance(select, Mapping):
        raise TypeError(f"select must be a dict, such as {{'year': 2020}}, not {select!r}.")
    for dim, label in select.items():
        if dim not in field.dims:
            raise ValueError(f"select names {dim!r}, but the dimensions are {listing(field.dims)}.")
        labels = field.get_index(dim)
        try:
            (place,) = np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
        except Exception:  # pandas has several for a label that it cannot look up
            raise ValueError(
                f"select must give one label of {dim!r}, not {label!r}. It has {listing(labels)}."
            ) from None
        field = field.isel({dim: place}, drop=True)
    return field
