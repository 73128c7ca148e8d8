"""The C, numba and JAX back ends agree with each Op's Python code."""

import shutil

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

import pymc_lattice as pml
from tests import dense
from tests.posteriors import assert_moments

MAP = dense.islands()
W = MAP.adjacency.toarray()


def every_op(monkeypatch):
    monkeypatch.setattr("pymc_lattice.ops.structure.MOST_SITES_FOR_EIGENVALUES", 0)
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pml.PCMixing("rho", MAP)
        fields = [
            pml.BYM2("bym2", MAP, sigma, rho),
            pml.CAR("car", MAP, rho, sigma=sigma, shape=(2, 10)),
            pml.GMRF("gmrf", [(rho, W @ W), (sigma, np.eye(10))], centered=False),
            pml.Leroux("leroux", pml.Grid((3, 4)), rho, centered=False),
            pml.IGMRF("igmrf", pml.Grid((4, 4)), stencil="laplacian", sigma=sigma),
        ]
        pm.Potential("data", sum(pm.math.cos(x).sum() for x in fields))
    return model


@pytest.mark.parametrize(
    "back_end",
    [pytest.param("C", marks=pytest.mark.compiles_c), "NUMBA", "JAX", "JAX's own gradient"],
)
@pytest.mark.slow
def test_logp_and_gradient(back_end, monkeypatch):
    model, rng = every_op(monkeypatch), np.random.default_rng(0)
    point = [0.3 * rng.normal(size=value.shape) for value in model.initial_point().values()]
    outputs = [model.logp(), *pytensor.grad(model.logp(), model.value_vars)]
    expected = pm.compile(model.value_vars, outputs, mode="FAST_COMPILE")(*point)
    if back_end == "JAX's own gradient":
        import jax
        from pymc.sampling.jax import get_jaxified_logp

        value, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
        results = [value, *gradient]
    else:
        mode = Mode("cvm", "fast_run") if back_end == "C" else back_end
        function = pm.compile(model.value_vars, outputs, mode=mode)
        if back_end == "C" and shutil.which("g++"):
            assert any(hasattr(thunk, "cthunk") for thunk in function.vm.thunks)
        results = function(*point)
    for ours, theirs in zip(results, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_two_graphs_of_one_size_do_not_share_compiled_code():
    x = pytensor.tensor.dvector()
    for weights in W, 2 * W:
        logp = pm.compile([x], pm.logp(pml.ICAR.dist(weights), x), mode="NUMBA")
        assert logp(np.arange(10.0)) == pytest.approx(
            dense.logp(np.arange(10.0), dense.icar(weights))
        )


@pytest.mark.slow
def test_numpyro_recovers_a_prior():
    with pm.Model():
        sigma = pm.LogNormal("sigma", 0, 0.2)
        pml.ICAR("x", MAP, sigma=sigma)
        idata = pm.sample(
            2000, tune=300, chains=2, nuts_sampler="numpyro", random_seed=0, quiet=True
        )
    assert_moments(idata, "sigma", np.exp(0.02), np.exp(0.02) * np.sqrt(np.expm1(0.04)))
