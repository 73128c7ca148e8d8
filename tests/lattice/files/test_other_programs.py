"""The files of ArcGIS, INLA, GeoBUGS and Stata."""

import warnings
from pathlib import Path

import libpysal
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EXAMPLES = Path(libpysal.__file__).parent / "examples"
ABCD = list("abcd")
WEIGHTED = Graph.from_edges(["a", "b"], ["b", "c"], ids=ABCD, weights=[0.5, 2])
BINARY = Graph(WEIGHTED.adjacency > 0, ABCD)
INLA = [-1, 4, 1, 1, 2, 2, 2, 1, 3, 3, 1, 2, 4, 0]


def swm(graph, *, standardised=False, fixed=False, isolate_sum=b"", integer="<i4"):
    data = f"VERSION@10.1;UNIQUEID@MYID;FIXEDWEIGHTS@{fixed};HASID64@{integer == '<i8'}\n".encode()
    data += np.array([graph.n_nodes, standardised], integer).tobytes()
    for k, row in enumerate(graph.adjacency.toarray()):
        (columns,), total = row.nonzero(), row.sum()
        weights = row[columns][: 1 if fixed else None] / (total if standardised else 1)
        data += np.r_[k + 1, len(columns), columns + 1].astype(integer).tobytes()
        data += np.r_[weights, total].astype("<f8").tobytes() if total else isolate_sum
    return data


@pytest.mark.parametrize(
    ("name", "format"),
    [
        *((f"{path.parent.name}/{path.name}", "swm") for path in sorted(EXAMPLES.glob("*/*.swm"))),
        ("arcgis/arcgis_ohio.dbf", "arcgis_dbf"),
        ("wmat/geobugs_scot", "geobugs_text"),
        ("wmat/spdep_listw2WB_columbus", "geobugs_text"),
        ("wmat/stata_sparse.txt", "stata_text"),
        ("wmat/stata_full.txt", "stata_text"),
        ("virginia/virginia_queen.txt", "stata_text"),
        ("virginia/virginia_queen.dat", "dat"),
    ],
)
def test_agreement_with_libpysal_on_real_files(name, format):
    with warnings.catch_warnings(action="ignore"):
        file = libpysal.io.open(str(EXAMPLES / name), "r", format)
        peer = file.read()
        file.close()
    graph = Graph.read(EXAMPLES / name, weights=True, directed=True)
    rows = graph.index(peer.id_order)
    assert graph.n_nodes == peer.n
    assert_allclose(graph.adjacency.toarray()[np.ix_(rows, rows)], peer.sparse.toarray())


def test_arcgis_weights_are_read_as_they_were_before_standardising(read):
    assert read("swm", swm(WEIGHTED), ids=ABCD) == WEIGHTED
    assert read("swm", swm(WEIGHTED, integer="<i8"), ids=ABCD) == WEIGHTED
    assert read("swm", swm(WEIGHTED, isolate_sum=bytes(8)), ids=ABCD) == WEIGHTED
    assert read("swm", swm(WEIGHTED, standardised=True), ids=ABCD) == WEIGHTED
    assert read("swm", swm(BINARY, standardised=True, fixed=True), ids=ABCD) == BINARY
    with pytest.raises(GraphError, match=r"row-standardised.*weights=False"):
        read("swm", swm(WEIGHTED, standardised=True), weights=True)


@pytest.mark.parametrize("suffix", ["graph", "dat"])
@pytest.mark.parametrize("order", "<>")
def test_binary_inla(read, suffix, order):
    assert read(suffix, np.array(INLA, f"{order}i4").tobytes(), ids=ABCD) == BINARY


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("list(num = c(1, 2, 1, 0\n),\nadj = c(\n2,\n1, 3,\n2\n),\nsumNumNeigh = 4)", BINARY),
        ("list(N=4, adj=c(2L,1L,3L,2L), weights=c(.5,5e-1,2,2), num=c(1L,2L,1L,0L))", WEIGHTED),
        ("4\n1 0 .5 0 0\n2 .5 0 2 0\n3 0 2 0 0\n4 0 0 0 0", WEIGHTED),
        ("4\n0 .5 0 0\n.5 0 2 0\n0 2 0 0\n0 0 0 0", WEIGHTED),
        ("4\n1 0 2\n0 1\n2 1\n3", BINARY),
        ("4\n1 1 2\n2 2 1 3\n3 1 2\n4 0", BINARY),
        ("4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n", BINARY),
        ("0 4 map unknown\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n4 4 0", BINARY),
        ("Neighbours\nfrom\tto\na\tb\nb\tc", BINARY),
    ],
)
def test_the_contents_of_a_text_file_show_its_format(read, text, expected):
    assert read("txt", text, ids=ABCD) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("list(num=c(1,1), adj=c(2,1), weights=c(-1,-1))", {}, "negative weights"),
        ("list(num=c(1,2), adj=c(2,1))", {}, "num adds up to 3"),
        ("list(num=c(1,1),\nadj=c(2,\n3))", {}, "line 3: '3' is not a site"),
        ("list(num=c(1,1), adj=c(2,", {}, "cut short"),
        ("3\n1 2\n2 1 3", {}, "format=.*'stata'.*3 sites but 2 lines"),
        ("2\n1 2\n2 3", {"format": "stata"}, "line 3: the neighbour '3' has no line"),
        ("2\n1 0 1\n2 1", {"format": "stata"}, "line 3: expected 'an id and 2 weights'"),
        ("3\n1 1 2\n2 1 3\n3 1 2", {}, "format=.*fits each of 'graph', 'stata'"),
    ],
)
def test_bad_text_is_refused(read, text, options, message):
    with pytest.raises(GraphError, match=message):
        read("txt", text, **options)


def test_a_dbase_table_takes_the_options_of_a_table(read):
    path = EXAMPLES / "arcgis" / "arcgis_ohio.dbf"
    assert Graph.read(path, columns=("RECORD_ID", "NID"), weights="WEIGHT") == Graph.read(path)
    with pytest.raises(GraphError, match="truncated"):
        read("dbf", path.read_bytes()[:-100])
    with pytest.raises(GraphError, match="columns="):
        Graph.read(EXAMPLES / "columbus" / "columbus.dbf")


@pytest.mark.parametrize(
    ("suffix", "data"), [("swm", swm(WEIGHTED)), ("graph", np.array(INLA, "<i4").tobytes())]
)
def test_a_damaged_binary_file_gives_a_valid_graph_or_our_error(read, suffix, data):
    for k in range(len(data)):
        with pytest.raises(GraphError):
            read(suffix, data[:k])
        try:
            graph = read(suffix, data[:k] + b"\xf7" + data[k + 1 :])
        except GraphError:
            continue
        assert graph.n_nodes == 4
