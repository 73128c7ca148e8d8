import numpy as np
import pymc as pm
import pytest
from scipy import fft, stats

import pymc_lattice as pml
from pymc_lattice.inference.problem import Problem
from pymc_lattice.inference.spectral.field import SpectralField
from pymc_lattice.inference.spectral.kernels import integrate
from pymc_lattice.inference.spectral.quadrature import integrate_at_nodes, quadrature
from pymc_lattice.lanes.lockstep import alone
from tests.sampling.fixed_normals import fix_normals


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("c", [1e-150, 1e-6, 0.3, 40.0, 1e9, 1e150])
def test_sums_over_the_modes_are_exact_to_rounding(c, is_constrained):
    rng, gain, w = np.random.default_rng(0), -0.7, 3.0
    eigenvalues = np.r_[0, 0, 1, 4, 10 ** rng.uniform(-12, 2, 3001)]
    images, is_free = rng.normal(size=(3, 3005)), (eigenvalues > 0) | (not is_constrained)
    pivots = c * eigenvalues + gain**2 * w
    weights = np.where(is_free, w * c * eigenvalues / pivots, w)
    expected = (images * weights) @ images.T
    for gram, logs in (
        integrate(eigenvalues[None], is_free.view(np.uint8), images, np.array([c]), gain, w),
        integrate_at_nodes(*quadrature(eigenvalues, is_free, images), np.array([c]), gain, w),
    ):
        np.testing.assert_allclose(gram, expected, rtol=0, atol=1e-14 * expected.max())
        assert logs == pytest.approx(np.log(pivots[is_free]).sum(), rel=1e-14)


@pytest.mark.parametrize("c", [-1.0, np.inf, np.nan])
def test_an_invalid_precision_has_no_determinant(c):
    arrays = np.full((1, 700), 2.0), np.ones(700, np.uint8), np.ones((1, 700))
    assert np.isnan(integrate(*arrays, np.array([c]), 1.0, 1.0)[1])


def test_a_large_image_has_the_marginal_and_the_draw_of_its_cosine_modes(monkeypatch):
    rng, shape = np.random.default_rng(0), (45, 51)
    image, z = rng.normal(size=(2, *shape))
    with pm.Model() as model:
        x = pml.ICAR("x", pml.Grid(shape), tau=pm.Exponential("tau", 1), constrained=False)
        pm.Normal("y", x, 0.5, observed=image)
    problem = Problem(model, model.initial_point())
    spectral, data = problem.conditionals.spectral, fft.dctn(image, norm="ortho")
    assert isinstance(spectral, SpectralField)
    eigenvalues = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(m) / m) for m in shape))
    fix_normals(monkeypatch, z.ravel())
    constants = []
    for tau in 0.01, 1.0, 30.0:
        state, q = spectral.marginal(problem.pool(np.log([tau]))), tau * eigenvalues
        sd = np.sqrt(0.25 + 1 / q.ravel()[1:])
        expected = stats.norm.logpdf(data.ravel()[1:], 0, sd).sum() - tau + np.log(tau)
        constants.append(state.logp - expected)
        field = fft.idctn(4 * data / (q + 4) + z / np.sqrt(q + 4), norm="ortho")
        np.testing.assert_allclose(alone(spectral.draw(state, rng)).x, field.ravel(), atol=1e-12)
    assert np.ptp(constants) < 1e-9
