import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense


def dense_prior(lattice, rho, u=0.5, alpha=2 / 3, cut=True):
    """The log-density and the distribution function, from the formula."""
    g = (
        np.linalg.eigvalsh(dense.covariance(dense.scaled(dense.icar(lattice.adjacency.toarray()))))
        - 1
    )
    x = np.outer(np.r_[u, special.expit(12), rho], g)
    d = np.sqrt((x - np.log1p(x)).sum(axis=1))
    rate, slope = -np.log(1 - alpha) / d[0], (g * x / (1 + x)).sum(axis=1) / (2 * d)
    mass = -np.expm1(-rate * d[1]) if cut else 1
    return (np.log(rate * slope / mass) - rate * d)[2:], -np.expm1(-rate * d)[2:] / mass


RHO = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.9999])


@pytest.mark.parametrize("cut", [True, False])
@pytest.mark.parametrize("lattice", [dense.islands(), pml.Grid((4, 6))])
def test_density_and_distribution_function(lattice, cut):
    prior = pml.PCMixing.dist(lattice, u=0.3, alpha=0.6, cut=cut)
    logp, cdf = dense_prior(lattice, RHO, 0.3, 0.6, cut)
    np.testing.assert_allclose(dense.value(pm.logp(prior, RHO)), logp, atol=1e-8)
    np.testing.assert_allclose(np.exp(dense.value(pm.logcdf(prior, RHO))), cdf, atol=1e-9)
    assert cdf[2] > 0.6 if cut else cdf[2] == pytest.approx(0.6)
    beyond = special.expit(12.01)
    assert (dense.value(pm.logp(prior, beyond)) == -np.inf) == cut
    assert (dense.value(pm.logcdf(prior, beyond)) == 0) == cut
    assert (dense.value(pm.logp(prior, [-0.1, 1.1])) == -np.inf).all()


def test_large_graphs_get_the_same_prior_from_factorisations(monkeypatch):
    monkeypatch.setattr("pymc_lattice.structures.mixing_distance.MOST_SITES_FOR_EIGENVALUES", 0)
    graph = pml.Graph(pml.datasets.germany_oral().graph.adjacency)
    logp = dense.value(pm.logp(pml.PCMixing.dist(graph), RHO))
    np.testing.assert_allclose(logp[1:], dense_prior(graph, RHO)[0][1:], atol=1e-7)
    assert logp[0] == pytest.approx(dense_prior(graph, RHO)[0][0], abs=2e-3)


@pytest.mark.parametrize("cut", [True, False])
def test_draws_follow_the_distribution_function(cut):
    graph = dense.islands()
    prior = pml.PCMixing.dist(graph, 0.5, 0.1, cut=cut, size=4000)
    draws = pm.draw(prior, random_seed=0, mode=PYTHON_MODE)
    assert (draws.max() <= special.expit(12)) == cut
    for rho, p in zip(RHO[1:], dense_prior(graph, RHO[1:], 0.5, 0.1, cut)[1], strict=True):
        assert stats.binomtest((draws < rho).sum(), len(draws), p).pvalue > 1e-3


@pytest.mark.parametrize(("cut", "end"), [(True, 40), (False, 8)])
def test_the_sampled_density_integrates_to_one_and_has_its_gradient(cut, end):
    with pm.Model() as model:
        rv = pml.PCMixing("rho", pml.datasets.columbus().graph, cut=cut)
    f = model.compile_fn([model.logp(), model.dlogp()], point_fn=False, mode="FAST_COMPILE")
    y = np.arange(-20, end, 0.02)
    logp, slope = np.transpose([np.hstack(f(point)) for point in y])
    assert np.trapezoid(np.exp(logp), y) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(slope[1:-1], np.gradient(logp, y)[1:-1], rtol=1e-3, atol=1e-3)
    rho = pytensor.function(model.value_vars, model.unobserved_value_vars[-1], mode=PYTHON_MODE)
    assert 0 < rho(-20) < rho(0) < rho(8) < 1
    back = model.rvs_to_transforms[rv].forward(pt.as_tensor(rho(1.5)), *rv.owner.inputs)
    assert dense.value(back) == pytest.approx(1.5)


def test_the_cut_raises_the_probability_below_u_as_documented():
    graph = pml.datasets.germany_oral().graph
    below = np.exp(dense.value(pm.logcdf(pml.PCMixing.dist(graph, 0.5, [1 / 2, 2 / 3]), 0.5)))
    for alpha, found in zip([1 / 2, 2 / 3], below, strict=True):
        assert found == pytest.approx(dense_prior(graph, 0.5, 0.5, alpha)[1][0])
        assert f"gives {found:.2f}" in pml.PCMixing.__doc__


@pytest.mark.parametrize("keywords", [{"u": 1.0}, {"alpha": 0.0}])
def test_refusals(keywords):
    with pytest.raises(ValueError, match=f"0 < {next(iter(keywords))} < 1"):
        pml.PCMixing.dist(dense.islands(), **keywords)
