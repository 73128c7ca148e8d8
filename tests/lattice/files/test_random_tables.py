"""Random graphs, written in each layout, are read exactly or refused."""

import csv
import io
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial import Delaunay

from pymc_lattice import Graph, GraphError

ORDINARY_ENDS = [
    ("source", "target"),
    ("from_id", "to_id"),
    ("area", "neighbour"),
    ("id", "neighbor_id"),
    ("MYID", "NID"),
    ("src_FIPS", "nbr_FIPS"),
    ("County GEOID", "Neighbor GEOID"),
    ("fipscounty", "fipsneighbor"),
    ("region1", "region2"),
]
ID_SCHEMES = [
    lambda k: str(k),
    lambda k: str(k + 1),
    lambda k: f"{1001 + 2 * k:05}",
    lambda k: str(37001 + 2 * k),
    lambda k: f"E{k:03}",
    lambda k: f"{chr(65 + k % 26)}{'aeiou'[k // 26]}ton",
    lambda k: f"North {chr(65 + k % 26)}{'aeiou'[k // 26]}ton",
]


@dataclass
class Map:
    ids: list[str]
    W: np.ndarray
    is_two_way: bool

    def listed(self):
        return self.W if self.is_two_way else np.triu(self.W)


def random_map(rng):
    n = int(rng.choice([5, 6, 8, 12, 20, 40, 80]))
    W, kind = np.zeros((n, n)), rng.integers(4)
    if kind == 0:
        triangles = Delaunay(rng.random((n, 2))).simplices
        W[triangles, np.roll(triangles, 1, axis=1)] = 1
    elif kind == 1:
        W[np.arange(1, n), rng.integers(np.arange(1, n))] = 1
    else:
        W[np.arange(1, n), np.arange(n - 1)] = 1
        W[tuple(rng.integers(n, size=(2, n * (kind - 2))))] = 1
    W = np.maximum(W, W.T) * (1 - np.eye(n))
    scheme = ID_SCHEMES[rng.integers(len(ID_SCHEMES))]
    order = rng.permutation(n) if rng.random() < 0.5 else range(n)
    return Map([scheme(k) for k in order], W, rng.random() < 0.6)


def pick(rng, options):
    return options[rng.integers(len(options))]


def name_of(k):
    return f"{chr(65 + k % 26)}{'aeiou'[k // 26]}by, AL"


def extras(rng, sites):
    """Columns that have nothing to do with the graph."""
    m = len(sites)
    columns = {
        pick(rng, ["row", "OBJECTID", "", "index"]): np.arange(m) + rng.integers(2),
        "name": [name_of(k) for k in sites],
        "length": pick(rng, [rng.integers(1, 10, m), rng.integers(1, 9000, m), rng.random(m)]),
        "kind": rng.choice(["road", "river"], m),
    }
    return {name: column for name, column in columns.items() if rng.random() < 0.4}


def edge_list(rng, world):
    a, b = np.nonzero(world.listed())
    order = rng.permutation(len(a)) if rng.random() < 0.3 else slice(None)
    a, b = a[order], b[order]
    first, second = pick(rng, ORDINARY_ENDS)
    columns = {first: np.take(world.ids, a), second: np.take(world.ids, b)} | extras(rng, a)
    if "name" in columns and rng.random() < 0.5:
        columns["neighbour_name"] = [name_of(k) for k in b]
    return columns


def first_row_only(rng, world):
    """Each site is written once, above its neighbours, as in the census file of 2010."""
    a, b = np.nonzero(world.W)
    first, second = pick(rng, ORDINARY_ENDS)
    sites = np.where(np.diff(a, prepend=-1), np.take(world.ids, a), "")
    return {first: sites, second: np.take(world.ids, b)} | extras(rng, a)


def one_cell(rng, world):
    joins = [", ".join, ";".join, "|".join, str, lambda ids: f"c({', '.join(map(repr, ids))})"]
    join = pick(rng, joins + [" ".join] * (" " not in world.ids[0]))
    cells = [join([world.ids[j] for j in np.flatnonzero(row)]) for row in world.listed()]
    columns = {"area": world.ids, "neighbours": cells} | extras(rng, range(len(cells)))
    return columns | ({"n_neighbours": world.listed().sum(1, int)} if rng.random() < 0.3 else {})


def several_columns(rng, world):
    lists = [[world.ids[j] for j in np.flatnonzero(row)] for row in world.listed()]
    filler, stem = pick(rng, ["", "", "NA"]), pick(rng, ["neighbour", "nb_", "n"])
    columns = {"area": world.ids}
    for k in range(max(2, *map(len, lists))):
        columns[f"{stem}{k + 1}"] = [row[k] if k < len(row) else filler for row in lists]
    return columns | extras(rng, range(len(lists)))


def matrix(rng, world):
    cells = pick(rng, [["0", "1"], ["0.0", "1.0"], ["FALSE", "TRUE"]])
    order = rng.permutation(len(world.ids))
    return {"": world.ids} | {world.ids[j]: np.take(cells, world.W[j].astype(int)) for j in order}


def as_text(rng, columns, header):
    names = list(columns)
    if header != "matrix" and rng.random() < 0.7:
        names = rng.permutation(names).tolist()
    names.sort(key=bool)
    top = {"none": [], "foreign": [[f"Spalte {chr(107 + k % 9)}{k}" for k in range(len(names))]]}
    file = io.StringIO()
    writer = csv.writer(file, delimiter=pick(rng, ",,\t;"), lineterminator="\n")
    writer.writerows([*top.get(header, [names]), *zip(*map(columns.get, names), strict=True)])
    return file.getvalue()


def edges(ids, W):
    return {frozenset((ids[i], ids[j])) for i, j in zip(*W.nonzero(), strict=True)}


def outcome(path, layout, header, seed):
    """'read', 'refused' or 'misread', and the file's text."""
    rng = np.random.default_rng(seed)
    world = random_map(rng)
    text = as_text(rng, layout(rng, world), header)
    path.write_text(text)
    # Without a name, a column of lengths cannot be told from one of weights.
    options = {"none": {"weights": False}, "foreign": {"weights": False, "header": True}}
    options = options.get(header, {}) | ({"ids": world.ids} if rng.random() < 0.3 else {})
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            graph = Graph.read(path, **options)
    except GraphError as error:
        return "refused", f"{error}\n{text}"
    found = edges(list(graph.ids), graph.adjacency)
    # With nothing to say which are the codes, the names are as good.
    names = [name_of(k) for k in range(len(world.ids))]
    is_same = found == edges(world.ids, world.W) or (
        header != "ordinary" and "ids" not in options and found == edges(names, world.W)
    )
    is_exact = is_same and graph.n_nodes == len(world.ids) and graph.adjacency.max() == 1
    return "read" if is_exact else "misread", text


COUNTS = pytest.mark.parametrize(
    "count",
    [20, pytest.param(100, marks=pytest.mark.slow), pytest.param(2000, marks=pytest.mark.long)],
)


@COUNTS
@pytest.mark.parametrize("layout", [edge_list, first_row_only, one_cell, several_columns, matrix])
def test_a_table_with_an_ordinary_header_is_read_exactly(tmp_path, layout, count):
    header = "matrix" if layout is matrix else "ordinary"
    for seed in range(count):
        result, text = outcome(tmp_path / "map.csv", layout, header, seed)
        assert result == "read", text


@COUNTS
@pytest.mark.parametrize("header", ["foreign", "none"])
@pytest.mark.parametrize("layout", [edge_list, first_row_only, one_cell, several_columns])
def test_any_other_table_is_read_exactly_or_refused(tmp_path, layout, header, count):
    n_read = 0
    for seed in range(count):
        result, text = outcome(tmp_path / "map.csv", layout, header, seed)
        assert result != "misread", text
        n_read += result == "read"
    assert n_read > count / 5
