import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import pymc_lattice as pml
from pymc_lattice.models import disease_map
from pymc_lattice.ops.constants import PYTHON_MODE
from tests.posteriors import assert_moments, draws_of, mean_and_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")

PATH = pml.Graph.from_edges(["a", "b"], ["b", "c"])
W = PATH.adjacency.toarray()
R = np.diag(W.sum(axis=1)) - W
SCALED_COVARIANCE = np.linalg.pinv(R) / stats.gmean(np.diag(np.linalg.pinv(R)))
TABLE = pd.DataFrame({"id": list("caa"), "y": [7, 2, 4], "E": [4, 3, 5], "x": [0.5, 2, -1]})
FULL = pd.concat([TABLE, pd.DataFrame({"id": ["b"], "x": [1.0]})], ignore_index=True)


def build(table=TABLE, graph=PATH, **options):
    exposure = {} if "population" in options else {"expected": "E"}
    return disease_map(table, graph, **({"cases": "y", "ids": "id"} | exposure | options))


def at_a_point(model):
    """Every variable, and each one's log-density, at an arbitrary point."""
    rng = np.random.default_rng(0)
    shapes = model.eval_rv_shapes()
    point = {v.name: rng.normal(0, 0.5, shapes[v.name]) for v in model.value_vars}
    variables, random = model.unobserved_RVs, model.basic_RVs
    outputs = model.replace_rvs_by_values(variables) + model.logp(random, False, sum=False)
    results = model.compile_fn(
        outputs, inputs=model.value_vars, mode=PYTHON_MODE, on_unused_input="ignore"
    )(point)
    values = {v.name: x for v, x in zip(variables, results, strict=False)}
    return values, {v.name: x for v, x in zip(random, results[len(variables) :], strict=True)}


@pytest.mark.parametrize("field", ["bym2", "icar", "leroux", "car"])
def test_each_field_has_its_stated_density(field):
    v, logp = at_a_point(build(field=field))
    expected = {
        "intercept": stats.norm(0, 5).logpdf(v["intercept"]),
        "sigma": stats.halfnorm.logpdf(v["sigma"]),
        "cases": stats.poisson(TABLE.E * v["relative_risk"][[2, 0, 0]]).logpmf(TABLE.y),
    }
    if field == "bym2":
        u, iid, rho = v["effect_spatial"], v["effect_iid"], v["rho"]
        assert_allclose(v["effect"], v["sigma"] * (np.sqrt(rho) * u + np.sqrt(1 - rho) * iid))
        expected["rho"] = stats.beta(0.5, 0.5).logpdf(rho)
        expected["effect_iid"] = stats.norm.logpdf(iid)
        name, covariance = "effect_spatial", SCALED_COVARIANCE
    elif field == "icar":
        name, covariance = "effect", v["sigma"] ** 2 * SCALED_COVARIANCE
    else:
        parameter = {"leroux": "rho", "car": "alpha"}[field]
        a, expected[parameter] = v[parameter], 0
        Q = a * R + (1 - a) * np.eye(3) if field == "leroux" else R + (1 - a) * W
        name, covariance = "effect", v["sigma"] ** 2 * np.linalg.inv(Q)
    expected[name] = stats.multivariate_normal(None, covariance, True).logpdf(v[name])
    assert_allclose(v["relative_risk"], np.exp(v["intercept"] + v["effect"]))
    assert logp.keys() == expected.keys()
    for name in logp:
        assert_allclose(logp[name], expected[name], atol=1e-7, err_msg=name)


@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "negative_binomial"])
def test_each_likelihood_with_a_covariate_that_varies_within_an_area(likelihood):
    table = FULL.assign(n=10 * FULL.E)
    options = {"covariates": "x", "adjust_for": (), "likelihood": likelihood}
    v, logp = at_a_point(build(table, population="n", **options))
    eta = v["intercept"] + v["beta"] * FULL.x.to_numpy() + v["effect"][[2, 0, 0, 1]]
    n, rate = np.array([40, 30, 50]), 13 / 120
    risk = np.exp(eta)
    if likelihood == "binomial":
        risk = special.expit(special.logit(rate) + eta) / rate
    mean, k = n * rate * risk[:3], v.get("concentration", 1)
    law = {
        "poisson": stats.poisson(mean),
        "binomial": stats.binom(n, mean / n),
        "negative_binomial": stats.nbinom(k, k / (k + mean)),
    }[likelihood]
    assert_allclose(logp["cases"], law.logpmf(TABLE.y))
    assert_allclose(v["relative_risk"], [(3 * risk[1] + 5 * risk[2]) / 8, risk[3], risk[0]])


def test_default_priors_do_not_depend_on_a_covariates_units():
    v, logp = at_a_point(build(FULL, covariates=["x"]))
    v2, logp2 = at_a_point(build(FULL.assign(x=2020 + 1e4 * FULL.x), covariates=["x"]))
    assert_allclose(v2["relative_risk"], v["relative_risk"])
    assert_allclose(v2["beta"], v["beta"] / 1e4)
    assert_allclose(logp2["cases"], logp["cases"])


def test_priors_are_replaced_or_fixed():
    normal = pm.Normal.dist(1, 2)
    priors = {"intercept": normal, "beta": normal, "sigma": 0.3, "rho": pml.PCMixing.dist(PATH)}
    model = build(FULL.assign(z=FULL.x**2), covariates=["x", "z"], priors=priors)
    v, logp = at_a_point(model)
    assert list(logp) == ["beta", "intercept", "rho", "effect_spatial", "effect_iid", "cases"]
    for name in "intercept", "beta":
        assert_allclose(logp[name], stats.norm(1, 2).logpdf(v[name]))
    mixture = np.sqrt(v["rho"]) * v["effect_spatial"] + np.sqrt(1 - v["rho"]) * v["effect_iid"]
    assert_allclose(v["effect"], 0.3 * mixture)
    assert isinstance(model["rho"].owner.op, type(priors["rho"].owner.op))
    assert model.coords["covariate"] == ("x", "z")
    assert normal.name is None


def test_every_kind_of_matrix_gives_the_same_logp():
    table = TABLE.assign(id=[2, 0, 0])
    expected = stats.multivariate_normal(None, np.linalg.inv(R + 0.5 * W))
    for matrix in W, sparse.csr_array(W), sparse.coo_array(W), W.astype(bool), W.astype(int):
        v, logp = at_a_point(build(table, matrix, field="car", priors={"sigma": 1, "alpha": 0.5}))
        assert_allclose(logp["effect"], expected.logpdf(v["effect"]), rtol=1e-10)


def test_a_path_a_pair_and_an_isolate_get_two_constraints():
    graph = pml.Graph.from_edges(list("abp"), list("bcq"), ids=list("abcpqz"))
    assert_allclose(graph.scaling_factors, [0.40934, 0.25, 1], atol=5e-6)
    model = build(graph=graph, field="icar")
    effect = at_a_point(model)[0]["effect"]
    assert model.eval_rv_shapes()[model.rvs_to_values[model["effect"]].name] == (4,)
    assert_allclose([effect[:3].sum(), effect[3:5].sum()], 0, atol=1e-12)
    assert abs(effect).min() > 1e-3


def test_a_grid_is_taken_as_a_graph():
    model = build(TABLE.assign(id=[5, 0, 0]), pml.Grid((2, 3)))
    assert at_a_point(model)[0]["relative_risk"].shape == (6,)


def test_data_at_a_and_c_give_b_its_posterior():
    # The oracle weights draws from the prior by their likelihood.
    rng = np.random.default_rng(0)
    covariance = 0.5**2 + 0.7**2 * (0.6 * SCALED_COVARIANCE + 0.4 * np.eye(3))
    risk = np.exp(rng.multivariate_normal(np.zeros(3), covariance, 400_000))
    weights = stats.poisson.pmf(7, 4 * risk[:, 2]) * stats.poisson.pmf(6, 8 * risk[:, 0])
    model = build(priors={"intercept": pm.Normal.dist(0, 0.5), "sigma": 0.7, "rho": 0.6})
    idata = pml.sample(3000, chains=2, cores=1, model=model, random_seed=1, quiet=True)
    mean, error = mean_and_error(draws_of(idata, "relative_risk"))
    assert (abs(mean - np.average(risk, axis=0, weights=weights)) < 4 * error + 0.005).all()
    assert list(idata["posterior"]["area"].values) == ["a", "b", "c"]
    assert list(idata["constant_data"]["row_area"].values) == [2, 0, 0]
    assert list(idata["constant_data"]["expected"].values) == [4, 3, 5]
    assert idata["observed_data"]["cases"].dims == ("row",)


@pytest.mark.long
@pytest.mark.parametrize("field", ["bym2", "icar", "leroux", "car"])
@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "negative_binomial"])
def test_the_block_sampler_takes_every_variant(field, likelihood):
    data, graph = pml.datasets.nc_sids()
    options = {"field": field, "likelihood": likelihood, "covariates": "share"}
    data["share"] = 100 * data.NWBIR74 / data.BIR74
    model = disease_map(data, graph, cases="SID74", population="BIR74", **options)
    idata = pml.sample(chains=2, cores=1, model=model, sampler="block", random_seed=1, quiet=True)
    # Maximum likelihood without a field gives 0.0187, with standard error 0.002.
    assert abs(idata["posterior"]["beta"].mean() - 0.0187) < 0.002


@pytest.mark.slow
def test_scotland(reference_data):
    table = pd.read_csv(reference_data("scotland.csv"))
    ids = table.columns[0]
    graph = pml.Graph.read(reference_data("scotland_edges.csv"), ids=table[ids])
    table = table.assign(aff=table["aff"] / 10).sample(frac=1, random_state=0)
    wide = pm.Normal.dist(0, 5)
    priors = {"intercept": wide, "beta": wide, "sigma": pm.HalfNormal.dist(5)}
    model = disease_map(
        table, graph, cases="cases", expected="expected", covariates="aff", priors=priors
    )
    idata = pml.sample(chains=4, cores=1, model=model, sampler="block", random_seed=1, quiet=True)
    published = {
        "intercept": (-0.217, 0.129),
        "beta": (0.365, 0.134),
        "sigma": (0.514, 0.089),
        "rho": (0.878, 0.144),
    }
    for name, (mean, sd) in published.items():
        # The published figures come from about 400 effective draws.
        assert_moments(idata, name, mean, sd, allowance=0.0005 + 2 * sd / np.sqrt(400))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "sar"}, "field must be one of 'bym2'"),
        ({"likelihood": "normal"}, "likelihood must be one of"),
        ({"likelihood": "binomial"}, "needs population="),
        ({"expected": None}, "either expected= or population="),
        ({"expected": "E", "population": "E"}, "either expected= or population="),
        ({"covariates": ["x", "x"]}, "repeat"),
        ({"priors": {"alpha": 0.5}}, "no parameter 'alpha'.*'rho'"),
        ({"priors": {"sigma": "HalfNormal"}}, "unnamed distribution"),
        ({"priors": {"sigma": pm.Normal.dist()}}, "keep to its range"),
        ({"priors": {"sigma": pm.HalfNormal.dist(shape=2)}}, r"shape \(2,\)"),
        ({"priors": {"rho": 2}}, "rho <= 1"),
        ({"likelihood": "negative_binomial", "priors": {"concentration": 0}}, "positive"),
        ({"table": TABLE.assign(y=0), "population": "E"}, "overall rate is 0"),
        ({"graph": pml.Graph(np.triu(W), PATH.ids, directed=True)}, "not symmetric"),
        ({"graph": W / W.sum(axis=1, keepdims=True)}, "row-standardised"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**options)


@pytest.mark.parametrize("priors", [None, {"intercept": pm.Normal.dist(-6, 2)}])
def test_a_population_given_as_expected_counts_is_refused(priors):
    with pytest.raises(ValueError, match="pass population='E'"):
        build(TABLE.assign(E=5000), priors=priors)
    model = build(TABLE.assign(E=5000), priors=priors, trust="expected")
    assert model["expected"].get_value().tolist() == [5000] * 3
