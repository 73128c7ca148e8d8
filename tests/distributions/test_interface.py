"""The Gaussian fields as ordinary PyMC distributions: arguments, labels, refusals and tools."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import sparse, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense
from tests.posteriors import assert_moments, assert_same_posterior

MAP = dense.islands()
W = MAP.adjacency.toarray()
Y = np.random.default_rng(0).normal(size=10)
Q = np.diag(W.sum(1)) + dense.isolates(W) - 0.8 * W


def logp(model, point=None):
    return model.compile_logp(mode="FAST_COMPILE")(model.initial_point() | (point or {}))


def test_columbus_log_likelihood():
    table, graph = pml.datasets.columbus()
    mu = 56.04691 - 1.028082 * table["INC"] - 0.2953162 * table["HOVAL"]
    with pm.Model() as model:
        pml.AutoNormal("y", graph, 0.1611104, mu=mu, tau=1 / 92.64229, observed=table["CRIME"])
    assert logp(model) == pytest.approx(-183.4190, abs=1e-4)


def test_keyword_calls_of_pymc_carry_over():
    ring = pml.Grid(6, boundary="torus").adjacency.toarray().astype(int)
    with pm.Model():
        car = pml.CAR("car", mu=np.ones(6), W=sparse.csr_matrix(ring), alpha=0.5, tau=2)
        with pytest.warns(UserWarning, match="zero_sum_stdev has no effect"):
            icar = pml.ICAR("icar", W=ring, sigma=2, zero_sum_stdev=0.001)
    assert dense.value(pm.logp(car, Y[:6])) == pytest.approx(
        dense.logp(Y[:6], 4 * np.eye(6) - ring, 1)
    )
    assert dense.value(pm.logp(icar, Y[:6])) == pytest.approx(
        dense.logp(Y[:6], dense.icar(ring) / 4)
    )


def test_dims_label_the_draws_and_make_batches():
    with pm.Model(coords={"year": [1, 2, 3]}):
        pml.BYM2("effect", MAP, pm.HalfNormal("sigma", dims="year"), 0.5, dims=("year", "area"))
        pml.IGMRF("image", pml.Grid((3, 4)), dims=("row", "column"))
        prior = pm.sample_prior_predictive(
            5, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )["prior"]
    assert prior["effect"].shape == (1, 5, 3, 10)
    assert prior["image"].dims[2:] == ("row", "column")
    assert list(prior["area"].values) == list(MAP.ids)
    assert abs(prior["effect_spatial"].sel(area=["f", "g"]).sum("area")).max() < 1e-12


def test_bym2_has_its_covariance():
    with pm.Model(coords={"copy": range(20_000)}):
        effect = pml.BYM2("effect", MAP, 2.0, 0.7, dims=("copy", "area"))
    draws = pm.draw(effect, random_seed=0, mode=PYTHON_MODE)
    expected = 4 * (0.7 * dense.covariance(dense.scaled(dense.icar(W))) + 0.3 * np.eye(10))
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=4.5 * expected.max() / 100)


def test_bym2_can_be_drawn_outside_a_model():
    draws = pm.draw(pml.BYM2.dist(MAP, np.full(20_000, 2.0), 0.7), random_seed=0, mode=PYTHON_MODE)
    expected = 4 * (0.7 * dense.covariance(dense.scaled(dense.icar(W))) + 0.3 * np.eye(10))
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=4.5 * expected.max() / 100)


def test_posterior_predictive_of_an_observed_field():
    with pm.Model():
        pml.CAR("y", MAP, 0.8, mu=pm.Flat("mu"), sigma=0.1, observed=Y, dims="area")
        trace = [{"mu": np.array(50.0)}] * 20
        y = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)[
            "posterior_predictive"
        ]["y"]
    assert y.shape == (1, 20, 10)
    assert 0 < abs(y - 50).max() < 1


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_values_of_an_observed_field_are_imputed():
    with pm.Model() as model:
        pml.CAR("y", MAP, 0.8, observed=np.where(np.arange(10) == 4, np.nan, Y))
    for value in Y[4], 2.0:
        expected = dense.logp(np.where(np.arange(10) == 4, value, Y), Q)
        assert logp(model, {"y_unobserved": np.array([value])}) == pytest.approx(expected)


@pytest.mark.long
def test_centred_and_noncentred_icar_give_the_exact_posterior():
    C, sigmas = dense.covariance(dense.icar(W)), np.linspace(0.01, 6, 600)
    weights = [stats.multivariate_normal(cov=s**2 * C + np.eye(10) / 4).pdf(Y) for s in sigmas]
    weights = weights * stats.lognorm(0.4).pdf(sigmas)
    mean = np.average(sigmas, weights=weights)
    fits = []
    for centered in True, False:
        with pm.Model():
            x = pml.ICAR("x", MAP, sigma=pm.LogNormal("sigma", 0, 0.4), centered=centered)
            pm.Normal("y", x, 0.5, observed=Y)
            fits.append(pm.sample(3000, chains=2, nuts_sampler="nutpie", random_seed=1, quiet=True))
        assert_moments(
            fits[-1], "sigma", mean, np.sqrt(np.average((sigmas - mean) ** 2, weights=weights))
        )
    assert_same_posterior(*fits, ["sigma", "x"])


@pytest.mark.parametrize("check_bounds", [True, False])
@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda t: pml.CAR("x", MAP, t), 1.2),
        (lambda t: pml.CAR("x", MAP, t, centered=False), -1.0),
        (lambda t: pml.Leroux("x", MAP, t), -0.01),
        (lambda t: pml.AutoNormal("x", MAP, t), 0.5),
        (lambda t: pml.AutoNormal("x", pml.Grid((4, 4)), [t, t]), 0.4),
        (lambda t: pml.ICAR("x", MAP, sigma=t), -1.0),
        (lambda t: pml.ICAR("x", pml.Grid((4, 4)), axis_weights=[t, 1]), -0.01),
        (lambda t: pml.GMRF("x", [(1, np.eye(10)), (t, W)]), 2.0),
        (lambda t: pml.BYM2("x", MAP, 1.0, t), 1.1),
    ],
)
def test_an_invalid_random_parameter_gives_minus_infinity(build, value, check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        build(pm.Flat("t", initval=0.1))
        function, point = model.compile_logp(mode="FAST_COMPILE"), model.initial_point()
    assert np.isfinite(function(point))
    with np.errstate(all="ignore"):
        assert function(point | {"t": np.array(value)}) == -np.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pml.CAR("x", MAP, 1.0), "use pml.ICAR"),
        (lambda: pml.Leroux("x", MAP, 1.0), "use pml.ICAR"),
        (lambda: pml.AutoNormal("x", MAP, 0.5), "positive definite"),
        (lambda: pml.ICAR("x", MAP, sigma=-1), "sigma must be positive"),
        (lambda: pml.ICAR("x", MAP, sigma=1, tau=1), "not both"),
        (lambda: pml.ICAR("x", MAP, mu=np.zeros(9)), r"mu has shape \(9,\)"),
        (lambda: pml.ICAR("x", MAP, shape=9), r"has shape \(10,\)"),
        (lambda: pml.ICAR("x", MAP, observed=Y[:9]), r"has shape \(10,\)"),
        (
            lambda: pml.ICAR("x", MAP, sigma=np.ones(10), dims="area"),
            "one value per field, not per site",
        ),
        (
            lambda: pml.ICAR("x", MAP, dims="sorted"),
            "position 0 holds 'a', where the graph has 'f'",
        ),
        (lambda: pml.ICAR("x", MAP, dims="other"), "does not hold the graph's ids"),
        (lambda: pml.CAR("x", MAP, 0.5, observed=pd.Series(Y, sorted(MAP.ids))), "another order"),
        (lambda: pml.ICAR("x", MAP, observed=np.where(Y > 1, np.nan, Y)), "missing values"),
        (lambda: pml.ICAR("x", MAP, axis_weights=[1, 2]), "only on a pml.Grid"),
        (lambda: pml.ICAR("x", MAP, constrained=False, centered=False), "needs constrained=True"),
        (lambda: pml.GMRF("x", [(1, dense.laplacian(W))]), "singular"),
        (lambda: pml.GMRF("x", [(1, np.triu(Q))]), "not symmetric"),
        (lambda: pml.GMRF("x", Q), "list of .coefficient, matrix. pairs"),
        (lambda: pml.GMRF("x", [(1, Q), (1, np.eye(3))]), "square and of one size"),
        (lambda: pml.GMRF("x", [(1, np.nan * Q)]), "NaN or infinite"),
        (lambda: pml.GMRF("x", [(1, Q)], null_space=np.ones(3)), "needs 10 rows"),
        (lambda: pml.GMRF("x", [(1, Q)], null_space=np.ones((10, 2))), "independent columns"),
        (lambda: pml.ICAR("x", pml.Grid((3, 4)), dims="row"), "needs as many dims"),
        (lambda: pml.ICAR("x", W, dims=("year", "area")), "no coordinate 'year'"),
        (lambda: pml.GMRF("x", [(1, Q)], null_space=np.ones(10)), "does not map null_space"),
        (lambda: pml.BYM2("x", MAP, 1.0, 1.5), "0 <= rho <= 1"),
        (lambda: pml.ICAR("x", np.triu(W)), "not symmetric|triangular"),
        (lambda: pm.draw(pml.ICAR.dist(MAP, constrained=False), mode=PYTHON_MODE), "no draws"),
    ],
)
def test_refusals(build, message):
    coords = {"sorted": sorted(MAP.ids), "other": list("klmnopqrst")}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=message):
        build()


def test_an_intrinsic_gmrf_takes_its_null_space():
    R = dense.laplacian(W)
    null = np.eye(MAP.n_components)[MAP.component_labels] @ np.tri(MAP.n_components)
    field = pml.GMRF.dist([(pytensor.shared(2.0), R), (0.5, R @ R)], null_space=null)
    assert dense.value(pm.logp(field, Y)) == pytest.approx(dense.logp(Y, 2 * R + R @ R / 2))


def noisy_car():
    with pm.Model() as model:
        x = pml.CAR("x", MAP, 0.8, mu=pm.Data("mu", np.zeros(10)), dims="area")
        pm.Normal("y", x, 0.5, observed=Y, dims="area")
    return model


@pytest.mark.compiles_c
@pytest.mark.slow
def test_find_map_and_advi_reach_the_posterior_mean():
    expected = np.linalg.solve(Q + 4 * np.eye(10), 4 * Y)
    with noisy_car():
        np.testing.assert_allclose(pm.find_MAP(progressbar=False)["x"], expected, atol=1e-4)
        optimizer = pm.adagrad(learning_rate=0.2)
        fit = pm.fit(4000, obj_optimizer=optimizer, random_seed=0, progressbar=False)
    np.testing.assert_allclose(fit.mean.eval(mode="FAST_COMPILE"), expected, atol=0.1)


def test_do_observe_set_data_and_pickling():
    model, data = noisy_car(), stats.norm(Y / 2, 0.5).logpdf(Y).sum()
    assert logp(pm.do(model, {"x": Y / 2})) == pytest.approx(data)
    assert logp(pm.observe(model, {"x": Y / 2})) == pytest.approx(data + dense.logp(Y / 2, Q))
    pm.set_data({"mu": Y}, model=model)
    for copy in model, cloudpickle.loads(cloudpickle.dumps(model)), model.copy():
        assert logp(copy, {"x": Y / 2}) == pytest.approx(data + dense.logp(Y / 2, Q, Y))


def test_the_printed_model_and_its_diagram():
    with pm.Model() as model:
        pml.BYM2("effect", MAP, pm.HalfNormal("sigma"), pml.PCMixing("rho", MAP), dims="area")
        pml.Leroux("x", MAP, model["rho"])
    text, diagram = model.str_repr(), pm.model_to_graphviz(model).source
    for name in "ICAR", "Leroux", "PCMixing":
        assert f"~ {name}(" in text
        assert name in diagram
    assert r"\operatorname{Leroux}" in model.str_repr("latex")
    assert "rho -> x" in diagram


@pytest.mark.parametrize("step", [None, "BlockStep"])
@pytest.mark.compiles_c
@pytest.mark.slow
def test_spawned_workers(step):
    with noisy_car():
        how = {"step": pml.BlockStep()} if step else {"nuts_sampler": "pymc"}
        idata = pm.sample(300, tune=200, cores=2, mp_ctx="spawn", random_seed=0, quiet=True, **how)
    assert ("tree_depth" in idata["sample_stats"]) == (step is None)
    expected = np.linalg.solve(Q + 4 * np.eye(10), 4 * Y)
    np.testing.assert_allclose(idata["posterior"]["x"].mean(["chain", "draw"]), expected, atol=0.1)


def test_a_reversed_table_is_refused():
    with pm.Model(), pytest.raises(pml.GraphError, match="another order"):
        pml.CAR("y", pml.Graph(W=pml.Grid(4).adjacency), 0.5, observed=pd.Series(range(4))[::-1])
