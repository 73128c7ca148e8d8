"""Tables: a square matrix, a list of edges, or a list of each site's neighbours."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._messages import quote, warn
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.files.cells import read_sheet
from pymc_lattice.lattice.files.column_names import usual_ends
from pymc_lattice.lattice.files.csv_header import split_header
from pymc_lattice.lattice.files.csv_matrix import find_matrix
from pymc_lattice.lattice.files.csv_weights import weight_column
from pymc_lattice.lattice.files.end_columns import find_ends
from pymc_lattice.lattice.files.footnotes import note_rows
from pymc_lattice.lattice.files.links import (
    Links,
    Options,
    edge_lines,
    edge_list,
    id_texts,
    unless_distances,
)
from pymc_lattice.lattice.files.pairing import Pairing
from pymc_lattice.lattice.files.table import BLANK, Table
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.lookalikes import refuse_lookalikes, respellings
from pymc_lattice.lattice.numerals import is_numeral

_OWN_HEADER = "source", "target", "weight"
# Its quotes mark a file in which an apostrophe before an id is no part of the id.
_ESCAPED_HEADER = '"source","target",weight'


def read_csv(text: str, options: Options) -> Links:
    """The matrix in `text` if it has the shape of one, and otherwise its list of edges."""
    sheet = read_sheet(text)
    if options.columns is None and (links := find_matrix(sheet, options)):
        if isinstance(options.weights, str):
            warn(
                f"weights={options.weights!r} has no effect: the file is a matrix, whose "
                "entries are the weights. Leave it out."
            )
        return unless_distances(links, options)
    links = table_links(split_header(sheet, options), options)
    if _ESCAPED_HEADER in text[:1000].splitlines():
        return replace(links, labels=pd.Index([x.removeprefix("'") for x in links.labels]))
    return links


def write_csv(graph: Lattice) -> Iterator[str]:
    """The lines of an edge list that has each edge in both directions."""
    names = id_texts(graph, spaces=True)
    if is_escaped := any(map(_is_formula, names)):
        names = [f"'{name}" if _is_formula(name) or name[0] == "'" else name for name in names]
    names = ['"' + x.replace('"', '""') + '"' if re.search(r'[",;|]', x) else x for x in names]
    yield _ESCAPED_HEADER if is_escaped else ",".join(_OWN_HEADER)
    yield from edge_lines(_showing_direction(graph.adjacency), names, ",")


def table_links(table: Table, options: Options) -> Links:
    """The links in a table that is not a matrix. An isolate is linked to itself with weight 0."""
    ends = find_ends(table, options)
    width = len(table.header) or max(3 * bool(options.weights), *table.lengths[:MAX_TITLE_LINES])
    if max(ends.columns) < table.width - 1 or not (ends.is_list or options.columns):
        table.require_width(max(width, 2))
    if ends.doubt:
        row, cell, reason = ends.doubt
        raise line_error(table.lines[row], f"{quote(cell)} {reason}")
    _refuse(ends, ends.sites == BLANK, "the first id of this edge is empty. Fill it in.")
    is_alone = np.bincount(ends.rows, minlength=len(table)) == 0
    is_own = _is_own_file(ends)
    # In our own files a weight of 0 is no edge, even if the weights are not wanted.
    choice = None if is_own and options.weights is False else options.weights
    weights = _weights(ends, is_alone, choice)
    _check_isolates(ends, is_alone, weights)
    rows = np.r_[ends.rows, np.flatnonzero(is_alone)]
    order = np.argsort(rows, kind="stable") if is_alone.any() else np.arange(len(rows))
    pairs = np.column_stack([ends.sites[rows], np.r_[ends.second, ends.sites[is_alone]]])
    weights = np.r_[weights, np.zeros(is_alone.sum())]
    if not is_own:
        order = order[~note_rows(ends, options.ids)[rows[order]]]
    texts = ends.texts
    if are_inferred := options.ids is None and not is_own:
        texts, pairs = _spelt_alike(texts, pairs)
    # The column that comes first gives the ids their order, unless the names are the usual ones.
    leading = int(ends.site > ends.neighbours[0] and not (ends.is_list or usual_ends(table.header)))
    lines = table.lines[rows][order]
    links = edge_list(texts, pairs[order], weights[order], lines, leading=leading)
    if are_inferred:
        is_edge = links.weights != 0
        refuse_lookalikes(links.labels, links.rows[is_edge], links.columns[is_edge])
    return replace(links, naming="labels")


def _showing_direction(W: sparse.csr_array) -> sparse.csr_array:
    """Weights whose list of links cannot pass for one that has each two-way edge once."""
    if W.sign().multiply(W.T).nnz:
        return W
    links = W.tocoo()
    ends = np.r_[links.row, links.col], np.r_[links.col, links.row]
    return sparse.csr_array((np.r_[links.data, np.zeros(W.nnz)], ends), shape=W.shape)


def _is_own_file(ends: Pairing) -> bool:
    """Whether the table is laid out as `write_csv` does it, so that its ids are exact."""
    table, sites = ends.table, ends.sites
    if table.header != _OWN_HEADER or ends.columns != (0, 1) or (table.lengths != 3).any():
        return False
    is_grouped = np.count_nonzero(np.diff(sites)) + 1 == len(table.values(0))
    return bool(is_grouped and np.isin(ends.second, sites).all())


def _spelt_alike(
    texts: NDArray[np.object_], pairs: NDArray[np.intp]
) -> tuple[NDArray[np.object_], NDArray[np.intp]]:
    if not (usual := respellings(texts[pd.unique(pairs.ravel())].tolist())):
        return texts, pairs
    codes, texts = pd.factorize(np.array([usual.get(text, text) for text in texts], dtype=object))
    return texts, codes[pairs]


def _is_formula(name: str) -> bool:
    return name[0] in "=+-@" and not is_numeral(name)


def _weights(
    ends: Pairing, is_alone: NDArray[np.bool_], choice: bool | str | None
) -> NDArray[np.float64]:
    table = ends.table
    column = weight_column(ends, choice)
    if column is None:
        is_isolate = (ends.first == ends.second) & (choice is False)
        return np.where(is_isolate, 0.0, 1.0)
    cells = table.column(column)
    has_weight = ~np.isin(table.texts[cells[is_alone]], ["", "0", "0.0", "NA"])
    _refuse(
        ends,
        np.isin(np.arange(len(table)), np.flatnonzero(is_alone)[has_weight]),
        "{} has a weight but no second id. Fill it in, or delete the line if it is a total.",
    )
    _refuse(ends, (cells == BLANK) & ~is_alone, "the weight of this edge of {} is missing. Add it.")
    return table.words.weights(table.positions(column)[ends.rows], table.body.decimal_mark)


def _check_isolates(
    ends: Pairing, is_alone: NDArray[np.bool_], weights: NDArray[np.float64]
) -> None:
    """A row with no neighbour may be the place where the file was cut."""
    if is_alone.any() and not ends.has_one_row_per_site:
        linked = np.r_[ends.first[weights != 0], ends.second[weights != 0]]
        _refuse(
            ends,
            is_alone & np.isin(ends.sites, linked),
            "{} has edges, but the second id of this one is empty. Fill it in, or check whether "
            "the file is truncated.",
        )


def _refuse(ends: Pairing, is_bad: NDArray[np.bool_], message: str) -> None:
    """Raise an error about the first bad row, whose site takes the place of ``{}``."""
    if is_bad.any():
        row = is_bad.argmax()
        site = quote(ends.texts[ends.sites[row]])
        raise line_error(ends.table.lines[row], message.replace("{}", site))
