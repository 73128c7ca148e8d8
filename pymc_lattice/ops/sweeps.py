"""Gibbs sweeps and perfect draws of binomial and Poisson auto-models.

Given the others, site i has natural parameter ``alpha[i] + Σ_j beta[k] w_ij z_j``, where k is the
kind of the edge. Every update inverts a distribution function at a uniform that is a hash of the
seed, the sweep and the site, so a sweep can be replayed, and a larger parameter never gives a
smaller value.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice.linalg.jit import Indices, Vector, fixed, fixed_indices, kernel
from pymc_lattice.linalg.products import CSR, as_csr
from pymc_lattice.ops.base import KernelOp

State = NDArray[np.int32]

#: Coupling from the past gives up once a run would need more site updates than this.
MOST_UPDATES = 2**28
MOST_COUNT = 2**30
# Well below MOST_COUNT, which stands for "no upper bound".
_LARGEST_LOG_RATE = 20.0
_NEGLIGIBLE = 1e-18
_CHUNK = 512


class Sites(NamedTuple):
    """A lattice as the sweeps take it."""

    weights: CSR
    #: The entry of beta that multiplies each weight.
    kinds: Indices
    #: The largest value of each site; infinite for Poisson counts.
    trials: Vector
    #: The sites by colour, and where each colour starts. Neighbours differ in colour.
    order: Indices
    colour_starts: Indices
    #: The largest degree if all sites are binary, and all weights are 1 and of one kind. Else 0.
    binary_degree: int


def as_sites(layers: Sequence[sparse.csr_array], trials: Vector) -> Sites:
    """Colour the lattice and note whether its conditionals can be tabulated.

    There is one layer of weights for each kind of edge.
    """
    W = sum(layers[1:], layers[0])
    rows, kinds = as_csr(W), np.zeros(W.nnz, int)
    for k, layer in enumerate(layers[1:], 1):
        kinds[np.flatnonzero(layer[W.nonzero()] if layer.nnz else [])] = k
    colours = _greedy_colours(rows)
    is_plain = len(layers) == 1 and (trials == 1).all() and (W.data == 1).all()
    return Sites(
        rows,
        fixed_indices(kinds),
        fixed(trials),
        fixed_indices(np.argsort(colours, kind="stable")),
        fixed_indices(np.r_[0, np.cumsum(np.bincount(colours))]),
        int(np.diff(W.indptr).max()) if is_plain else 0,
    )


def only_these(sites: Sites, is_free: NDArray[np.bool_]) -> Sites:
    """For Gibbs sweeps that leave the other sites as they are."""
    is_kept = is_free[sites.order]
    starts = np.r_[0, np.cumsum(is_kept)][sites.colour_starts]
    order = fixed_indices(sites.order[is_kept])
    return sites._replace(order=order, colour_starts=fixed_indices(starts))


class DrawField(KernelOp):
    """``alpha, beta, seed -> z``: a perfect draw, or else the end of a Gibbs run of `sweeps`."""

    input_ndims = (1, 1, 0)

    def __init__(self, sites: Sites, sweeps: int | None) -> None:
        self.sites, self.sweeps = sites, sweeps

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.sites.trials.shape

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return draw_field, (self.sites, self.sweeps or 0, MOST_UPDATES)


@kernel
def draw_field(
    sites: Sites, sweeps: int, most_updates: int, alpha: Vector, beta: Vector, seed: Vector
) -> Vector:
    """One field, all NaN on failure. With no `sweeps` it is perfect. The seed is 0-d."""
    n, key = len(alpha), np.float64(seed[()]).view(np.uint64)
    for i in range(n):
        if not np.isfinite(alpha[i] + beta.sum()):
            return np.full(n, np.nan)
        if np.isinf(sites.trials[i]) and (alpha[i] > _LARGEST_LOG_RATE or beta.max() > 0):
            return np.full(n, np.nan)
    if sweeps == 0:
        return _couple_from_the_past(sites, alpha, beta, key, most_updates)
    z = np.zeros(n, np.int32)
    gibbs_sweeps(sites, alpha, beta, key, sweeps, z)
    return z.astype(np.float64)


@kernel
def gibbs_sweeps(
    sites: Sites, alpha: Vector, beta: Vector, key: np.uint64, sweeps: int, z: State
) -> None:
    """Update each site in the order, in place, `sweeps` times."""
    tables = _tables(sites, alpha, beta)
    for t in range(sweeps):
        _update(sites, alpha, beta, tables, _hash(key, t), 0, len(sites.order), z, z)


@kernel
def weighted_sweeps(
    sites: Sites, log_weights: Vector, beta: Vector, key: np.uint64, sweeps: int, z: State
) -> None:
    """As `gibbs_sweeps`, where ``log_weights[i, k]`` holds all of site i's own terms at k."""
    cumulative = np.empty(log_weights.shape[1])
    for t in range(sweeps):
        sweep_key = _hash(key, t)
        for i in sites.order:
            pull, top = _pull(sites, beta, z, z, i), int(sites.trials[i])
            largest, total = -np.inf, 0.0
            for k in range(top + 1):
                largest = max(largest, log_weights[i, k] + k * pull)
            for k in range(top + 1):
                total += np.exp(log_weights[i, k] + k * pull - largest)
                cumulative[k] = total
            z[i] = np.searchsorted(cumulative[:top], total * _uniform(sweep_key, i))


@kernel
def _couple_from_the_past(
    sites: Sites, alpha: Vector, beta: Vector, key: np.uint64, most_updates: int
) -> Vector:
    """Propp and Wilson's method. A repelling neighbour is taken from the other bound."""
    n, tables, starts = len(alpha), _tables(sites, alpha, beta), sites.colour_starts
    age = 8
    while age * n <= most_updates or age <= 256:
        low, high = np.zeros(n, np.int32), np.minimum(sites.trials, MOST_COUNT).astype(np.int32)
        have_met = False
        for t in range(age, 0, -1):
            sweep_key = _hash(key, t)
            if have_met:
                _update(sites, alpha, beta, tables, sweep_key, 0, n, low, low)
                continue
            for c in range(len(starts) - 1):
                first, end = np.int64(starts[c]), np.int64(starts[c + 1])
                _update(sites, alpha, beta, tables, sweep_key, first, end, low, high)
                _update(sites, alpha, beta, tables, sweep_key, first, end, high, low)
            have_met = _are_equal(low, high)
        if have_met:
            return low.astype(np.float64)
        age *= 2
    return np.full(n, np.nan)


@kernel
def _tables(sites: Sites, alpha: Vector, beta: Vector) -> tuple[Vector, Vector]:
    """The factors of the odds against 1, by place in the order and by count; or empty ones."""
    if sites.binary_degree == 0 or abs(beta[0]) * sites.binary_degree > 300:
        return np.empty(0), np.empty(0)
    return np.exp(-alpha[sites.order]), np.exp(-beta[0] * np.arange(sites.binary_degree + 1))


@kernel
def _update(
    sites: Sites,
    alpha: Vector,
    beta: Vector,
    tables: tuple[Vector, Vector],
    key: np.uint64,
    first: int,
    end: int,
    target: State,
    opposite: State,
) -> None:
    """Redraw ``target[order[first:end]]``, with any repelling neighbours from `opposite`."""
    by_site, by_count = tables
    if len(by_count) == 0:
        for i in sites.order[first:end]:
            eta = alpha[i] + _pull(sites, beta, target, opposite, i)
            target[i] = _quantile(eta, sites.trials[i], _uniform(key, i))
        return
    source = target if beta[0] >= 0 else opposite
    (starts, columns, _), limits, one = sites.weights, np.empty(_CHUNK), np.uint64(1)
    for start in range(first, end, _CHUNK):
        chunk, own = sites.order[start : min(start + _CHUNK, end)], by_site[start:]
        # The random half needs no neighbours, so on its own it vectorises.
        for k in range(len(chunk)):
            u = _uniform(key, start + k)
            limits[k] = (1 - u) / (u * own[k])
        for k in range(len(chunk)):
            i = np.uint64(chunk[k])
            count, p, stop = 0, np.uint64(starts[i]), np.uint64(starts[i + one])
            if stop - p == 4:  # unrolled for the inside of a plane grid
                count += source[columns[p]] + source[columns[p + one]]
                count += source[columns[stop - one - one]] + source[columns[stop - one]]
            else:
                for q in range(p, stop):
                    count += source[columns[q]]
            target[i] = by_count[np.uint64(count)] < limits[k]


@kernel
def _quantile(eta: float, trials: float, u: float) -> int:
    """The value exceeded with probability below u. Works outwards from the mode."""
    if trials == 1:
        return int(u * (1 + np.exp(-eta)) < 1)
    odds, is_poisson = np.exp(min(max(eta, -300.0), 300.0)), np.isinf(trials)
    mode = int(odds) if is_poisson else int(min((trials + 1) / (1 + 1 / odds), trials))
    k, weight, total = mode, 1.0, 1.0
    while k > 0 and weight > _NEGLIGIBLE:
        k -= 1
        weight /= _next_ratio(odds, trials, k)
        total += weight
    k, weight = mode, 1.0
    while k < trials and weight > _NEGLIGIBLE:
        weight *= _next_ratio(odds, trials, k)
        total += weight
        k += 1
    tail = weight
    while k > 0 and tail <= u * total:
        k -= 1
        weight /= _next_ratio(odds, trials, k)
        tail += weight
    return k


@kernel
def _next_ratio(odds: float, trials: float, k: int) -> float:
    """``P(k + 1) / P(k)``."""
    return odds * (1.0 if np.isinf(trials) else trials - k) / (k + 1)


@kernel
def _pull(sites: Sites, beta: Vector, attracting: State, repelling: State, i: int) -> float:
    """The neighbours' part of site i's parameter. An edge's sign says which state it reads."""
    (starts, columns, values), total = sites.weights, 0.0
    for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        b, j = beta[sites.kinds[p]], columns[p]
        total += b * values[p] * (attracting[j] if b >= 0 else repelling[j])
    return total


@kernel
def _are_equal(a: State, b: State) -> bool:
    difference = 0
    for i in range(len(a)):
        difference |= a[i] ^ b[i]
    return difference == 0


@kernel
def _hash(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that starts at `key`."""
    x = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def _uniform(key: np.uint64, counter: int) -> float:
    """Strictly between 0 and 1."""
    return np.int64((_hash(key, counter) >> np.uint64(11)) | np.uint64(1)) * 2.0**-53


@kernel
def _greedy_colours(weights: CSR) -> NDArray[np.int64]:
    n = len(weights.starts) - 1
    colours, blocked_for = np.full(n, n), np.full(n + 1, -1)
    for i in range(n):
        for j in weights.columns[weights.starts[i] : weights.starts[i + 1]]:
            blocked_for[colours[j]] = i
        colours[i] = 0
        while blocked_for[colours[i]] == i:
            colours[i] += 1
    return colours
