"""Tables: a square matrix, a list of edges, or a list of each site's neighbours."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote, warn
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.files.cells import read_sheet
from pymc_lattice.lattice.files.column_names import usual_ends
from pymc_lattice.lattice.files.csv_header import split_header
from pymc_lattice.lattice.files.csv_matrix import find_matrix
from pymc_lattice.lattice.files.csv_weights import weight_column
from pymc_lattice.lattice.files.end_columns import find_ends
from pymc_lattice.lattice.files.links import Links, Options, edge_lines, edge_list, id_texts
from pymc_lattice.lattice.files.pairing import Pairing
from pymc_lattice.lattice.files.table import BLANK, Table
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.numerals import is_numeral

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
        return links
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
    yield _ESCAPED_HEADER if is_escaped else "source,target,weight"
    yield from edge_lines(graph, names, ",")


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
    weights = _weights(ends, is_alone, options)
    if is_alone.any():
        _check_isolates(ends, is_alone, weights, options)
    rows = np.r_[ends.rows, np.flatnonzero(is_alone)]
    order = np.argsort(rows, kind="stable") if is_alone.any() else slice(None)
    pairs = np.column_stack([ends.sites[rows], np.r_[ends.second, ends.sites[is_alone]]])
    weights = np.r_[weights, np.zeros(is_alone.sum())]
    # The column that comes first gives the ids their order, unless the names are the usual ones.
    leading = int(ends.site > ends.neighbours[0] and not (ends.is_list or usual_ends(table.header)))
    lines = table.lines[rows][order]
    links = edge_list(ends.texts, pairs[order], weights[order], lines, leading=leading)
    return replace(links, naming="labels")


def _is_formula(name: str) -> bool:
    return name[0] in "=+-@" and not is_numeral(name)


def _weights(ends: Pairing, is_alone: NDArray[np.bool_], options: Options) -> NDArray[np.float64]:
    table = ends.table
    column = weight_column(ends, options.weights)
    if column is None:
        is_isolate = (ends.first == ends.second) & (options.weights is False)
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
    ends: Pairing, is_alone: NDArray[np.bool_], weights: NDArray[np.float64], options: Options
) -> None:
    """A row with no neighbour may be an isolate, a note, or the place where the file was cut."""
    is_linked = np.isin(ends.sites, np.r_[ends.first[weights != 0], ends.second[weights != 0]])
    if not ends.has_one_row_per_site:
        _refuse(
            ends,
            is_alone & is_linked,
            "{} has edges, but the second id of this one is empty. Fill it in, or check whether "
            "the file is truncated.",
        )
    alone = np.flatnonzero(is_alone & ~is_linked)
    if alone.size and options.ids is None and not ends.table.body.is_quoted:
        warn(
            f"Lines {listing(ends.table.lines[alone])} have one id and no neighbour, so these are "
            f"taken as isolates: {listing(ends.texts[ends.sites[alone]])}. Delete any "
            "line that is a note; pass ids= to confirm the rest."
        )


def _refuse(ends: Pairing, is_bad: NDArray[np.bool_], message: str) -> None:
    """Raise an error about the first bad row, whose site takes the place of ``{}``."""
    if is_bad.any():
        row = is_bad.argmax()
        site = quote(ends.texts[ends.sites[row]])
        raise line_error(ends.table.lines[row], message.replace("{}", site))
