import tracemalloc
import warnings

import numpy as np
import pytest

from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IDS = ["01", "1", "NA", "Zürich"]
BINARY = Graph.from_edges(["01", "1"], ["1", "Zürich"], ids=IDS)
WEIGHTED = Graph.from_edges(["01", "1"], ["1", "Zürich"], ids=IDS, weights=[0.5, 2])
PATH = Graph.from_edges(["a", "b"], ["b", "c"])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SAMPLES = [
    ("gal", "4\n01 1\n1\n1 2\n01 Zürich\nNA 0\n\nZürich 1\n1\n", BINARY),
    ("gal", "0 4 my map CODE\n01 1\n1\n1 2\n01\nZürich\nNA 0\nZürich 1\n1\n", BINARY),
    ("gwt", "0 4 map CODE\n01 1 0.5\n1 01 0.5\n1 Zürich 2\nNA NA 0\nZürich 1 2\n", WEIGHTED),
    ("gwt", "4\n01 1 0,5\n1 Zürich 2\nNA NA 0\n", WEIGHTED),
    ("graph", "4\n3 0\n2 2 1\n4\n1 1 2\n4 1 2\n", Graph(BINARY.adjacency, [1, 2, 3, 4])),
    ("graph", "4 0 1 1 1 2 0 3 2 0 3 1 1 # free format\n", Graph(BINARY.adjacency, [0, 1, 2, 3])),
    ("mtx", BANNER + "% note\n4 4 4\n1 2 .5\n2 1 .5\n2 4 2\n4 2 2e0\n", Graph(WEIGHTED.adjacency)),
    ("csv", "from,to,weight\n01,1,0.5\n1,Zürich,2\nNA,NA,0\n", WEIGHTED),
    ("csv", "Weight;TO;From\n0,5;01;1\n2;1;Zürich\n0;NA;NA\n", WEIGHTED),
    ("csv", "01\t1\t0.5\n1\tZürich\t2\nNA\tNA\t0\n", WEIGHTED),
    ("csv", ",01,1,NA,Zürich\n01,0,.5,0,0\n1,.5,0,0,2\nNA,0,0,0,0\nZürich,0,2,0,0\n", WEIGHTED),
    ("csv", "id;1;01;NA;Zürich\n01;0,5;0;0;0\n1;0;0,5;0;2\nNA;0;0;0;0\nZürich;2;0;0;0\n", WEIGHTED),
]
SAVINGS = {
    "plain": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "stray spaces": lambda text: text.replace("\n", " \n ").replace(" ", " \xa0").encode(),
    "wrong declaration": lambda text: ("# coding: cp1252, Köln\n\n" + text).encode(),
    "title": lambda text: ("Neighbours in 2020\n\n" + text).encode(),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_ordinary_files_read_like_clean_ones(read, save):
    for suffix, text, expected in SAMPLES:
        assert read(suffix.upper(), save(text), weights=True) == expected, text


def test_a_file_over_the_limit_is_not_read(read, monkeypatch):
    monkeypatch.setattr("pymc_lattice.lattice.files.text.MAX_BYTES", 10)
    with pytest.raises(GraphError, match="over the limit of 10 bytes"):
        read("csv", "from,to\na,b\n")


def test_a_legacy_code_page_is_read_with_a_warning_or_named(read):
    text = "from,to\nZürich,Genève\n"
    with pytest.warns(UserWarning, match="Windows-1252, which gives 'Zürich,Genève"):
        assert read("csv", text.encode("cp1252")) == read("csv", text)
    assert read("csv", text.encode("mac_roman"), encoding="mac_roman") == read("csv", text)
    mismarked = b"\xef\xbb\xbf" + text.encode("cp1252")
    assert read("csv", mismarked, encoding="cp1252") == read("csv", text)
    for wrong in "utf-8", "klingon":
        with pytest.raises(GraphError, match=f"cannot be read as '{wrong}'"):
            read("csv", text.encode("cp1252"), encoding=wrong)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "ids", ["Málaga Coruña Ávila", "Ås Ål Øksnes", "Ö Århus Évora", "Côte-d’Or Isère Rhône"]
)
def test_short_files_keep_their_accents(read, ids, encoding):
    a, b, c = ids.split()
    with warnings.catch_warnings(action="ignore" if encoding == "cp1252" else "error"):
        graph = read("csv", f"from,to\n{a},{b}\n{b},{c}\n".encode(encoding))
    assert set(graph.ids) == {a, b, c}


@pytest.mark.parametrize(
    "text",
    [
        "source,target\na,b\nb,c\n",
        "a,b\na,b\nb,c\n",
        "c,b\nb,a\n",
        "area_1,area_2\na,b\nb,a\nb,c\nc,b\n",
        "FROM , TO\n a , b \n\n,\nb,c,\n",
        "Neighbours, 2020 edition\nfrom,to\na,b\nb,c\n",
        "Neighbours;;\n;from;to\n;a;b\n;b;c\n",
        "sep=|\nfrom|to\na|b\nb|c\n",
        '"","from","to"\n"1","a","b"\n"2","b","c"\n',
        ",left,right\n0,a,b\n1,b,c\n",
        "note,from,to\nroad,a,b\nferry,b,c\n",
        "Details,,Values\nfrom,to,weight\na,b,1\nb,c,1\n",
        "ID,A,B,C\na,0,1,0\nb,1,0,1\nc,0,1,0\n",
        "from to\na b\nb c\n",
        "a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n",
        '"","V1","V2","V3"\n"a",0,1,0\n"b",1,0,1\n"c",0,1,0\n',
    ],
)
def test_layouts_of_a_csv(read, text):
    assert read("csv", text) == PATH


def test_unlabelled_matrices(read):
    assert read("csv", "0,1,0\n1,0,1\n0,1,0\n") == Graph(PATH.adjacency)
    assert read("csv", "01,1,NA,Zürich\n0,1,0,0\n1,0,0,1\n0,0,0,0\n0,1,0,0\n") == BINARY
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n"
    assert read("mtx", pattern, ids=["a", "b", "c"]) == PATH


def test_a_square_of_numbers_is_not_mistaken_for_labels_or_edges(read):
    W = np.array([[0, 1.5, 2, 3], [1.5, 0, 1, 0], [2, 1, 0, 1], [3, 0, 1, 0]])
    text = "\n".join(",".join(f"{w:g}" for w in row) for row in W)
    assert read("csv", text) == Graph(W)
    whole = text.replace("1.5", "7")
    with pytest.raises(GraphError, match="ids of the columns or the first row's weights"):
        read("csv", whole)
    assert read("csv", whole, header=True) == Graph(W[1:, 1:], ["7", "2", "3"])
    assert read("csv", whole, header=False).n_nodes == 4
    assert read("csv", "1,2,1\n2,3,1\n1,3,1\n") == Graph(1 - np.eye(3), list("123"))
    assert read("csv", "a,b,c\n0,1,0\n1,0,1\n0,1,0\n", weights=False) == PATH
    assert read("csv", "from,to,weight,km\n1,2,1,5\n2,3,1,5\n3,4,1,5\n4,5,1,5\n").n_edges == 4
    with pytest.raises(GraphError, match="3 columns but 2 rows"):
        read("csv", ",a,b,c\na,0,1,0\nb,1,0,1\n", weights=False)


def test_numbered_ids_of_an_edge_list_are_in_numeric_order(read):
    assert list(read("csv", "10,2\n2,1\n").ids) == ["1", "2", "10"]


def test_ids_reorder_add_isolates_and_name_record_numbers(read):
    assert read("csv", "a,b\n01,02\n", ids=[3, 2, 1]) == Graph.from_edges([1], [2], ids=[3, 2, 1])
    assert list(read("gwt", "0 3 m id\na b 1\nb a 1\n", ids=list("xab")).isolates) == ["x"]
    numbered = "3\n2 2\n1 3\n1 1\n2\n3 1\n2\n"
    assert read("gal", numbered, ids=list("abc")) == PATH
    assert read("gal", numbered, ids=[1, 2, 3]) == Graph(PATH.adjacency, [1, 2, 3])
    assert read("txt", "3\n1 1 2\n2 2 1 3\n3 1 2", ids=list("abc"), format="graph") == PATH


def test_options_settle_what_is_ambiguous(read):
    assert read("csv", "a,b\nb,c\n", header=False) == PATH
    assert read("csv", "Kreis,Nachbar\na,b\nb,c\n", header=True) == PATH
    assert read("csv", "Kreis,Nachbar\na,b\nb,c\n", ids=PATH.ids) == PATH
    lengths = "from,to,km\na,b,2\nb,c,2\n"
    assert read("csv", lengths, weights=False) == PATH
    assert read("csv", lengths, weights="km") == Graph(2 * PATH.adjacency, PATH.ids)
    assert read("gwt", "3\na b 1\nb a .5\nb c .5\nc b 1\n", weights=False) == PATH


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("gwt", "0 2 m id\na b 14.1\nb a 14.1\n", "line 2: .*GeoDa stores distances.*weights="),
        ("csv", "from,to\na,b\nb,a\nb,c\n", "line 4: .*'b' lists 'c' but not.*symmetrize="),
        ("gal", "", "empty"),
        ("gal", b"PK\x03\x04\x14\x00\xff\xfe", "not text.*encoding="),
        ("gal", "a 1\nb\nb 1\na\n", "no header"),
        ("gal", "3\na 1\nb\nb 1\na\n", "line 5: the file ends after 2 of the header's 3"),
        ("gal", "1\na 1\nb\nb 1\na\n", "line 4: 'b' follows the last"),
        ("gal", "3\na 2\nb\nb 2\na c\nc 1\nb\n", "line 2: node 'a' does not list as many"),
        ("gal", "2\na 1\nb\nb 1\nx\n", "line 5: the neighbour 'x' has no record"),
        ("gal", "2\na 1\nb\na 1\nb\n", "line 4: node 'a' has a second record"),
        ("gal", "2\nNew York 1\nb\nb 1\nNew York\n", "line 2: .*cannot contain a space"),
        ("gal", "3\na 1\nb\nb 2\na c\nc 1\na\n", "line 5: .*'b' lists 'c' but not the reverse"),
        ("gwt", "3\na b 1\nb a 1\n", "3 nodes but 2 ids.*ids="),
        ("gwt", "3\na b 1\nb a 1\nb c 1\n", "line 4: .*'b' lists 'c' but not the reverse"),
        ("gwt", "2\na b 1\nb a\n", "line 3: expected 'id id weight'"),
        ("graph", "2\n1 1 2\n2 1 3\n", "line 3: '3' is not a node"),
        ("graph", "2\n1 1 2\n2 1\n", "line 3: .*truncated"),
        ("mtx", BANNER + "2 3 1\n1 2 1\n", "line 2: .*square"),
        ("mtx", BANNER + "2 2 2\n0 1 1\n1 0 1\n", "line 3: '0' is not a row"),
        ("mtx", BANNER + "%\n2 2 2\n1 2 1\n1 2 1\n", "line 5: .*repeated"),
        ("mtx", BANNER.replace("real", "complex") + "2 2 0\n", "banner"),
        ("csv", "a,b\nb,c\n", "line 1: .*header=True or header=False"),
        ("csv", "Ashe,Wake\nDare,Hyde\n", "line 1: .*header=True"),
        ("csv", "area 1,area 2\narea 3,area 4\n", "line 1: .*header=True"),
        ("csv", "from,to,km\na,b,3\n", "line 1: .*weights="),
        ("csv", "from,to,weight\na,b,0,5\n", "line 2: there are 4 cells"),
        ("csv", "from,to,weight\na,b,NA\n", "line 2: the weight 'NA' is not a number"),
        ("csv", "from\tto\tweight\na\tb\t1,234\n", "line 2: .*decimals or thousands"),
        ("csv", "from;to;weight\na;b;0,5\nb;c;1.234\n", "line 3: .*decimals or thousands"),
        ("csv", "from,to,weight\na,b,1\nb,c,-1\n", "line 3: .*negative"),
        ("csv", "from,to,weight\na,b,1\nb,a,.5\nb,c,.5\nc,b,1\n", "line 2: .*row-standardised"),
        ("csv", "from,to\na,b\nb,\n", "line 3: .*second id"),
        ("csv", "from,to\na,b\nfrom,to\nb,c\n", "line 3: the header is repeated"),
        ("csv", 'from,to\na,b\n"b,c\n', "line 3: the quotes"),
        ("csv", ",a,b,c\na,0,1,0\nb,1,0,1\n", "line 1"),
        ("csv", ",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1", "line 4: .*truncated"),
        ("csv", ",a,b\na,0,1\n", "line 1"),
        ("csv", ",a,b\na,0,1\nb,1,0\nTotal,1,1\n", "line 1: .*totals"),
        ("csv", "from,to,weight\na,b,2\nTotal,,2\n", "line 3: 'Total' has a weight but no"),
        ("csv", "from,to\nТверь,Псков\n".encode("cp1251"), "nor like Windows-1252.*encoding="),
        ("csv", "from,to\nZürich,".encode() + b"Gen\xe8ve\n", "line 2: .*not all UTF-8"),
        ("csv", b"from,to\na,b\nb,\0c\n\n", "line 3: .*x00' is not text"),
        ("csv", b"\xff\xfe", "empty"),
        ("xlsx", "", "not a format"),
    ],
)
def test_bad_and_ambiguous_files_are_refused(read, suffix, text, message):
    with pytest.raises(GraphError, match=f"^map.{suffix}.*{message}"):
        read(suffix, text)


@pytest.mark.parametrize(
    ("suffix", "text", "ids", "message"),
    [
        ("graph", "2\n1 1 2\n2 1 1\n", [2, 1], "ambiguous"),
        ("gal", "2\n1 1\n2\n2 1\n1\n", [1, 3], "Unknown ids: '2'"),
        ("gal", "0 2 m POLYID\n1 1\n2\n2 1\n1\n", ["a", "b"], "Unknown ids: '1', '2'"),
        ("gal", "2\n01 1\n1\n1 1\n01\n", [1, 2], "ambiguous"),
        ("gal", "2\na 1\nb\nb 1\na\n", ["a", "b", "c"], "2 nodes but 3 ids"),
    ],
)
def test_ids_that_do_not_fit_the_file_are_refused(read, suffix, text, ids, message):
    with pytest.raises(GraphError, match=message):
        read(suffix, text, ids=ids)


@pytest.mark.parametrize(("n", "message"), [(10**12, "over the limit"), (19_000_000, "truncated")])
@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("gal", "{n}\na 1\nb\nb 1\na\n"),
        ("gwt", "0 {n} m id\na b 1\nb a 1\n"),
        ("graph", "{n}\n1 1 2\n2 1 1\n"),
        ("mtx", BANNER + "{n} {n} {n}\n1 2 1\n2 1 1\n"),
    ],
)
def test_nothing_is_allocated_for_what_a_header_claims(read, suffix, text, n, message):
    tracemalloc.start()
    try:
        with pytest.raises(GraphError, match=message):
            read(suffix, text.format(n=n))
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", ["gal", "gwt", "graph", "mtx"])
def test_a_file_cut_at_any_byte_is_refused(read, tmp_path, suffix):
    weight = 1.25 if suffix in ("gwt", "mtx") else 1
    Graph(np.full((12, 12), weight), drop_diagonal=True).write(tmp_path / f"whole.{suffix}")
    text = (tmp_path / f"whole.{suffix}").read_text().removesuffix("\n")
    for end in range(0, len(text)):
        if suffix == "gwt" and text[:end].rstrip().count("\n") == 11:
            continue  # The first node's links alone are a valid star, listed once.
        with pytest.raises(GraphError):
            read(suffix, text[:end], weights=True)


PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t ,;|"#%-.e019a\xff\x81\x1a'),
    *(word.encode() for word in ["nan", "1e999", "-1", "²", "٣", "\u2028", "9" * 5000, "sep=;\n"]),
]


def mutate(data, rng):
    for _ in range(rng.integers(1, 4)):
        start, end = sorted(rng.integers(len(data) + 1, size=2))
        piece = PIECES[rng.integers(len(PIECES))]
        data = [
            data[:start] + piece + data[start:],
            data[:start] + piece + data[start + 1 :],
            data[:start] + data[end:],
            data[:end] + data[start:],
            data[:end],
        ][rng.integers(5)]
    return data


@pytest.mark.parametrize("count", [250, pytest.param(8000, marks=pytest.mark.long)])
@pytest.mark.parametrize("sample", range(len(SAMPLES)))
def test_fuzzed_files_give_a_valid_graph_or_our_error(read, sample, count):
    suffix, text, _ = SAMPLES[sample]
    rng = np.random.default_rng(sample)
    options = [{}, {}, {"ids": IDS}, {"weights": False}, {"header": True}, {"header": False}]
    for k in range(count):
        data = mutate(text.encode("utf-16" if k % 25 == 0 else "utf-8"), rng)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                graph = read(suffix, data, **options[k % len(options)])
        except GraphError:
            continue
        assert Graph(graph.adjacency, graph.ids) == graph, data
