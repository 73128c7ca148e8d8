"""Matrix Market files.

SciPy's reader allocates what the header claims and adds up repeated entries, so it is not used.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.files.links import Links, Options, warn_of_lost_ids
from pymc_lattice.lattice.files.text import line_error, require_within_limits
from pymc_lattice.lattice.files.words import Words, parse_count

_BANNER = re.compile(
    r"%MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric)\b",
    re.IGNORECASE,
)


def read_matrix_market(text: str, options: Options) -> Links:
    """A banner, comments, the sizes, then one entry per line."""
    banner = _BANNER.search(text)
    if banner is None:
        raise line_error(
            1,
            "expected a banner such as '%%MatrixMarket matrix coordinate real general'. The "
            "matrix may be coordinate or array; real, integer or pattern; general or symmetric.",
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    rest = re.sub(r"%[^\n]*", "", text[banner.start() :]).lstrip()
    line = text.count("\n") - rest.count("\n") + 1
    sizes, _, body = rest.partition("\n")
    n, count = _sizes(sizes.split(), line, layout, symmetry)
    entry = {"coordinate": "row column value", "array": "value"}[layout]
    entry = "row column" if (layout, field) == ("coordinate", "pattern") else entry
    words = Words.split(body, line + 1)
    table = words.table(len(entry.split()), entry)
    if len(table) != count:
        raise line_error(
            line,
            f"the header says {count:,} entries but the file has {len(table):,}. It is truncated, "
            "or the header is wrong.",
        )
    weights = words.weights(table[:, -1]) if "value" in entry else np.ones(count)
    if layout == "array":
        columns, rows = np.triu_indices(n, 0 if symmetry == "symmetric" else -n)
    else:
        numbers = words.counts[table[:, :2]]
        words.require(
            table[:, :2], (numbers >= 1) & (numbers <= n), f"{{}} is not a row from 1 to {n}."
        )
        rows, columns = numbers.T - 1
        words.require(
            table[:, 0],
            ~pd.Index(rows * n + columns).duplicated(),
            "this entry of row {} is repeated, and programs differ on whether repeats add up. "
            "List it once.",
        )
    lines = words.lines[table[:, 0]]
    if symmetry == "symmetric":
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
        weights, lines = np.tile(weights, 2), np.tile(lines, 2)
    return Links(pd.RangeIndex(n), rows, columns, weights, lines, naming="none")


def write_matrix_market(graph: Lattice) -> Iterator[str]:
    """The lines of a Matrix Market file."""
    # With both triangles, a file that is cut inside its last number is asymmetric, and refused.
    W = graph.adjacency.tocoo()
    yield "%%MatrixMarket matrix coordinate real general"
    yield f"{graph.n_nodes} {graph.n_nodes} {W.nnz}"
    for i, j, weight in zip(W.row.tolist(), W.col.tolist(), W.data.tolist(), strict=True):
        yield f"{i + 1} {j + 1} {weight!r}"
    warn_of_lost_ids(graph, pd.RangeIndex(graph.n_nodes))


def _sizes(words: list[str], line: int, layout: str, symmetry: str) -> tuple[int, int]:
    expected = "rows columns entries" if layout == "coordinate" else "rows columns"
    sizes = [parse_count(word) for word in words]
    if len(sizes) != len(expected.split()) or min(sizes) < 0:
        raise line_error(line, f"expected the sizes, '{expected}'.")
    n = sizes[0]
    if sizes[1] != n:
        raise line_error(line, f"the matrix must be square, but it is {n:,} by {sizes[1]:,}.")
    stored = n * (n + 1) // 2 if symmetry == "symmetric" else n * n
    count = sizes[2] if layout == "coordinate" else stored
    require_within_limits(line, n, count)
    return n, count
