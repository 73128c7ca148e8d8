"""The tilted distributions of any other likelihood, by cubature.

Predictors that meet in one observation form a group, which has one site. No term depends on two
groups, so one call of the likelihood gives a node of all groups.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.stats import qmc

from pymc_lattice.inference.ep.tilting import (
    LARGEST_EXPONENT,
    LARGEST_RATIO,
    LEAST_VARIANCE,
    hermite_rule,
)
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.gaussian.layout import Layout
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.cut import Cut

#: From the predictors and the parameters to the terms of the log-likelihood.
Entries = Callable[[Vector, Vector], Vector]

_NODES_ON_AN_AXIS = {1: 32, 2: 10, 3: 6}
_PAIRS_OF_NODES = 128
TIED = "its likelihood ties too many predictors together for each observation to have a site"


class Approximation(NamedTuple):
    """The predictors' Gaussian distribution and the sites at one θ. The arrays cover all rows."""

    mean: Vector
    #: These two hold a value for each predictor, and then one for each coupled pair.
    covariances: Vector
    w: Vector
    h: Vector
    parameters: Vector


class Batch(NamedTuple):
    """The groups of one size: their rows, the places of their matrices, and their terms."""

    members: np.ndarray
    places: np.ndarray
    summing: sparse.csr_array

    def gaussians(self, q: Approximation) -> tuple[Vector, Vector, Vector, Vector]:
        """Each one's mean and covariance, and its site's slope at that mean and its weights."""
        m, V, W = q.mean[self.members], q.covariances[self.places], q.w[self.places]
        own = np.arange(m.shape[1])
        least = LEAST_VARIANCE * np.minimum(1 / abs(W[:, own, own]), 1 + m * m)
        # The members may all but determine each other.
        V[:, own, own] = np.maximum(V[:, own, own], least) * (1 + 1e-7 * (len(own) > 1))
        return m, V, q.h[self.members] - np.einsum("gij,gj->gi", W, m), W


class Groups:
    """Raises `Unreliable` if the layout has no weight for some pair in a group."""

    def __init__(self, layout: Layout, cut: Cut, compile_entries: Callable[[Cut], Entries]) -> None:
        couplings = cut.couplings
        groups, labels = couplings.groups, couplings.entry_groups
        sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
        if couplings.opaque_ops or len(layout.couplings) != sizes @ (sizes - 1) // 2:
            raise Unreliable(TIED)
        self._first, n = len(layout.data.y), layout.offset.length
        self._first_parameter = layout.data.first_parameter
        self._entries, self._groups, self._labels = compile_entries(cut), groups, labels
        i, j = np.c_[[np.arange(n)] * 2, layout.couplings.T]
        places = sparse.csr_array((np.arange(len(i)), (i, j)), (n, n))
        terms = np.flatnonzero(labels >= 0)
        summing = sparse.csr_array(
            (np.ones(len(terms)), (labels[terms], terms)), (len(sizes), len(labels))
        )
        #: Whether each group is small enough for a rule that takes few nodes.
        self.are_small = sizes.max() <= max(_NODES_ON_AN_AXIS)
        self.batches = []
        for size in np.unique(sizes):
            members = self._first + order[sizes[groups[order]] == size].reshape(-1, size)
            rows, columns = members[:, :, None], members[:, None]
            own = places[np.minimum(rows, columns).ravel(), np.maximum(rows, columns).ravel()]
            summed = summing[np.flatnonzero(sizes == size)]
            self.batches.append(Batch(members, own.reshape(-1, size, size), summed))

    def require_separate(self, eta: Vector, dispersion: Vector) -> None:
        """Each term must follow its own group alone. Any two groups differ in some bit."""
        eta = np.nan_to_num(eta, posinf=0, neginf=0)
        parameters = dispersion[self._first_parameter :]
        level = self._entries(eta, parameters)
        steps = 0.01 * (1 + abs(eta)) * np.random.default_rng(0).uniform(0.5, 1, len(eta))
        for bit, value in product(range(int(self._groups.max()).bit_length() or 1), (0, 1)):
            is_moved = self._groups >> bit & 1 == value
            with np.errstate(invalid="ignore"):  # a term may be infinite at both points
                changes = self._entries(eta + steps * is_moved, parameters) - level
            is_other = (self._labels < 0) | (self._labels >> bit & 1 != value)
            if ((abs(changes) > 1e-12 * abs(level)) & np.isfinite(changes))[is_other].any():
                raise Unreliable(TIED)

    def tilt(self, q: Approximation, changes: tuple[Vector, Vector]) -> tuple[float, float, float]:
        """As `tilting.tilt`. The changes are those of the sites' slopes and of their weights."""
        gain = misfit = 0.0
        for batch in self.batches:
            m, V, slope, W = batch.gaussians(q)
            nodes, weights = _rule(m.shape[1])
            try:
                root = np.linalg.cholesky(V)
            except np.linalg.LinAlgError:
                return np.nan, np.nan, np.nan
            steps = (root.reshape(-1, m.shape[1]) @ nodes.T).reshape(*m.shape, -1)
            rest = np.array(list(self.rises(q, batch, np.moveaxis(steps, 2, 0)))).T
            rest -= (steps * (slope[..., None] - W @ steps / 2)).sum(axis=1)
            weighted = weights * np.exp(np.minimum(rest, LARGEST_EXPONENT))
            mass = weighted.sum(axis=1)
            weighted /= mass[:, None]
            shift, unit = weighted @ nodes, np.eye(m.shape[1])
            ratio = weighted @ (nodes[:, None] * nodes[..., None]).reshape(len(nodes), -1)
            ratio = ratio.reshape(V.shape) - shift[:, None] * shift[..., None]
            gain += np.log(mass).sum()
            misfit += np.square(shift).sum() + np.square(ratio - unit).sum() / 2
            if not np.isfinite(misfit):
                return np.nan, np.nan, np.nan
            precision, back = _limited_inverse(ratio), np.linalg.inv(root)
            changes[0][batch.members] = (back.mT @ precision @ shift[..., None])[..., 0]
            changes[1][batch.places] = back.mT @ (precision - unit) @ back
        return self._terms(q, q.mean).sum(), gain, misfit

    def rises(self, q: Approximation, batch: Batch, steps: Vector) -> Iterator[Vector]:
        """For each array of steps from the mean, what each group's log-likelihood gains."""
        eta, level = q.mean.copy(), batch.summing @ self._terms(q, q.mean)
        mean = q.mean[batch.members]
        for step in steps:
            eta[batch.members] = mean + step
            yield np.fmax(batch.summing @ self._terms(q, eta) - level, -np.inf)

    def _terms(self, q: Approximation, eta: Vector) -> Vector:
        return self._entries(np.ascontiguousarray(eta[self._first :]), q.parameters)


def _limited_inverse(ratios: Vector) -> Vector:
    if ratios.shape[1] == 1:
        return 1 / ratios.clip(1 / LARGEST_RATIO, LARGEST_RATIO)
    values, vectors = np.linalg.eigh(ratios)
    return vectors / values.clip(1 / LARGEST_RATIO, LARGEST_RATIO)[:, None] @ vectors.mT


@cache
def _rule(size: int) -> tuple[Vector, Vector]:
    """Gauss–Hermite on each axis; or for many, fixed draws whose first three moments are exact."""
    if size in _NODES_ON_AN_AXIS:
        nodes, weights = (
            np.array(list(product(x, repeat=size))) for x in hermite_rule(_NODES_ON_AN_AXIS[size])
        )
        return nodes, weights.prod(axis=1)
    half = special.ndtri(qmc.Sobol(size, rng=0).random(_PAIRS_OF_NODES))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
