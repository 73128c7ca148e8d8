import inspect
import pickle
import re

import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_lattice import Graph, GraphError
from pymc_lattice.lattice.graph import as_lattice

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
ABC = ["a", "b", "c"]


def dense(graph):
    return graph.adjacency.toarray()


@pytest.fixture
def weighted():
    return Graph.from_edges(["z", "a"], ["a", "m"], ids=["z", "b", "a", "m"], weights=[0.5, 2])


@pytest.mark.parametrize("dtype", [float, np.float32, int, np.uint8, bool])
@pytest.mark.parametrize(
    "kind", [np.array, sparse.csr_array, sparse.coo_array, sparse.csc_matrix, pd.DataFrame]
)
def test_every_kind_of_matrix_gives_one_graph(kind, dtype):
    graph = Graph(kind(PATH.astype(dtype)))
    assert_array_equal(dense(graph), PATH)
    assert (graph.n_nodes, graph.n_edges, graph.has_ids) == (3, 2, False)


def test_stored_zeros_are_not_edges():
    W = sparse.coo_array(([1, 1, 0, 0, 0], ([0, 1, 1, 2, 2], [1, 0, 2, 1, 2])))
    assert Graph(W, ABC) == Graph.from_edges(["a"], ["b"], ids=ABC)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize(
    "build",
    [
        libpysal.graph.Graph.from_dicts,
        lambda lists: libpysal.weights.W(lists, id_order=list(lists)),
        nx.Graph,
        dict,
    ],
)
def test_ids_keep_their_order_and_an_isolate_has_no_edge(build):
    graph = Graph(build({"z": ["a"], "a": ["z", "m"], "m": ["a"], "b": []}))
    assert list(graph.ids) == ["z", "a", "m", "b"]
    assert list(graph.isolates) == ["b"]
    assert_array_equal(dense(graph), np.pad(PATH, (0, 1)))


@pytest.mark.parametrize(
    ("ids", "isolates", "labels"),
    [
        ("xabc", "x", [0, 1, 1, 1]),
        ("abcx", "x", [0, 0, 0, 1]),
        ("xaybcz", "xyz", [0, 1, 2, 1, 1, 3]),
    ],
)
def test_isolates_first_last_and_several(ids, isolates, labels):
    graph = Graph.from_edges(["a", "b"], ["b", "c"], ids=list(ids))
    assert list(graph.isolates) == list(isolates)
    assert list(graph.component_labels) == labels
    assert graph.n_components == len(isolates) + 1


def test_a_labelled_matrix_is_aligned_by_label():
    frame = pd.DataFrame(PATH, index=ABC, columns=ABC)
    assert Graph(frame[["c", "a", "b"]]) == Graph(PATH, ABC)
    assert_array_equal(dense(Graph(frame, ["b", "a", "c"]))[0], [0, 1, 1])


def test_a_matrix_whose_index_was_parsed_keeps_the_ids_of_its_header():
    codes = ["01001", "01003", "10001"]
    assert Graph(pd.DataFrame(PATH, index=[1001, 1003, 10001], columns=codes)) == Graph(PATH, codes)


def test_edges_may_be_listed_once_or_twice():
    assert Graph.from_edges(list("abbc"), list("bacb")) == Graph(PATH, ABC)
    assert Graph.from_edges(list("cb"), list("ba")) == Graph(PATH, ABC)


def test_a_graph_is_immutable_and_pickles_only_its_definition():
    source = sparse.csr_array(PATH.astype(float))
    graph = Graph(source, xr.DataArray(ABC))
    source.data[:] = graph.adjacency.data[:] = graph.component_labels[:] = 7
    with pytest.raises(AttributeError, match="immutable"):
        graph.ids = ["x", "y", "z"]
    copy = pickle.loads(pickle.dumps(graph))
    assert set(vars(copy)) == {"_matrix", "_ids"}
    assert copy == Graph(PATH, ABC)
    assert hash(copy) == hash(graph)
    assert graph.n_components == 1


def test_subgraph_and_repr(weighted):
    assert repr(weighted) == "Graph(4 nodes, 2 edges, 2 components, 1 isolate, weighted)"
    assert weighted.subgraph(["m", "a"]) == Graph([[0, 2], [2, 0]], ["m", "a"])


def test_a_distance_threshold_matrix_needs_its_diagonal_dropped():
    x = np.arange(3)
    within = np.abs(x[:, None] - x) <= 1
    with pytest.raises(GraphError, match=r"self-loops: 'a', 'b', 'c'.*drop_diagonal=True"):
        Graph(within, ABC)
    assert Graph(within, ABC, drop_diagonal=True) == Graph(PATH, ABC)


@pytest.mark.parametrize(
    ("W", "message"),
    [
        ([[0, 1, 1], [1, 0, 1], [0, 1, 0]], "'a' lists 'c' but not the reverse.*symmetrize=True"),
        ([[0, 2, 0], [1, 0, 1], [0, 1, 0]], "'a' gives 'b' weight 2 but gets 1"),
        (np.triu(PATH), "triangular.*'a' lists 'b'.*symmetrize=True"),
        (PATH / PATH.sum(1, keepdims=True), "row-standardised.*W > 0"),
        (PATH[:, :2], r"square.*\(3, 2\).*from_edges"),
        (0 * PATH, "all zero"),
        (-PATH, "negative weights: -1 from 'a' to 'b'"),
        (np.where(PATH, np.nan, 0), "NaN or infinite weights: nan from 'a' to 'b'"),
        (np.where(PATH, np.inf, 0), "NaN or infinite"),
        (pd.DataFrame(PATH, dtype="Int64").replace(1, pd.NA), "NaN or infinite"),
        (PATH * 1j, "complex"),
        ("map.gal", "Graph.read"),
        (np.pad(PATH, (0, 1)), "4 rows but there are 3 ids"),
        (pd.DataFrame(PATH, index=ABC, columns=list("abd")), "rows 'c' with no column"),
        (pd.DataFrame(PATH, index=list("abd"), columns=list("abd")), "Unknown ids: 'c'"),
    ],
)
def test_bad_weights_are_refused(W, message):
    with pytest.raises(GraphError, match=message):
        Graph(W, ABC)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph(PATH, ["a", "b", "a"]), "Duplicate ids: 'a'"),
        (lambda: Graph(PATH, ["a", None, "c"]), "positions 1 are missing"),
        (lambda: Graph(PATH, set(ABC)), "no order"),
        (lambda: Graph.from_edges(["a"], ["x"], ids=ABC), "Unknown ids: 'x'"),
        (lambda: Graph.from_edges(["a"], ["b", "c"]), "lengths 1, 2"),
        (lambda: Graph.from_edges([1, 2], ["2", "3"]), "'2' appear both as text and as numbers"),
        (lambda: Graph.from_edges(["a"], ["b"], weights=["far"]), "weights must hold only numbers"),
        (lambda: Graph.from_edges(["a", "b"], ["b", "a"], weights=[1, 2]), "weights 2 and 1"),
        (lambda: Graph.from_winbugs([2, 1, 3], [1, 2, 1]), "num adds up to 4, but adj has 3"),
        (lambda: Graph.from_winbugs([1, 0, 2, 1], [1, 2, 1]), "not 0. Sites are numbered from 1"),
        (lambda: Graph.from_winbugs([2, 1, 3, 1], [1, 2, 1]), "2 lists 3 but not the reverse"),
        (lambda: Graph.from_winbugs([2, 1], [1, 1], weights=[-1, -1]), "negative.* from 1 to 2"),
        (lambda: Graph({"a": ["b"], "b": ["a", "c"]}), "Unknown ids: 'c'. The keys of W"),
        (lambda: Graph({"a": ["b"], "b": []}), "'a' lists 'b' but not the reverse"),
        (lambda: Graph({"a": "b", "b": "a"}), "Give a list"),
        (lambda: Graph(Graph(PATH).to_winbugs()), "from_winbugs"),
        (lambda: Graph(PATH, ABC).with_edges("a", "x"), "Unknown ids: 'x'"),
        (lambda: Graph(PATH, ABC).with_edges("a", "a"), "Join two sites"),
        (lambda: Graph(PATH, ABC).with_edges("a", "c", weights=0), "must be positive"),
        (lambda: Graph.from_stan([1, 2], [2, 4], 3), "node2 must hold whole numbers from 1 to 3"),
        (lambda: Graph(2 * PATH).to_stan(), "cannot hold weights"),
    ],
)
def test_bad_ids_and_edges_are_refused(build, message):
    with pytest.raises(GraphError, match=message):
        build()


def test_directed_weights_are_kept_only_on_request():
    graph = Graph(np.triu(PATH), ABC, directed=True)
    assert graph.is_directed
    assert as_lattice(graph, directed=True) is graph
    with pytest.raises(GraphError, match="not symmetric"):
        as_lattice(graph)
    assert Graph(graph, symmetrize=True) == Graph(PATH, ABC)
    assert list(graph.to_networkx().edges) == [("a", "b"), ("b", "c")]


def test_exports_keep_ids_weights_and_isolates(weighted):
    pysal, network = weighted.to_libpysal(), weighted.to_networkx()
    assert list(pysal.isolates) == list(nx.isolates(network)) == ["b"]
    assert pysal.weights["a"] == (0.5, 2)
    assert network["a"]["m"]["weight"] == 2
    assert_allclose(pysal.lag(np.arange(4.0)), dense(weighted) @ np.arange(4.0))
    assert Graph(pysal) == Graph(network) == weighted


def test_winbugs_arrays(weighted):
    arrays = weighted.to_winbugs()
    assert {name: list(values) for name, values in arrays.items()} == {
        "adj": [3, 1, 4, 3],
        "num": [1, 0, 2, 1],
        "weights": [0.5, 0.5, 2, 2],
    }
    assert Graph.from_winbugs(**arrays, ids=weighted.ids) == weighted


def test_stan_arrays():
    graph = Graph.from_stan([1, 3], [2, 2], 4)
    assert_array_equal(dense(graph), np.pad(PATH, (0, 1)))
    data = {name: np.asarray(value).tolist() for name, value in graph.to_stan().items()}
    assert data == {"N": 4, "N_edges": 2, "node1": [1, 2], "node2": [2, 3]}


def test_a_dict_of_weights(weighted):
    assert Graph({"z": {"a": 0.5}, "b": {}, "a": {"z": 0.5, "m": 2}, "m": {"a": 2}}) == weighted


def test_edges_are_added_to_a_copy(weighted):
    def with_weights(*weights):
        return Graph.from_edges(list("zab"), list("amm"), ids=weighted.ids, weights=weights)

    assert weighted.with_edges("b", "m") == with_weights(0.5, 2, 1)
    assert weighted.with_edges(["b", "a"], ["m", "z"]) == with_weights(0.5, 2, 1)
    assert weighted.with_edges(["b", "a"], ["m", "z"], weights=3) == with_weights(3, 2, 3)
    assert weighted.with_edges("b", "m", directed=True).adjacency.nnz == 5
    assert weighted.n_edges == 2
    assert not Graph(PATH).with_edges(0, 2).has_ids


@pytest.mark.parametrize(
    ("build", "arguments", "options"),
    [
        (Graph, [np.eye(3) + PATH], {}),
        (Graph, [np.triu(PATH)], {}),
        (Graph, [[[0, 2], [1, 0]]], {}),
        (Graph.from_edges, [list("aa"), list("ab")], {}),
        (Graph.from_edges, [list("ab"), list("ba")], {"weights": [1, 2]}),
        (Graph.from_winbugs, [[1, 2, 1], [2, 1]], {}),
        (Graph.from_winbugs, [[2, 1], [1, 1]], {"weights": [1, 2]}),
        (Graph.from_stan, [[1, 1], [1, 2], 2], {}),
        (Graph(PATH).with_edges, [[0, 2], [2, 0]], {"weights": [1, 2]}),
    ],
)
def test_each_option_that_an_error_recommends_exists_and_works(build, arguments, options):
    with pytest.raises(GraphError) as caught:
        build(*arguments, **options)
    recommended = re.findall(r"(\w+)=", str(caught.value))
    assert recommended
    for name in recommended:
        assert name in inspect.signature(build).parameters
        assert build(*arguments, **options, **{name: True}).n_edges
