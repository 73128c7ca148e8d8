"""INLA's graph files."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.links import Links, Options, neighbour_lists, warn_of_lost_ids
from pymc_lattice.lattice.files.words import Words, find_header
from pymc_lattice.lattice.ids import first_number

# The binary form begins with the integer -1.
BINARY_MARK = b"\xff" * 4


def read_inla(text: str, options: Options) -> Links:
    """The number of nodes, then each node's number, count and neighbours, in free format."""
    text = re.sub(r"#[^\n]*", "", text)
    n, line, body = find_header(text, r"([0-9e+]+)(?=[0-9\s]*$)", "the number of nodes")
    words = Words.split(body, line)
    heads, neighbours, records = words.records(n, own_lines=False)
    first = 0 if (words.counts[heads] == 0).any() else 1
    for positions in (heads, neighbours):
        numbers = words.counts[positions]
        words.require(
            positions,
            (numbers >= first) & (numbers < first + n),
            f"{{}} is not a node. They are numbered from {first} to {first + n - 1}.",
        )
    nodes = words.counts[heads] - first
    words.require(heads, ~pd.Index(nodes).duplicated(), "node {} has a second record. Merge them.")
    return Links(
        pd.RangeIndex(first, first + n),
        nodes[records],
        words.counts[neighbours] - first,
        np.ones(len(neighbours)),
        words.lines[neighbours],
        naming="rows",
    )


def read_binary_inla(data: bytes, options: Options) -> Links:
    """The same numbers as 32-bit integers."""
    if len(data) % 4 or len(data) < 16:
        raise GraphError("this binary INLA graph is truncated.")
    numbers = min((np.frombuffer(data, f"{order}u4")[1:] for order in "<>"), key=lambda x: x[0])
    try:
        return replace(read_inla(" ".join(map(str, numbers.tolist())), options), lines=None)
    except GraphError as error:
        raise GraphError(str(error).removeprefix("line 1: ")) from None


def write_inla(graph: Lattice) -> Iterator[str]:
    """The lines of an INLA graph file, numbered from 1 unless the ids count from 0."""
    first = 0 if str(graph.ids[0]) == "0" else 1
    numbers = pd.RangeIndex(first, first + graph.n_nodes)
    if first_number(graph.ids) is not None and not graph.ids.astype(int).is_monotonic_increasing:
        raise GraphError(
            f"This format numbers the sites in order, so the ids {listing(graph.ids, 3)} would "
            "come back as those of other sites. Write graph.subgraph(sorted(graph.ids, key=int)) "
            "to keep the ids, or pml.Graph(graph.adjacency) to keep the order."
        )
    yield str(graph.n_nodes)
    for name, neighbours in neighbour_lists(graph, [str(number) for number in numbers]):
        yield " ".join((name, str(len(neighbours)), *neighbours))
    warn_of_lost_ids(graph, numbers)
