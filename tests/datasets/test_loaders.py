from pathlib import Path

import pandas as pd
import pytest

from pymc_lattice import Graph, datasets

FOLDER = Path(datasets.__file__).parent / "data"


@pytest.mark.parametrize(
    ("load", "column", "sizes"),
    [
        (datasets.nc_sids, "FIPS", (100, 245, 1, 0)),
        (datasets.germany_oral, "district", (544, 1416, 1, 0)),
        (datasets.columbus, "POLYID", (49, 115, 1, 0)),
        (datasets.us_counties, "FIPS", (3107, 9063, 6, 4)),
    ],
)
def test_each_table_is_in_the_order_of_its_graph(load, column, sizes):
    data, graph = load()
    assert list(graph.ids) == list(data[column])
    assert (graph.n_nodes, graph.n_edges, graph.n_components, len(graph.isolates)) == sizes


def test_the_counties_keep_their_leading_zeros():
    edges = pd.read_csv(FOLDER / "us_counties_edges.csv", dtype=str)
    data, graph = datasets.us_counties()
    assert graph.ids[0] == "01001"
    assert graph == Graph.from_edges(edges["a"], edges["b"], ids=data["FIPS"])


def test_north_carolina_has_its_published_totals():
    assert list(datasets.nc_sids().data[["SID74", "BIR74"]].sum()) == [667, 329962]


def test_the_grids():
    wheat = datasets.mercer_hall_wheat()
    assert wheat.shape == (20, 25)
    assert list(wheat[0, :2]) == [3.63, 4.15]
    assert datasets.hopkins_forest().shape == (40, 40)


def test_every_file_is_credited():
    credits = (FOLDER / "CREDITS.md").read_text(encoding="utf-8")
    assert [p.name for p in FOLDER.iterdir() if f"`{p.name}`" not in credits] == ["CREDITS.md"]
