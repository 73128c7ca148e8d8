"""The functions in lanes against higher precision, and the normal draws against theory."""

import math

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_lattice.lanes.elementary import cos_and_sin
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.lanes.normals import standard_normal
from pymc_lattice.lanes.tracing import traced

RNG = np.random.default_rng(0)
POSITIVE = np.r_[10 ** RNG.uniform(-323, 308, 20_000), RNG.uniform(0, 3, 20_000)]
ODD = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1, -2, 1, 5e-324, 710, -746, 1.7e308])


def in_lanes(function, x, width=4):
    own = traced(function)

    @numba.njit
    def apply(frame):
        for i in range(len(frame.x)):
            frame.x[i] = own(frame.x[i])

    frame = Frame(x=x.reshape(-1, width).copy())
    apply(frame)
    return frame.x.ravel()


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (np.exp, np.r_[RNG.uniform(-745, 709, 20_000), RNG.normal(size=20_000)]),
        (np.log, np.r_[POSITIVE, 1 + RNG.normal(0, 1e-8, 1000)]),
        (np.log1p, np.r_[POSITIVE, -(10 ** RNG.uniform(-30, 0, 20_000))]),
    ],
    ids=["exp", "log", "log1p"],
)
def test_functions_are_accurate_to_rounding_at_any_width(function, x):
    with np.errstate(all="ignore"):
        exact, odd = function(x.astype(np.longdouble)), function(ODD)
    found = in_lanes(function, np.r_[x, ODD])
    assert (abs(found[: len(x)] - exact) <= 2 * np.spacing(abs(exact.astype(float)))).all()
    np.testing.assert_allclose(found[len(x) :], odd, rtol=3e-16)
    for width in 1, 2:
        np.testing.assert_array_equal(in_lanes(function, np.r_[x, ODD], width), found)


def test_the_log_gamma_function():
    x = np.r_[np.minimum(POSITIVE, 1e300), RNG.uniform(8, 12, 1000)]
    exact = list(map(math.lgamma, x))
    np.testing.assert_allclose(in_lanes(special.gammaln, x), exact, rtol=1e-15, atol=2e-14)


@pytest.mark.parametrize(("which", "function"), [(0, np.cos), (1, np.sin)])
def test_the_cosine_and_the_sine(which, function):
    x = np.linspace(-np.pi, np.pi, 10_000)
    np.testing.assert_allclose(
        in_lanes(lambda a: cos_and_sin(a)[which], x), function(x), atol=1e-15
    )


def test_a_branch_is_refused():
    with pytest.raises(Exception, match="cannot branch"):
        in_lanes(lambda x: x if x > 0 else -x, np.ones(4))


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937])
@pytest.mark.slow
def test_normal_draws_are_normal_and_independent(kind):
    rng = np.random.Generator(kind(1))
    long = standard_normal(rng, 4_000_003)
    assert stats.kstest(long, "norm").pvalue > 0.001
    assert (
        stats.binomtest(int((abs(long) > 4).sum()), len(long), 2 * stats.norm.sf(4)).pvalue > 0.001
    )
    # The first draws of each call are the ones that a poor seeding would spoil.
    short = np.array([standard_normal(rng, 19) for _ in range(40_000)])
    assert min(stats.kstest(column, "norm").pvalue for column in short.T) > 1e-4
    columns = np.c_[short, short**2][1:], short[:-1]
    correlations = np.corrcoef(np.hstack(columns).T) - np.eye(3 * 19)
    assert abs(correlations).max() < 6 / np.sqrt(len(short))
