"""Choosing a file's format, and turning what its reader finds into checked weights."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice._messages import listing, warn_of_idle
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files import arcgis, csv_graph, geobugs, geoda, inla, matrix_market, stata
from pymc_lattice.lattice.files.links import Links, Options
from pymc_lattice.lattice.files.naming import arrange
from pymc_lattice.lattice.files.text import (
    in_file,
    line_error,
    read_bytes,
    read_text,
    require_within_limits,
    write_atomically,
)
from pymc_lattice.lattice.weights import clean_weights, link_matrix

_TEXT_READERS: dict[str, Callable[[str, Options], Links]] = {
    "gal": geoda.read_gal,
    "gwt": geoda.read_gwt,
    "kwt": geoda.read_kwt,
    "graph": inla.read_inla,
    "mtx": matrix_market.read_matrix_market,
    "csv": csv_graph.read_csv,
    "geobugs": geobugs.read_geobugs,
    "stata": stata.read_stata,
}
_WRITERS: dict[str, Callable[[Lattice], Iterator[str]]] = {
    "gal": geoda.write_gal,
    "gwt": geoda.write_gwt,
    "graph": inla.write_inla,
    "mtx": matrix_market.write_matrix_market,
    "csv": csv_graph.write_csv,
}
_ALSO_READ = {
    "adj": "graph",
    "inla": "graph",
    "tsv": "csv",
    "dat": "txt",
    "": "txt",
    "geoparquet": "parquet",
}
POLYGON_FORMATS = ("shp", "gpkg", "geojson", "json", "fgb", "zip", "parquet")
_COUNT_LINE = re.compile(
    r"^ *(?:[0-9]+|0[ \t]+[0-9]+[ \t]+[^\W\d]\S*[ \t]+\S.*)[ \t]*$", re.MULTILINE
)


def format_of(path: Path, format: str | None, *, reading: bool) -> str:
    """The format that was asked for, or that the extension names."""
    name = (format or path.suffix).lower().lstrip(".")
    name = _ALSO_READ.get(name, name) if reading or name in ("adj", "inla") else name
    known = [*_TEXT_READERS, "txt", "swm", "dbf", *POLYGON_FORMATS] if reading else [*_WRITERS]
    if name not in known:
        raise GraphError(
            f"{path.name}: {name!r} is not a format that can be {'read' if reading else 'written'}"
            f". Use the extension, or pass format=, of one of {listing(known, 20)}."
        )
    return name


def as_columns(columns: Any) -> tuple[str | int, ...] | None:
    """The user's ``columns=``, checked."""
    if columns is None:
        return None
    is_sequence = np.iterable(columns) and not isinstance(columns, str | set | dict)
    chosen = tuple(columns) if is_sequence else ()
    if len(chosen) < 2 or not all(isinstance(x, str | int | np.integer) for x in chosen):
        raise GraphError(
            "columns= takes the column of sites and then that of their neighbours, by name or by "
            f"position from 0, as in columns=('area', 'neighbour'). It is {columns!r}."
        )
    return chosen


def check_polygon_options(
    path: Path, format: str, ids: Any, options: Options, **cleaning: bool
) -> None:
    """Refuse, or warn of, the options that only a neighbour file can use."""
    _check_options(path, format, options)
    warn_of_idle(
        "the contiguity of polygons is 0/1, symmetric and without self-loops",
        **{name: True for name, on in (cleaning | {"weights": options.weights}).items() if on},
    )
    if not (ids is None or isinstance(ids, str)):
        raise GraphError(
            "For polygons, ids= is the name of the file's id column. To put the areas in "
            "your table's order, use Graph.read(path, ids='column').subgraph(ids)."
        )


def read_weights(
    path: Path, format: str, encoding: str | None, options: Options, **cleaning: bool
) -> tuple[sparse.csr_array, pd.Index | None]:
    """The checked weights and the ids in a file. `cleaning` is as for `clean_weights`."""
    try:
        format, links = _read_links(path, format, encoding, options)
        _check_options(path, format, options)
        return _assemble(links, options, **cleaning)
    except GraphError as error:
        raise in_file(path, error) from None


def write_graph(graph: Lattice, path: Path, format: str | None) -> None:
    """Write `graph`, or leave the file as it was."""
    write_atomically(path, _WRITERS[format_of(path, format, reading=False)](graph))


def _check_options(path: Path, format: str, options: Options) -> None:
    """Refuse, or warn of, the options for tables if this format is not one."""
    if format != "csv":
        columns = None if format == "dbf" else options.columns
        warn_of_idle(f"{path.name} is not a CSV file", header=options.header, columns=columns)
    if isinstance(options.weights, str) and format not in ("csv", "dbf"):
        is_polygons = format in POLYGON_FORMATS
        remedy = "Leave out weights=." if is_polygons else "Pass weights=True or False."
        raise GraphError(f"only a table of edges has named columns of weights. {remedy}")


def _read_links(
    path: Path, format: str, encoding: str | None, options: Options
) -> tuple[str, Links]:
    """The format that a file turns out to have, and its links."""
    if format == "dbf":
        return format, arcgis.read_dbf(path, encoding, options)
    if format == "swm" or (format in ("graph", "txt") and _is_binary_inla(path)):
        warn_of_idle(f"{path.name} is a binary file", encoding=encoding)
        read = arcgis.read_swm if format == "swm" else inla.read_binary_inla
        return format, read(read_bytes(path), options)
    text = read_text(path, encoding)
    if format == "txt":
        is_table = options.columns is not None or not _COUNT_LINE.search(_opening(text))
        format = "geobugs" if geobugs.is_geobugs(text) else "csv" if is_table else "txt"
    if format == "txt":
        return _read_counted(text, options)
    return format, _TEXT_READERS[format](text, options)


def _is_binary_inla(path: Path) -> bool:
    if not path.is_file():
        return False  # A pipe can be read only once.
    with path.open("rb") as file:
        start = file.read(len(inla.BINARY_MARK))
    return bool(start) and inla.BINARY_MARK.startswith(start)


def _opening(text: str) -> str:
    """The text down to the first line that begins with a digit, unless a table begins earlier."""
    found = re.match(r"(?:[^\n]*\n){0,20}? *[0-9][^\n]*", text)
    return found[0] if found and not re.search(r"[^\n][\t|;][^\n]*\n", found[0]) else ""


def _read_counted(text: str, options: Options) -> tuple[str, Links]:
    """The one format that fits a text file which begins with its number of sites."""
    found: dict[str, Links] = {}
    errors = []
    for format in "gal", "graph", "stata", "gwt":
        try:
            if not (found and format == "gwt"):
                found[format] = _TEXT_READERS[format](text, options)
        except GraphError as error:
            errors.append(f"As {format!r}, {error}")
    if {"gal", "graph"} <= found.keys():
        # They hold the same numbers, but GAL gives the neighbours a line of their own.
        n_lines = len(re.findall(r"^ *[0-9]", text, re.MULTILINE))
        del found["gal" if n_lines <= len(found["gal"].labels) + 1 else "graph"]
    fitting = [x for x in found if _is_two_way(found[x])] if len(found) > 1 else list(found)
    if len(fitting) != 1:
        cause = f"it fits each of {listing(found)}." if found else " ".join(errors)
        raise GraphError(
            f"its format is not clear. Pass format=, which is 'csv' for a table: {cause}"
        )
    return fitting[0], found[fitting[0]]


def _is_two_way(links: Links) -> bool:
    n, is_listed = len(links.labels), links.weights != 0
    rows, columns = links.rows[is_listed], links.columns[is_listed]
    is_mirrored = np.array_equal(np.sort(rows * n + columns), np.sort(columns * n + rows))
    return is_mirrored and not (rows == columns).any()


def _assemble(
    links: Links, options: Options, *, symmetrize: bool, drop_diagonal: bool, directed: bool
) -> tuple[sparse.csr_array, pd.Index | None]:
    require_within_limits(1, len(links.labels), len(links.rows))
    ids, position = arrange(links, options.ids)
    rows, columns, weights = position[links.rows], position[links.columns], links.weights
    if options.weights is False:
        weights = (weights != 0).astype(float)
    try:
        W = link_matrix(rows, columns, weights, ids)
        if links.is_edge_list and not (directed or symmetrize):
            W = _mirror_single_listings(W)
        W = clean_weights(
            W,
            ids,
            symmetrize=symmetrize,
            drop_diagonal=drop_diagonal,
            directed=directed,
            to_binary="pass weights=False",
        )
    except GraphError as error:
        if error._entry is None or links.lines is None:
            raise
        i, j = error._entry
        lines = links.lines[(rows == i) & (columns == j)]
        lines = lines if lines.size else links.lines[(rows == j) & (columns == i)]
        raise line_error(lines[-1], str(error)) from None
    return W, None if links.naming == "none" and options.ids is None else ids


def _mirror_single_listings(W: sparse.csr_array) -> sparse.csr_array:
    """Give each edge its reverse, if the list has every edge once."""
    listed = sparse.csr_array((np.ones(W.nnz), W.indices, W.indptr), shape=W.shape)
    single = listed > listed.T
    # With some edges listed both ways, even with weight 0, the graph is directed or truncated.
    if single.nnz < listed.nnz - np.count_nonzero(listed.diagonal()):
        return W
    return (W + W.multiply(single).T).tocsr()
