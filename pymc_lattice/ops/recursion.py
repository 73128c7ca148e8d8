"""The normalising constant of an auto-model, summed out one site at a time.

Sites are ordered so that neighbours are at most r apart. A message holds one weight for each
configuration of the last r sites, as a number in base K whose leading digit is the newest site.
Step i adds site i and sums out site i − r, so the whole costs n K^(r+1).

Each kind of edge has a layer of weights, and an entry of beta. A bond is their product.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.jit import Indices, Vector, fixed, fixed_indices, kernel
from pymc_lattice.linalg.products import dot
from pymc_lattice.ops.base import KernelOp

#: The most terms K^(r+1) in a step: a short side of 18 for a binary field.
MOST_TERMS = 2**19

# A binary message is kept as plain weights while no underflow could matter later.
_LARGEST_PLAIN_COUPLING = 500.0


class Band(NamedTuple):
    """A lattice as the recursion takes it."""

    order: Indices
    #: In each layer, entry (i, k) is the weight between places i and i − k − 1 of the order.
    weights: Vector
    #: The largest value of each site, in that order; infinite for Poisson counts.
    trials: Vector
    #: In each layer, a bound on the total weight of the edges across any point of the order.
    cuts: Vector


def narrowest_order(
    W: sparse.csr_array, candidates: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Whichever of `candidates` and reverse Cuthill–McKee has the least r, and that r."""
    orders = [*candidates, csgraph.reverse_cuthill_mckee(W, symmetric_mode=True)]
    rows, columns = W.nonzero()
    places = map(np.argsort, orders)
    widths = [int(np.max(place[rows] - place[columns], initial=1)) for place in places]
    return orders[np.argmin(widths)], min(widths)


def as_band(
    layers: Sequence[sparse.csr_array], trials: Vector, order: np.ndarray, width: int
) -> Band:
    """The layers in banded storage."""
    weights = np.zeros((len(layers), len(order), width))
    for own, W in zip(weights, layers, strict=True):
        lower = sparse.tril(W[order][:, order], format="coo")
        own[lower.row, lower.row - lower.col - 1] = lower.data
    cuts = weights.max(axis=1) @ np.arange(1, width + 1)
    return Band(fixed_indices(order), fixed(weights), fixed(trials[order]), fixed(cuts))


class _OnBand(KernelOp):
    input_ndims = (1, 1)

    def __init__(self, band: Band) -> None:
        self.band = band


class LogPartition(_OnBand):
    """``alpha, beta -> log Z``. NaN if Poisson counts need more than `MOST_TERMS`."""

    output_shape = ()

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return log_partition, (self.band,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        gradient, n = cotangents[0] * _Moments(self.band)(*inputs), len(self.band.order)
        return [gradient[:n], gradient[n:]]


class _Moments(_OnBand):
    @property
    def output_shape(self) -> tuple[int, ...]:
        return (len(self.band.order) + len(self.band.cuts),)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return moments, (self.band,)


@kernel
def poisson_states(log_rate: float) -> int:
    """How many counts from 0 hold all but about 1e-15 of a Poisson distribution."""
    rate = np.exp(min(log_rate, 15.0))
    k = int(rate) + 1
    while k * log_rate - rate - math.lgamma(k + 1.0) > -35:
        k += 1
    return k


@kernel
def log_partition(band: Band, alpha: Vector, beta: Vector) -> Vector:
    """``log Z``."""
    own, is_plain = _own_terms(band, alpha, beta)
    if own.size == 0:
        return np.array(np.nan)
    messages = _first_messages(band, own, is_plain, 2)
    return np.array(_forward(_bonds(band, beta), own, is_plain, 0, len(own), messages)[0])


@kernel
def moments(band: Band, alpha: Vector, beta: Vector) -> Vector:
    """The gradient of ``log Z``: the mean of each site, then each layer's of ``Σ_edges w z z``."""
    own, is_plain = _own_terms(band, alpha, beta)
    n, bonds = len(alpha), _bonds(band, beta)
    if own.size == 0:
        return np.full(n + len(beta), np.nan)
    # Only every √n-th message is kept. The rest are recomputed on the way back.
    stride = int(np.sqrt(n)) + 1
    kept = _first_messages(band, own, is_plain, (n - 1) // stride + 1)
    messages = _first_messages(band, own, is_plain, stride + 1)
    for k in range(1, len(kept)):
        _forward(bonds, own, is_plain, (k - 1) * stride, k * stride, messages[:2])
        kept[k] = messages[stride % 2]
        messages[0] = kept[k]

    result = np.zeros(n + len(beta))
    later, earlier = np.ones(kept.shape[1]), np.empty(kept.shape[1])
    field, factor = _new_fields(own, messages)
    sums, shares = np.zeros((len(beta), len(field))), np.empty(len(field))
    for k in range(len(kept) - 1, -1, -1):
        first, end = k * stride, min(n, (k + 1) * stride)
        messages[0] = kept[k]
        totals = _forward(bonds, own, is_plain, first, end, messages)[1]
        if end == n and not is_plain:
            later = np.exp(messages[end - first] - messages[end - first].max())
            later /= later.sum()
        for i in range(end - 1, first - 1, -1):
            w, before, after = bonds[i], messages[i - first], messages[i - first + 1]
            if i == n - 1 or (band.weights[:, i, :-1] != band.weights[:, i + 1, :-1]).any():
                for layer in range(len(beta)):  # `factor` is only room, until the last call
                    _fill_fields(band.weights[layer, i], own.shape[1], sums[layer], factor)
                _fill_fields(w, own.shape[1], field, factor)
            if is_plain:
                mass = totals[i - first + 1] if i == n - 1 else 1.0
                c0, c1 = _plain_weights(own[i], totals[i - first] * mass)
                mean, pair = _plain_back(c0, c1, w[-1], factor, before, later, earlier, shares)
            else:
                mean, pair = _log_back(own[i], w[-1], field, before, after, later, earlier, shares)
            result[band.order[i]] = mean
            for layer in range(len(beta)):
                result[n + layer] += dot(shares, sums[layer]) + pair * band.weights[layer, i, -1]
            later, earlier = earlier, later
    return result


@kernel
def _bonds(band: Band, beta: Vector) -> Vector:
    bonds = beta[0] * band.weights[0]
    for layer in range(1, len(beta)):
        bonds += beta[layer] * band.weights[layer]
    return bonds


@kernel
def _own_terms(band: Band, alpha: Vector, beta: Vector) -> tuple[Vector, bool]:
    """Each site's log weight at each value, empty if unusable, and whether messages are plain."""
    is_poisson, K = np.isinf(band.trials[0]), 0
    if np.isfinite(alpha.sum() + beta.sum()) and not (is_poisson and beta.max() > 0):
        # Repulsion only lowers counts, so an independent Poisson bounds what is cut off.
        K = max(poisson_states(alpha.max()), 2) if is_poisson else int(band.trials.max()) + 1
    if float(K) ** (band.weights.shape[2] + 1) > MOST_TERMS:
        K = 0
    own = np.full((len(alpha), K), -np.inf)
    for i, trials in enumerate(band.trials):
        for k in range(int(min(K, trials + 1))):
            own[i, k] = k * alpha[band.order[i]] - math.lgamma(k + 1.0)
            if not is_poisson:
                own[i, k] += math.lgamma(trials + 1) - math.lgamma(trials - k + 1)
    return own, K == 2 and dot(np.abs(beta), band.cuts) < _LARGEST_PLAIN_COUPLING


@kernel
def _first_messages(band: Band, own: Vector, is_plain: bool, count: int) -> Vector:
    """Room for messages. The first says that the r sites before the lattice are 0."""
    messages = np.empty((count, own.shape[1] ** band.weights.shape[2]))
    messages[0] = 0.0 if is_plain else -np.inf
    messages[0, 0] = 1.0 if is_plain else 0.0
    return messages


@kernel
def _new_fields(own: Vector, messages: Vector) -> tuple[Vector, Vector]:
    size = messages.shape[1] // own.shape[1]
    return np.zeros(size), np.ones(size)


@kernel
def _fill_fields(w: Vector, K: int, field: Vector, factor: Vector) -> None:
    """The weighted sum of the r − 1 sites that stay in the message, and its exponential."""
    size = 1
    for lag in range(len(w) - 2, -1, -1):
        for digit in range(1, K):
            shift, scale = w[lag] * digit, np.exp(min(w[lag] * digit, _LARGEST_PLAIN_COUPLING))
            to_field, to_factor = field[digit * size :], factor[digit * size :]
            for j in range(size):
                to_field[j], to_factor[j] = field[j] + shift, factor[j] * scale
        size *= K


@kernel
def _forward(
    bonds: Vector, own: Vector, is_plain: bool, first: int, end: int, messages: Vector
) -> tuple[float, Vector]:
    """Add sites `first` to `end`, from ``messages[0]``, filling the rows in a cycle.

    Returns the log of the last message's total, and the stored total of each plain message.
    """
    field, factor = _new_fields(own, messages)
    totals, log_total = np.full(end - first + 1, messages[0].sum()), 0.0
    for i in range(first, end):
        w, k = bonds[i], i - first
        before, after = messages[k % len(messages)], messages[(k + 1) % len(messages)]
        if i == first or (w[:-1] != bonds[i - 1, :-1]).any():
            _fill_fields(w, own.shape[1], field, factor)
        if is_plain:
            c0, c1 = _plain_weights(own[i], totals[k])
            totals[k + 1] = _plain_step(c0, c1, np.exp(w[-1]), factor, before, after)
            log_total += own[i].max() + np.log(totals[k + 1])
        else:
            _log_step(own[i], w[-1], field, before, after)
    if not is_plain:
        last = messages[(end - first) % len(messages)]
        log_total = last.max() + np.log(np.exp(last - last.max()).sum())
    return log_total, totals


@kernel
def _plain_weights(own: Vector, total: float) -> tuple[float, float]:
    return np.exp(own[0] - own.max()) / total, np.exp(own[1] - own.max()) / total


@kernel
def _plain_step(
    c0: float, c1: float, bond: float, factor: Vector, before: Vector, after: Vector
) -> float:
    at_0, at_1, total = after[: len(factor)], after[len(factor) :], 0.0
    for j in range(len(factor)):
        a, b = before[2 * j], before[2 * j + 1]
        x, y = c0 * (a + b), c1 * factor[j] * (a + b * bond)
        at_0[j], at_1[j] = x, y
        total += x + y
    return total


@kernel
def _plain_back(
    c0: float,
    c1: float,
    w: float,
    factor: Vector,
    before: Vector,
    later: Vector,
    earlier: Vector,
    shares: Vector,
) -> tuple[float, float]:
    """From the gradient of log Z in one message to that in the one before.

    Returns the mean of the new site, and of its product with the oldest. `shares` divides the first
    among the configurations of the sites that stay.
    """
    at_0, at_1, bond = later[: len(factor)], later[len(factor) :], np.exp(w)
    mean, pair = 0.0, 0.0
    for j in range(len(factor)):
        x, y = c0 * at_0[j], c1 * factor[j] * at_1[j]
        earlier[2 * j], earlier[2 * j + 1] = x + y, x + y * bond
        alone, together = y * before[2 * j], y * bond * before[2 * j + 1]
        shares[j] = alone + together
        mean += alone + together
        pair += together
    return mean, pair


@kernel
def _log_step(own: Vector, w: float, field: Vector, before: Vector, after: Vector) -> None:
    K = len(own)
    for new in range(K):
        for j in range(len(field)):
            largest, total = -1e300, 0.0
            for old in range(K):
                largest = max(largest, before[j * K + old] + w * new * old)
            for old in range(K):
                total += np.exp(before[j * K + old] + w * new * old - largest)
            after[new * len(field) + j] = own[new] + new * field[j] + largest + np.log(total)


@kernel
def _log_back(
    own: Vector,
    w: float,
    field: Vector,
    before: Vector,
    after: Vector,
    later: Vector,
    earlier: Vector,
    shares: Vector,
) -> tuple[float, float]:
    """From the marginal of one message's sites to that of the one before; else as `_plain_back`."""
    K, pair = len(own), 0.0
    earlier[:], shares[:] = 0, 0
    for new in range(K):
        for j in range(len(field)):
            place = new * len(field) + j
            for old in range(K if later[place] > 0 else 0):
                linked = new * (field[j] + w * old)
                p = later[place] * np.exp(before[j * K + old] + own[new] + linked - after[place])
                earlier[j * K + old] += p
                shares[j] += p * new
                pair += p * new * old
    return shares.sum(), pair
