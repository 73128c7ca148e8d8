"""The adjacency lists of GeoBUGS, which R also writes with ``dput(nb2WB(nb))``.

libpysal's reader loses the signs and leading points of weights, so it is not used.
"""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.links import Links, Options
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import Words

_VECTOR = r"(?<![\w.]){}[\"`]?\s*(?:=|<-)\s*c\s*\(([^()]*)\)"


def is_geobugs(text: str) -> bool:
    """Whether `text` defines the vector ``adj``."""
    return "adj" in text and re.search(r"\badj[\"`]?\s*(=|<-)\s*c\s*\(", text) is not None


def read_geobugs(text: str, options: Options) -> Links:
    """``list(num = c(...), adj = c(...))``, perhaps with ``weights`` and other data."""
    text = re.sub(r"#[^\n]*", "", text)
    num, adj = _vector(text, "num"), _vector(text, "adj")
    n = len(num)
    num.require(_all(num), (num.counts >= 0) & (num.counts <= n), "{} is not a count of sites.")
    adj.require(_all(adj), (adj.counts >= 1) & (adj.counts <= n), f"{{}} is not a site, 1 to {n}.")
    weights = np.ones(len(adj))
    if re.search(r"(?<![\w.])weights[\"`]?\s*(=|<-)", text) and options.weights is not False:
        words = _vector(text, "weights")
        weights = words.weights(_all(words))
    if not num.counts.sum() == len(adj) == len(weights):
        raise GraphError(
            f"num adds up to {num.counts.sum():,}, but there are {len(adj):,} neighbours in adj "
            f"and {len(weights):,} weights. All three must agree; an isolate has no entry in adj."
        )
    rows = np.repeat(np.arange(n), num.counts)
    return Links(pd.RangeIndex(1, n + 1), rows, adj.counts - 1, weights, adj.lines, naming="rows")


def _vector(text: str, name: str) -> Words:
    found = list(re.finditer(_VECTOR.format(name), text))
    if len(found) != 1:
        raise line_error(
            1,
            f"expected '{name} = c(...)' once, not {len(found)} times. The file may be cut short.",
        )
    numbers = re.sub(r"(?<=[0-9])L", "", found[0][1]).replace(",", " ")
    return Words.split(numbers, text.count("\n", 0, found[0].start(1)) + 1)


def _all(words: Words) -> NDArray[np.intp]:
    return np.arange(len(words))
