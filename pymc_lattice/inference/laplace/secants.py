"""Sites for any likelihood, from its slopes on each side of a typical predictor.

With the predictor's posterior mean and standard deviation, this is statistical linearisation
(García-Fernández and co-authors, 2019) at two points. It needs no second derivative.
"""

from functools import partial

import numpy as np

from pymc_lattice.inference.gaussian.layout import Layout
from pymc_lattice.inference.gaussian.likelihood import Data, Sites, row_derivatives
from pymc_lattice.inference.laplace.pooling import Pools
from pymc_lattice.linalg.jit import Indices, Vector, brief_kernel, fixed, fixed_indices, kernel
from pymc_lattice.linalg.pointers import call
from pymc_lattice.model_reader.linear_form import LinearForm

# Each member of a group costs two gradients. A larger group is pooled, or else moved as one.
_LARGEST_GROUP = 32
# Beside such a group, those above this size are taken for sums too, and are cheaper pooled.
_LARGEST_BESIDE_A_SUM = 8
# Where a likelihood curves upwards, a little weight keeps the precision positive definite.
_SHARE_OF_NEGATIVE = 0.02


class Probes:
    """Which predictors move together. Coupled ones take turns.

    The first `n_tuned` predictors stand alone, and `groups` labels the others.
    """

    def __init__(self, predictor: LinearForm, n_tuned: int, groups: np.ndarray) -> None:
        groups = np.r_[np.arange(n_tuned), n_tuned + groups]
        largest = _LARGEST_GROUP
        if np.bincount(groups).max(initial=0) > largest:
            largest = _LARGEST_BESIDE_A_SUM
        self.pools = Pools(predictor, groups, np.bincount(groups) > largest)
        groups = np.r_[groups, groups.max(initial=0) + 1 + np.arange(self.pools.count)]
        sizes, order, n = np.bincount(groups), np.argsort(groups, kind="stable"), len(groups)
        turns, pairs = np.zeros(n, int), [np.zeros((0, 2), int)]
        #: For each size of group, the place in w of each entry of each group's matrix.
        self._blocks, n_weights = list[np.ndarray](), n
        for size in np.unique(sizes[(sizes > 1) & (sizes <= largest)]):
            members = order[sizes[groups[order]] == size].reshape(-1, size)
            turns[members], (i, j) = np.arange(size), np.triu_indices(size, 1)
            pairs.append(np.column_stack([members[:, i].ravel(), members[:, j].ravel()]))
            places = np.repeat(members[:, :, None], size, axis=2)
            own = n_weights + np.arange(len(pairs[-1])).reshape(len(members), -1)
            places[:, i, j] = places[:, j, i] = own
            self._blocks.append(places)
            n_weights += own.size
        self.couplings, self.n_turns = np.vstack(pairs), int(turns.max()) + 1
        self._turns, self._is_alone = fixed_indices(turns), np.ones(n, bool)
        self._is_alone[self.couplings], self._one_turn = False, fixed_indices(0 * turns)
        # With mixed signs, a weak tie through a total all but cancels.
        self._signs = fixed(np.random.default_rng(0).choice([-1, 1], len(sizes))[groups])

    def sites(self, layout: Layout, pool: Vector, centre: Vector, spread: Vector) -> Sites:
        """The secant through centre ± spread, made to curve downwards in every direction."""
        pools, steps = self.pools, spread.copy()
        steps[pools.members] = spread[pools.rows]
        secants = partial(_secants, layout.data, layout.couplings, layout.dispersions(pool), centre)
        slope, w = secants(steps, self._signs, self._turns, self._is_alone)
        for places in self._blocks:
            w[places] = _positive_definite(w[places])
        if pools.count:
            members, means = pools.members, slice(-pools.count, None)
            steps[members] = contrasts = pools.contrasts(spread)
            arguments = abs(steps), fixed(np.copysign(1, steps)), self._one_turn, self._is_alone
            slope[members], apart = (x[members] for x in secants(*arguments))
            w[members], weights, shares = pools.split(w[members], apart, contrasts)
            w[: len(centre)][means], centre = weights, centre.copy()
            centre[means], w = pools.total(shares * centre[members]), np.r_[w, shares]
        return put_intercepts(layout.couplings, np.concatenate([slope, w]), centre)


def _positive_definite(matrices: Vector) -> Vector:
    """Each matrix with its negative eigenvalues replaced, in units that suit them all."""
    scales = np.sqrt(abs(matrices).mean(axis=0).diagonal()) + 1e-100
    units = np.outer(scales, scales)
    H = np.nan_to_num(matrices / units, posinf=0, neginf=0)
    if len(scales) > 2:
        values, vectors = np.linalg.eigh(H)
        return units * (vectors * _floored(values)[:, None] @ vectors.mT)
    # LAPACK's overhead would be most of the work.
    middle, half_gap = (H[:, 0, 0] + H[:, 1, 1]) / 2, (H[:, 0, 0] - H[:, 1, 1]) / 2
    radius = np.hypot(half_gap, H[:, 0, 1]) + 1e-100
    high, low = _floored(middle + radius), _floored(middle - radius)
    gain = ((high - low) / (2 * radius))[:, None, None]
    return units * (
        gain * H + ((high + low) / 2 - gain[:, 0, 0] * middle)[:, None, None] * np.eye(2)
    )


def _floored(values: Vector) -> Vector:
    return np.maximum(values, -_SHARE_OF_NEGATIVE * values)


@kernel
def _secants(
    data: Data,
    couplings: Indices,
    dispersion: Vector,
    centre: Vector,
    spread: Vector,
    signs: Vector,
    turns: Indices,
    is_alone: np.ndarray,
) -> tuple[Vector, Vector]:
    """The mean slopes and the weights. Those of predictors that stand alone are made positive."""
    n = len(centre)
    slope, w = np.empty(n), np.zeros(n + len(couplings))
    for turn in range(turns.max() + 1):
        ahead, behind = centre.copy(), centre.copy()
        for i in range(n):
            if turns[i] == turn:
                step = signs[i] * max(spread[i], 1e-9 * abs(centre[i]), 1e-100)
                ahead[i], behind[i] = centre[i] + step, centre[i] - step
        up, down = slopes(data, dispersion, ahead), slopes(data, dispersion, behind)
        for i in range(n):
            if turns[i] == turn:
                slope[i], w[i] = (up[i] + down[i]) / 2, (down[i] - up[i]) / (ahead[i] - behind[i])
                if is_alone[i] and w[i] < 0:
                    w[i] *= -_SHARE_OF_NEGATIVE
        for k, (i, j) in enumerate(couplings):
            if turns[i] == turn or turns[j] == turn:
                moved, other = (i, j) if turns[i] == turn else (j, i)
                w[n + k] += (down[other] - up[other]) / (ahead[moved] - behind[moved]) / 2
    return slope, w


@kernel
def slopes(data: Data, dispersion: Vector, eta: Vector) -> Vector:
    """The slope in each predictor, or zero where it is not finite."""
    slope, n, end = np.zeros(len(eta)), len(data.y), data.n_predictors
    for i in range(n):
        slope[i] = row_derivatives(data, i, eta[i], dispersion)[0]
    if end == n:
        return slope
    general, parameters = data.general, dispersion[data.first_parameter :]
    has_failed, (found,) = call(general.gradient, eta[n:end], parameters, general.constants)
    for i in range(0 if has_failed else end - n):
        slope[n + i] = found[i] if np.isfinite(found[i]) else 0.0
    return slope


@brief_kernel
def put_intercepts(couplings: Indices, sites: Sites, centre: Vector) -> Sites:
    """Turn the slopes at the centre, which stand in the place of h, into h."""
    n = len(centre)
    for i in range(n):
        sites[i] += sites[n + i] * centre[i]
    for k in range(len(couplings)):
        i, j = couplings[k, 0], couplings[k, 1]
        sites[i] += sites[2 * n + k] * centre[j]
        sites[j] += sites[2 * n + k] * centre[i]
    return sites
