"""What the diagnostics ask of each tuned family, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_lattice.diagnostics.rows.tuned import tuned_chances, tuned_logp
from pymc_lattice.likelihoods import binomial, gamma, negative_binomial, normal, poisson, tweedie
from tests.compound import Tweedie

Y, ETA, D = np.array([0.0, 1, 3, 5]), np.array([0.3, -1, 2, 0.5]), np.full(4, 5.0)
# The family, its data and dispersions, and its distribution.
CASES = {
    "normal": (normal.FAMILY, Y, [D], stats.norm(ETA, D**-0.5)),
    "poisson": (poisson.FAMILY, Y, [D], stats.poisson(np.exp(ETA))),
    "binomial": (binomial.FAMILY, Y, [D], stats.binom(5, special.expit(ETA))),
    "negative": (negative_binomial.FAMILY, Y, [D], stats.nbinom(D, D / (D + np.exp(ETA)))),
    "lognormal": (normal.OF_LOGS, Y + 0.5, [D], stats.lognorm(D**-0.5, scale=np.exp(ETA))),
    "gamma": (gamma.FAMILY, Y + 0.5, [D], stats.gamma(D, scale=np.exp(ETA) / D)),
    "tweedie": (tweedie.FAMILY, Y, [D / 4, D * 0 + 1.4], Tweedie(np.exp(ETA), 1.25, 1.4)),
}
each_family = pytest.mark.parametrize(("family", "y", "d", "law"), CASES.values(), ids=CASES)


@each_family
def test_densities_and_chances(family, y, d, law):
    logp = law.logpmf(y) if hasattr(law, "pmf") else law.logpdf(y)
    assert_allclose(tuned_logp(family, y, ETA, *d), logp, rtol=1e-10)
    chances = law.cdf(y - 1e-10), law.cdf(y), law.cdf(0 * y) - law.cdf(0 * y - 1e-10)
    assert_allclose(tuned_chances(family, y, ETA, *d), chances, atol=1e-8)


@each_family
def test_derivatives_and_information(family, y, d, law):
    h, y = 1e-4, family.datum(y)
    low, middle, high = (family.value(y, ETA + step, *d) for step in (-h, 0, h))
    expected = (high - low) / (2 * h), (2 * middle - low - high) / h**2
    assert_allclose(family.derivatives(y, ETA, *d), expected, rtol=1e-5, atol=1e-6)
    # The curvature is linear in the value, so its mean is that at the mean.
    mean = np.exp(ETA) if isinstance(law, Tweedie) else law.mean()
    assert_allclose(family.information(ETA, *d), family.derivatives(family.datum(mean), ETA, *d)[1])


def test_a_tweedie_of_very_many_amounts():
    y, mean = np.array([900.0, 1000, 1080]), np.full(3, 1000.0)
    found = tweedie.FAMILY.cumulative(y, np.log(mean), 0.1, 1.5)
    assert_allclose(found, Tweedie(mean, 0.1, 1.5, 2000).cdf(y), atol=1e-9)


def test_a_gamma_of_a_huge_shape():
    y, d = np.array([1.001]), np.array([1e6])
    assert_allclose(tuned_logp(gamma.FAMILY, y, 0, d), stats.gamma.logpdf(y, d, scale=1 / d), 1e-8)
