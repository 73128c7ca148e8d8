"""CARMA and its priors agree with their Python code on the C, numba and JAX back ends."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.ops.transforms import FastTransform

IMAGE = np.random.default_rng(0).normal(1, 2, (6, 7))
CASES = {
    "exact": {"observed": IMAGE},
    "tapered": {"observed": IMAGE, "likelihood": "whittle", "taper": 0.5},
    "debiased": {"observed": IMAGE, "likelihood": "debiased_whittle"},
    "imputed": {"observed": IMAGE, "likelihood": "embedded", "padding": 2},
    "latent": {"likelihood": "embedded", "padding": 2, "centered": False},
}
BACK_ENDS = {"C": Mode("cvm", "fast_run"), "numba": "NUMBA", "JAX": "JAX"}


def problem(case):
    """A model, a point, and the logp and gradient there by each Op's Python code."""
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", 2, 1)
        sigma = pm.HalfNormal("sigma")
        mu = pml.CARMA.mean_prior("mu", 0, 3, image=IMAGE, ar=ar, ma=ma, scale=sigma)
        grid = pml.Grid(IMAGE.shape, boundary="torus" if case == "exact" else "free")
        y = pml.CARMA("y", grid, ar, ma, mu=mu, sigma=sigma, **CASES[case])
        if case == "latent":
            pm.Normal("data", y, observed=IMAGE)
    rng = np.random.default_rng(1)
    sizes = [v.type.shape if None not in v.type.shape else 8 * 9 - 42 for v in model.value_vars]
    point = [0.5 * rng.normal(size=size) for size in sizes]
    return model, point, np.hstack(compiled(model, PYTHON_MODE)(*point))


def compiled(model, mode):
    logp = model.logp()
    return pm.compile(model.value_vars, [logp, *pytensor.grad(logp, model.value_vars)], mode=mode)


@pytest.mark.compiles_c
def test_compiled_gradient_of_an_observed_image_has_no_transform():
    model, point, expected = problem("exact")
    function = compiled(model, None)
    assert not any(isinstance(node.op, FastTransform) for node in function.maker.fgraph.apply_nodes)
    assert_allclose(np.hstack(function(*point)), expected)
    assert list(pm.sampling.mcmc.assign_step_methods(model)[1]) == [pm.NUTS]


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.long] * (case != "exact")) for case in CASES]
)
def test_jax_differentiates_a_pickled_model(case):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model, point, expected = problem(case)
    copy = pickle.loads(cloudpickle.dumps(model))
    logp, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(copy)))(point)
    assert_allclose(np.hstack([logp, *gradient]), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("case", ["debiased", "imputed", "latent"])
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_logp_and_gradient(back_end, case):
    if back_end == "JAX":
        pytest.importorskip("jax")
    model, point, expected = problem(case)
    found = compiled(model, BACK_ENDS[back_end])(*point)
    assert_allclose(np.hstack(found), expected, rtol=1e-8, atol=1e-9)
