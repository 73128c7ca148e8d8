"""Tables of neighbours, as GIS programs, R and pandas write them."""

import ast
import csv
import re

import pandas as pd
import pytest

import pymc_lattice as pml
from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = "0,1,0,0", "1,0,1,0", "0,1,0,1", "0,0,1,0"
ABCD, PATH, LOOPS = {"ids": list("abcd")}, "a-b b-c c-d", {"drop_diagonal": True}
CENSUS_2010 = (
    '"Ash, AL"\t01001\t"Ash, AL"\t01001\n\t\t"Birch, AL"\t01003\n'
    '"Birch, AL"\t01003\t"Ash, AL"\t01001\n\t\t"Birch, AL"\t01003'
)
CENSUS_2023 = (
    "County Name|County GEOID|Neighbor Name|Neighbor GEOID\nAsh, AL|01001|Ash, AL|01001\n"
    "Ash, AL|01001|Birch, AL|01003\nBirch, AL|01003|Ash, AL|01001"
)
GAL = "3\n1 1\n2\n2 2\n1 3\n3 1\n2"


def matrix(header, labels=None):
    rows = ROWS if labels is None else [f'"{k}",{row}' for k, row in zip(labels, ROWS, strict=True)]
    return "\n".join([header, *rows])


def edges(graph):
    names, (i, j) = [str(k).replace(" ", "_") for k in graph.ids], graph.adjacency.nonzero()
    pairs = {"-".join(sorted((names[a], names[b]))) for a, b in zip(i, j, strict=True)}
    return " ".join([*sorted(pairs), *map(str, graph.isolates)])


# fmt: off
READABLE = {
    "arcgis.csv": ("Field1,MYID,NID,WEIGHT\n0,1,2,1\n0,2,1,1\n0,2,3,1\n0,3,2,1\n0,3,4,1\n0,4,3,1",
                   {}, "1-2 2-3 3-4"),
    "arcgis_once.csv": ("Field1,POLYID,NID,WEIGHT\n0,1,2,1\n0,2,3,1\n0,3,4,1\n0,4,5,1", {},
                        "1-2 2-3 3-4 4-5"),
    "polygon_neighbors.csv": ("OID_,src_FID,nbr_FID,LENGTH,NODE_COUNT\n1,1,3,5.5,0\n2,3,2,0,1", {},
                              "1-3 2-3"),
    "arcgis.txt": ("StationID\n1  2  1.0\n2  1  1.0\n2  3  1.0\n3  2  1.0", {}, "1-2 2-3"),
    "numbered.csv": ("id,area,neighbour\n1,a,b\n2,b,c\n3,c,d", {}, PATH),
    "all_numbers.csv": ("id,area,neighbour\n1,1,2\n2,1,3\n3,2,3\n4,3,4", {}, "1-2 1-3 2-3 3-4"),
    "named.csv": ("code,name,neighbour\nE1,Ash,E2\nE2,Birch,E1\nE2,Birch,E3\nE3,Cedar,E2", {},
                  "E1-E2 E2-E3"),
    "star.csv": ("row,MYID,NID\n0,0,1\n1,0,2\n2,0,3", {}, "0-1 0-2 0-3"),
    "by_name.csv": ("code,name,neighbour\nE1,Ash,E2\nE2,Birch,E3",
                    {"columns": ("code", "neighbour")}, "E1-E2 E2-E3"),
    "chosen.csv": ("p,q,r\nE1,Ash,E2\nE2,Birch,E3", {"columns": ("P", -1)}, "E1-E2 E2-E3"),
    "chosen_wide.csv": ("1,2,3\n2,4\n3,4", {"columns": range(3)}, "1-2 1-3 2-4 3-4"),
    "square.csv": ("from_id,to_id,length,weight\n1,2,5,1\n2,3,6,1\n3,4,7,1\n4,5,8,1", {},
                   "1-2 2-3 3-4 4-5"),
    "one_cell.csv": ('area,neighbors\na,b\nb,"a, c"\nc,b', {}, "a-b b-c"),
    "names_in_a_cell.csv": ('NAME,NEIGHBORS\n"A, AL","B, AL"\n"B, AL","A, AL; C, AL"\n'
                            '"C, AL","B, AL"', {}, "A,_AL-B,_AL B,_AL-C,_AL"),
    "r_lists.csv": ('"id","nb"\n1,"2:3"\n2,"c(1, 3)"\n3,"1:2"\n4,"0"', {}, "1-2 1-3 2-3 4"),
    "wide.csv": ("area,neighbour1,neighbour2\na,b,c\nb,d,\nc,d,", {}, "a-b a-c b-d c-d"),
    "ragged.csv": ("area,neighbours\na,b,c\nb,a\nc,a", {}, "a-b a-c"),
    "counted.csv": ("1,2,2,3\n2,1,1,0\n3,2,1,4\n4,1,3,0", {}, "1-2 1-3 3-4"),
    "floats.csv": ("area,n1,n2\n1,2,3.0\n2,1,\n3,1,", {}, "1-2 1-3"),
    "compass.csv": ("id,north,south,east,west\na,,c,b,\nb,,d,,a\nc,a,,d,\nd,b,,,c", {},
                    "a-b a-c b-d c-d"),
    "islands_from_r.csv": ('"from","to"\n"a","b"\n"c",NA\n"d",NA', {}, "a-b c d"),
    "namibia_from_r.csv": ('"from","to"\n"ZA","NA"\n"MG",NA', {}, "NA-ZA MG"),
    "namibia.csv": ("from,to\nNA,ZA\nZA,BW", {}, "BW-ZA NA-ZA"),
    "namibia_last.csv": ("from,to\nBW,ZA\nZA,NA", {}, "BW-ZA NA-ZA"),
    "virginias.csv": ("from,to\nVirginia,West Virginia", {}, "Virginia-West_Virginia"),
    "write_table.txt": ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"', {}, "a-b b-c"),
    "numbered_edges.csv": ("1,2\n2,3\n3,4", ABCD, PATH),
    "from_zero.gal": ("3\n0 1\n1\n1 2\n0 2\n2 1\n1", {"ids": [1, 2, 3]}, "1-2 2-3"),
    "file_order.gal": ("3\n2 2\n1 3\n1 1\n2\n3 1\n2", {"ids": [2, 1, 3]}, "1-2 2-3"),
    "column.gal": ("0 3 map ID" + GAL[1:], {"ids": [2, 1, 3]}, "1-2 2-3"),
    "unnamed.gwt": ("0 3 unknown unknown\n1 2 1\n2 1 1\n2 3 1\n3 2 1", {"ids": list("abc")},
                    "a-b b-c"),
    "r_numbered.csv": (matrix('"","V1","V2","V3","V4"', "1234"), ABCD, PATH),
    "r_no_rows.csv": (matrix('"V1","V2","V3","V4"'), ABCD, PATH),
    "pandas.csv": (matrix(",0,1,2,3", "0123"), ABCD, PATH),
    "pandas_no_rows.csv": (matrix("0,1,2,3"), ABCD, PATH),
    "r_columns.csv": (matrix('"","a","b","c","d"', "1234"), {}, PATH),
    "r_rows.csv": (matrix('"","X1","X2","X3","X4"', "abcd"), {}, PATH),
    "r_dots.csv": (matrix('"","a.a","b","c","d"', ["a a", "b", "c", "d"]), {}, "a_a-b b-c c-d"),
    "r_codes.csv": (matrix('"X01","X03","X05","X07"'), {"ids": ["03", "05", "01", "07"]},
                    "01-03 03-05 05-07"),
    "r_logical.csv": ('"","a","b"\n"a",FALSE,TRUE\n"b",TRUE,FALSE', {}, "a-b"),
    "census_2023.txt": (CENSUS_2023, LOOPS, "01001-01003"),
    "census_names.txt": (CENSUS_2023, LOOPS | {"ids": ["Ash, AL", "Birch, AL"]},
                         "Ash,_AL-Birch,_AL"),
    "census_misspelt.txt": (CENSUS_2023.replace("\nBirch", "\nBrich"), LOOPS, "01001-01003"),
    "census_lengths.txt": ("County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length\n"
                           "Ash, AL|01|Elm, AL|03|250\nElm, AL|03|Ash, AL|01|250\nIsle, HI|15|||",
                           {"ids": ["01", "03", "15"]}, "01-03 15"),
    "census_2010.txt": (CENSUS_2010, LOOPS, "01001-01003"),
    "census_chosen.txt": (CENSUS_2010, LOOPS | {"columns": (1, 3)}, "01001-01003"),
}
REFUSED = [
    ("1,2,3\n2,4\n3,4", {}, "candidates are .*0, 1., which share 1 of their 4.*columns="),
    ("0,1,2\n1,2,3\n2,3,4\n3,1,4", {}, "columns="),
    ("name,neighbour_code\nAsh,E2\nBirch,E1\nBirch,E3", {}, "share 0 of their 5.*columns="),
    ("from_name,to_name,from_id,to_id\nAsh,Elm,1,2\nEml,Oak,2,3\nOak,Yew,3,4", {}, "columns="),
    ("area,cases,deaths,size\nAsh,1,2,.5\nElm,2,2,.7\nOak,1,2,.1", {"weights": False}, "columns="),
    (",p,q,r,s,note\np,0,1,0,0,x\nq,1,0,.5,0,x\nr,0,.5,0,1,x\ns,0,0,1,0,x", {"weights": False},
     "not a square matrix"),
    ("id,neighbour,other\na,c,b\nb,d,\nc,,d\nd,,", {}, "columns="),
    ("id,neighbour1,neighbour2\n1,2,3\n2,3,4\n3,1,4", {}, "columns="),
    ("state,county,neighbor\nAL,Lee,Ash\nGA,Lee,Oak\nAL,Oak,Lee\nGA,Oak,Lee", {}, "several sites"),
    ("from,to,from_state,to_state\nLee,Ash,AL,AL\nLee,Oak,GA,GA", {}, "several sites"),
    ("area1,area2,touches\na,b,TRUE\na,c,FALSE\nc,d,TRUE", {}, "weights="),
    ("area1,area2,length\na,b,3\na,c,0\nb,c,2", {}, "weights="),
    ("id,neighbors,weights\n0,[1],[2.0]\n1,[0],[2.0]", {}, "one edge per row.*weights=False"),
    ("id,neighbors\na,b\nb,a_c\nc,b", {}, "line 3: 'a_c' could be one id or several"),
    ("id,neighbors\nA x,B\nB,A x C\nC,B", {}, "line 3: 'A x C' could be one id or several"),
    ("from,to\na,b\nc,NA\nd,NA", {}, "line 3: 'NA' could be an id.*ids="),
    ("from,to\na,b\n,c\nc,d", {}, "line 3: the first id"),
    ("from,to\n1,2\n2,3", ABCD, "not clear.*which rows"),
    (matrix('"V1","V2","V3","V4"'), {"ids": [2, 1, 3, 4]}, "ambiguous"),
    (matrix(",0,1,2,3", "0123"), {"ids": [1, 0, 2, 3]}, "ambiguous"),
    ("from,to\na,b", {"columns": ("from", "too")}, "no column 'too'.*'from', 'to'"),
    ("from,to\na,b", {"columns": (0, 2)}, "no column 2.*from 0 to 1"),
    ("from,to\na,b", {"columns": (0, "from")}, "one column twice"),
    ("from,to\na,b", {"columns": "from"}, "column of sites and then"),
]
# fmt: on


@pytest.mark.parametrize("name", READABLE)
def test_layouts(read, name):
    text, options, expected = READABLE[name]
    graph = read(name, text, **options)
    assert edges(graph) == expected
    assert graph.adjacency.max() == 1


@pytest.mark.parametrize(("text", "options", "message"), REFUSED)
def test_what_the_evidence_does_not_settle_is_refused(read, text, options, message):
    with pytest.raises(GraphError, match=message):
        read("csv", text, **options)


def test_each_candidate_that_an_error_shows_can_be_passed_as_it_is(read):
    text = "Kreis,Land,Grenze\n1,2,4\n2,3,5\n3,4,6\n4,5,7\n5,6,8"
    with pytest.raises(GraphError) as caught:
        read("csv", text)
    candidates = re.findall(r"(\([^()]*\)), which share", str(caught.value))
    chosen = [ast.literal_eval(candidate) for candidate in candidates]
    assert len({edges(read("csv", text, columns=x, weights=False)) for x in chosen}) == 3


def test_row_numbers_in_another_order_are_ambiguous_and_either_meaning_can_be_had(read):
    for suffix, text in ("gal", GAL), ("gwt", READABLE["unnamed.gwt"][0]):
        with pytest.raises(GraphError, match=r"ambiguous.*subgraph.*graph.adjacency, ids"):
            read(suffix, text, ids=[2, 1, 3])
        graph = read(suffix, text)
        assert edges(graph.subgraph([2, 1, 3])) == "1-2 2-3"
        assert edges(Graph(graph.adjacency, [2, 1, 3])) == "1-2 1-3"


def test_the_header_gives_the_direction_and_the_first_column_the_order(read):
    graph = read("csv", "to_id,from_id\nc,b\nb,a\na,c", directed=True)
    assert graph == Graph.from_edges(list("bac"), list("cba"), ids=list("cba"), directed=True)


def test_columbus_by_row_number_is_not_matched_to_shuffled_ids(read, tmp_path):
    graph = pml.datasets.columbus().graph
    graph.write(tmp_path / "named.gal")
    text = "49\n" + (tmp_path / "named.gal").read_text().partition("\n")[2]
    assert read("gal", text, ids=graph.ids) == graph
    with pytest.raises(GraphError, match="ambiguous"):
        read("gal", text, ids=graph.ids[::-1])


def test_north_carolina_as_arcgis_and_pandas_write_it(read):
    counties, graph = pml.datasets.nc_sids()
    i, j = graph.adjacency.nonzero()
    table = pd.DataFrame({"Field1": 0, "MYID": i + 1, "NID": j + 1, "WEIGHT": 1})
    assert read("csv", table.to_csv(index=False), ids=graph.ids) == graph
    lists = [list(graph.ids[j[i == k]]) for k in range(100)]
    cells = pd.DataFrame({"NAME": counties["NAME"], "FIPS": graph.ids, "neighbors": lists})
    assert read("csv", cells.to_csv()) == graph
    wide = pd.DataFrame([dict(enumerate(map(int, row))) for row in lists], graph.ids).add_prefix(
        "nb"
    )
    assert read("csv", wide.to_csv()) == graph


def test_a_county_adjacency_file_of_the_whole_country(read):
    graph = pml.datasets.us_counties().graph
    i, j = graph.adjacency.nonzero()
    pairs = sorted([*zip(i, j, strict=True), *((k, k) for k in range(graph.n_nodes))])
    # Names are shared between counties, as Washington is.
    cells = [f'"County {k % 1800}"\t{id_}' for k, id_ in enumerate(graph.ids)]
    lines = [
        (cells[a] if k == 0 or pairs[k - 1][0] != a else "\t") + f"\t{cells[b]}"
        for k, (a, b) in enumerate(pairs)
    ]
    assert read("txt", "\n".join(lines), drop_diagonal=True) == graph


def test_ids_that_a_spreadsheet_would_run_stay_text(tmp_path):
    ids = ["=1+1", "@x", "+a", "-a,b", "'=1+1", "'", "-1", "-2.5", "plain"]
    graph, path = Graph(pml.Grid(9).adjacency, ids), tmp_path / "map.csv"
    graph.write(path)
    with path.open() as file:
        cells = {row["source"] for row in csv.DictReader(file)}
    assert cells == {"'=1+1", "'@x", "'+a", "'-a,b", "''=1+1", "''", "-1", "-2.5", "plain"}
    assert Graph.read(path) == Graph.read(path, ids=ids) == graph


def test_other_files_keep_their_apostrophes(read, tmp_path):
    text = "source,target,weight\n'=1,'s-Gravenhage,1\n's-Gravenhage,'=1,1\n"
    graph = read("csv", text)
    assert list(graph.ids) == ["'=1", "'s-Gravenhage"]
    graph.write(tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == text
