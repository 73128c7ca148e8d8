"""`constrained=True` on proper fields: Leroux is conditioned on a zero sum, the others refuse."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.diagnostics.rows.conditionals import Conditionals
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense

MAP, PATH, TORUS = dense.islands(), pml.Grid(4), pml.Grid((4, 5), boundary="torus")
Q = dense.leroux(MAP.adjacency.toarray(), 0.8) / 4
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _draw_without_compiling():
    """A symbolic random variable runs its inner graph in the default mode."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def zero_sum(lattice=MAP, **kwargs):
    return pml.Leroux.dist(lattice, 0.8, constrained=True, sigma=2, **kwargs)


def conditioned_covariance(Q):
    C = np.linalg.inv(Q)
    return C - np.outer(C.sum(axis=0), C.sum(axis=0)) / C.sum()


def test_density_is_the_proper_one_over_that_of_its_level():
    mu, r = RNG.normal(size=(2, 10))
    r -= r.mean()
    C = np.linalg.inv(Q)
    level = stats.norm(0, np.sqrt(C.sum() / 10))
    expected = stats.multivariate_normal(cov=C).logpdf(r) - level.logpdf(0)
    with pm.Model() as model:
        pml.Leroux("y", MAP, 0.8, constrained=True, mu=mu, sigma=2, observed=mu + r)
    assert dense.value(model.logp()) == pytest.approx(expected)


@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize("rho", [0.0, 0.8, 1 - 1e-9])
def test_sampled_values_have_one_zero_sum(rho, centered):
    with pm.Model() as model:
        x = pml.Leroux("x", MAP, rho, constrained=True, mu=3, centered=centered)
    (value,) = model.replace_rvs_by_values([x])
    r = pytensor.function(model.value_vars, value, mode=PYTHON_MODE)(RNG.normal(size=9)) - 3
    assert abs(r.sum()) < 1e-13 * abs(r).sum()
    assert (abs(np.bincount(MAP.component_labels, r)) > 1e-3).all()


def test_a_batch_of_draws_has_the_conditioned_covariances():
    rho, n_draws = np.array([0.1, 0.8]), 1000
    field = pml.Leroux.dist(MAP, rho, constrained=True, size=(n_draws, 2))
    draws = pm.draw(field, random_seed=0, mode=PYTHON_MODE)
    for r, value in zip(draws.swapaxes(0, 1), rho, strict=True):
        C = conditioned_covariance(dense.leroux(MAP.adjacency.toarray(), value))
        error = np.sqrt((C**2 + np.outer(np.diag(C), np.diag(C))) / n_draws)
        assert (abs(r.T @ r / n_draws - C) < 4.5 * error).all()


@pytest.mark.parametrize("lattice", [MAP, pml.Grid(7)])
def test_summaries(lattice):
    Q, field = dense.leroux(lattice.adjacency.toarray(), 0.8) / 4, zero_sum(lattice)
    C, site = conditioned_covariance(Q), lattice.ids[1]
    sd = np.sqrt(np.diag(C))
    np.testing.assert_allclose(pml.fields.variances(field), sd**2)
    np.testing.assert_allclose(pml.fields.correlations(field, site), C[1] / sd[1] / sd)
    np.testing.assert_allclose(pml.fields.precision_matrix(field).toarray(), Q)
    assert pml.fields.full_conditional(field, site).variance == pytest.approx(1 / Q[1, 1])


@pytest.mark.parametrize("in_time", [None, "ICAR", "CAR"])
def test_products_and_the_conditionals_of_leave_one_out(in_time):
    field, expected = zero_sum(), dense.given_zero_sum(Q)
    if in_time:
        time = pml.ICAR.dist(PATH) if in_time == "ICAR" else pml.CAR.dist(PATH, 0.5)
        W = PATH.adjacency.toarray()
        field = pml.Kronecker.dist(time, field)
        expected = np.kron(dense.laplacian(W) + (in_time == "CAR") * W / 2, expected)
    x, conditionals = RNG.normal(size=field.type.shape), Conditionals(field)
    assert dense.value(pm.logp(field, x)) == pytest.approx(dense.logp(x, expected))
    variances = np.diag(dense.covariance(expected))
    np.testing.assert_allclose(pml.fields.variances(field).ravel(), variances)
    assert abs(pm.draw(field, random_seed=0, mode=PYTHON_MODE).sum(axis=-1)).max() < 1e-12
    pull, diagonal = conditionals.at(x, dense.value(conditionals.expressions))
    np.testing.assert_allclose(pull, expected @ x.ravel())
    np.testing.assert_allclose(diagonal, np.diag(expected))


def test_leave_one_out_is_conditioning_under_the_constraint():
    x, y = RNG.normal(size=(2, 10))
    x -= x.mean()
    with pm.Model():
        field = pml.Leroux("x", MAP, 0.8, constrained=True, sigma=2)
        pm.Normal("y", field, 0.7, observed=y)
        draws = inference_result({"posterior": xr.Dataset({"x": (("chain", "draw", "i"), [[x]])})})
        found = pml.diagnostics.with_log_likelihood(draws)["log_likelihood"]["y"].values[0, 0]
    centring = np.eye(10) - 0.1
    P = np.linalg.inv(np.linalg.pinv(centring @ Q @ centring, 1e-10) + 0.7**2 * np.eye(10))
    expected = stats.norm.logpdf(P @ y / P.diagonal(), 0, P.diagonal() ** -0.5)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_product_cannot_undo_the_zero_sum():
    with pytest.raises(ValueError, match="cannot undo"):
        pml.Kronecker.dist(pml.ICAR.dist(PATH), zero_sum(), constrained=False)


def test_a_product_keeps_the_zero_sum_with_constrained_none():
    product = pml.Kronecker.dist(pml.ICAR.dist(PATH), zero_sum(), constrained=None)
    assert product.owner.op.constrained


@pytest.mark.parametrize(
    ("cls", "args"),
    [
        (pml.CAR, (MAP, 0.5)),
        (pml.AutoNormal, (MAP, 0.1)),
        (pml.SAR, (MAP, 0.5)),
        (pml.SAR, (MAP, 0.5, "lag")),
        (pml.GMRF, ([(1, Q)],)),
        (pml.MCAR, (MAP, np.eye(2), 0.5)),
        (pml.CARMA, (TORUS, {(1, 0): 0.1})),
        (pml.SpaceTime, (MAP, 3, "I")),
        (pml.Kronecker, (pml.CAR.dist(PATH, 0.5), pml.Leroux.dist(MAP, 0.5))),
    ],
)
def test_other_proper_fields_refuse_a_constraint(cls, args):
    with pm.Model():
        with pytest.raises(ValueError, match="cannot take constrained=True"):
            cls("x", *args, constrained=True)
        assert cls("x", *args, constrained=False).owner.op.precision.null_space.dimension == 0
