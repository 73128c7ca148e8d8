"""`disease_map` refuses a table that was cut off and a misread graph, and takes sound ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import pymc_lattice as pml
from pymc_lattice.models import disease_map
from pymc_lattice.models.building.count_checks import AreaCounts, refuse_if_cut_off
from pymc_lattice.models.building.graph_checks import refuse_wrong_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")

COUNTIES, GRAPH = pml.datasets.nc_sids()
DEATHS, FIPS = COUNTIES["SID74"].astype(int), GRAPH.ids.to_numpy(object)
A, B = GRAPH.adjacency.nonzero()
CENTRES = COUNTIES.bounds.to_numpy().reshape(-1, 2, 2).mean(axis=1)


def build(table=COUNTIES, graph=GRAPH, **options):
    columns = {"cases": "SID74", "population": "BIR74", "ids": "FIPS", "field": "leroux"}
    return disease_map(table, graph, **columns, **options)


def rows_of(y, exposure):
    return AreaCounts(np.arange(100), np.arange(100), y, y, exposure)


def with_deaths(hidden, mark):
    return COUNTIES.assign(SID74=DEATHS.astype(object).mask(hidden, mark))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COUNTIES[DEATHS >= 10], "no count is 0-9, and 77 areas have no row"),
        (with_deaths(DEATHS < 10, None), r"77 rows have no count.*suppressed={'': \(0, 9\)}"),
        (with_deaths(DEATHS.between(1, 4), None), r"no count is 1-4.*suppressed={'': \(1, 4\)}"),
        (with_deaths(DEATHS < 5, 0), r"no count is 1-4\. "),
        (COUNTIES[DEATHS > 0], "no count is 0, and 13 areas"),
        (with_deaths(DEATHS < 10, "1-9")[DEATHS > 0], "no count is 0, and 13 areas"),
    ],
)
@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_table_that_was_cut_off(table, message, likelihood):
    with pytest.raises(ValueError, match=f"looks cut off.*{message}"):
        build(table, likelihood=likelihood)


@pytest.mark.parametrize("period", ["74", "79"])
def test_a_cut_is_seen_at_each_threshold(period):
    y, births = (COUNTIES[name + period].to_numpy(float) for name in ("SID", "BIR"))
    for threshold in range(1, 16):
        blanked = rows_of(np.where(y < threshold, np.nan, y), births)
        for rows in blanked, blanked.counted():
            with pytest.raises(ValueError, match="looks cut off"):
                refuse_if_cut_off(rows, GRAPH, "y", are_trials=False)


def test_a_cut_is_seen_where_the_graph_was_cut_with_it():
    kept = COUNTIES[DEATHS >= 3]
    with pytest.raises(ValueError, match=r"no count is 0-2\. "):
        build(kept, GRAPH.subgraph(kept["FIPS"]))


def test_sound_tables_are_taken():
    build()
    build(COUNTIES[::3])
    build(with_deaths(DEATHS < 10, "<10"))
    build(with_deaths(DEATHS.between(1, 9), "1-9"))
    build(with_deaths(DEATHS < 10, None), suppressed={"": (0, 9)})
    build(COUNTIES.assign(SID74=5 * (DEATHS / 5).round()))
    districts, graph = pml.datasets.germany_oral()
    disease_map(districts[::2], graph, cases="cases", expected="expected", ids=graph.ids[::2])


def test_gaps_that_fall_by_chance_are_seldom_taken_for_a_cut():
    rng, n_refused = np.random.default_rng(0), 0
    for _ in range(300):
        mean, spread, sd = np.exp(rng.uniform(0, 4)), rng.uniform(0, 1.2), rng.uniform(0, 0.8)
        expected = mean * rng.lognormal(0, spread, 100)
        y = rng.poisson(expected * rng.lognormal(0, sd, 100)).astype(float)
        y[rng.random(100) < rng.uniform(0, 0.3)] = np.nan
        try:
            refuse_if_cut_off(rows_of(y, expected), GRAPH, "y", are_trials=False)
        except ValueError:
            n_refused += 1
    assert n_refused <= 3


def by_age(young_rate):
    rng, old = np.random.default_rng(0), np.linspace(0.1, 0.6, 100)
    table = pd.DataFrame({"FIPS": np.tile(FIPS, 2), "age": np.repeat(["old", "young"], 100)})
    table["BIR74"] = np.round(50_000 * np.r_[old, 1 - old])
    return table.assign(SID74=rng.poisson(table["BIR74"] * np.repeat([0.01, young_rate], 100)))


@pytest.mark.parametrize("term", ["age", "iid(age)"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_strata_with_very_different_rates_are_not_taken_for_a_cut(term, family):
    formula = f"SID74 ~ {term} + iid(FIPS)" + " + offset(log(BIR74))" * (family == "poisson")
    options = {"family": family, "W": {"FIPS": GRAPH}}
    options["trials"] = "BIR74" if family == "binomial" else None
    table = by_age(0.001)
    assert len(build(table, likelihood=family).coords["row"]) == 200
    table["SID74"] = table["SID74"].mask(table.index % 25 == 0)
    assert len(build(table, likelihood=family, covariates="age").coords["row"]) == 192
    assert len(pml.models.regression(formula, table, **options).coords["row"]) == 192
    small = by_age(0.0003)
    for cut in (
        small[small["SID74"] >= 10],
        small.assign(SID74=small["SID74"].mask(lambda y: y < 10)),
    ):
        with pytest.raises(ValueError, match="no count is 0-9"):
            pml.models.regression(formula, cut, **options)


def test_a_range_that_became_the_number_of_a_date():
    table = with_deaths(DEATHS.between(1, 9), 45300)
    with pytest.raises(ValueError, match=r"2024-01-09.*suppressed={45300: \(1, 9\)}"):
        build(table)
    build(table, suppressed={45300: (1, 9)})
    build(COUNTIES.assign(SID74=2000 * DEATHS, BIR74=2000 * COUNTIES["BIR74"]))


def test_a_code_among_the_counts():
    table = with_deaths(DEATHS.index.isin(DEATHS.index[::9]), 999)
    with pytest.raises(ValueError, match=r"a code.*{999: None}"):
        build(table)
    assert len(build(table, suppressed={999: None}).coords["row"]) == 88


def test_trust_lifts_only_the_screen_that_it_names():
    table, graph = COUNTIES[DEATHS >= 10], joined("0", FIPS[:40])
    assert len(build(table, trust="counts").coords["row"]) == 23
    assert len(build(table, graph, trust=["counts", "graph"]).coords["area"]) == 101
    for trust, other in ("counts", "graph"), ("graph", "counts"):
        with pytest.raises(ValueError, match=f"trust='{other}'"):
            build(table, graph, trust=trust)
    with pytest.raises(ValueError, match="trust must be one of"):
        build(trust=True)


@pytest.mark.parametrize("size", [100, 12])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_polygons_in_another_order_than_a_graph_without_ids(size, is_sorted):
    table = COUNTIES[:size].reset_index(drop=True)
    graph = pml.Graph.from_geodataframe(table)
    options = {"cases": "SID74", "population": "BIR74"}
    assert disease_map(table, graph, **options)["row_area"].get_value().tolist() == [*range(size)]
    order = table["NAME"].argsort() if is_sorted else np.r_[size - 1, 1 : size - 1, 0]
    with pytest.raises(pml.GraphError, match="order"):
        disease_map(table.iloc[order].reset_index(drop=True), graph, **options)


def test_ids_as_a_sequence_whose_index_shows_another_order():
    table = pd.DataFrame({"y": [1, 5, 9], "E": 5.0})
    graph, ids = pml.Graph.from_edges(["a", "b"], ["b", "c"]), pd.Series(["a", "b", "c"])
    options = {"cases": "y", "expected": "E"}
    with pytest.raises(pml.GraphError, match="index in another order"):
        disease_map(table[::-1], graph, ids=ids, **options)
    with pytest.raises(pml.GraphError, match="index in another order"):
        disease_map(table.set_axis(["c", "a", "b"]), graph, ids=graph.ids, **options)
    model = disease_map(table[::-1], graph, ids=ids[::-1], **options)
    assert model["row_area"].get_value().tolist() == [2, 1, 0]


def joined(a, b, keep=True):
    """The graph of these edges, with or without the true ones."""
    a, b = np.broadcast_arrays(np.array(a, object), np.array(b, object))
    a, b = (np.r_[FIPS[A], a], np.r_[FIPS[B], b]) if keep else (a, b)
    return pml.Graph.from_edges(a, b, ids=pd.unique(np.r_[FIPS, a, b]))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (joined("0", FIPS, keep=False), "'0', which has no row, neighbours 100 of the 100"),
        (joined("0", FIPS[:40]), "'0', which has no row, neighbours 40"),
        (joined(FIPS[0], FIPS[1:]), f"'{FIPS[0]}' neighbours 99"),
        (joined("NA", FIPS[:3]), "'NA' have no row, and are unlike"),
        (joined(["from"], ["to"]), "'from', 'to' have no row"),
        (joined([f"0{FIPS[0]}"], FIPS[:1]), "other spellings"),
        (joined(np.arange(len(A)).astype(str), FIPS[A], keep=False), "one neighbour or none"),
        (joined(FIPS[:10], FIPS[10:20], keep=False), "one neighbour or none"),
        (joined(FIPS[A], B.astype(str), keep=False), "no two areas of the table are neighbours"),
        (pml.Graph(cdist(CENTRES, CENTRES), FIPS), "table of distances"),
        (pml.Graph(GRAPH.adjacency, np.sort(FIPS)), "as far apart as any two"),
    ],
)
def test_a_misread_graph(graph, message):
    with pytest.raises(ValueError, match=f"graph looks wrong.*{message}"):
        build(graph=graph)


def test_sound_graphs_are_taken():
    distances = cdist(CENTRES, CENTRES) + np.diag(np.full(100, np.inf))
    for graph in (
        pml.Graph.from_knn(CENTRES, 2, ids=FIPS),
        pml.Graph.from_distance_band(CENTRES, 1.5, ids=FIPS),
        pml.Graph(1 / distances, FIPS),
        joined(FIPS[:-1], FIPS[1:], keep=False).subgraph(FIPS[:15]),
    ):
        table = COUNTIES[COUNTIES["FIPS"].isin(graph.ids)]
        refuse_wrong_graph(graph, table, graph.index(table["FIPS"]))
    rng = np.random.default_rng(0)
    for name in "nc_sids", "germany_oral", "columbus", "us_counties":
        table, graph = getattr(pml.datasets, name)()
        for share in 1, 0.9, 0.5, 0.1:
            area = np.flatnonzero(rng.random(graph.n_nodes) < share)
            refuse_wrong_graph(graph, table.iloc[area], area)
