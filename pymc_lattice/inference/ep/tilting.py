"""The tilted distributions of the tuned families, by Gauss–Hermite quadrature.

A row's tilted distribution is its Gaussian marginal, times its likelihood over its site. The nodes
of one row fill the vector unit, so each row can have as many as its spread needs.
"""

import numpy as np
from scipy import special

from pymc_lattice.lanes.frames import Frame, lane_kernel
from pymc_lattice.lanes.spans import BLOCK, block_at, sum_of_block
from pymc_lattice.lanes.tracing import if_over, traced
from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Vector

#: One sweep changes no variance by more than this factor.
LARGEST_RATIO = 8.0
#: A predictor that is all but fixed is given this variance, relative to its site's or its size.
LEAST_VARIANCE = 1e-10
#: Far from a fixed point, the log of a likelihood over its site would overflow.
LARGEST_EXPONENT = 200.0

# Under a log or logit link, each doubling of the nodes serves a standard deviation up to these.
_REACHES = (0.3, 0.7, 1.4, 3.0)

_exp = traced(np.exp)


def hermite_rule(count: int) -> tuple[Vector, Vector]:
    """Nodes and weights for the mean of a function of a standard normal variable."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def _rules() -> Frame:
    """End to end, so that the one with n nodes starts at ``n - BLOCK``."""
    nodes, weights = np.hstack([hermite_rule(BLOCK << k) for k in range(len(_REACHES) + 1)])
    return Frame(nodes=nodes, weights=weights)


RULES = _rules()


@lane_kernel
def tilt(
    data: Frame, rules: Frame, own: Frame, given: Frame, at: Frame, lane: int
) -> tuple[float, float, float]:
    """Set the changes of one lane's sites that match the tilted moments, at `own.dispersion`.

    Returns three sums over the rows: the log-likelihood at the mean; what the tilted mass adds to
    that; and the squared errors of the moments.
    """
    at_mean = gain = misfit = 0.0
    for i in range(len(data.y)):
        family, y, m, w = data.family[i], data.y[i], at.eta[i, lane], given.w[i, lane]
        dispersion, v = own.dispersion[i, lane], own.covariances[i, lane]
        power, times = own.dispersion[data.power[i], lane], data.weight[i]
        level = table.value(family, y, m, dispersion, power)
        at_mean += times * (level + table.dispersion_term(family, y, dispersion, power))
        if data.is_exact[i]:
            gain += (w - times * dispersion) * v / 2
            continue
        v = max(v, LEAST_VARIANCE * min(1 / abs(w), 1 + m * m))
        sd, slope, count = np.sqrt(v), given.h[i, lane] - w * m, BLOCK
        for reach in _REACHES:
            count += count * (sd > reach)
        masses = firsts = seconds = 0.0
        for k in range(count - BLOCK, 2 * count - BLOCK, BLOCK):
            t = block_at(rules.nodes, k)
            step = sd * t
            rest = times * (table.value(family, y, m + step, dispersion, power) - level)
            rest -= step * (slope - 0.5 * w * step)
            rest = if_over(rest, LARGEST_EXPONENT, LARGEST_EXPONENT, rest)
            weight = block_at(rules.weights, k) * _exp(rest)
            masses, firsts, seconds = masses + weight, firsts + weight * t, seconds + weight * t * t
        mass = sum_of_block(masses)
        shift = sum_of_block(firsts) / mass
        ratio = sum_of_block(seconds) / mass - shift * shift
        gain, misfit = gain + np.log(mass), misfit + shift * shift + (ratio - 1) ** 2 / 2
        ratio = min(max(ratio, 1 / LARGEST_RATIO), LARGEST_RATIO)
        # A likelihood that is log-concave has no negative weight.
        change = max((1 / ratio - 1) / v, -w)
        own.slope_change[i, lane], own.w_change[i, lane] = shift * sd * (1 / v + change), change
    return at_mean, gain, misfit
