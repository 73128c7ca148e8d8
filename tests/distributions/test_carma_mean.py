import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE

IMAGE = np.random.default_rng(0).normal(3, 1, (5, 6))


def log_density(guided):
    """Takes a and the mean's coordinate to the model's logp and the mean."""
    with pm.Model() as model:
        ar, ma = {(1, 0): pm.Flat("a"), (0, 1): 0.2}, {(1, 1): 0.3}
        if guided:
            mu = pml.CARMA.mean_prior("mu", 1, 4, image=IMAGE, ar=ar, ma=ma, scale=2)
        else:
            mu = pm.Normal("mu", 1, 4)
        grid = pml.Grid(IMAGE.shape, boundary="torus")
        pml.CARMA("y", grid, ar, ma, mu=mu, sigma=2, observed=IMAGE)
    outputs = [model.logp(), *model.replace_rvs_by_values([mu])]
    return pm.compile(model.value_vars, outputs, mode=PYTHON_MODE)


def test_the_posterior_is_that_of_a_normal_prior_and_has_no_funnel():
    guided, plain = log_density(True), log_density(False)
    for a in -0.2, 0.29, 0.3 - 1e-8:
        (at_zero, centre), (logp, mu) = guided(a, 0.0), guided(a, 1.5)
        assert logp == pytest.approx(plain(a, mu)[0] + np.log((mu - centre) / 1.5))
        assert logp - at_zero == pytest.approx(-(1.5**2) / 2)


def test_draws_and_density_ignore_the_image():
    with pm.Model():
        mu = pml.CARMA.mean_prior("mu", 1, 4, image=np.where(IMAGE > 4, np.nan, IMAGE))
    draws = pm.draw(mu, 2000, random_seed=0, mode=PYTHON_MODE)
    assert stats.kstest(draws, stats.norm(1, 4).cdf).pvalue > 0.01
    logp = pytensor.function([], pm.logp(mu, 2.5), mode=PYTHON_MODE)()
    assert logp == pytest.approx(stats.norm.logpdf(2.5, 1, 4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": 0}, "sigma must be positive"),
        ({"mu": [0, 1]}, "one field"),
        ({"ar": {(1, 0): [0.1, 0.2]}}, "one field"),
        ({"image": [np.nan]}, "no finite values"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pml.CARMA.mean_prior("mu", **{"mu": 0, "sigma": 1, "image": IMAGE} | arguments)
