import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import fft, stats
from skimage import data

import pymc_lattice as pml
from pymc_lattice.sampling.steps import sweeps
from tests import dense
from tests.posteriors import assert_moments, draws_of
from tests.sampling.fixed_normals import fix_normals

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

QUIET = {
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "quiet": True,
    "compute_convergence_checks": False,
}


def quadrature(image, noise, taus):
    """The mean and sd of tau under Gamma(1, 0.01), from the data's cosine modes."""
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(m) / m) for m in image.shape)
    eigenvalues, modes = (
        np.add.outer(rows, columns).ravel()[1:],
        fft.dctn(image, norm="ortho").ravel()[1:],
    )
    logp = [
        stats.norm.logpdf(modes, 0, np.sqrt(noise**2 + 1 / (t * eigenvalues))).sum() - 0.01 * t
        for t in taus
    ]
    weights = np.exp(logp - np.max(logp))
    mean = np.average(taus, weights=weights)
    return mean, np.sqrt(np.average((taus - mean) ** 2, weights=weights))


def denoising(clean):
    image = clean / 255 + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    with pm.Model() as model:
        tau = pm.Gamma("tau", 1, 0.01)
        x = pml.ICAR("x", pml.Grid(image.shape), tau=tau, constrained=False)
        pm.Normal("y", x, 0.1, observed=image)
    return image, model


@pytest.mark.parametrize(
    "sampler",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("gibbs", "block")),
        pytest.param("nuts", marks=pytest.mark.long),
    ],
)
def test_camera(sampler):
    image, model = denoising(data.camera()[100:228, 200:328])
    exact = quadrature(image, 0.1, np.linspace(36, 52, 161))
    assert exact == pytest.approx((43.79, 0.933), abs=0.005)
    with model:
        how = (
            {"step": pml.GibbsStep(model.free_RVs)} if sampler == "gibbs" else {"sampler": sampler}
        )
        idata = pml.sample(3000, tune=300, var_names=["tau"], **how, **QUIET)
    assert_moments(idata, "tau", *exact)


def test_the_conditional_of_the_field(reference, without_compiling, monkeypatch):
    expected = reference["denoising.conditional"]["value"]
    for lattice in pml.Grid(4), pml.Graph.from_edges([0, 1, 2], [1, 2, 3]):
        with pm.Model() as model:
            x = pml.ICAR("x", lattice, tau=2, constrained=False)
            pm.Normal("y", x, 0.5, observed=[1, 3, 2, 5])
            step = pml.GibbsStep([x])
        draws = []
        for z in np.eye(9, 8, -1):  # zero, then a unit vector for each normal that it may draw
            fix_normals(monkeypatch, z)
            draws.append(step.step(model.initial_point())[0]["x"])
        np.testing.assert_allclose(draws[0], expected["mean"], atol=1e-10)
        np.testing.assert_allclose(
            ((draws - draws[0]) ** 2).sum(axis=0), expected["var"], atol=1e-10
        )


@pytest.mark.slow
@pytest.mark.compiles_c
def test_on_islands_with_unknown_noise_and_missing_data_beside_nuts(like_nuts):
    y = np.random.default_rng(0).normal(np.arange(10) / 4, 0.7, size=(3, 10))
    y[0, 2] = y[:, 4] = np.nan
    with pm.Model() as model:
        tau, noise = pm.Gamma("tau", 4, 2), pm.Gamma("noise", 3, 1)
        x = pml.ICAR("x", dense.islands(), sigma=1 / pt.sqrt(2 * tau), mu=pm.Laplace("level", 0, 1))
        pm.Normal("y", x, tau=noise, observed=y)
        step = pml.GibbsStep([x, tau, noise])
        assert [var.name for var in step.vars] == [
            *(f"{n}__" for n in ("tau_log", "noise_log", "x_constrained")),
            "y_unobserved",
        ]
        gibbs = pm.sample(4000, tune=300, step=step, **QUIET)
    assert "tree_depth" in gibbs["sample_stats"]
    assert draws_of(gibbs, "y_unobserved").shape[-1] == 4
    like_nuts(model, ["tau", "noise", "level", "x", "y_unobserved"])(gibbs)


@pytest.mark.parametrize(
    ("prior", "use", "likelihood", "reason"),
    [
        (pm.HalfNormal, lambda t: {"tau": t}, pm.Normal, "not a scalar with a Gamma"),
        (pm.Exponential, lambda t: {"sigma": t}, pm.Normal, "not just a factor"),
        (pm.Exponential, lambda t: {"tau": t + 1}, pm.Normal, "not just a factor"),
        (
            pm.Exponential,
            lambda t: {"tau": pt.switch(t > 0.1, t, 0.1)},
            pm.Normal,
            "not just a factor",
        ),
        (pm.Exponential, lambda t: {"tau": t, "mu": t}, pm.Normal, "not just a factor"),
        (
            pm.Exponential,
            lambda t: {"tau": t, "mu": 0 * pm.Potential("p", -t)},
            pm.Normal,
            "not conjugate",
        ),
        (
            pm.Exponential,
            lambda t: {"tau": t, "mu": pm.Laplace("m", 0, t)},
            pm.Normal,
            "enters 'm'",
        ),
        (
            pm.Exponential,
            lambda t: {"tau": t},
            lambda name, x, **k: pm.Poisson(name, pt.exp(x), **k),
            "not Normal",
        ),
    ],
)
def test_says_why_a_model_is_not_conjugate(prior, use, likelihood, reason):
    with pm.Model():
        t = prior("t", 1)
        x = pml.ICAR("x", pml.Grid(4), **use(t))
        likelihood("y", x, observed=[1, 3, 2, 5])
        with pytest.raises(ValueError, match=reason):
            pml.GibbsStep([x, t])


def test_sweeps_among_the_modes_are_the_sweeps_on_the_grid(monkeypatch):
    rng = np.random.default_rng(0)
    image, covariates = rng.normal(size=(6, 5)), rng.normal(size=(6, 5, 2))
    with pm.Model() as model:
        tau, noise, ridge = (pm.Gamma(name, 3, 2) for name in ("tau", "noise", "ridge"))
        beta, level = pm.Normal("beta", 1, tau=ridge, shape=2), pm.Normal("level", tau=tau)
        x = pml.ICAR("x", pml.Grid(image.shape), tau=2 * tau, mu=level)
        pm.Normal("y", 0.5 * x + pt.dot(covariates, beta), tau=3 * noise, observed=image)
    step = pml.GibbsStep(model.free_RVs, sweeps=5, model=model, rng=1)
    assert step._compiled["sweeps"]._shares is not None
    monkeypatch.setattr(sweeps, "_shares", lambda *_: None)
    plain = pml.GibbsStep(model.free_RVs, sweeps=5, model=model, rng=1)
    found, expected = (own.step(model.initial_point())[0] for own in (step, plain))
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-10)
