from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_lattice as pml
from pymc_lattice.models import disease_map, expected_counts

GRAPH = pml.Graph.from_edges(["01", "02"], ["02", "NA"])
TABLE = pd.DataFrame({"id": ["NA", "01", "01"], "y": [7, 0, 4], "E": [4.5, 3, 5], "x": [1, 2, 3]})


def likelihood_rows(table, graph=GRAPH, **options):
    """Position, area, count and expected count of each row in the likelihood."""
    options = {"cases": "y", "expected": "E", "ids": "id", "field": "icar"} | options
    model = disease_map(table, graph, **options)
    counts = model.rvs_to_values[model["cases"]].data
    parts = (
        model.coords["row"],
        model["row_area"].get_value(),
        counts,
        model["expected"].get_value(),
    )
    return list(zip(*parts, strict=True))


ROWS = [(0, 2, 7, 4.5), (1, 0, 0, 3), (2, 0, 4, 5)]


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.to_dict("list"),
        TABLE.convert_dtypes(),
        TABLE.astype("category"),
        TABLE.astype(str),
        TABLE.astype("string").astype("category"),
        TABLE.assign(y=[" 7", 0, "4.0"], E=["4,5", "3", "5e0"]),
        TABLE.assign(y=[7 + 1e-13, 0, 4], E=[Decimal("4.5"), Decimal(3), Decimal(5)]),
        TABLE.assign(id=["NA ", 1, 1.0]),
        TABLE.set_index("id"),
        TABLE.set_axis([5, 5, 1]),
    ],
)
def test_columns_are_read_however_they_are_stored(table):
    assert likelihood_rows(table) == ROWS


@pytest.mark.parametrize(
    "counts",
    [[7, np.nan, 4], pd.array([7, None, 4]), ["7", "", "4"], ["7", "NA", "4"], [7, None, "4"]],
)
def test_a_row_without_a_count_leaves_the_likelihood(counts):
    assert likelihood_rows(TABLE.assign(y=counts)) == ROWS[::2]


def test_a_row_with_no_exposure_and_no_cases_leaves_the_likelihood():
    assert likelihood_rows(TABLE.assign(E=[4.5, 0, 5])) == ROWS[::2]


def test_ids_are_found_by_default_only_where_that_is_safe():
    named = pml.Graph(GRAPH, GRAPH.ids.rename("id"))
    assert likelihood_rows(TABLE, named, ids=None) == ROWS
    assert likelihood_rows(TABLE.set_index("id").rename_axis(None), ids=None) == ROWS
    assert [row[1] for row in likelihood_rows(TABLE, GRAPH.adjacency, ids=None)] == [0, 1, 2]
    with pytest.raises(pml.GraphError, match="'id' in another order"):
        likelihood_rows(TABLE.assign(id=["NA", "01", "02"]), named, ids=named.ids)
    from_one = pml.Graph(GRAPH.adjacency, [1, 2, 3])
    for table, graph in (TABLE, GRAPH), (TABLE[1:], from_one), (TABLE[::-1], GRAPH.adjacency):
        with pytest.raises(pml.GraphError, match=r"not clear which of the 3 areas.*Pass ids="):
            likelihood_rows(table, graph, ids=None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": ["7", "<5", "*"]}, r"'y' has cells that are not.*: '\*' at '01'.*suppressed"),
        ({"y": [7, -9, 4]}, "negative counts: -9 at '01'"),
        ({"y": [7.5, 0, 4]}, "fractional counts: 7.5 at 'NA'"),
        ({"y": [np.inf, 0, 4]}, "infinite"),
        ({"y": ["1.000", "0", "4"]}, "ambiguous numbers: '1.000' at 'NA'.*thousands"),
        ({"y": np.nan}, "No row has both a response"),
        ({"y": pd.Timestamp("2020-01-05")}, "not numbers"),
        ({"E": [0, 0, 5]}, "rows 'NA' have cases but zero exposure"),
        ({"E": [4, -1, 5]}, "negative values: -1 at '01'"),
        ({"E": [4, np.nan, 5]}, "no value in rows with a count: nan at '01'"),
        ({"E": ["1,234", "3", "5"]}, "ambiguous"),
        ({"x": [1, np.nan, 2]}, "'x' has no value in rows that need one"),
        ({"x": ["1.5", "farm", "2"]}, "not numbers: 'farm'.*category"),
        ({"x": 1}, "same in every row"),
        ({"id": ["NA", "01", "Total"]}, "Unknown ids: 'Total'"),
        ({"id": ["NA", "1", "1"]}, "leading zeros"),
        ({"id": [np.nan, "01", "01"]}, "name 'NA'.*keep_default_na=False"),
    ],
)
def test_bad_cells_are_refused_by_name(columns, message):
    with pytest.raises(ValueError, match=message):
        likelihood_rows(TABLE.assign(**columns), covariates="x")


BINOMIAL = {"likelihood": "binomial", "expected": None, "population": "E"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"cases": "Y"}, "no column 'Y'.*'y'"),
        (TABLE, {"cases": TABLE.y}, "name of a column"),
        (TABLE, {"ids": ["01", "02"]}, "3 rows but 2 ids"),
        (TABLE[["id", "y", "y", "E"]], {}, "Several columns are called 'y'"),
        (TABLE[:0], {}, "no rows"),
        ("counts.csv", {}, "must be a pandas DataFrame"),
        (TABLE, BINOMIAL, "'E' has fractional counts: 4.5"),
        (TABLE.assign(E=5), BINOMIAL, "'E' has fewer trials than successes: 5 at 'NA'"),
    ],
)
def test_bad_tables_are_refused(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        likelihood_rows(table, **options)


@pytest.fixture
def strata():
    rng = np.random.default_rng(0)
    levels = [range(5), ["young", "old"], ["f", "m"]]
    table = pd.MultiIndex.from_product(levels, names=["area", "age", "sex"]).to_frame(index=False)
    table["n"] = rng.integers(100, 1000, len(table))
    return table.assign(y=rng.binomial(table.n, 0.05)).sample(frac=1, random_state=0)


def test_expected_counts_use_each_stratums_own_rate(strata):
    expected = expected_counts(strata, cases="y", population="n", strata=["age", "sex"])
    totals = strata.groupby(["age", "sex"])[["y", "n"]].transform("sum")
    pd.testing.assert_series_equal(expected, (strata.n * totals.y / totals.n).rename("expected"))
    crude = expected_counts(strata, cases="y", population="n")
    assert_allclose(crude, strata.n * strata.y.sum() / strata.n.sum())


def test_a_missing_count_does_not_lower_the_rate():
    table = {"y": [2, None, 0], "n": [100, 300, 0], "age": [1, 1, 2]}
    assert_allclose(expected_counts(table, cases="y", population="n", strata="age"), [2, 6, 0])


def test_rates_from_elsewhere(strata):
    rates = pd.Series({("old", "f"): 1, ("young", "m"): 2, ("young", "f"): 3, ("old", "m"): 4})
    expected = expected_counts(strata, population="n", strata=["age", "sex"], rates=rates)
    assert list(expected) == [row.n * rates[row.age, row.sex] for row in strata.itertuples()]
    assert_allclose(expected_counts(strata, population="n", rates=0.1), strata.n / 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either cases=.*or rates="),
        ({"rates": {"old": 0.1}, "strata": "age"}, "no rate for the strata 'young'"),
        ({"rates": 0.1, "strata": "age"}, "one rate per stratum"),
        ({"rates": pd.Series([1, 2], ["old", "old"]), "strata": "age"}, "twice"),
        ({"rates": -1}, "negative"),
        ({"cases": "y", "strata": "age"}, "strata 'old'. No row of theirs has a count"),
        ({"cases": "y", "strata": "sex"}, "'sex' has gaps"),
    ],
)
def test_bad_standardisations_are_refused(options, message):
    table = {"y": [2, None], "n": [100, 300], "age": ["young", "old"], "sex": ["f", None]}
    with pytest.raises((ValueError, TypeError), match=message):
        expected_counts(table, population="n", **options)
