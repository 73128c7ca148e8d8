import warnings
from pathlib import Path

import libpysal
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EXAMPLES = Path(libpysal.__file__).parent / "examples"
SHIPPED = sorted(p for p in EXAMPLES.glob("*/*") if p.suffix in (".gal", ".gwt", ".kwt", ".mtx"))
AWKWARD = [
    "NA",
    "nan",
    "01",
    "1",
    "1.0",
    "0",
    "2",
    "source",
    "target",
    "weight",
    "#",
    "%",
    '"',
    "é",
]
WORDS = st.sampled_from(AWKWARD) | st.text("ab01,;|\"'#=Ł東", min_size=1, max_size=4)
PHRASES = WORDS | st.builds("{} {}".format, WORDS, WORDS)
PATH = Graph.from_edges(["a", "b"], ["b", "c"])


@st.composite
def graphs(draw, names, weighted):
    ids = draw(st.lists(names, min_size=2, max_size=7, unique=True))
    pairs = [(i, j) for i in range(len(ids)) for j in range(len(ids)) if i != j]
    W = np.zeros((len(ids), len(ids)))
    for pair in draw(st.lists(st.sampled_from(pairs), min_size=1, max_size=10)):
        W[pair] = draw(st.floats(1e-30, 1e30) | st.just(1.125)) if weighted else 1
    directed = draw(st.booleans())
    return Graph(W, ids, symmetrize=not directed, directed=directed)


@pytest.mark.parametrize(
    ("suffix", "names", "weighted", "keeps_ids"),
    [
        ("gal", WORDS, False, True),
        ("gwt", WORDS, True, True),
        ("csv", PHRASES, True, True),
        ("graph", st.text("abc", min_size=1), False, False),
        ("mtx", st.text("abc", min_size=1), True, False),
    ],
    ids=["gal", "gwt", "csv", "graph", "mtx"],
)
@settings(max_examples=80)
@given(data=st.data())
def test_round_trip(tmp_path_factory, suffix, names, weighted, keeps_ids, data):
    graph = data.draw(graphs(names, weighted))
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph.write(path)
    assert any("not in the file" in str(w.message) for w in caught) != keeps_ids
    assert Graph.read(path, ids=graph.ids, directed=graph.is_directed) == graph
    if keeps_ids:
        assert Graph.read(path, directed=graph.is_directed) == graph


@pytest.mark.parametrize("first", [0, 1])
def test_inla_keeps_ids_that_count_the_nodes(tmp_path, first):
    graph = Graph(PATH.adjacency, range(first, first + 3))
    graph.write(tmp_path / "g.graph")
    assert Graph.read(tmp_path / "g.graph") == graph


def read_with_libpysal(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = libpysal.io.open(str(path))
        W = file.read()
        file.close()
    return W


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_agreement_with_libpysal_on_its_own_files(path):
    peer = read_with_libpysal(path)
    expected = peer.sparse.toarray()
    np.fill_diagonal(expected, 0)
    graph = Graph.read(path, directed=True, drop_diagonal=True, weights=True)
    rows = np.array(peer.id_order) - 1 if path.suffix == ".mtx" else graph.index(peer.id_order)
    assert graph.n_nodes == peer.n
    assert_array_equal(graph.adjacency.toarray()[np.ix_(rows, rows)], expected)


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
def test_libpysal_reads_what_is_written(tmp_path, suffix):
    graph = Graph(PATH, ["c", "a", "b"]) if suffix == "gwt" else Graph(PATH.adjacency, list("zam"))
    graph.write(tmp_path / f"g.{suffix}")
    assert Graph(read_with_libpysal(tmp_path / f"g.{suffix}"), graph.ids) == graph


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize("directed", [False, True])
def test_matrix_market_agrees_with_scipy(tmp_path, kind, directed):
    W = np.array([[0, 2.5, 3], [2.5, 0, 0], [7 if directed else 3, 0, 0]])
    scipy.io.mmwrite(tmp_path / "theirs.mtx", kind(W))
    graph = Graph.read(tmp_path / "theirs.mtx", directed=directed)
    assert_array_equal(graph.adjacency.toarray(), W)
    graph.write(tmp_path / "ours.mtx")
    assert_array_equal(scipy.io.mmread(tmp_path / "ours.mtx", spmatrix=False).toarray(), W)


@pytest.mark.parametrize(
    ("name", "graph", "message"),
    [
        ("g.gal", Graph(2 * PATH.adjacency), "cannot hold weights"),
        ("g.graph", Graph(2 * PATH.adjacency), "cannot hold weights"),
        ("g.gwt", Graph(PATH.adjacency, ["New York", "b", "c"]), "spaces: 'New York'"),
        ("g.csv", Graph(PATH.adjacency, ["a ", "b", "c"]), "outer spaces"),
        ("g.csv", Graph(PATH.adjacency, [1, "1", "c"]), "alike as text"),
        ("g.shp", PATH, "not a format that can be written"),
    ],
)
def test_a_refused_write_leaves_the_old_file(tmp_path, name, graph, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(GraphError, match=message):
        graph.write(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
