"""Which area of a graph each row of a table belongs to."""

from typing import Any

import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.lattice.ids import column_or_index


def as_graph(W: Any) -> Graph:
    """W itself if it is a Graph, or else one made from it."""
    return W if isinstance(W, Graph) else Graph(W)


def area_labels(table: pd.DataFrame, graph: Graph, ids: Any) -> pd.Index:
    """Each row's id, from a column or a sequence. By default, from where the graph's were."""
    labels = column_or_index(table, _id_column(table, graph) if ids is None else ids)
    if ids is not None and not isinstance(ids, str):
        _require_same_order(table.index, ids, labels)
    return labels


def _require_same_order(index: pd.Index, ids: Any, labels: pd.Index) -> None:
    """A sequence labels the rows by position, unless an index shows that it should not."""
    if isinstance(ids, pd.Series) and _is_reordering(ids.index, index):
        raise GraphError(
            "The ids have the table's index in another order, so one of them was sorted. Pass "
            "ids=ids.loc[data.index] to join them by it, or ids.to_numpy() to join by position."
        )
    # Row numbers may equal ids by accident, and a table is often sorted into the graph's order.
    if index.dtype.kind not in "iu" and _is_reordering(labels, index):
        raise GraphError(
            "The ids are those of the table's index in another order. Pass ids=data.index; "
            "graph.subgraph(ids) reorders a graph."
        )


def _is_reordering(labels: pd.Index, index: pd.Index) -> bool:
    return index.is_unique and not labels.equals(index) and set(labels) == set(index)


def _id_column(table: pd.DataFrame, graph: Graph) -> str | None:
    """The column that the graph's ids are named after, or None to use the index."""
    name, index = graph.ids.name, table.index
    if isinstance(name, str) and name in [*table.columns, *index.names]:
        return name
    # pandas numbers the rows of any table, and such numbers can match ids by accident.
    if index.name is None and index.dtype.kind in "iu" and not index.equals(graph.ids):
        raise GraphError(
            f"It is not clear which of the {graph.n_nodes} areas each of the {len(table)} rows "
            f"belongs to. Pass ids=, the column that holds ids such as {listing(graph.ids[:3])}; "
            "or ids=data.index if the index holds them; or ids=graph.ids if there is one row per "
            "area, in the graph's order."
        )
    return None
