"""Integrates a Gaussian shift out of any log-likelihood, for all groups of rows at once.

The likelihood may have a narrow peak far from the Gaussian's, or several, or a bound. So the rule
is the trapezoidal one in u, for ``shift = centre + width sinh(u)``. Its nodes are close near the
peak, yet span the Gaussian, and their spacing is halved until the sums settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice.linalg.jit import Vector

_FIRST_INTERVALS, _MOST_HALVINGS, _MOST_MOVES = 16, 5, 8
_REACH = 6.5
# Of the sum over every other node. For a smooth likelihood the full sum's error is its square.
_TOLERANCE = 0.02
# It stands for log 0, and can be subtracted again.
_FLOOR = -1e9
# Of the finite differences: in standard deviations of the shift, and at most in its units.
_STEP, _LONGEST_STEP = 0.01, 1.0

#: From shifts of shape (group, node) to values whose last two axes are the row and the node.
OfShifts = Callable[[np.ndarray], np.ndarray]


class _Nodes(NamedTuple):
    shifts: np.ndarray
    #: The log of the Gaussian density times the derivative of the shift.
    log_weights: np.ndarray
    logp: np.ndarray
    chances: np.ndarray


class Trapezoid:
    """For rows that lie in these groups, of which the first `n_scored` are left out in turn.

    Only the given `shares` of their log-likelihoods are.
    """

    def __init__(self, group: np.ndarray, n_scored: int, shares: Any = 1.0) -> None:
        self._shares = np.broadcast_to(shares, n_scored)[:, None]
        self._by_group = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
        self._group = group[:n_scored]
        self._shared = np.flatnonzero(np.bincount(group)[self._group] > self._shares[:, 0])
        #: How many integrals were made, and how many of them did not converge.
        self.n_integrals = self.n_unsettled = 0

    def __call__(
        self, logp: OfShifts, mean: Vector, sd: Vector, chances: OfShifts | None = None
    ) -> np.ndarray:
        """``log p(y[r] | the group's other rows)``, when the shift is ``Normal(mean, sd)``.

        Below those come the means of any `chances` of the scored rows, given the same.
        """
        centre, width = self._first_guess(logp, mean, sd)

        def nodes_at(places: Vector) -> _Nodes:
            low = np.arcsinh((np.minimum(mean, centre) - _REACH * sd - centre) / width)
            high = np.arcsinh((np.maximum(mean, centre) + _REACH * sd - centre) / width)
            growth = np.exp(low[:, None] + np.outer(high - low, places))
            sinh = (growth - 1 / growth) / 2
            shifts = centre[:, None] + width[:, None] * sinh
            stretch = (growth - sinh) * (width * (high - low) / sd / np.sqrt(2 * np.pi))[:, None]
            log_weights = np.log(stretch) - np.square((shifts - mean[:, None]) / sd[:, None]) / 2
            own = chances(shifts) if chances else np.zeros((0, len(self._group), len(places)))
            return _Nodes(shifts, log_weights, np.fmax(logp(shifts), _FLOOR), np.nan_to_num(own))

        intervals = _FIRST_INTERVALS
        for moves_left in reversed(range(_MOST_MOVES)):
            nodes = nodes_at(np.linspace(0, 1, intervals + 1))
            lost, best, spacing = self._unresolved(nodes)
            # Under a very wide Gaussian, one node holds the mass though the centre is right.
            lost &= spacing / 2 < np.maximum(width, abs(best - centre))
            if not moves_left or not lost.any():
                break
            centre, width = np.where(lost, best, centre), np.where(lost, spacing / 2, width)
        for halvings_left in reversed(range(_MOST_HALVINGS + 1)):
            found, error = self._sums(nodes, intervals)
            if not halvings_left or error.max() < _TOLERANCE:
                break
            between = nodes_at((np.arange(intervals) + 0.5) / intervals)
            nodes, intervals = _Nodes(*map(_interleaved, nodes, between)), 2 * intervals
        self.n_integrals += len(error)
        self.n_unsettled += int(np.sum(~(error < _TOLERANCE)))
        return found

    def _first_guess(self, logp: OfShifts, mean: Vector, sd: Vector) -> tuple[Vector, Vector]:
        """The place and width of each peak, from the log-likelihood around no shift."""
        step = np.minimum(_STEP * sd, _LONGEST_STEP)
        values = logp(np.outer(step, [-1, 0, 1]))
        changes = values[:, ::2] - values[:, 1:2]
        changes[~np.isfinite(changes).all(axis=1)] = 0  # at the bound of what is valid
        down, up = (self._by_group @ changes).T
        slope, weight = (up - down) / (2 * step), -(up + down) / step**2
        width = 2 / np.sqrt(sd**-2 + abs(weight) + slope**2 / 4)
        return np.clip((slope + mean / sd**2) / (sd**-2 + weight.clip(0)), -width, width), width

    def _unresolved(self, nodes: _Nodes) -> tuple[np.ndarray, Vector, Vector]:
        """Whether one node or an end holds a group's mass; that node; and the spacing there."""
        terms = nodes.log_weights + self._by_group @ nodes.logp
        best, last = terms.argmax(axis=1), terms.shape[1] - 1
        groups = np.arange(len(best))
        is_alone = np.exp(terms - terms[groups, best, None]).sum(axis=1) < 1.1
        left, right = (nodes.shifts[groups, (best + step).clip(0, last)] for step in (-1, 1))
        return (
            is_alone | (best == 0) | (best == last),
            nodes.shifts[groups, best],
            (right - left) / 2,
        )

    def _sums(self, nodes: _Nodes, intervals: int) -> tuple[np.ndarray, Vector]:
        """The results, and a bound on each row's error."""
        terms = nodes.log_weights + self._by_group @ nodes.logp - np.log(intervals)
        found, error = (x[self._group] for x in _log_sum(terms))
        if len(shared := self._shared):
            own = self._shares[shared] * nodes.logp[shared]
            without, its_error = _log_sum(terms[self._group[shared]] - own)
            found[shared] -= without
            error[shared] = np.maximum(error[shared], its_error)
        if not len(nodes.chances):
            return found[None], error
        others = terms[self._group] - self._shares * nodes.logp[: len(found)]
        weights = np.exp(others - others.max(axis=1, keepdims=True))
        means, rough = (
            (weights * nodes.chances)[..., ::k].sum(axis=2) / weights[:, ::k].sum(axis=1)
            for k in (1, 2)
        )
        return np.vstack([found, means]), np.maximum(error, abs(means - rough).max(axis=0))


def _log_sum(terms: np.ndarray) -> tuple[Vector, Vector]:
    """The log of the sum, and the relative change from using only every other node."""
    top = terms.max(axis=1)
    values = np.exp(terms - top[:, None])
    total = values.sum(axis=1)
    return top + np.log(total), abs(2 * values[:, ::2].sum(axis=1) / total - 1)


def _interleaved(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    both = np.empty((*old.shape[:-1], old.shape[-1] + new.shape[-1]))
    both[..., ::2], both[..., 1::2] = old, new
    return both
