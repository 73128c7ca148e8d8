"""Distances in place of weights, two spellings of one id, notes among the rows, lost directions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PATH = Graph.from_edges(["a", "b"], ["b", "c"])
NOTES = ["Source: ONS", "Total", "* provisional", "Provisional", "Source: ONS, 2020", "(c) Crown"]
SCHEMES = [list("abcd"), ["E01", "E02", "E03", "E09"], ["Ashe", "New Hanover", "Wake", "Yancey"]]


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("gwt", "0 3 points id\na b 1\nb a 1\nb c 9\nc b 9"),
        ("txt", "0 3 points id\na b 1\nb a 1\nb c 9\nc b 9"),
        ("dat", "a b 1\nb a 1\nb c 9\nc b 9"),
        ("csv", "a,b,1\nb,c,9"),
        ("csv", "from,to,distance\na,b,1\nb,c,9"),
    ],
)
def test_values_that_could_be_distances_need_a_choice(read, suffix, text):
    with pytest.raises(GraphError, match="weights=False"):
        read(suffix, text)
    assert read(suffix, text, weights=False) == PATH
    assert list(read(suffix, text, weights=True).adjacency.data) == [1, 1, 9, 9]


def test_a_kernel_file_holds_weights(read):
    assert list(read("kwt", "0 2 points id\na b .5\nb a .5").adjacency.data) == [0.5, 0.5]


def test_a_matrix_of_distances_is_refused_and_one_of_their_inverses_is_not(read):
    places = np.random.default_rng(0).uniform(0, 100, (8, 2))
    D = pd.DataFrame(cdist(places, places).round(), list("abcdefgh"), list("abcdefgh"))
    stata = "8\n" + D.to_csv(sep=" ", header=False)
    for suffix, text in ("csv", D.to_csv()), ("txt", stata):
        with pytest.raises(GraphError, match=r"look like distances.*weights=True"):
            read(suffix, text)
        assert read(suffix, text, weights=True) == Graph(D)
    inverse = (1 / D).replace(np.inf, 0)
    assert read("csv", inverse.to_csv()) == Graph(inverse)


@pytest.mark.parametrize(
    ("a", "b", "ids"),
    [
        (["1", "2.0"], ["2", "3"], ["1", "2", "3"]),
        (["1", "2"], ["2.0", "3.0"], ["1", "2", "3"]),
        (["01", "02"], ["2.0", "03"], ["01", "02", "03"]),
        (["1", "100000"], ["1e+05", "200000"], ["1", "100000", "200000"]),
        (["A", "San\xa0Jose\u0301"], ["San José", "Z"], ["A", "San José", "Z"]),
        (["A", "O’Brien"], ["O'Brien", "Z"], ["A", "O'Brien", "Z"]),
    ],
)
def test_two_forms_of_one_id_are_one_site(read, a, b, ids):
    text, right = pd.DataFrame({"from": a, "to": b}).to_csv(index=False), Graph(PATH.adjacency, ids)
    assert read("csv", text) == Graph.from_edges(a, b) == right


def test_two_forms_of_one_id_match_the_given_ids(read):
    assert read("csv", "from,to\n1,2\n2.0,3", ids=[1, 2, 3]) == Graph(PATH.adjacency, [1, 2, 3])


@pytest.mark.parametrize(("one", "other"), [("Wake", "WAKE"), ("01001", "1001"), ("2", "\uff12")])
def test_ids_that_may_be_one_site_need_the_list_of_sites(read, one, other):
    text, ids = f"from,to\n7,{one}\n{other},9", ["7", one, other, "9"]
    with pytest.raises(GraphError, match=r"may be one site.*ids="):
        read("csv", text)
    with pytest.raises(GraphError, match=r"may be one site.*ids="):
        Graph.from_edges(["7", other], [one, "9"])
    assert read("csv", text, ids=ids).n_components == 2


@pytest.mark.parametrize("suffix", ["csv", "gwt"])
def test_our_own_files_keep_ids_that_look_alike(tmp_path, suffix):
    ids = ["a", "1", "A", "1.0", "01", "Total", "Source:ONS"]
    graph = Graph.from_edges(ids[:4], ids[1:5], ids=ids, weights=[1, 2, 3, 4])
    graph.write(tmp_path / f"g.{suffix}")
    assert Graph.read(tmp_path / f"g.{suffix}") == graph


@pytest.mark.parametrize("ids", SCHEMES, ids=lambda ids: ids[0])
@pytest.mark.parametrize("note", NOTES)
def test_a_note_is_never_a_site(read, ids, note):
    text = "from,to\n{0},{1}\n{1},{2}\n".format(*ids) + note
    with pytest.raises(GraphError, match=r"line 4: .*a site or a note.*ids="):
        read("csv", text)
    assert read("csv", text, ids=ids[:3]) == Graph(PATH.adjacency, ids[:3])


@pytest.mark.parametrize(
    "text", ["from,to\n1,2\n2,3\nTotal,2", "area,neighbours\nAsh,Yew\nYew,Ash\nProvisional"]
)
def test_a_total_that_is_also_an_id_and_a_note_below_lists(read, text):
    with pytest.raises(GraphError, match=r"line 4: .*a site or a note"):
        read("csv", text)


@pytest.mark.parametrize("ids", SCHEMES, ids=lambda ids: ids[0])
@pytest.mark.parametrize(
    "layout",
    [
        "from,to\n{0},{1}\n{3},\n{1},{2}",
        "from,to,weight\n{0},{1},1\n{1},{2},1\n{3},,0",
        "area,neighbours\n{0},{1}\n{1},{0};{2}\n{2},{1}\n{3},",
    ],
)
def test_an_isolate_is_no_note(read, ids, layout):
    assert list(read("csv", layout.format(*ids)).isolates) == [ids[3]]


def test_a_last_line_of_one_name_is_an_isolate_if_the_ids_have_it(read):
    assert list(read("csv", "from,to\na,b\nc,\n").isolates) == ["c"]
    text, ids = "from,to\nFife,Angus\nOrkney,\n", ["Fife", "Angus", "Orkney"]
    assert list(read("csv", text, ids=ids).isolates) == ["Orkney"]


@pytest.mark.parametrize("suffix", ["csv", "gwt", "gal"])
def test_one_way_links_never_come_back_as_edges(tmp_path, suffix):
    cycle, path = (
        Graph.from_edges(list("abc"), list("bca"), directed=True),
        tmp_path / f"g.{suffix}",
    )
    cycle.write(path)
    with pytest.raises(GraphError, match="directed=True"):
        Graph.read(path)
    assert (
        Graph.read(path, directed=True) == Graph.read(path, directed=True, weights=False) == cycle
    )


def test_inla_numbers_do_not_replace_the_same_numbers_as_ids(tmp_path):
    with pytest.raises(GraphError, match=r"other sites.*subgraph"):
        Graph(PATH.adjacency, [2, 1, 3]).write(tmp_path / "g.graph")


def test_one_of_several_objects_in_topojson_is_not_picked(read):
    squares = [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]] for x in range(3)]
    shapes = [{"type": "Polygon", "arcs": [[k]]} for k in range(3)]
    objects = {
        name: {"type": "GeometryCollection", "geometries": shapes[:n]}
        for name, n in [("states", 2), ("counties", 3)]
    }
    text = json.dumps({"type": "Topology", "objects": objects, "arcs": squares})
    with pytest.raises(GraphError, match=r"several layers.*'states', 'counties'"):
        read("json", text)
    assert read("json", text, layer="counties") == Graph(PATH.adjacency)
    with pytest.raises(GraphError, match="only 1 of the 2"):
        read("json", text.replace('"type": "Polygon", ', "", 1), layer="states")
