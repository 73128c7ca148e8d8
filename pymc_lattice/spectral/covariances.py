"""Covariances of a rational spectrum on the infinite lattice.

Near the bound of the valid set the spectrum has a spike that no grid resolves. So the integral
over the last axis is exact, by spectral factorisation, and the others are adaptive.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lag_arrays import reach

_TOLERANCE = 1e-10
_NODES_A_SIDE = 10
_MOST_VALUES_AT_ONCE = 2_000_000


def covariances(numerator: Vector, denominator: Vector, lags: np.ndarray, margin: float) -> Vector:
    """``(2π)^-d ∫ exp(i u·λ) numerator / denominator`` for each row u of `lags`.

    The polynomials are lag arrays. `margin` is the denominator's minimum, which limits the
    relative accuracy to about ``1e-16 / margin``.
    """
    lags = np.where(lags[:, -1:] < 0, -lags, lags)
    across, row = np.unique(lags[:, :-1], axis=0, return_inverse=True)
    along, column = np.unique(lags[:, -1], return_inverse=True)
    # The recursion runs to the longest last lag, and each other axis gets nodes for its longest.
    longest = np.abs(lags).max(axis=0).tolist()
    n_nodes = math.prod(2 * _NODES_A_SIDE * (lag + 2) for lag in longest[:-1])
    require_memory(
        32 * longest[-1] + 8 * len(longest) * n_nodes,
        f"The covariance at lags up to {tuple(longest)}",
        "Ask for shorter lags.",
    )
    if denominator.ndim == 1:
        return _along_last_axis(numerator, denominator, np.zeros((1, 0)), along)[0, column].real

    def probe(nodes: Vector) -> np.ndarray:
        return _along_last_axis(numerator, denominator, nodes, np.array([0, 1, along[-1]]))

    fastest = np.abs(across).max(axis=0) + reach(numerator)[:-1] + reach(denominator)[:-1]
    nodes, weights = _adapted_rule(probe, fastest, max(_TOLERANCE, 1e-16 / margin))
    table = np.zeros((len(across), len(along)))
    for part in _batches(len(nodes), len(across) + along[-1]):
        phases = weights[part] * np.exp(-1j * across @ nodes[part].T)
        table += (phases @ _along_last_axis(numerator, denominator, nodes[part], along)).real
    return table[row.ravel(), column]


def _adapted_rule(
    integrand: Callable[[Vector], np.ndarray], fastest: np.ndarray, tolerance: float
) -> tuple[Vector, Vector]:
    """Nodes and weights for the mean of an even function, on boxes halved until they agree.

    Unlike SciPy's cubature, this evaluates a whole level at once and gives its nodes back.
    """
    d = len(fastest)
    x, w = np.polynomial.legendre.leggauss(_NODES_A_SIDE)
    unit_nodes = np.array(list(itertools.product((x + 1) / 2, repeat=d)))
    unit_weights = np.prod(list(itertools.product(w / 2, repeat=d)), axis=1)
    halves = np.array(list(itertools.product((0, 1), repeat=d)))

    def rule(corners: Vector, sides: Vector) -> tuple[Vector, Vector]:
        nodes = (corners[..., None, :] + unit_nodes * sides).reshape(-1, d)
        weights = 2 * unit_weights * np.prod(sides / (2 * np.pi))
        return nodes, np.tile(weights, len(nodes) // len(weights))

    def integrate(corners: Vector, sides: Vector) -> np.ndarray:
        nodes, weights = rule(corners, sides)
        values = np.concatenate([integrand(nodes[part]) for part in _batches(len(nodes), 100)])
        return (weights[:, None] * values).reshape(*corners.shape[:-1], len(unit_nodes), -1).sum(-2)

    # A box starts with at most one period of the fastest wave.
    counts = fastest // 2 + 1
    sides = np.pi / counts
    corners = np.indices((counts[0], *(2 * counts[1:]))).reshape(d, -1).T * sides
    coarse, settled, rules = integrate(corners, sides), 0.0, []
    while len(corners):
        sides = sides / 2
        children = corners[:, None] + halves * sides
        fine = integrate(children, sides)
        variance = settled + fine[..., 0].real.sum()
        is_open = np.abs(fine.sum(axis=1) - coarse).max(axis=1) > tolerance * variance
        settled += fine[~is_open, :, 0].real.sum()
        rules.append(rule(children[~is_open], sides))
        corners, coarse = children[is_open].reshape(-1, d), fine[is_open].reshape(-1, fine.shape[2])
    nodes, weights = zip(*rules, strict=True)
    return np.concatenate(nodes), np.concatenate(weights)


def _batches(n: int, width: int) -> list[slice]:
    length = max(_MOST_VALUES_AT_ONCE // width, 1)
    return [slice(start, start + length) for start in range(0, n, length)]


def _along_last_axis(
    numerator: Vector, denominator: Vector, nodes: Vector, lags: np.ndarray
) -> np.ndarray:
    """The ratio's Fourier coefficients along the last axis, at each frequency of the others."""
    b, a = _at(numerator, nodes), _at(denominator, nodes)
    q, p = b.shape[1] // 2, a.shape[1] // 2
    G = _reciprocal_coefficients(_factor(a[:, p:]), lags.max() + q)
    G = np.concatenate([G[:, q:0:-1].conj(), G], axis=1)
    return np.asarray(sum(b[:, [q + m]] * G[:, q + lags - m] for m in range(-q, q + 1)))


def _at(array: Vector, nodes: Vector) -> np.ndarray:
    """The polynomial in the last frequency that remains when the others are fixed."""
    rows = array.reshape(-1, array.shape[-1])
    lags = np.array(list(np.ndindex(array.shape[:-1])), int) - reach(array)[:-1]
    return np.exp(1j * nodes @ lags.T) @ rows


def _factor(a: np.ndarray) -> np.ndarray:
    """For each row, φ without zeros in the unit disc and with ``a_k = Σ_j φ_{j+k} conj(φ_j)``.

    This is Wilson's iteration: Newton's method, which converges from a constant φ.
    """
    k, m = np.indices((a.shape[1],) * 2)
    phi = np.zeros_like(a)
    phi[:, 0] = np.sqrt(a[:, 0].real)
    active = np.arange(len(a))
    for _ in range(60):
        current = phi[active]
        padded = np.concatenate([current, np.zeros_like(current)], axis=1)
        hankel = padded[:, k + m]
        residual = a[active] - np.einsum("nkj,nj->nk", hankel, current.conj())
        step = _solve(padded[:, m - k].conj(), hankel, residual)
        phi[active] += step
        active = active[np.abs(step).max(axis=1) > 1e-10 * current[:, 0].real]
        if not len(active):
            break
    return phi


def _reciprocal_coefficients(phi: np.ndarray, last: int) -> np.ndarray:
    """The Fourier coefficients 0 to at least `last` of ``1 / |φ|²``, by Yule and Walker."""
    size = phi.shape[1]
    k, m = np.indices((size, size))
    padded = np.concatenate([phi, np.zeros_like(phi)], axis=1)
    G = np.zeros((len(phi), max(last + 1, size)), complex)
    G[:, 0] = 1 / phi[:, 0]
    G[:, :size] = _solve(padded[:, k - m], padded[:, k + m] * (m > 0), G[:, :size])
    recursion = -phi[:, :0:-1] / phi[:, :1]
    for lag in range(size, last + 1):
        G[:, lag] = (recursion * G[:, lag - size + 1 : lag]).sum(axis=1)
    return G


def _solve(T: np.ndarray, H: np.ndarray, right: np.ndarray) -> np.ndarray:
    """x with ``T x + H conj(x) = right``. A real x_0 replaces the first imaginary equation."""
    size = right.shape[1]
    matrix = np.block([[(T + H).real, (H - T).imag], [(T + H).imag, (T - H).real]])
    vector = np.concatenate([right.real, right.imag], axis=1)
    matrix[:, size], vector[:, size] = np.arange(2 * size) == size, 0
    x = np.linalg.solve(matrix, vector[..., None])[..., 0]
    return x[:, :size] + 1j * x[:, size:]
