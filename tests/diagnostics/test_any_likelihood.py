"""Each check, for each kind of likelihood, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import loo_pit, residual_moran
from pymc_lattice.diagnostics.scores.holding_out import without
from tests import dense
from tests.diagnostics.families import FAMILIES
from tests.diagnostics.oracles import along, at_one_draw, by_importance
from tests.results import result

GRAPH = pml.datasets.columbus().graph
N = GRAPH.n_nodes
Q = (0.7 * dense.laplacian(GRAPH.adjacency.toarray()) + 0.3 * np.eye(N)) / 0.8**2

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the oracles take logs of 0


def each_family(*quick, but=None):
    marks = {name: [] if name in quick else [pytest.mark.long] for name in FAMILIES if name != but}
    families = [pytest.param(FAMILIES[name], id=name, marks=marks[name]) for name in marks]
    return pytest.mark.parametrize("family", families)


def simulated(family, area):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(N), np.linalg.inv(Q))
    y = family.draw(x[area], rng)
    with pm.Model() as model:
        family.observe(pml.Leroux("x", GRAPH, 0.7, sigma=0.8)[area], observed=y)
    return model, x, y


@each_family("zero-inflated", but="log-Normal")  # Gaussian rows are exact, and need no pins.
def test_leave_one_out_and_its_pit_equal_integration_under_pins(family, pins):
    model, x, y = simulated(family, np.arange(N))
    found, method = at_one_draw(model, x=x)

    def logp(y, x):
        return np.fmax(family.logp(y, x), -1e6)

    expected = along(np.eye(N)[:, None] / 3, y, logp, x, Q, nodes=801)
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert method == "integrated over x"
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    eta = x - Q @ x / Q.diagonal() + normal * Q.diagonal() ** -0.5
    low, high = (family.cdf(value, eta).mean(axis=0) for value in (y - 1e-9, y))
    pit = loo_pit(result(x=x[None, None]), model, random_seed=0)
    np.testing.assert_allclose(
        pit, low + np.random.default_rng(0).random(N) * (high - low), atol=4e-3
    )


@each_family("censored Poisson")
def test_the_cavities_are_close_to_leaving_out_a_row(family):
    """A chain of five areas, with one to three rows in each. Outliers may call for pins."""
    rng, graph, area = np.random.default_rng(0), pml.Grid(5), np.array([0, 1, 1, 2, 3, 3, 3, 4])
    covariance = 0.8**2 * np.linalg.inv(
        0.7 * dense.laplacian(graph.adjacency.toarray()) + 0.3 * np.eye(5)
    )
    x = np.linalg.cholesky(covariance) @ rng.normal(size=5)
    y = family.draw(x[area], rng)
    with pm.Model() as model:
        family.observe(pml.Leroux("x", graph, 0.7, sigma=0.8)[area], observed=y)
    found, method = at_one_draw(model, x=x)
    if family is FAMILIES["log-Normal"]:
        precision = np.linalg.inv(covariance[np.ix_(area, area)] + 0.4**2 * np.eye(8))
        variances = 1 / precision.diagonal()
        means = np.log(y) - variances * (precision @ np.log(y))
        np.testing.assert_allclose(found, stats.lognorm.logpdf(y, variances**0.5, 0, np.exp(means)))
    elif "approximately" in method:
        expected = by_importance(lambda x: family.logp(y, x[:, area]), covariance)
        print(abs(found - expected).max().round(3), (found - expected).sum().round(3))
        np.testing.assert_allclose(found, expected, atol=0.05)
    else:
        Q, lines = np.linalg.inv(covariance), np.eye(5)[area, None] / 3
        expected = along(
            lines, y, lambda y, x: np.fmax(family.logp(y, x[:, area]), -1e6), x, Q, 801
        )
        np.testing.assert_allclose(found, expected, atol=2e-3)


@each_family("censored Weibull", "custom counts", "custom, with draws")
def test_residuals_are_the_normal_scores_of_the_distribution_function(family):
    model, x, y = simulated(family, np.arange(N))
    found = residual_moran(result(x=np.tile(x, (1, 400, 1))), GRAPH, model, random_seed=0)
    low, high = family.cdf(y - 1e-9, x), family.cdf(y, x)
    scores = stats.norm.ppf(low + np.outer(np.linspace(0.0005, 0.9995, 1000), high - low))
    # Ranks among 40 draws shrink the tails, and blur the rest.
    is_central = abs(scores.mean(axis=0)) < 1.5
    errors = abs(found["residual"].values - scores.mean(axis=0))
    assert (errors < 0.08 + 4 * scores.std(axis=0) / 20)[is_central].all()
    assert errors.max() < 0.8
    assert found["replicated"].mean() == pytest.approx(-1 / (N - 1), abs=0.02)


def test_a_row_that_expects_almost_no_cases_adds_almost_nothing_to_its_area():
    y = np.random.default_rng(0).poisson(400, N)
    with pm.Model() as model:
        exposure, x = np.repeat([400, 1e-3], N), pml.Leroux("x", GRAPH, 0.7)
        pm.Poisson("y", exposure * pm.math.exp(x[np.tile(range(N), 2)]), observed=np.r_[y, 0 * y])
    areas, idata = np.tile(GRAPH.ids, 2), result(x=np.zeros((1, 20, N)))
    found = residual_moran(idata, GRAPH, model, areas=areas, random_seed=0)["residual"]
    expected = stats.norm.ppf(stats.poisson.cdf(y, 400) - stats.poisson.pmf(y, 400) / 2)
    np.testing.assert_allclose(found, expected, atol=0.02)


DENSITIES = {
    "real": (lambda x: pm.Gumbel.dist(x, 0.7), lambda x: stats.gumbel_r(x, 0.7)),
    "positive": (
        lambda x: pm.Gamma.dist(0.6, pm.math.exp(-x)),
        lambda x: stats.gamma(0.6, 0, np.exp(x)),
    ),
    "shares": (
        lambda x: pm.Beta.dist(2 + pm.math.exp(x), 0.6),
        lambda x: stats.beta(2 + np.exp(x), 0.6),
    ),
}


def residuals_of_a_density(kind, log_factor=0):
    (ours, theirs), x = DENSITIES[kind], np.linspace(-1, 1, N)
    y = theirs(x).rvs(random_state=0)
    with pm.Model() as model:
        field = pml.Leroux("x", GRAPH, 0.7)
        pm.CustomDist("y", field, logp=lambda y, x: pm.logp(ours(x), y) + log_factor, observed=y)
    found = residual_moran(result(x=np.tile(x, (1, 4, 1))), GRAPH, model, random_seed=0)
    return found["residual"].values, theirs(x).cdf(y)


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_density_alone_is_integrated_to_its_distribution_function(kind):
    scores, expected = residuals_of_a_density(kind)
    np.testing.assert_allclose(stats.norm.cdf(scores), expected, atol=2e-3)


def test_a_density_that_does_not_add_up_to_one_has_no_residuals():
    with pytest.raises(ValueError, match="adding up to 1"):
        residuals_of_a_density("real", log_factor=-0.2)


@each_family("ordered")
def test_a_refit_has_the_density_of_the_other_rows(family):
    model, x, y = simulated(family, np.arange(N))
    refit = without(model, {"y": np.arange(10)})
    found = refit.compile_logp([*refit.observed_RVs, *refit.potentials], mode="FAST_COMPILE")
    assert found({"x": x}) == pytest.approx(family.logp(y, x)[10:].sum())
