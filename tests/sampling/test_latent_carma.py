"""A latent CARMA field under the block sampler and the approximation."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.inference.problem import Problem
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.initial_point import initial_point
from tests.diagnostics.oracles import at_one_draw
from tests.diagnostics.test_leave_one_out import conditioned
from tests.distributions.test_carma import AR, MA, MASK, TERMS, covariance, noise, torus
from tests.posteriors import draws_of, mean_and_error

TRUTH = pml.spectral.RationalSpectrum({(1, 0): 0.28, (0, 1): 0.2}, {(1, 0): 0.15, (0, 1): 0.25})
#: A grid, the arguments of its field, and the shape of the torus behind it.
FIELDS = {
    "torus": (torus((5, 6)), {"ar": AR, "ma": MA}, (5, 6)),
    "torus shorter than the lags": (torus((3, 4)), {"ar": AR, "ma": MA}, (3, 4)),
    "autoregression": (torus((5, 6)), {"ar": AR, "ma": {}}, (5, 6)),
    "moving average": (torus((5, 6)), {"ar": {}, "ma": MA, "centered": False}, (5, 6)),
    "series": (torus((9,)), dict(zip(("ar", "ma"), TERMS[1], strict=True)), (9,)),
    "volume": (torus((3, 4, 3)), dict(zip(("ar", "ma"), TERMS[3], strict=True)), (3, 4, 3)),
    "masked": (
        pml.Grid((5, 6), mask=MASK),
        {"ar": AR, "ma": MA, "likelihood": "embedded", "padding": 8, "centered": False},
        (13, 14),
    ),
}


def noisy_image(name, sigma=lambda: 1.5):
    """The model, its data, and the dense covariance of the field for a sigma of 1."""
    grid, options, shape = FIELDS[name]
    y = noise(grid.field_shape)
    with pm.Model() as model:
        x = pml.CARMA("x", grid, mu=0.5, sigma=sigma(), **options)
        pm.Normal("y", x, 0.7, observed=y)
    sites = np.ravel_multi_index(np.unravel_index(grid.ids, grid.shape), shape)
    return model, y.ravel(), covariance(shape, options["ar"], options["ma"])[np.ix_(sites, sites)]


def counts(*, for_nuts=False):
    """Near A's bound the intercept and the field's level make a funnel, which NUTS cannot enter.

    So it gets the same posterior with their sum for a coordinate.
    """
    field = 0.4 * TRUTH.simulate((12, 12), random_seed=1)
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", 1, 1)
        options = {"likelihood": "embedded", "padding": 6, "centered": False}
        x = pml.CARMA("x", pml.Grid(field.shape), ar, ma, sigma=pm.HalfNormal("sigma"), **options)
        if for_nuts:
            intercept = pm.Deterministic("intercept", pm.Normal("level", x.mean(), 3) - x.mean())
        else:
            intercept = pm.Normal("intercept", 0, 3)
        y = np.random.default_rng(1).poisson(4 * np.exp(field))
        pm.Poisson("y", pm.math.exp(intercept + x), observed=y)
    return model


@pytest.mark.parametrize("name", FIELDS)
def test_the_evidence_of_a_noisy_image_is_its_dense_density(name):
    model, y, G = noisy_image(name)
    expected = stats.multivariate_normal(np.full(len(y), 0.5), 1.5**2 * G + 0.49 * np.eye(len(y)))
    found = pml.diagnostics.marginal_likelihood(None, model, random_seed=0)
    assert found["log_ml"] == pytest.approx(expected.logpdf(y), abs=1e-6)


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize("name", ["torus", "autoregression", "masked"])
@pytest.mark.parametrize("fit", ["sample", "approximate"])
def test_a_noisy_image_has_the_exact_gaussian_posterior(name, fit):
    model, y, G = noisy_image(name)
    options = {"chains": 1, "sampler": "block"} if fit == "sample" else {}
    idata = getattr(pml, fit)(3000, model=model, random_seed=1, quiet=True, **options)
    posterior = np.linalg.inv(np.linalg.inv(1.5**2 * G) + np.eye(len(y)) / 0.49)
    mean = 0.5 + posterior @ (y - 0.5) / 0.49
    white = np.linalg.solve(np.linalg.cholesky(posterior), (draws_of(idata, "x")[0] - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=4 / 3000**0.5)
    assert_allclose(np.cov(white), np.eye(len(y)), atol=5 / 3000**0.5)


@pytest.mark.usefixtures("without_compiling")
def test_the_recorded_density_of_counts_is_the_dense_one():
    y = np.random.default_rng(0).poisson(3, (5, 6))
    with pm.Model() as model:
        a, b = pm.Normal("a", 0.1, 0.02), pm.Normal("b", 0.1, 0.02)
        x = pml.CARMA("x", torus(y.shape), AR | {(1, 0): a}, MA | {(0, 1): b}, mu=1, sigma=0.4)
        pm.Poisson("y", pm.math.exp(x), observed=y)
    idata = pml.sample(8, tune=5, chains=1, model=model, sampler="block", random_seed=1, quiet=True)
    values = (draws_of(idata, name)[0] for name in "abx")
    for (a,), (b,), x, lp in zip(*values, idata["sample_stats"]["lp"].values[0], strict=True):
        G = 0.16 * covariance(y.shape, AR | {(1, 0): a}, MA | {(0, 1): b})
        expected = stats.multivariate_normal(cov=G).logpdf(x - 1)
        expected += stats.norm.logpdf([a, b], 0.1, 0.02).sum()
        assert lp == pytest.approx(expected + stats.poisson.logpmf(y.ravel(), np.exp(x)).sum())


@pytest.mark.parametrize("name", ["torus", "masked"])
def test_leave_one_out_integrates_the_field_out(name):
    model, y, G = noisy_image(name, lambda: pm.HalfNormal("sigma"))
    field = model.free_RVs[-1]
    found, _ = at_one_draw(model, sigma=1.3, **{field.name: noise(FIELDS[name][2], 1)})
    expected = conditioned(y, 0.5, 1.3**2 * G + 0.49 * np.eye(len(y)))
    assert_allclose(found, expected, rtol=1e-5)  # the quadrature's accuracy


@pytest.mark.parametrize(("shape", "reach"), [((128, 128), 2), ((20, 20, 20), 1)])
def test_a_factor_that_would_be_slower_than_nuts_is_not_begun(shape, reach):
    lags = dict.fromkeys(map(tuple, reach * np.eye(len(shape), dtype=int)), 0.1)
    with pm.Model() as model:
        x = pml.CARMA("x", torus(shape), lags, lags)
        pm.Poisson("y", pm.math.exp(x[:3]), observed=np.ones((3, *shape[1:])))
    with pytest.raises(NotUnderstood, match="torus of 'x' is too large"):
        Problem(model, initial_point(model, None))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["torus", "masked"])
@pytest.mark.parametrize("is_gibbs", [False, True])
def test_an_unknown_scale_has_the_posterior_of_dense_integration(name, is_gibbs):
    model, y, G = noisy_image(name, lambda: pm.Gamma("tau", 2, 1) ** -0.5)
    options = {"step": pml.GibbsStep(model.free_RVs, model=model), "tune": 50} if is_gibbs else {}
    idata = pml.sample(3000, chains=1, model=model, random_seed=1, quiet=True, **options)
    taus = np.linspace(0.01, 4, 400)
    heights = [
        stats.multivariate_normal(cov=G / tau + 0.49 * np.eye(len(y))).logpdf(y - 0.5)
        for tau in taus
    ]
    weights = special.softmax(heights + stats.gamma.logpdf(taus, 2))
    mean, error = mean_and_error(draws_of(idata, "tau"))
    assert abs(mean - weights @ taus) < 4 * error


@pytest.mark.slow
def test_a_fit_of_counts_can_be_predicted_from_and_checked():
    model = counts()
    idata = pml.sample(1000, chains=2, model=model, random_seed=1, quiet=True)
    assert "n_sweeps" in idata["sample_stats"]
    posterior = idata["posterior"]
    assert_allclose(posterior["x"], posterior["x_torus"].values[..., :12, :12])
    new = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    rates = np.exp(posterior["intercept"] + posterior["x"]).mean(["chain", "draw"]).values
    means = new["posterior_predictive"]["y"].mean(["chain", "draw"]).values
    assert (abs(means - rates) < 4.5 * np.sqrt(rates / 2000)).all()
    assert (pml.diagnostics.loo(idata, model).pareto_k < 0.7).all()
    check = pml.diagnostics.check_fit(idata, pml.Grid((12, 12)), model, random_seed=1)
    assert check.findings["passed"].fillna(False).all(), check


@pytest.mark.long
def test_counts_agree_with_nuts(like_nuts):
    assert_like_nuts = like_nuts(counts(for_nuts=True), ["theta", "sigma", "intercept", "x"])
    ours = pml.sample(4000, chains=4, model=counts(), sampler="block", random_seed=2, quiet=True)
    assert_like_nuts(ours)
    assert not ours["sample_stats"]["diverging"].any()
