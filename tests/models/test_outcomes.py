"""Several formulas in one model, copies, ties and correlated effects, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import (
    AREA,
    GRAPH,
    TABLE,
    W,
    ar1,
    last_draw,
    log_density,
    log_likelihood,
    made_up_fit,
    regression,
    result_of,
)

ROWS = TABLE.assign(ill=TABLE["count"].to_numpy()[::-1])
X, E, N, COUNT, ILL = (ROWS[name].to_numpy() for name in ("x", "E", "n", "count", "ill"))
GROUP, ICAR = pd.factorize(ROWS["group"], sort=True)[0], dense.scaled(dense.icar(W))
PAIR = [
    "count ~ x + offset(log(E)) + icar(zone) + iid(group)",
    "ill ~ copy('icar_zone') + iid(group)",
]


def pair(**options):
    return regression(PAIR, ROWS, ["poisson", "binomial"], trials="n", **options)


def free(model, at):
    return {rv.name: at[rv.name] for rv in model.free_RVs}


def test_two_outcomes_with_a_copy():
    at = last_draw(idata := made_up_fit(model := pair(link="probit", reference="mean")))
    field = at["icar_zone"][AREA]
    first = at["count_intercept"] + at["count_beta"] * X + field + at["count_iid_group"][GROUP]
    second = at["ill_intercept"] + at["copy_icar_zone_loading"] * field + at["ill_iid_group"][GROUP]
    expected = stats.poisson.logpmf(COUNT, E * np.exp(first))
    expected += stats.binom.logpmf(ILL, N, special.ndtr(second))
    assert log_likelihood(model, at) == pytest.approx(expected.sum())
    for name, eta in {"count": first + np.log(E), "ill": second}.items():
        assert_allclose(
            pml.models.predict(idata, model, ROWS, outcome=name, kind="linear")[-1, -1], eta
        )
        risks = pml.models.relative_risks(idata, model, outcome=name)
        assert_allclose(risks, idata["posterior"][f"{name}_relative_risk"])
    alone = pml.models.predict(
        idata, model, ROWS, outcome="ill", kind="linear", without=["iid_group", "copy_icar_zone"]
    )
    assert_allclose(alone[-1, -1], at["ill_intercept"])
    assert list(pml.models.summary(idata, model).index) == [
        *("count_intercept", "count_beta[x]", "icar_zone_sigma", "count_iid_group_sigma"),
        *("ill_intercept", "ill_iid_group_sigma", "copy_icar_zone_loading"),
    ]


@pytest.mark.parametrize("outcome", [None, "lung"])
def test_the_outcome_must_be_named(outcome):
    idata = made_up_fit(model := pair())
    with pytest.raises(ValueError, match="outcome=, one of 'count', 'ill'"):
        pml.models.predict(idata, model, ROWS, outcome=outcome)


def test_a_result_of_other_outcomes_is_refused():
    idata = made_up_fit(pair())
    for other in pair(link="probit"), regression(PAIR[0]):
        with pytest.raises(ValueError, match="not from this model"):
            pml.models.summary(idata, other)


def test_a_copied_term_covers_both_tables():
    first, second = ROWS[ROWS["year"] < 2003], ROWS[ROWS["year"] > 2001].drop(columns="zone")
    second = second.assign(group=second["group"].replace("u", "only here"))
    formulas = [
        "count ~ icar(zone) + ar1(year) + iid(group)",
        "count ~ copy(ar1_year) + copy(iid_group)",
    ]
    at = last_draw(made_up_fit(model := regression(formulas, [first, second])))
    assert model.coords["year"] == tuple(range(2001, 2006))
    assert model.coords["group"] == ("only here", "u", "v", "w")

    def terms(table):
        groups = pd.Index(model.coords["group"]).get_indexer(table["group"])
        return np.array([at["ar1_year"][table["year"] - 2001], at["iid_group"][groups]])

    eta = at["count_intercept"] + at["icar_zone"][AREA[first.index]] + terms(first).sum(axis=0)
    loadings = np.array([at["copy_ar1_year_loading"], at["copy_iid_group_loading"]])
    eta = np.r_[eta, at["count_2_intercept"] + loadings @ terms(second)]
    y = np.r_[first["count"], second["count"]]
    assert log_likelihood(model, at) == pytest.approx(stats.poisson.logpmf(y, np.exp(eta)).sum())


def test_a_copy_takes_along_what_completes_a_product_and_its_forecast():
    formulas = ["count ~ iid(group):rw2(year, name='curve')", "ill ~ copy('curve')"]
    model = regression(formulas, ROWS, priors={"intercept": 0})
    idata, new = made_up_fit(model), ROWS.assign(year=ROWS["year"] + 2)
    first, second = (
        pml.models.predict(idata, model, new, outcome=x, kind="linear", random_seed=0)
        for x in ("count", "ill")
    )
    assert_allclose(second, first * idata["posterior"]["copy_curve_loading"])


def test_a_copy_is_completed_by_what_its_formula_lacks():
    formulas = ["count ~ group + iid(group):icar(zone, name='u')", "ill ~ copy('u')"]
    assert "copy_u_level_sigma" in regression(formulas, ROWS).named_vars


@pytest.mark.parametrize("has_own_graph", [False, True])
def test_each_outcome_has_its_results_on_its_own_map(has_own_graph):
    graph = pml.Graph(W, [f"site {k}" for k in range(10)]) if has_own_graph else GRAPH
    table = ROWS.assign(work=graph.ids[(AREA + 3) % 10])
    formulas = ["count ~ icar(zone)", "ill ~ icar(work)", "n ~ icar(work) + copy('icar_zone')"]
    model = regression(formulas, table, W={"zone": GRAPH, "work": graph})
    at = last_draw(idata := made_up_fit(model))
    assert np.ptp(np.log(at["ill_relative_risk"]) - at["ill_icar_work"]) < 1e-9
    eta = at["n_intercept"] + at["n_icar_work"] + np.roll(at["copy_icar_zone"], 3)
    assert_allclose(np.log(at["n_area_mean"]), eta)
    risks = pml.models.relative_risks(idata, model, outcome="ill")
    assert risks.get_index("work").equals(graph.ids)
    assert_allclose(risks[-1, -1], at["ill_relative_risk"])


def test_a_further_table_is_on_the_map_if_it_has_its_ids():
    for zone, is_on in (ROWS["zone"], True), ("coastal", False), (None, False):
        model = regression(["count ~ icar(zone)", "ill ~ x"], [ROWS, ROWS.assign(zone=zone)])
        assert ("ill_area_mean" in model.named_vars) == is_on


def test_under_a_chosen_log_link_the_offset_is_an_exposure():
    model = regression("share ~ offset(log(E)) + icar(zone)", family="normal", link="log")
    at = last_draw(made_up_fit(model))
    assert_allclose(at["area_mean"], np.exp(at["intercept"] + at["icar_zone"]))


def test_tables_that_share_a_term_must_agree():
    bands = pd.cut(ROWS["n"], [0, 18, 22, 26, 40])
    first, second = ROWS.assign(t=bands), ROWS.assign(t=bands)[ROWS["n"] > 18]
    formulas, fewer = (
        ["count ~ rw1(t)", "ill ~ copy('rw1_t')"],
        second["t"].cat.remove_unused_categories(),
    )
    assert len(regression(formulas, [first, second.assign(t=fewer)]).coords["t"]) == 4
    backwards = bands.cat.reorder_categories(bands.cat.categories[::-1])
    for column, message in (backwards, "categories differ"), (ROWS["n"], "Convert them to one"):
        with pytest.raises(ValueError, match=message):
            regression(formulas, [first, ROWS.assign(t=column)])


def test_a_shared_surface_has_one_reference_system():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoDataFrame(ROWS, geometry=geopandas.points_from_xy(X, E), crs=32630)
    formulas = ["count ~ matern(x, E, max_edge=3, name='u')", "ill ~ copy('u')"]
    model = regression(formulas, [points[:25], points[25:]])
    from_shapes, from_columns = (
        pml.models.predict(made_up_fit(model), model, new, outcome="ill")
        for new in (points[["geometry"]], ROWS)
    )
    assert_allclose(from_shapes, from_columns)
    with pytest.raises(ValueError, match="one reference system"):
        regression(formulas, [points, points.to_crs(3857)])


def test_a_key_for_all_outcomes_may_tie_them_to_one():
    table = pml.models.prior_table(pair(priors={"iid_group_sigma": "count_iid_group_sigma"}))
    assert table["ill_iid_group_sigma"] == "tied to count_iid_group_sigma"
    assert table["count_iid_group_sigma"] == "HalfNormal(1)"


@pytest.mark.parametrize("order", [1, -1])
def test_a_tie_makes_one_parameter_of_two(order):
    tied, kept = ["iid_group_sigma", "icar_zone_sigma"][::order]
    priors = {tied: kept, kept: pm.Exponential.dist(2), "intercept": 0}
    at = last_draw(
        made_up_fit(model := regression("count ~ iid(group) + icar(zone)", priors=priors))
    )
    sigma = at[kept]
    assert at[tied] == sigma
    expected = stats.norm.logpdf(at["iid_group"], 0, sigma).sum() + stats.expon.logpdf(
        sigma, 0, 0.5
    )
    expected += dense.logp(at["icar_zone"], ICAR / sigma**2) + log_likelihood(model, at)
    assert log_density(model, free(model, at)) == pytest.approx(expected)


def test_outcomes_can_share_a_coefficient():
    priors = {"count_beta[x]": "ill_beta[x]"}
    at = last_draw(made_up_fit(regression(["count ~ x + E", "ill ~ E + x"], ROWS, priors=priors)))
    assert at["count_beta"][0] == at["ill_beta"][1]
    assert at["count_beta"][1] != at["ill_beta"][0]


CORR = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
SIGMA = np.array([0.5, 1, 2])
AMONG = np.linalg.inv(CORR * np.outer(SIGMA, SIGMA))
FIXED = {"u_corr": CORR, "u_sigma": SIGMA, "intercept": 0, "beta": 0}


@pytest.mark.parametrize(
    ("effect", "own", "Q"),
    [
        ("icar(zone)", {}, ICAR),
        ("leroux(zone)", {"u_rho_zone": 0.6}, dense.leroux(W, 0.6)),
        ("ar1(year)", {"u_rho_year": 0.6}, ar1(5, 0.6)),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_correlated_effects(effect, own, Q, order):
    term = ":".join(["correlated(group, name='u')", effect][::order])
    at = last_draw(made_up_fit(model := regression(f"count ~ group + {term}", priors=FIXED | own)))
    u, place = (
        at["u"] if order == 1 else at["u"].T,
        AREA if "zone" in effect else ROWS["year"] - 2001,
    )
    expected = stats.poisson.logpmf(COUNT, np.exp(u[GROUP, place])).sum()
    expected += dense.logp(u.ravel(), np.kron(AMONG, Q))
    assert log_density(model, {"u": at["u"]}) == pytest.approx(expected)


def test_a_correlated_bym2_has_the_covariance_of_each_outcomes_bym2():
    formula, priors = "count ~ group + correlated(group, name='u'):bym2(zone)", {"u_rho_zone": 0.7}
    model = regression(formula, priors=FIXED | priors)
    u = pm.draw(model["u"], 4000, random_seed=0, mode="FAST_COMPILE") / SIGMA[:, None]
    expected = np.kron(CORR, 0.7 * dense.covariance(ICAR) + 0.3 * np.eye(10))
    assert_allclose(np.cov(u.reshape(4000, -1).T), expected, atol=0.12)


def test_a_correlated_forecast():
    priors = FIXED | {"u_rho_year": 0.6}
    model = regression("count ~ group + correlated(group, name='u'):ar1(year)", priors=priors)
    idata = result_of(model, {"u": np.ones((4000, 3, 5))})
    new = pd.DataFrame({"group": ["u", "v", "w"], "year": 2006})
    found = pml.models.predict(idata, model, new, kind="linear", random_seed=0).values[0]
    assert_allclose((found.mean(axis=0) - 0.6) / SIGMA, 0, atol=0.05)
    assert_allclose(np.cov((found / SIGMA).T), 0.64 * CORR, atol=0.05)
    model = regression("count ~ correlated(group):ar1(year)")
    with pytest.raises(ValueError, match="new outcomes"):
        pml.models.predict(made_up_fit(model), model, new.assign(group="other"))


@pytest.mark.parametrize("shape", [None, 0.8])
def test_correlations_have_the_lkj_prior_and_are_labelled(shape):
    """Under it, each one of p has a Beta distribution with both shapes eta - 1 + p / 2."""
    priors = {"u_corr": pm.LKJCorr.dist(n=4, eta=shape)} if shape else {}
    model = regression("count ~ correlated(year, name='u'):iid(group)", priors=priors)
    corr = pm.draw(model["u_corr"], 2000, random_seed=0, mode="FAST_COMPILE")
    law = stats.beta(*[(shape or 2) + 1] * 2, -1, 2)
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        assert stats.kstest(corr[:, i, j], law.cdf).pvalue > 0.001
    table = pml.models.summary(idata := made_up_fit(model), model)
    expected = idata["posterior"]["u_corr"].sel(year=2002, year_other=2005).mean()
    assert table.loc["u_corr[2002, 2005]", "mean"] == pytest.approx(expected)
    assert len(table) == 1 + 4 + 6
    assert (np.diagonal(corr, axis1=1, axis2=2) == 1).all()


ONE = "count ~ iid(group) + ar1(year)"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ([ONE, "ill ~ copy('iid_grop')"], {}, "there is none. Did you mean 'iid_group'"),
        (f"{ONE} + copy('iid_group')", {}, "Give a list of formulas"),
        ([ONE, "ill ~ iid(group)", "n ~ copy('iid_group')"], {}, "'count_iid_group', 'ill_iid"),
        ([ONE, "ill ~ x:copy('iid_group')"], {}, "add it by itself"),
        (["count ~ rw1(year)", "ill ~ 0 + x + copy('rw1_year')"], {}, "sums to zero"),
        (["count ~ year + rw2(year)", "ill ~ copy('rw2_year')"], {}, "only the bends"),
        (["count ~ x", "ill ~ x"], {"priors": {"ill_beta": "count_beta"}}, "only single numbers"),
        (["count ~ x", "ill ~ x"], {"priors": {"ill_intercept": "count_intercept"}}, "one first"),
        ([ONE, ONE], {}, "count its data twice"),
        ([ONE, "ill ~ x"], {"family": ["poisson"]}, "2 formulas, but family has 1"),
        ([ONE, "ill ~ x"], {"table": [ROWS]}, "2 formulas, but 1 tables"),
        ([ONE, "ill ~ x"], {"trials": "n"}, "has no trials"),
        ([ONE, "ill ~ x"], {"link": "probit"}, "takes the link 'log', not 'probit'"),
        ([], {}, "from 1 to 20 formulas"),
        (ONE, {"link": "identity"}, "could leave its range"),
        (ONE, {"priors": {"iid_group_sigma": "iid_group_sigma"}}, "go in a circle"),
        (
            ONE,
            {"priors": {"iid_group_sigma": "ar1_year_sigma", "ar1_year_sigma": "iid_group_sigma"}},
            "'iid_group_sigma', 'ar1_year_sigma' go in a circle",
        ),
        (ONE, {"priors": {"iid_group_sigma": "ar1_sigma"}}, "Did you mean 'ar1_year_sigma'"),
        (ONE, {"priors": {"iid_group_sigma": "ar1_year_rho"}}, "lies from -1 to 1"),
        (ONE, {"priors": {"iid_group_tau": "ar1_year_sigma"}}, "not precisions"),
        ("count ~ correlated(group)", {}, "by one other effect"),
        ("count ~ correlated(x):ar1(year)", {}, "from 2 to 12 outcomes"),
        ("count ~ correlated(group, name='u'):ar1(year)", {"priors": {"u_corr": -0.9}}, "definite"),
        ("count ~ correlated(group, name='u'):ar1(year)", {"priors": {"u_sigma": 0}}, "positive"),
        (
            "count ~ correlated(group, name='u'):ar1(year)",
            {"priors": {"u_corr": pm.LKJCorr.dist(n=2, eta=1)}},
            r"LKJCorr.dist\(n=3",
        ),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        regression(formula, **{"table": ROWS} | options)
