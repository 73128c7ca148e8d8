"""The passes over the modes of a field under equal Gaussian noise.

Mode j has the prior precision ``q = c · eigenvalues[:, j]``, or is zero unless ``is_free[j]``. It
is seen through ``gain`` under noise of precision w, so its precision given the data is the pivot
``q + gain² w``. Each row of `images` is a transformed image.
"""

from typing import Any

import numpy as np

from pymc_lattice.lanes.elementary import bits_of
from pymc_lattice.lanes.frames import lane_kernel
from pymc_lattice.lanes.normals import Seeds, fill_normals
from pymc_lattice.linalg.jit import Indices, Vector, brief_kernel, kernel
from pymc_lattice.linalg.transforms import fast_transform

# So many modes stay in the first cache, and the product of their mantissas cannot overflow.
_BLOCK = 512
_MANTISSA, _BITS_OF_ONE, _SMALLEST = 2**52 - 1, bits_of(1.0), np.finfo(float).tiny


@kernel
def combine(rows: Vector, weights: Vector, start: int, out: Vector) -> Vector:
    """Fill `out` with ``weights @ rows[:, start:]``, and return it."""
    row, weight = rows[0, start:], weights[0]
    for j in range(len(out)):
        out[j] = weight * row[j]
    for k in range(1, len(weights)):
        row, weight = rows[k, start:], weights[k]
        for j in range(len(out)):
            out[j] += weight * row[j]
    return out


@kernel
def integrate(
    eigenvalues: Vector, is_free: np.ndarray, images: Vector, c: Vector, gain: float, w: float
) -> tuple[Vector, float]:
    """The images' products under the data's marginal precision, and the pivots' log-product."""
    gram, block = np.zeros((len(images), len(images))), np.empty(_BLOCK)
    logs, exponent, n_invalid = 0.0, np.int64(0), 0
    for start in range(0, len(is_free), _BLOCK):
        free, product = is_free[start : start + _BLOCK], 1.0
        marginal = combine(eigenvalues, c, start, block[: len(free)])
        for j in range(len(free)):
            q = marginal[j] if free[j] else 1.0
            pivot = q + (gain * gain * w if free[j] else 0.0)
            marginal[j], bits = w * q / pivot, np.float64(pivot).view(np.int64)
            product *= np.int64(bits & _MANTISSA | _BITS_OF_ONE).view(np.float64)
            exponent += np.int64(np.uint64(bits) >> np.uint64(52)) - 1023
            n_invalid += not (pivot >= _SMALLEST) & (pivot < np.inf)
        logs += np.log(product)
        for a in range(len(images)):
            for b in range(a + 1):
                left, right, inner = images[a, start:], images[b, start:], 0.0
                for j in range(len(free)):
                    inner += marginal[j] * left[j] * right[j]
                gram[a, b] = gram[b, a] = gram[a, b] + inner
    return gram, np.nan if n_invalid else logs + exponent * np.log(2.0)


@brief_kernel
def integrate_briefly(
    eigenvalues: Vector, is_free: np.ndarray, images: Vector, c: Vector, gain: float, w: float
) -> tuple[Vector, float]:
    """`integrate`, without giving up the GIL."""
    return integrate(eigenvalues, is_free, images, c, gain, w)


@brief_kernel
def congruent(gram: Vector, mixing: Vector) -> Vector:
    """``mixingᵀ gram mixing``, for which NumPy would give up the GIL twice."""
    n, p = mixing.shape
    result = np.zeros((p, p))
    for a in range(n):
        for i in range(p):
            if mixing[a, i] != 0:
                for b in range(n):
                    for j in range(p):
                        result[i, j] += mixing[a, i] * gram[a, b] * mixing[b, j]
    return result


@lane_kernel
def draw_unknowns(
    seeds: Seeds,
    x: Vector,
    start: int,
    others: Indices,
    spectrum: tuple[Vector, np.ndarray, Vector],
    scalars: tuple[Vector, float, float],
    regression: tuple[Vector, Vector, Vector],
    inverse: tuple[Any, ...],
    on_grid: bool,
) -> tuple[float, float]:
    """Fill x with β at `others` and the field from `start`: its modes, unless `on_grid`.

    Returns the quadratic forms of the field and of the noise. It is one call, since each return to
    Python may have to wait for the GIL.
    """
    fill_normals(seeds, x)
    modes = x[start : start + len(spectrum[1])]
    squares = _draw_modes(*spectrum, *scalars, _draw_coefficients(*regression, others, x), modes)
    if on_grid:
        fast_transform(*inverse, modes)
    return squares


@kernel
def _draw_coefficients(
    mixing: Vector, root: Vector, mean: Vector, others: Indices, x: Vector
) -> Vector:
    """Turn the normals z at `others` into ``β = mean + root⁻ᵀ z``. Returns ``mixing @ [β, 1]``."""
    p, weights = len(others), np.empty(len(mixing))
    for i in range(p - 1, -1, -1):
        for k in range(i + 1, p):
            x[others[i]] -= root[k, i] * x[others[k]]
        x[others[i]] /= root[i, i]
    for i in range(p):
        x[others[i]] += mean[i]
    for a in range(len(mixing)):
        weights[a] = mixing[a, p]
        for i in range(p):
            weights[a] += mixing[a, i] * x[others[i]]
    return weights


@kernel
def _draw_modes(
    eigenvalues: Vector,
    is_free: np.ndarray,
    images: Vector,
    c: Vector,
    gain: float,
    w: float,
    weights: Vector,
    normals: Vector,
) -> tuple[float, float]:
    """Turn the normals into modes, given the data ``weights @ images``."""
    blocks, of_field, of_noise = np.empty((2, _BLOCK)), 0.0, 0.0
    for start in range(0, len(normals), _BLOCK):
        z, free = normals[start : start + _BLOCK], is_free[start:]
        q = combine(eigenvalues, c, start, blocks[0, : len(z)])
        data = combine(images, weights, start, blocks[1, : len(z)])
        for j in range(len(z)):
            sd = free[j] / np.sqrt(q[j] + gain * gain * w + (1.0 - free[j]))
            mode = sd * (z[j] + sd * gain * w * data[j])
            z[j], noise = mode, data[j] - gain * mode
            of_field, of_noise = of_field + q[j] * mode * mode, of_noise + noise * noise
    return of_field, w * of_noise
