"""The text that Stata's ``spmatrix export`` and ``spmat export`` write.

libpysal's reader tells a matrix from lists by one cell, which fails for a site numbered 0, so it
is not used.
"""

import numpy as np
import pandas as pd

from pymc_lattice.lattice.files.links import Links, Options, unless_distances
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import Words, find_header


def read_stata(text: str, options: Options) -> Links:
    """The number of sites, then on each line an id and its row of weights or its neighbours."""
    n, line, body = find_header(text, r"([0-9]+)\s*$", "the number of sites")
    words = Words.split(body, line)
    heads = np.flatnonzero(words.starts_line)
    if len(heads) != n:
        raise line_error(
            line,
            f"the header says {n:,} sites but {len(heads):,} lines follow. The file is truncated, "
            "or the header is wrong.",
        )
    lengths, lines = np.diff(heads, append=len(words)), words.lines[heads]
    if (lengths == n).all() and len(np.unique(words.codes[: n * n : n + 1])) == 1 and n > 2:
        values = words.weights(np.arange(n * n).reshape(n, n))
        i, j = np.nonzero(values)
        links = Links(pd.RangeIndex(n), i, j, values[i, j], lines[i], naming="none")
        return unless_distances(links, options)
    sites = pd.Index(words.codes[heads])
    words.require(heads, ~sites.duplicated(), "site {} has a second line. Merge them.")
    labels = pd.Index(words.distinct[sites])
    if lengths.max() > n:
        values = words.weights(words.table(n + 1, f"an id and {n} weights")[:, 1:])
        i, j = np.nonzero(values)
        return unless_distances(Links(labels, i, j, values[i, j], lines[i], "labels"), options)
    neighbours = np.flatnonzero(~words.starts_line)
    columns = sites.get_indexer(words.codes[neighbours])
    words.require(neighbours, columns >= 0, "the neighbour {} has no line. Correct the id.")
    rows = np.repeat(np.arange(n), lengths - 1)
    return Links(labels, rows, columns, np.ones(len(rows)), lines[rows], naming="labels")
