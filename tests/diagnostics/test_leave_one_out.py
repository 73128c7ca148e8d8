import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import loo, with_log_likelihood
from pymc_lattice.diagnostics.rows.trapezoid import Trapezoid
from pymc_lattice.diagnostics.rows.tuned import tuned_logp
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from tests import dense
from tests.diagnostics.oracles import along, at_one_draw, by_importance
from tests.results import draws, elpd, result

GRAPH = dense.islands()
W, N = GRAPH.adjacency.toarray(), GRAPH.n_nodes
LEROUX = 0.7 * dense.laplacian(W) + 0.3 * np.eye(N)
SAR = np.eye(N) - 0.6 * W / np.maximum(W.sum(axis=1, keepdims=True), 1e-300)
TORUS = pml.Grid((4, 5), boundary="torus")
RING = TORUS.adjacency.toarray()
NEIGHBOURS = [(1, 0), (0, 1)]
BY_EP = ", approximately, by expectation propagation"
NORMAL, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(4)  # rows of the table of families
LOGPS = {
    NORMAL: lambda y, eta, d: stats.norm.logpdf(y, eta, d**-0.5),
    POISSON: lambda y, eta, d: stats.poisson.logpmf(y, np.exp(eta)),
    BINOMIAL: lambda y, eta, d: stats.binom.logpmf(y, d, special.expit(eta)),
    NEGATIVE_BINOMIAL: lambda y, eta, d: stats.nbinom.logpmf(y, d, d / (d + np.exp(eta))),
}


def conditioned(y, mean, covariance):
    """Each value's log-density given the others, by Schur complements."""
    y, logp = np.ravel(y - mean), []
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        b = np.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
        sd = np.sqrt(covariance[i, i] - b @ covariance[rest, i])
        logp.append(stats.norm.logpdf(y[i], b @ y[rest], sd))
    return logp


@pytest.mark.parametrize(
    ("field", "shape", "mean", "Q"),
    [
        (lambda **k: pml.Leroux("y", GRAPH, 0.7, **k), (2, N), 1, np.kron(np.eye(2), LEROUX)),
        (
            lambda **k: pml.SAR("y", GRAPH, 0.6, "lag", **k),
            (N,),
            np.linalg.solve(SAR, np.ones(N)),
            SAR.T @ SAR,
        ),
        (lambda **k: pml.ICAR("y", GRAPH, **k), (N,), 1, dense.icar(W) + 1e-8 * np.eye(N)),
        (
            lambda **k: pml.CARMA(
                "y", TORUS, dict.fromkeys(NEIGHBOURS, 0.2), dict.fromkeys(NEIGHBOURS, 0.1), **k
            ),
            (4, 5),
            1,
            (np.eye(20) - 0.2 * RING) @ np.linalg.inv(np.eye(20) + 0.1 * RING),
        ),
    ],
    ids=["batch of Leroux", "SAR lag", "ICAR", "CARMA"],
)
def test_an_observed_field_equals_dense_conditioning(field, shape, mean, Q):
    y = np.random.default_rng(0).normal(size=shape)
    with pm.Model() as model:
        field(mu=pm.Normal("mu"), sigma=pm.HalfNormal("sigma"), observed=y)
    found, method = at_one_draw(model, mu=0.4, sigma=1.3)
    expected = conditioned(y.ravel(), 0.4 * mean, 1.3**2 * np.linalg.inv(Q))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert method == "conditional"


@pytest.mark.parametrize("family", LOGPS)
def test_quadrature_equals_scipy(family):
    # Alone: zero, an outlier, a large count. Together: a dominant row, minor rows and an outlier.
    y = np.array([0, 30, 900, 800, 1, 0, *[3] * 8, 25.0])
    eta = np.array([-1, 0, 5, 6, 0, -2, *[1] * 9], float)
    d = np.full(len(y), 1000.0 if family == BINOMIAL else 4.0)
    starts, mean, variance = np.array([0, 1, 2, 3, 6, 15]), np.full(5, 0.3), np.full(5, 1.5)
    eta = eta + (y - eta) * 0.99 if family == NORMAL else eta - 6 * (d > 100)
    shifts, expected = np.linspace(-15, 15, 30_001), []
    for rows in np.split(np.arange(len(y)), starts[1:-1]):
        terms = LOGPS[family](y[rows], eta[rows] + shifts[:, None], d[rows])
        joint = terms.sum(axis=1) + stats.norm.logpdf(shifts, 0.3, 1.5**0.5)
        expected += [special.logsumexp(joint) - special.logsumexp(joint - t) for t in terms.T]
    group = np.repeat(range(5), np.diff(starts))

    def logp(shifts):
        return tuned_logp(
            TUNED_FAMILIES[family], y[:, None], eta[:, None] + shifts[group], d[:, None]
        )

    with np.errstate(all="ignore"):
        (found,) = Trapezoid(group, len(y))(logp, mean, variance**0.5)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("family", LOGPS)
def test_a_latent_field_with_shuffled_rows_equals_integration(family):
    rng = np.random.default_rng(1)
    area, x = rng.integers(N, size=16), rng.normal(size=N)
    y, offset = rng.integers(6, size=16), rng.normal(size=16)
    with pm.Model() as model:
        field = pml.Leroux("x", GRAPH, 0.7, sigma=pm.HalfNormal("sigma"), centered=False)
        eta = offset + 0.8 * field[area]
        if family == NORMAL:
            pm.Normal("y", eta, 5**-0.5, observed=y)
        elif family == POISSON:
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        elif family == BINOMIAL:
            pm.Binomial("y", 5, logit_p=eta, observed=y)
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=5, observed=y)
    found, method = at_one_draw(model, sigma=0.9, x=x)

    def logp(x):
        return LOGPS[family](y, offset + 0.8 * x[:, area], 5)

    covariance = 0.9**2 * np.linalg.inv(LEROUX)
    if family == NORMAL:
        of_data = 0.8**2 * covariance[area][:, area] + np.eye(16) / 5
        np.testing.assert_allclose(found, conditioned(y, offset, of_data), atol=1e-5)
    else:
        # The worst is an outlier, on an island with one neighbour, whose site is skewed.
        assert (np.sort(abs(found - by_importance(logp, covariance)))[-2:] < [0.05, 0.2]).all()
    assert method == "integrated over x" + BY_EP * (family != NORMAL)


@pytest.mark.parametrize("family", [NORMAL, POISSON])
def test_bym2_on_tiny_islands_equals_integration_under_the_constraint(family):
    rng, Q = np.random.default_rng(2), dense.scaled(dense.icar(W))
    covariance = 0.5**2 * (0.7 * dense.covariance(Q) + 0.3 * np.eye(N))
    y, zeros = rng.poisson(3, N), np.zeros(N)
    with pm.Model() as model:
        eta = 1 + pml.BYM2("e", GRAPH, pm.HalfNormal("sigma"), pm.Beta("rho", 1, 1))
        pm.Poisson("y", pm.math.exp(eta), observed=y) if family else pm.Normal("y", eta, observed=y)
    found, method = at_one_draw(model, sigma=0.5, rho=0.7, e_spatial=zeros, e_iid=zeros)
    if family == NORMAL:
        np.testing.assert_allclose(found, conditioned(y, 1, covariance + np.eye(N)), atol=1e-5)
    else:
        expected = by_importance(lambda x: LOGPS[family](y, 1 + x, 1), covariance)
        np.testing.assert_allclose(found, expected, atol=0.02)
    assert method.startswith("integrated over e_spatial, e_iid")


def test_a_thin_plate_on_a_grid_equals_conditioning_under_its_three_constraints():
    grid, y = pml.Grid((4, 4)), np.random.default_rng(3).normal(size=16)
    Q = pml.fields.precision_matrix(pml.IGMRF.dist(grid)).toarray()
    with pm.Model() as model:
        pm.Normal("y", pml.IGMRF("x", grid), observed=y.reshape(4, 4))
    expected = conditioned(y, 0, dense.covariance(Q) + np.eye(16))
    np.testing.assert_allclose(at_one_draw(model, x=np.zeros((4, 4)))[0], expected, atol=1e-5)


def test_pins_give_each_predictors_distribution_given_the_others(pins):
    x, y = np.random.default_rng(3).normal(size=N), np.arange(N) % 4
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pml.Leroux("x", GRAPH, 0.7)), observed=y)
    found, method = at_one_draw(model, x=x)
    expected = along(np.eye(N)[:, None], y, lambda y, x: LOGPS[POISSON](y, x, 1), x, LEROUX)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert method == "integrated over x"


def test_under_pins_an_areas_rows_are_integrated_together_in_spite_of_a_covariate(pins):
    rng, area = np.random.default_rng(0), np.repeat(range(N), 2)
    x, z, y = rng.normal(size=N), rng.normal(size=2 * N), rng.poisson(2, 2 * N)
    with pm.Model() as model:
        eta = pml.Leroux("x", GRAPH, 0.7)[area] + pm.Normal("beta") * z
        pm.Poisson("y", pm.math.exp(eta), observed=y)
    found, method = at_one_draw(model, x=x, beta=0.3)
    precision, grid = LEROUX.diagonal(), np.linspace(-10, 10, 4001)[:, None]
    prior = stats.norm.pdf(grid, x - LEROUX @ x / precision, precision**-0.5)[:, area]
    own = stats.poisson.pmf(y, np.exp(grid + 0.3 * z))
    given = prior * own[:, np.arange(2 * N) ^ 1]
    assert method == "integrated over x"
    np.testing.assert_allclose(found, np.log((own * given).sum(0) / given.sum(0)), atol=5e-3)


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-5, 1e-6, 1e-7])
def test_data_with_all_but_no_noise(noise):
    rng = np.random.default_rng(0)
    xy, y = rng.random((12, 2)), rng.normal(size=12)
    mesh = pml.Mesh.from_points(xy, max_edge=0.08, margin=0.3)
    with pm.Model() as model:
        mean = pm.Normal("level") + mesh.project(pml.Matern("x", mesh, 0.3, 1.0), xy)
        pm.Normal("y", mean, noise, observed=y)
    A = mesh.project(np.eye(mesh.n_nodes), xy).T
    Q = pml.fields.precision_matrix(pml.Matern.dist(mesh, 0.3, 1.0)).toarray()
    expected = conditioned(y, 0, 1 + A @ np.linalg.solve(Q, A.T) + noise**2 * np.eye(12))
    found = at_one_draw(model, x=np.zeros(mesh.n_nodes), level=0.0)[0]
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_what_is_not_gaussian_and_linear_is_held_fixed():
    y, held = np.random.default_rng(4).normal(size=(2, N))
    with pm.Model() as model:
        heavy, scale = pm.StudentT("heavy", 3, shape=N), pm.Normal("scale", shape=N)
        own = pm.Normal("own", 0, pm.math.exp(scale))
        pm.Normal("y", own + heavy + pm.Bernoulli("on", 0.5), 0.5, observed=y)
    found, method = at_one_draw(model, heavy=held, scale=held / 2, own=0 * y, on=1)
    expected = stats.norm.logpdf(y, held + 1, np.sqrt(np.exp(held) + 0.25))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert method == "integrated over own"
    with pytest.raises(ValueError, match="must name one observed variable"):
        with_log_likelihood(result(own=y[None, None]), model, var_name="own")


def test_a_field_that_ties_all_rows_together_is_plain_and_says_so():
    x, y = np.random.default_rng(5).normal(size=(2, N))
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", initval=2)
        field = pml.Leroux("x", GRAPH, 0.7)
        pm.StudentT("y", nu=4, mu=field / field.max(), sigma=sigma, observed=y)
    with pytest.warns(UserWarning, match="'x' could not be integrated"):
        found, method = at_one_draw(model, x=x, sigma=0.7)
    np.testing.assert_allclose(found, stats.t.logpdf(y, 4, x / x.max(), 0.7))
    assert method == "plain"


def test_zero_exposure():
    exposure, y = np.array([0.0, 2, 3]), np.array([0, 1, 5])
    with pm.Model() as model:
        pm.Poisson("y", exposure * pm.math.exp(pm.Normal("x", shape=3)), observed=y)

    def density(t):
        return stats.poisson.pmf(y, exposure * np.exp(t)) * stats.norm.pdf(t)

    expected = np.log(integrate.quad_vec(density, -9, 9)[0])
    np.testing.assert_allclose(at_one_draw(model, x=np.zeros(3))[0], expected, atol=1e-4)


def test_counts_with_a_flat_level_have_their_negative_binomial():
    y = np.random.default_rng(0).poisson(5, 40)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Flat("level")), observed=y)
    expected = stats.nbinom.logpmf(y, y.sum() - y, 39 / 40)
    np.testing.assert_allclose(at_one_draw(model, level=1.6)[0], expected, atol=1e-3)


def test_a_result_of_another_model_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=3), observed=np.zeros(3))
    with pytest.raises(ValueError, match="no draws of 'x'"):
        at_one_draw(model, z=np.zeros(3))
    with pytest.raises(ValueError, match="another shape"):
        at_one_draw(model, x=np.zeros(4))
    with pytest.raises(ValueError, match="not those of the result"):
        with_log_likelihood(result("observed_data", y=np.ones((1, 3))), model)


def test_loo_of_a_gaussian_model_equals_the_closed_form():
    rng, Q = np.random.default_rng(6), dense.icar(W)
    prior = dense.covariance(Q)
    y = rng.multivariate_normal(np.zeros(N), prior + 0.04 * np.eye(N))
    gain = prior @ np.linalg.inv(prior + 0.04 * np.eye(N))
    x = rng.multivariate_normal(gain @ y, prior - gain @ prior, size=(2, 1000))
    with pm.Model() as model:
        pm.Normal("y", pml.ICAR("x", GRAPH, dims="area"), 0.2, observed=y, dims="area")
    idata = result(x=draws(x, "area", area=list(GRAPH.ids)).sortby("area"))
    exact = sum(conditioned(y, 0, prior + 0.04 * np.eye(N)))
    score = loo(idata, model)
    assert elpd(score) == pytest.approx(exact, abs=0.15)
    assert score.pareto_k.sel(area=GRAPH.isolates[0]) < 0.5


@pytest.mark.long
def test_scotland_agrees_with_56_refits(reference_data):
    table = pd.read_csv(reference_data("scotland.csv"))
    edges = pd.read_csv(reference_data("scotland_edges.csv"))
    graph = pml.Graph.from_edges(edges.iloc[:, 0], edges.iloc[:, 1], ids=table.iloc[:, 0])

    def fit(data, draws, seed):
        columns = {"cases": "cases", "expected": "expected", "covariates": "aff"}
        model = pml.models.disease_map(data, graph, ids=table.columns[0], **columns)
        return model, pml.sample(draws, chains=4, model=model, random_seed=seed, quiet=True)

    refits = []
    for i, row in table.iterrows():
        _, idata = fit(table.assign(cases=table["cases"].where(table.index != i)), 5000, i)
        means = row["expected"] * idata["posterior"]["relative_risk"].values[..., i]
        refits.append(np.log(stats.poisson.pmf(row["cases"], means).mean()))
    model, idata = fit(table, 1000, 100)
    with warnings.catch_warnings(action="ignore"):
        integrated = loo(idata, model)
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        plain = az.loo(idata, pointwise=True)
    print(f"56 refits: elpd {sum(refits):.2f}")
    for name, score in {"integrated": integrated, "plain PSIS": plain}.items():
        print(f"{name}: elpd {elpd(score):.2f}, {int((score.pareto_k > 0.7).sum())} k over 0.7")
    assert elpd(integrated) == pytest.approx(sum(refits), abs=1)
    assert (integrated.pareto_k > 0.7).sum() <= 2


def test_a_score_of_only_some_variables_must_be_asked_for():
    with pm.Model() as model:
        level = pm.Normal("level")
        pm.Normal("y", level, observed=[0.5, 1.5])
        pm.MvNormal("z", level * np.ones(2), np.eye(2), observed=np.zeros(2))
    with pytest.raises(ValueError, match=r"'z' has one density.*var_name=: 'y'"):
        loo(result(level=np.zeros((1, 1))), model)
    np.testing.assert_allclose(at_one_draw(model, level=0.2)[0], stats.norm.logpdf([0.3, 1.3]))


def test_integrals_that_do_not_converge_are_refused():
    def comb(value, mu):
        return pm.math.switch((37 * (value - mu)) % 1 < 0.02, 0, -50) - (value - mu) ** 2

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("x", shape=N), logp=comb, observed=np.linspace(-1, 1, N))
    with pytest.raises(ValueError, match=r"did not converge.*block_cv"):
        at_one_draw(model, x=np.zeros(N))
