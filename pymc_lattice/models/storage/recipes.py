"""The arguments of a model as JSON and arrays of numbers, and the model that they build."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.diagnostics.rows.placement import mark_as_loaded
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.lattice.mesh import Mesh, restored, stored_parts
from pymc_lattice.models.building.disease_mapping import disease_map
from pymc_lattice.models.building.point_process import point_process_of
from pymc_lattice.models.building.regression_model import regression_of
from pymc_lattice.models.formula.allowed_code import only_allowed_code
from pymc_lattice.models.origin import origin_of
from pymc_lattice.models.storage import cells
from pymc_lattice.models.storage.cells import Arrays
from pymc_lattice.models.storage.given_priors import describe_prior, make_prior

_BUILDERS: dict[str, Any] = {
    "regression": regression_of,
    "disease_map": disease_map,
    "point_process": point_process_of,
}


def write_recipe(model: pm.Model, further: Sequence[Hashable], arrays: Arrays) -> dict[str, Any]:
    """With the columns that the model uses, and the `further` ones."""
    origin = origin_of(model)
    builder, arguments, used = origin.recipe
    tables = {x.table: x.parts[0].columns for x in origin.outcomes}
    for name in further:  # which refuses one that no table has
        next((x for x in tables.values() if name in x.names), tables[0]).cells(name)
    # A formula spells a name such as 2020 as text.
    kept = [[str(name) for name in (*own, *further)] for own in used]
    first, *others = (
        cells.write_table(x.table.loc[:, x.table.columns.map(str).isin(kept[k])], arrays)
        for k, x in sorted(tables.items())
    )
    return {
        "builder": builder,
        "arguments": {name: write_value(x, arrays) for name, x in arguments.items()},
        "table": first,
        "other_tables": others,
    }


def read_recipe(stored: dict[str, Any], arrays: Arrays) -> pm.Model:
    """The model. Raises `CodeNotAllowed`."""
    written = stored["table"], *stored.get("other_tables", ())
    tables = [cells.read_table(table, arrays) for table in written]
    arguments = {name: read_value(x, arrays) for name, x in stored["arguments"].items()}
    with only_allowed_code():
        model = _BUILDERS[stored["builder"]](*tables, **arguments)
    mark_as_loaded(model)
    return model


def write_value(value: Any, arrays: Arrays) -> Any:
    """Anything but a cell is a dict with one key, which names its type."""
    if isinstance(value, Mapping):
        return {"dict": [[cells.write_cell(k), write_value(x, arrays)] for k, x in value.items()]}
    if isinstance(value, list):
        return {"list": [write_value(x, arrays) for x in value]}
    if isinstance(value, np.ndarray):
        return {"array": arrays.put(value)}
    if isinstance(value, pd.Index):
        return {"labels": cells.write_column(value, arrays)}
    if isinstance(value, TensorVariable):
        return {"prior": write_value(describe_prior(value), arrays)}
    if isinstance(value, Mesh):
        return {"mesh": write_value(stored_parts(value), arrays)}
    if isinstance(value, Graph):
        W, ids = value.adjacency.tocoo(), value.ids if value.has_ids else None
        return {"graph": write_value([value.n_nodes, *W.coords, W.data, ids], arrays)}
    return cells.write_cell(value)


def read_value(stored: Any, arrays: Arrays) -> Any:
    """The inverse of `write_value`."""
    if not isinstance(stored, dict):
        return cells.read_cell(stored)
    ((kind, content),) = stored.items()
    if kind == "dict":
        return {cells.read_cell(k): read_value(x, arrays) for k, x in content}
    if kind == "list":
        return [read_value(x, arrays) for x in content]
    if kind == "array":
        return arrays.all[content]
    if kind == "labels":
        return cells.read_column(content, arrays)
    parts = read_value(content, arrays)
    if kind == "prior":
        return make_prior(**parts)
    return restored(*parts) if kind == "mesh" else _graph(*parts)


def _graph(n: int, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, ids: Any) -> Graph:
    # SciPy checks the indices of this form, and not those of a compressed one.
    return Graph(sparse.coo_array((weights, (rows, columns)), (n, n)), ids)
