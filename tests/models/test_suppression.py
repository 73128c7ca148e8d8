import datetime

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_lattice as pml
from pymc_lattice.models import expected_counts
from pymc_lattice.models.tables.columns import Columns
from pymc_lattice.models.tables.suppression import read_counts
from pymc_lattice.ops.constants import PYTHON_MODE
from tests.models.test_disease_mapping import SCALED_COVARIANCE, at_a_point, build
from tests.posteriors import draws_of, mean_and_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")

TABLE = pd.DataFrame({"id": list("caab"), "y": [12, "<5", "1-9", None], "E": [40, 30, 8, 20]})
LIKELIHOODS = ["poisson", "binomial", "negative_binomial"]
QUIETLY = {"random_seed": 1, "progressbar": False}
ON_BLOCK = QUIETLY | {"sampler": "block", "chains": 2, "cores": 1}


def ranges(cells, suppressed=None, exposure=1):
    table = pd.DataFrame({"y": cells, "E": exposure})
    columns = Columns(table, table.index)
    return np.transpose(read_counts(columns, "y", columns.has_exposure("E"), suppressed)).tolist()


def chances(likelihood, lower, upper, n, rate, k=1):
    law = {
        "poisson": stats.poisson(n * rate),
        "binomial": stats.binom(n, rate),
        "negative_binomial": stats.nbinom(k, k / (k + n * rate)),
    }[likelihood]
    return law.cdf(upper) - law.cdf(np.array(lower) - 1)


def best_rate(lower, upper, exposure):
    def loss(rate):
        return -np.log(chances("poisson", lower, upper, np.array(exposure), rate)).sum()

    return optimize.minimize_scalar(loss, bounds=(0.05, 0.6), options={"xatol": 1e-10}).x


@pytest.mark.parametrize(
    ("cells", "ends"),
    [
        (["<5", " < 5 ", "<\xa05", "＜５", "'<5", "Fewer than 5", "less than 5", "0-4"], [0, 4]),
        (["<=5", "≤5", "≤ 5", "≦5", "5 or fewer"], [0, 5]),
        (["1-9", "1–9", "1 — 9", "1−9", "1 to 9", "1～9"], [1, 9]),
        (["10-14"], [10, 14]),
        (["<1", "0-0"], [0, 0]),
    ],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_ranges_are_read_however_they_are_written(cells, ends, dtype):
    assert ranges(pd.Series(["20", *cells], dtype=dtype)) == [[20, 20]] + [ends] * len(cells)


@pytest.mark.parametrize(
    ("cell", "mark"),
    [
        ("*", "*"),
        (" SUPPRESSED", "Suppressed"),
        ("[c]", "[c]"),
        ("<5", "<5"),
        ("9-Jan", "9-Jan"),
        (datetime.datetime(2024, 1, 9), pd.Timestamp("2024-01-09")),
        (-1, -1),
        (-1.0, "-1"),
        ("-1.0", -1),
        (np.nan, ""),
        ("", None),
        (pd.NA, np.nan),
    ],
)
def test_a_mark_is_given_its_range(cell, mark):
    assert ranges([20, cell], {mark: (1, 7)}) == [[20, 20], [1, 7]]


def test_a_mark_for_unknown_counts():
    marks = {"Suppressed": (1, 9), "Missing": None}
    assert_allclose(
        ranges(["Missing", "Suppressed", ""], marks), [[np.nan] * 2, [1, 9], [np.nan] * 2]
    )


def test_a_bound_leaves_out_zero_where_zeros_alone_are_shown():
    assert ranges(["0", "<5", "5"])[1] == [1, 4]
    assert ranges(["0", "≤5", "6"])[1] == [1, 5]
    assert ranges(["0", "<5", "3"])[1] == [0, 4]
    assert ranges(["0", "<5", "5"], exposure=[0, 1, 1])[1] == [0, 4]
    assert ranges(["0", "0-4", "5"])[1] == [0, 4]
    assert ranges(["0", "<5", "5"], {"<5": (0, 4)})[1] == [0, 4]


def test_marks_that_were_lost_in_reading_are_noticed():
    with pytest.raises(ValueError, match=r"No cell of 'y' holds a mark.*1 are empty"):
        ranges([20, np.nan], {"*": (1, 9)})
    assert np.isnan(ranges([20, np.nan], {"*": (1, 9), "": None})[1]).all()


DATES = ["9-Jan", "01-Sep", "Oct-14", "09. Jan", "1/9/2024", "09.01.2024", "01-09", "1月9日"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *((date, "has dates.*spreadsheet") for date in [*DATES, datetime.datetime(2024, 1, 9)]),
        *(
            (mark, "not numbers or ranges.*suppressed={")
            for mark in ["Suppressed", "-", "..", "5*"]
        ),
        *((cell, "no upper end") for cell in [">10", "10+", "≥ 10"]),
        *((cell, "empty or wider") for cell in ["9-1", "<0", "<99999999999999999999"]),
        *((cell, "thousands") for cell in ["1,234", "1 234", "1,234,567"]),
        ("<4.5", "not numbers or ranges"),
        (-1, "negative counts.*suppressed={-1"),
    ],
)
def test_other_cells_are_refused(cell, message):
    with pytest.raises(ValueError, match=message):
        ranges([20, "<5", cell])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suppressed": (1, 9)}, "must be a dict"),
        *(
            ({"suppressed": {"*": ends}}, "the least and the most")
            for ends in [5, "19", (9, 1), (-1, 4), (0, 4.5), (1, np.inf), (1, 2, 3), range(1, 9)]
        ),
        ({"suppressed": {"x": (1, 9), "X": (0, 9)}}, "two ranges"),
        ({"table": TABLE.assign(E=[40, 30, 0, 20])}, "'a' have cases but zero exposure"),
        ({"table": TABLE.assign(E=[40, None, 8, 20])}, "no value in rows with a count"),
        ({"table": TABLE.assign(y="<5"), "population": "E"}, "Every count may be 0"),
        (
            {"table": TABLE.assign(y="10-14"), "population": "E", "likelihood": "binomial"},
            "'E' has fewer trials than successes: 8 at 'a'",
        ),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**({"table": TABLE} | options))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_each_likelihood_takes_ranges(likelihood):
    model = build(TABLE, population="E", likelihood=likelihood, field="icar")
    model = cloudpickle.loads(cloudpickle.dumps(model.copy()))
    n, lower, upper = (
        np.array([40, 30, 8]),
        [12, 0, 1],
        [12, 4, 8 if likelihood == "binomial" else 9],
    )
    rate = model["expected"].get_value() / n
    assert_allclose(rate, best_rate(lower, upper, n), rtol=1e-6)
    v, logp = at_a_point(model)
    rates, k = rate * v["relative_risk"][[2, 0, 0]], v.get("concentration", 1)
    assert_allclose(logp["cases"], np.log(chances(likelihood, lower, upper, n, rates, k)))
    assert [rv.name for rv in model.observed_RVs] == ["cases"]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_table_without_ranges_keeps_the_plain_likelihood(likelihood):
    table = TABLE.assign(y=["12", "<1", "3", "4"])
    model = build(table, population="E", likelihood=likelihood, suppressed={"*": (1, 9)})
    assert model["cases"].owner.op.name == likelihood
    assert "cases_lower" not in model.named_vars
    assert_allclose(model["expected"].get_value(), TABLE.E * 19 / 98)


def test_lower_ends_are_not_taken_for_a_shortfall_of_cases():
    build(TABLE.assign(y="<10", E=7))
    with pytest.raises(ValueError, match="at most 36 cases"):
        build(TABLE.assign(y="<10", E=7000))


def test_expected_counts_estimate_each_rate_from_the_ranges():
    table = {"y": [12, "<5", "*", 2, 4], "n": [40, 30, 8, 10, 50], "age": list("oooyy")}
    options = {"cases": "y", "population": "n", "strata": "age", "suppressed": {"*": (1, 9)}}
    rate = best_rate([12, 0, 1], [12, 4, 9], [40, 30, 8])
    expected = np.array([rate, rate, rate, 0.1, 0.1]) * table["n"]
    assert_allclose(expected_counts(table, **options), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="strata 'y' may be 0"):
        expected_counts(table | {"y": [12, 5, 5, "<5", "<5"]}, **options)
    with pytest.raises(ValueError, match="rates= does not use"):
        expected_counts(table, population="n", rates=0.1, suppressed={})


def test_the_block_sampler_has_the_density_of_a_model_with_ranges():
    model = build(TABLE, population="E", field="leroux", priors={"sigma": 0.7, "rho": 0.6})
    idata = pml.sample(5, tune=5, model=model, compute_convergence_checks=False, **ON_BLOCK)
    point = {rv.name: idata["posterior"][rv.name].values[0, -1] for rv in model.free_RVs}
    logp = model.compile_logp(mode=PYTHON_MODE)(point)
    assert_allclose(idata["sample_stats"]["lp"].values[0, -1], logp)


@pytest.mark.long
@pytest.mark.parametrize("most", [4, 14])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_posterior_is_the_prior_weighted_by_the_ranges(likelihood, most):
    rng, size = np.random.default_rng(0), 300_000
    n, lower, upper = np.array([40, 60, 12]), [12, 0, 1], [12, most, 9]
    sigma, k = abs(rng.normal(0, 1, (size, 1))), rng.lognormal(2, 1, (size, 1))
    field = rng.multivariate_normal([0] * 3, 0.6 * SCALED_COVARIANCE + 0.4 * np.eye(3), size)
    eta, rate = rng.normal(0, 0.5, (size, 1)) + sigma * field, best_rate(lower, upper, n)
    is_binomial = likelihood == "binomial"
    rates = special.expit(special.logit(rate) + eta) if is_binomial else rate * np.exp(eta)
    weights = chances(likelihood, lower, upper, n, rates[:, [2, 0, 0]], k).prod(axis=1)
    weights /= weights.sum()

    priors, oracle = {"intercept": pm.Normal.dist(0, 0.5), "rho": 0.6}, {"sigma": sigma}
    if likelihood == "negative_binomial":
        priors["concentration"], oracle["concentration"] = pm.LogNormal.dist(2, 1), k
    table = TABLE.assign(y=[12, f"<={most}", "1-9", None], E=[*n, 20])
    model = build(table, population="E", likelihood=likelihood, priors=priors)
    idata = pml.sample(3000, model=model, **ON_BLOCK)
    for name, values in (oracle | {"relative_risk": rates / rate}).items():
        for power in 1, 2:
            mean, error = mean_and_error(np.log(draws_of(idata, name)) ** power)
            exact = weights @ np.log(values) ** power
            own_variance = weights**2 @ (np.log(values) ** power - exact) ** 2
            assert (abs(mean - exact) < 4 * np.sqrt(error**2 + own_variance)).all(), name


@pytest.mark.long
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_replicates_and_checks_of_a_map_with_suppressed_counts(likelihood):
    counties, graph = pml.datasets.nc_sids()
    deaths = counties["SID74"].to_numpy(int)
    is_hidden = (deaths >= 1) & (deaths <= 9)
    table = counties.assign(y=np.where(is_hidden, "1-9", deaths.astype(str)))
    model = build(table, graph, population="BIR74", ids="FIPS", likelihood=likelihood)
    idata = pml.sample(2000, model=model, **ON_BLOCK)
    assert idata["sample_stats"]["n_sweeps"].max() <= 2
    data, lower = idata["constant_data"], np.where(is_hidden, 1, deaths)
    assert_allclose(idata["observed_data"]["cases"], lower)
    assert_allclose(data["cases_lower"].sel(row=range(100)), lower)
    assert_allclose(data["cases_upper"], np.where(is_hidden, 9, deaths))

    n, k = counties["BIR74"].to_numpy(int), 1
    if likelihood == "negative_binomial":
        k = draws_of(idata, "concentration")
    rates = draws_of(idata, "relative_risk")[..., data["row_area"]] * data["expected"].values / n
    new = pm.sample_posterior_predictive(idata, model, **QUIETLY)["posterior_predictive"]["cases"]
    assert not new[..., is_hidden].isin(range(2, 10)).any()
    in_range = chances(likelihood, 1, 9, n, rates, k)[..., is_hidden].mean()
    assert abs((new[..., is_hidden] == 1).mean() - in_range) < 0.004

    check = pml.diagnostics.check_fit(idata, graph, model, random_seed=1)
    assert check.findings["passed"].fillna(False).all(), check


@pytest.mark.long
def test_georgia_has_its_published_posterior(reference_data):
    # The figures are those of the README of the R package geostan 0.8.2.
    table = pd.read_csv(reference_data("../analyses/georgia_mortality/table.csv"))
    edges = pd.read_csv(reference_data("../analyses/georgia_mortality/edges.csv"))
    graph = pml.Graph.from_edges(edges["source"], edges["target"], ids=table["GEOID"])
    options = {"cases": "deaths.female", "population": "pop.at.risk.female", "ids": "GEOID"}
    with pytest.raises(ValueError, match="no count is 0-9, and 3 rows have no count"):
        build(table, graph, **options)
    priors = {"sigma": pm.HalfStudentT.dist(10, 3)}
    model = build(table, graph, **options, field="car", priors=priors, suppressed={"": (0, 9)})
    posterior = pml.sample(3000, model=model, **ON_BLOCK)["posterior"]
    rate = model["expected"].get_value().sum() / table["pop.at.risk.female"].sum()
    per_10_000 = 1e4 * rate * posterior["relative_risk"]
    ids = table.set_index("NAME")["GEOID"]
    for draws, published in [
        (posterior["alpha"], [0.926, 0.788, 0.997]),
        (posterior["sigma"], [0.457, 0.392, 0.533]),
        (per_10_000.sel(area=ids["Crisp"]), [101.5, 83.5, 121.2]),
        (per_10_000.sel(area=ids["Candler"]), [137.4, 109.0, 171.0]),
    ]:
        ours = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
        assert_allclose(ours, published, atol=0.3 * float(draws.std()))
