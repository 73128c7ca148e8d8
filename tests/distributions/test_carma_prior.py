import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.spectral import RationalSpectrum
from tests import dense

TRUTH = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.19}, {(1, 0): 0.1, (0, 1): 0.25})
IMAGE = TRUTH.simulate((32, 32), boundary="torus", random_seed=0)


def logp(prior, values):
    return dense.value(pm.logp(prior, values))


def test_density_integrates_to_one_and_matches_the_draws():
    # A series' second-order coefficients form a curved set, whose edge comes from all frequencies.
    prior = pml.CARMACoefficients.dist(2, ndim=1, sigma=0.4)
    a, b = (np.arange(100) + 0.5) * 0.015 - 0.75, (np.arange(80) + 0.5) / 80 - 0.5
    points = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1)
    mass = np.exp(logp(prior, points)) * 0.015 / 80
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    frequencies = np.outer([1, 2], np.linspace(0, np.pi, 400))
    assert ((mass > 0) == ((2 * points @ np.cos(frequencies)).max(axis=-1) < 1)).mean() > 0.98

    draws = pm.draw(
        pml.CARMACoefficients.dist(2, ndim=1, sigma=0.4, size=5000), random_seed=0, mode=PYTHON_MODE
    )
    counts = np.histogram2d(*draws.T, bins=(5, 4), range=[(-0.75, 0.75), (-0.5, 0.5)])[0]
    expected = 5000 * mass.reshape(5, 20, 4, 20).sum(axis=(1, 3))
    common = expected > 10
    assert stats.chisquare(counts[common], expected[common], sum_check=False).pvalue > 0.01


@pytest.mark.parametrize(
    ("p", "q", "ndim", "symmetry", "size"),
    [
        (5, 2, 2, "none", 16),
        (4, 1, 2, "reflection", 9),
        (0, 3, 2, "complete", 3),
        (1, 2, 3, "none", 12),
    ],
)
def test_draws_are_valid_and_have_the_symmetry(p, q, ndim, symmetry, size):
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", p, q, ndim=ndim, symmetry=symmetry, size=20)
    vectors, *values = pm.draw(
        [model["theta"], *ar.values(), *ma.values()], random_seed=0, mode=PYTHON_MODE
    )
    assert vectors.shape == (20, size)
    for vector, row in zip(vectors, np.transpose(values), strict=True):
        free = [pml.spectral.free_lags(order, ndim, symmetry) for order in (p, q)]
        parts = np.split(vector, [len(free[0])])
        terms = [dict(zip(*pair, strict=True)) for pair in zip(free, parts, strict=True)]
        spectrum = RationalSpectrum(*terms, symmetry=symmetry)
        assert spectrum.ar == dict(zip(ar, row[: len(ar)], strict=True))
        assert spectrum.ma == dict(zip(ma, row[len(ar) :], strict=True))


@pytest.mark.parametrize("start", [False, True])
def test_transform_inverts_and_has_its_jacobian_and_gradient(start):
    with pm.Model() as model:
        fit = pml.spectral.fit(IMAGE, 2, 1) if start else None
        pml.CARMACoefficients("theta", 2, 1, start=fit)
    transform, (w,) = model.rvs_to_transforms[model["theta"]], model.value_vars
    c = transform.backward(w)
    outputs = [c, transform.forward(c), transform.log_jac_det(w), model.logp(), model.dlogp()]
    f = pytensor.function([w], outputs, mode=PYTHON_MODE)
    point = np.random.default_rng(1).normal(size=6)
    _, again, log_jacobian, _, gradient = f(point)
    assert_allclose(again, point)
    jacobian = dense.finite_differences(lambda x: f(x)[0], point)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    assert_allclose(gradient, dense.finite_differences(lambda x: f(x)[3], point), atol=1e-5)
    assert np.isfinite(f(np.zeros(6))[4]).all()


def test_free_coordinates_are_normal_right_up_to_the_edge():
    with pm.Model() as model:
        pml.CARMACoefficients("theta", 1, symmetry="complete")
    f = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode=PYTHON_MODE)
    # At 3.5, A's minimum is 1.5e-9.
    for w in -3.5, 0.2, 2.0:
        assert np.hstack(f([w])) == pytest.approx([stats.norm.logpdf(w), -w], abs=1e-5)
    assert f([50.0])[0] == -np.inf


def test_start_moves_the_initial_point_and_not_the_prior():
    fit = pml.spectral.fit(IMAGE, 1, 1)
    with pm.Model() as model:
        pml.CARMACoefficients("theta", 1, 1, start=fit)
    estimates = fit.estimates["estimate"].iloc[:4]
    assert model.coords["theta_lag"] == ("ar(1,0)", "ar(0,1)", "ma(1,0)", "ma(0,1)")
    assert_allclose(
        dense.value(pm.distributions.distribution.support_point(model["theta"])), estimates
    )
    plain = pml.CARMACoefficients.dist(1, 1)
    assert logp(model["theta"], estimates.to_numpy()) == logp(plain, estimates.to_numpy())


def test_a_field_reads_the_right_coefficients_whatever_it_is_given():
    grid, vector = pml.Grid(IMAGE.shape, boundary="torus"), np.array([0.2, -0.04, 0.1])
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", 2, 1, symmetry="complete")
    fixed_ar = RationalSpectrum({(1, 0): 0.2, (1, 1): -0.04}, symmetry="complete").ar
    fixed_ma = {(1, 0): 0.1, (0, 1): 0.1}
    for random, fixed in [
        ((ar, ma), (fixed_ar, fixed_ma)),
        ((ma, ar), (fixed_ma, fixed_ar)),
        ((ar | {(0, 1): 0.1}, {}), (fixed_ar | {(0, 1): 0.1}, {})),
    ]:
        value = pm.logp(pml.CARMA.dist(grid, *random), IMAGE, warn_rvs=False)
        found = pytensor.function([model["theta"]], value, mode=PYTHON_MODE)(vector)
        assert found == pytest.approx(logp(pml.CARMA.dist(grid, *fixed), IMAGE))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"p": 0}, "white noise"),
        (lambda: {"p": 1.5}, "whole number"),
        (lambda: {"symmetry": "full"}, "symmetry must be"),
        (lambda: {"sigma": 0}, "sigma must be positive"),
        (lambda: {"shape": (3, 5)}, "must end in the 2 coefficients"),
        (lambda: {"start": pml.spectral.fit(IMAGE, 2)}, "start must be the result of"),
        (lambda: {"start": TRUTH}, "start must be the result of"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pml.CARMACoefficients("theta", **{"p": 1} | arguments())


def sample(image, p, q, start=None, at_edge=True, **options):
    """Against the edge, with the mean prior and the target_accept that the manual asks for."""
    with pm.Model():
        ar, ma = pml.CARMACoefficients("theta", p, q, start=start, **options)
        sigma = pm.HalfNormal("sigma", 50)
        if at_edge:
            mu = pml.CARMA.mean_prior("mu", 0, 50, image=image, ar=ar, ma=ma, scale=sigma)
        else:
            mu = pm.Normal("mu", 128, 50)
        grid = pml.Grid(image.shape, boundary="torus")
        pml.CARMA("y", grid, ar, ma, mu=mu, sigma=sigma, observed=image)
        idata = pm.sample(
            1000,
            tune=500,
            chains=4,
            cores=1,
            nuts_sampler="nutpie",
            target_accept=0.95 if at_edge else 0.8,
            random_seed=1,
            progressbar=False,
        )
    assert not idata["sample_stats"]["diverging"].any()
    summary = az.summary(idata, var_names=["theta", "sigma", "mu"], round_to=6)
    assert summary["r_hat"].max() <= 1.01
    return idata["posterior"]


@pytest.mark.long
@pytest.mark.parametrize("start", [True, False], ids=["from the fit", "from white noise"])
def test_grass_posterior_covers_the_likelihood_fit(start):
    image = pytest.importorskip("skimage.data").grass()[:128, :128]
    fit = pml.spectral.fit(image, 2, 2)
    posterior = sample(image, 2, 2, fit if start else None, at_edge=False)
    draws = np.column_stack(
        [posterior[name].values.reshape(4000, -1) for name in ("theta", "sigma", "mu")]
    )
    lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
    assert fit.estimates["estimate"].between(lower, upper).all()
    assert_allclose(draws.std(axis=0), fit.estimates["standard_error"], rtol=0.2)


@pytest.mark.long
def test_posterior_against_the_edge_matches_quadrature():
    truth = RationalSpectrum({(1, 0): 0.249993}, symmetry="complete")
    image = truth.simulate((128, 128), boundary="torus", random_seed=0)
    a = sample(image, 1, 0, symmetry="complete")["theta"].values.ravel()

    # The gauge of z is normal with sd 3. Sigma is integrated out, its prior being flat near 1.
    g = np.linspace(2, 14, 2400)
    waves = np.cos(2 * np.pi * np.indices(image.shape) / 128).mean(axis=0).ravel()[1:]
    power, n = np.abs(np.fft.fft2(image)).ravel()[1:] ** 2, image.size
    log_density = stats.norm.logpdf(g, 0, 3) + [
        np.log(A).sum() / 2 - (n - 2) / 2 * np.log(np.sum(power * A))
        for A in (1 - r * waves for r in np.tanh(g))
    ]
    # So is the mean, which frequency zero alone sees. There sigma is as good as known.
    log_density += stats.norm.logpdf(image.mean(), 0, np.sqrt(50**2 + 1 / n / (1 - np.tanh(g))))
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    ranks = np.interp(np.arctanh(4 * a), g, cdf / cdf[-1])
    assert np.median(1 - 4 * a) < 1e-3
    assert_allclose(np.quantile(ranks, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.04)


@pytest.mark.long
def test_posterior_against_a_curved_edge():
    # B's minimum is 1e-3, at a frequency that moves with the coefficients.
    shape = {(1, 0): 0.3, (0, 1): 0.1, (1, 1): 0.25, (1, -1): 0.05}
    lowest = (
        RationalSpectrum(ma={u: c / 10 for u, c in shape.items()}).fourier_density((512, 512)).min()
    )
    ma = {u: c * 0.0999 / (1 - lowest) for u, c in shape.items()}
    truth = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.1999}, ma)
    image = truth.simulate((96, 96), boundary="torus", random_seed=0)
    draws = sample(image, 1, 2, pml.spectral.fit(image, 1, 2))["theta"].values.reshape(4000, 6)
    errors = draws.mean(axis=0) - [*truth.ar.values(), *ma.values()]
    assert (np.abs(errors) < 3.5 * draws.std(axis=0)).all()
