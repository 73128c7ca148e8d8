"""Each residual check finds its own fault, without being told where or when the rows are."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import spatial, stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import check_fit, residual_variogram
from pymc_lattice.diagnostics.checks.misfit import _zeros
from pymc_lattice.diagnostics.rows.observed import observed_variables
from pymc_lattice.diagnostics.rows.placement import placements
from tests import dense, meshes
from tests.results import result

GRAPH = pml.datasets.nc_sids().graph
N, T = GRAPH.n_nodes, 8
ROOT = np.linalg.cholesky(
    np.linalg.inv(dense.laplacian(GRAPH.adjacency.toarray()) + 0.1 * np.eye(N))
)
XY = np.random.default_rng(0).random((300, 2))
SURFACE_ROOT = np.linalg.cholesky(meshes.correlation(XY, XY, 0.3))
LEVELS = result(level=np.random.default_rng(0).normal(0, 0.01, (2, 250)))


def standardised(x):
    return (x - x.mean()) / x.std()


def misfits(y, W=GRAPH, coords=None, **options):
    """The failed checks of the residuals, when y is taken for standard Normal."""
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Logistic("level"), observed=y, dims=coords and tuple(coords))
    findings = check_fit(LEVELS, W, model, random_seed=0, **options).findings.filter(
        like="resid", axis=0
    )
    return findings[~findings["passed"].fillna(True)]


def test_each_fault_of_a_panel_has_its_check():
    noise, years = (
        np.random.default_rng(1).normal(size=(N, T)),
        {"area": GRAPH.ids, "year": range(T)},
    )
    assert misfits(noise, coords=years).empty
    assert misfits(1.2 * noise, coords=years).index.tolist() == ["residual spread"]
    assert "residual trend" in misfits(noise + np.linspace(-0.4, 0.4, T), coords=years).index
    found = misfits(standardised(noise + 0.3 * np.roll(noise, 1, axis=1)), coords=years).index
    assert "residual serial correlation" in found
    assert "residual pattern within periods" not in found
    maps = ROOT @ noise
    found = misfits(standardised(maps - maps.mean(axis=1, keepdims=True)), coords=years).index
    assert "residual pattern within periods" in found
    assert "residual serial correlation" not in found


def test_periods_may_be_given_for_shuffled_rows():
    rng = np.random.default_rng(2)
    y, order = rng.normal(size=(N, T)) + np.linspace(-0.4, 0.4, T), rng.permutation(N * T)
    dates = pd.Series(pd.date_range("2020-01-01", periods=T, freq="MS")[order % T], name="month")
    found = misfits(y.ravel()[order], areas=GRAPH.ids[order // T], periods=dates)
    assert "By month" in found.loc["residual trend", "found"]
    with pytest.raises(ValueError, match="periods= has 3 rows"):
        misfits(y[:, 0], periods=[1, 2, 3])


def test_several_outcomes_on_one_map_are_each_checked():
    y = np.random.default_rng(3).normal(size=(N, 4))
    y[:, 2] = standardised(ROOT @ y[:, 2])
    found = misfits(y, coords={"area": GRAPH.ids, "disease": ["lip", "oral", "lung", "skin"]})
    assert found.loc["residual pattern", "found"].startswith("disease 'lung': Moran's I")


def test_the_variogram_equals_a_dense_calculation_and_shows_a_missing_field():
    y = standardised(SURFACE_ROOT @ np.random.default_rng(4).normal(size=len(XY)))
    with pm.Model() as model:
        pm.Normal("y", pm.Logistic("level"), observed=y)
    table = residual_variogram(LEVELS, model, points=XY, random_seed=0)
    bands = pd.cut(spatial.distance.pdist(XY), [0, *table.index])
    halves = pd.Series(spatial.distance.pdist(y[:, None]) ** 2 / 2).groupby(bands, observed=True)
    np.testing.assert_allclose(table["semivariance"], halves.mean(), rtol=1e-4)
    assert table["pairs"].tolist() == halves.size().tolist()
    assert ((table["lower"] < 1) & (table["upper"] > 1)).all()
    assert "residual variogram" in misfits(y, None, points=XY).index
    assert misfits(np.random.default_rng(5).normal(size=len(XY)), None, points=XY).empty


def test_the_chance_of_so_many_zeros_is_close_to_the_exact_one():
    chances = np.random.default_rng(0).beta(0.3, 2, 200)
    for count in 25, 32, 38:
        exact = stats.poisson_binom(chances).sf(count - 1)
        assert _zeros(count, chances).p_value == pytest.approx(exact, rel=0.25)


def fitted_problems(formula, table, **options):
    model = pml.models.regression(formula, table, **options)
    idata = pml.sample(300, chains=2, model=model, random_seed=1, quiet=True)
    return check_fit(idata, model=model, random_seed=1).problems


@pytest.mark.slow
def test_an_effect_for_each_area_hides_neither_a_field_nor_zeros():
    rng, options = np.random.default_rng(6), {"family": "poisson", "W": {"area": GRAPH}}
    table = pd.DataFrame(
        {"area": GRAPH.ids, "y": rng.poisson(np.exp(6 + ROOT @ rng.normal(size=N)))}
    )
    assert "residual pattern" in fitted_problems("y ~ iid(area)", table, **options)
    assert "residual pattern" not in fitted_problems("y ~ bym2(area)", table, **options)
    table["y"] = rng.poisson(20, N) * (rng.random(N) > 0.15)
    assert "excess zeros" in fitted_problems("y ~ bym2(area)", table, **options)


@pytest.mark.slow
def test_a_model_of_competition_is_not_blamed_for_it():
    rng, W = np.random.default_rng(7), GRAPH.adjacency.toarray()
    x = np.linalg.cholesky(np.linalg.inv(np.diag(W.sum(axis=1)) + 0.95 * W)) @ rng.normal(size=N)
    with pm.Model() as model:
        pm.Normal("y", pml.CAR("x", GRAPH, -0.95), 0.25, observed=rng.normal(x, 0.25))
    idata = pml.sample(300, chains=2, model=model, random_seed=1, quiet=True)
    assert "residual pattern" not in check_fit(idata, GRAPH, model, random_seed=1).problems


def placement_of(formula, table, **options):
    model = pml.models.regression(formula, table, family="poisson", **options)
    return next(iter(placements(observed_variables(model, None)).values()))


def names(layers):
    return [own.name for own in layers]


def test_a_formula_finds_the_periods_and_strata_that_its_terms_lack():
    rng, levels = np.random.default_rng(8), [GRAPH.ids, range(2001, 2005), ["f", "m"]]
    table = pd.MultiIndex.from_product(levels, names=["area", "when", "sex"]).to_frame(index=False)
    table = table.assign(y=rng.poisson(1, len(table)), note=[[1]] * len(table))
    table = table.assign(level=table["y"].clip(0, 2)).sample(frac=0.99, random_state=0)
    table["y"] = table["y"].where(rng.random(len(table)) > 0.1)
    found, kept = placement_of("y ~ icar(area)", table, W=GRAPH), table.dropna()
    assert (names(found.periods), names(found.outcomes)) == (["when"], ["sex"])
    assert found.periods[0].labels[found.periods[0].codes].tolist() == kept["when"].tolist()
    assert GRAPH.ids[found.sites].tolist() == kept["area"].tolist()


@pytest.mark.slow
def test_a_panel_without_a_map_is_checked_over_time():
    rng, levels = np.random.default_rng(9), [range(30), range(2001, 2011)]
    table = pd.MultiIndex.from_product(levels, names=["county", "year"]).to_frame(index=False)
    level, trend = 3 + rng.normal(0, 0.3, 30)[table["county"]], 0.025 * (table["year"] - 2005)
    for slope, expected in (0, []), (1, ["residual trend"]):
        table["y"] = rng.poisson(np.exp(level + slope * trend))
        found = fitted_problems("y ~ iid(county)", table, family="poisson")
        assert [check for check in found if "trend" in check] == expected


def test_a_formula_knows_its_points_and_a_trial_its_rows_and_columns():
    table = pd.DataFrame(XY, columns=["a", "b"]).assign(
        year=np.arange(300) % 3, y=np.arange(300) % 7
    )
    found = placement_of("y ~ iid(year):matern(a, b, max_edge=0.3)", table)
    np.testing.assert_array_equal(found.points, XY)
    assert names(found.periods) == ["year"]
    plots = np.indices((10, 30)).reshape(2, -1).T
    found = placement_of("y ~ ar1(a):ar1(b)", table.assign(a=plots[:, 0], b=plots[:, 1]))
    np.testing.assert_array_equal(found.points, plots)
    assert placement_of("y ~ rw1(a, knots=5) + rw1(b, knots=5)", table).points is None


def test_a_column_of_the_table_is_matched_by_its_index_despite_a_missing_response():
    table = pd.DataFrame(XY, columns=["a", "b"]).assign(
        year=np.arange(300) % 3, y=np.arange(300) % 7
    )
    table.index += 1000
    model = pml.models.regression("y ~ a", table.assign(y=table["y"].drop(1004)), family="poisson")
    other = table.sort_values("b")
    (found,) = placements(
        observed_variables(model, None), points=other[["a", "b"]], periods=other["year"]
    ).values()
    np.testing.assert_array_equal(found.points, np.delete(XY, 4, 0))
    assert found.periods[0].codes.tolist() == table["year"].drop(1004).tolist()


def panel(years, **columns):
    table = pd.MultiIndex.from_product([GRAPH.ids, range(len(years))], names=["area", "k"])
    table = table.to_frame(index=False).sample(frac=1, random_state=0)
    k = table.pop("k").to_numpy()
    table = table.assign(**{name: np.array(x)[k] for name, x in columns.items()})
    return table.assign(when=np.array(years)[k], y=np.arange(len(k)) % 7), k


@pytest.mark.parametrize(
    "years",
    [
        [str(year) for year in range(2001, 2005)],
        [str(week) for week in range(1, 15)],
        ["2019-9", "2019-10", "2020-1"],
        ["2019Q3", "2019Q4", "2020Q1"],
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_periods_in_text_are_found_in_their_order(years, dtype):
    table, k = panel(years)
    (found,) = placement_of("y ~ icar(area)", table.astype({"when": dtype}), W=GRAPH).periods
    np.testing.assert_array_equal(found.codes, k)
    assert found.labels.tolist() == years


@pytest.mark.parametrize("years", [[1990, 1995, 2003, 2004, 2010], range(5)])
def test_covariates_that_only_change_with_time_do_not_take_its_place(years):
    a, b, c = np.random.default_rng(0).normal(size=(3, 5))
    table = panel(years, a=a, b=b, c=c)[0]
    assert names(placement_of("y ~ icar(area)", table, W=GRAPH).periods)[0] == "when"


def test_an_outcome_does_not_hide_that_periods_are_unknown():
    table = panel(range(4), sex=list("ffmm"))[0].drop(columns="when")
    found = placement_of("y ~ icar(area)", table, W=GRAPH)
    assert names(found.outcomes) == ["sex"] and found.may_have_periods


def shuffled_areas():
    table = pd.DataFrame({"area": GRAPH.ids, "y": np.arange(N) % 7, "region": np.arange(N) // 50})
    return table, table.sample(frac=1, random_state=0)


def placed(table, formula="y ~ 1", **arguments):
    model = pml.models.regression(formula, table, family="poisson")
    return next(iter(placements(observed_variables(model, None), **arguments).values()))


def test_a_formula_without_a_map_is_joined_to_one_by_its_ids():
    in_order, table = shuffled_areas()
    for own in table, table.reset_index(drop=True), table.set_index("area").rename_axis(None):
        np.testing.assert_array_equal(placed(own, W=GRAPH).sites, table.index)
    np.testing.assert_array_equal(placed(in_order[["y"]], W=GRAPH).sites, range(N))
    assert "areas=" in placed(table[["y"]], W=GRAPH)
    assert "'area', 'twin'" in placed(table.assign(twin=GRAPH.ids), W=GRAPH)


def test_all_arguments_by_row_are_joined_alike():
    in_order, table = shuffled_areas()
    other = table.sort_values("y")
    found = placed(table[["y"]], W=GRAPH, areas=other["area"], periods=other["region"])
    np.testing.assert_array_equal(found.sites, table.index)
    np.testing.assert_array_equal(found.periods[0].codes, table["region"])
    for own, given in (table, in_order), (table.reset_index(drop=True), table):
        for name in "areas", "periods":
            with pytest.raises(ValueError, match=f"{name}= has the row numbers"):
                placed(own[["y"]], W=GRAPH, **{"areas": own["area"], name: given["area"]})
    found = placed(table.set_index(["area", "region"]), W=GRAPH, areas=table["area"])
    np.testing.assert_array_equal(found.sites, table.index)


def test_a_coordinate_that_only_counts_gives_no_labels():
    table = shuffled_areas()[1]
    with pm.Model(coords={"obs": range(N)}) as model:
        pm.Normal("y", pm.Logistic("level"), observed=np.zeros(N), dims="obs")
    (found,) = placements(observed_variables(model, None), GRAPH, table["area"]).values()
    np.testing.assert_array_equal(found.sites, table.index)


def test_a_percentage_is_not_taken_for_numbered_sites():
    graph, rng = pml.Graph(GRAPH.adjacency, ids=range(1, N + 1)), np.random.default_rng(0)
    table, order = pd.DataFrame({"y": rng.integers(5, 96, N)}), rng.permutation(N)
    np.testing.assert_array_equal(placed(table, W=graph).sites, range(N))
    np.testing.assert_array_equal(placed(table.assign(id=order + 1), W=graph).sites, order)


def test_labelled_points_are_joined_to_a_models_coordinate():
    points = pd.DataFrame(XY[:N], GRAPH.ids, ["a", "b"])
    with pm.Model(coords={"site": GRAPH.ids}) as model:
        pm.Normal("y", pm.Logistic("level"), observed=np.zeros(N), dims="site")
    for own in points.sort_values("a"), points.reset_index(drop=True):
        (found,) = placements(observed_variables(model, None), points=own).values()
        np.testing.assert_array_equal(found.points, XY[:N])


def test_results_by_row_have_the_index_of_the_table():
    table = shuffled_areas()[1]
    model = pml.models.regression("y ~ icar(area)", table, family="poisson", W=GRAPH)
    idata = pml.approximate(100, model=model, random_seed=0, quiet=True)
    pit = pml.diagnostics.loo_pit(idata, model, random_seed=0)
    assert table.assign(pit=pit)[["y", "pit"]].corr().iloc[0, 1] > 0.9
    options = {"approximate": True, "draws": 50, "random_seed": 0}
    held_out = pml.diagnostics.block_cv(model, blocks=table["region"], **options)
    joined = table.join(held_out[["block", "observed"]])
    assert (joined["block"] == joined["region"]).all() and joined["observed"].equals(joined["y"])
    with pytest.raises(ValueError, match="points= has no use"):
        pml.diagnostics.block_cv(model, points=XY[:N])


@pytest.mark.parametrize("first", [0, 1])
def test_blocks_that_may_follow_the_table_or_the_map_are_refused(first):
    numbers, table = pd.RangeIndex(first, first + N), shuffled_areas()[1]
    graph = pml.Graph(GRAPH.adjacency, ids=numbers)
    table = table.assign(area=table.index + first).set_axis(numbers)
    model = pml.models.regression("y ~ icar(area)", table, family="poisson", W=graph)
    with pytest.raises(ValueError, match="Index it by the areas' ids"):
        pml.diagnostics.block_cv(model, blocks=table["region"])
    blocks = pml.diagnostics.spatial_blocks(graph, 2)
    found = pml.diagnostics.block_cv(
        model, blocks=blocks, approximate=True, draws=50, random_seed=0
    )
    assert found["block"].tolist() == blocks[table["area"]].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 0.2])
def test_a_censored_row_does_not_stop_the_count_of_zeros(lost):
    rng = np.random.default_rng(0)
    y = rng.poisson(4, N) * (rng.random(N) >= lost)
    table = pd.DataFrame({"area": GRAPH.ids, "y": y, "top": np.arange(N) == y.argmax()})
    model = pml.models.regression(
        "censored(y, right=top) ~ bym2(area)", table, family="poisson", W=GRAPH
    )
    idata = pml.approximate(400, model=model, random_seed=1, quiet=True)
    assert check_fit(idata, model=model, random_seed=1).findings["passed"]["excess zeros"] != bool(
        lost
    )


@pytest.mark.slow
def test_zeros_are_not_counted_where_suppression_hides_them():
    y = np.random.default_rng(0).poisson(4, N)
    table = pd.DataFrame({"area": GRAPH.ids, "y": np.where(y < 4, -1, y)})
    options = {"family": "poisson", "W": GRAPH, "suppressed": {-1: (0, 3)}}
    model = pml.models.regression("y ~ bym2(area)", table, **options)
    idata = pml.approximate(400, model=model, random_seed=1, quiet=True)
    assert "excess zeros (not checked)" in repr(check_fit(idata, model=model, random_seed=1))


def test_counts_with_another_link_are_checked():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Poisson("y", 3 + pm.Normal("x", 0, 0.3, shape=N), observed=rng.poisson(3, N))
    check = check_fit(result(x=rng.normal(0, 0.3, (2, 60, N))), GRAPH, model, random_seed=0)
    assert check.findings.loc["residual spread", "passed"]


def test_precise_rows_count_for_most_in_a_sum():
    rng, sd = np.random.default_rng(0), np.tile([0.1, 10], 2 * N)
    year = np.arange(4 * N) // N
    with pm.Model() as model:
        pm.Normal("y", pm.Logistic("level"), sd, observed=rng.normal(0.03 * (year - 1.5), sd))
    assert "residual trend" in check_fit(LEVELS, model=model, periods=year, random_seed=0).problems
