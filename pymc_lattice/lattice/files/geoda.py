"""GAL and GWT, the formats of GeoDa, spdep and PySAL."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.files.links import (
    Links,
    Options,
    edge_lines,
    edge_list,
    id_texts,
    neighbour_lists,
)
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import Words, find_header

# The count alone, or a flag, the count, and the names of the layer and of its id column.
_HEADER = r"(?:[01]\s+|(?=\S+\s*$))([0-9e+]+)(?:\s+(?![0-9.]+\s*$).*)?$"
_EXPECTED = "the number of nodes or '0 nodes layer id_column'"
_OWN_LAYER = "pymc_lattice"


def read_gal(text: str, options: Options) -> Links:
    """After the header, each node's id and count on one line and its neighbours on the next."""
    n, line, body = find_header(text, _HEADER, _EXPECTED)
    words = Words.split(body, line)
    heads, neighbours, rows = words.records(n, own_lines=True)
    nodes = words.codes[heads]
    words.require(heads, ~pd.Index(nodes).duplicated(), "node {} has a second record. Merge them.")
    row_of = np.full(len(words.distinct), -1)
    row_of[nodes] = np.arange(n)
    columns = row_of[words.codes[neighbours]]
    words.require(
        neighbours, columns >= 0, "the neighbour {} has no record. Correct the id, or add the node."
    )
    return Links(
        pd.Index(words.distinct[nodes]),
        rows,
        columns,
        np.ones(len(rows)),
        words.lines[neighbours],
        naming=_naming(text, body),
    )


def read_gwt(text: str, options: Options) -> Links:
    """After the header, one link per line: two ids and a value."""
    n, line, body = find_header(text, _HEADER, _EXPECTED)
    words = Words.split(body, line)
    table = words.table(3, "id id weight")
    weights = words.weights(table[:, 2])
    ends = words.codes[table[:, :2]]
    between_sites = ends[:, 0] != ends[:, 1]
    is_own_file = _OWN_LAYER in text[: len(text) - len(body)]
    lines, is_valued = words.lines[table[:, 0]], between_sites & (weights != 1)
    if options.weights is False:
        # Two points at one place are neighbours at distance 0.
        weights = np.where(between_sites, 1.0, weights)
    elif options.weights is None and not is_own_file and is_valued.any():
        raise line_error(
            lines[is_valued][0],
            f"{weights[is_valued][0]:g} could be a weight or a distance. GeoDa stores distances "
            "here, which as weights would tie far neighbours most closely. Pass weights=False for "
            "0/1 neighbours, or weights=True if they are weights.",
        )
    links = edge_list(words.distinct, ends, weights, lines, n)
    # We write every link, so one without its reverse is one-way.
    return replace(links, naming=_naming(text, body), is_edge_list=not is_own_file)


def read_kwt(text: str, options: Options) -> Links:
    """A GWT file whose values are a kernel's weights, never distances."""
    return read_gwt(text, replace(options, weights=options.weights is not False))


def write_gal(graph: Lattice) -> Iterator[str]:
    """The lines of a GAL file."""
    yield _header(graph)
    for name, neighbours in neighbour_lists(graph, id_texts(graph, spaces=False)):
        yield f"{name} {len(neighbours)}"
        yield " ".join(neighbours)


def write_gwt(graph: Lattice) -> Iterator[str]:
    """The lines of a GWT file."""
    yield _header(graph)
    yield from edge_lines(graph.adjacency, id_texts(graph, spaces=False), " ")


def _naming(text: str, body: str) -> Literal["ids", "records"]:
    """spdep writes row numbers under a bare count, or with unknown as the id column."""
    header = text[: len(text) - len(body)].rpartition("\n")[2].split()
    return "ids" if len(header) > 2 and header[-1].lower() not in ("unknown", "na") else "records"


def _header(graph: Lattice) -> str:
    column = re.sub(r"\W", "_", str(graph.ids.name or "id"))
    return f"0 {graph.n_nodes} {_OWN_LAYER} {column}"
