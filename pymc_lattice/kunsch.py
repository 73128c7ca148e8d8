"""Künsch's view of the first-order intrinsic field: independent slopes that must close up.

Give each edge along axis a an independent ``Normal(0, s_a)`` slope, and condition on a zero sum
round every unit square. The slopes are then the increments of an `ICAR`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, sparse

from pymc_lattice.lattice.graph import Graph
from pymc_lattice.lattice.grid import Grid, placements
from pymc_lattice.structures.first_order import icar_structure

__all__ = [
    "Parameters",
    "Surface",
    "contrast_covariance",
    "parameters",
    "surface_from_slopes",
    "variogram",
]

Contrast = Mapping[tuple[int, int], float]


class Parameters(NamedTuple):
    """The spectrum ``sigma² / (1 − beta cos ω_0 − (1 − beta) cos ω_1)``, and the same ICAR."""

    beta: float
    sigma: float
    #: For ``pml.ICAR(..., axis_weights=...)`` with tau = 1.
    axis_weights: tuple[float, float]


class Surface(NamedTuple):
    """The posterior mean and standard deviation of heights that sum to zero."""

    mean: np.ndarray
    sd: np.ndarray


def parameters(slope_sd: Sequence[float]) -> Parameters:
    """The field whose unconditioned slopes along the two axes have these standard deviations."""
    if np.shape(slope_sd) != (2,) or not (np.isfinite(slope_sd) & np.greater(slope_sd, 0)).all():
        raise ValueError(f"slope_sd must be two positive numbers, one per axis, not {slope_sd}.")
    w0, w1 = (float(sd) ** -2 for sd in slope_sd)
    return Parameters(w0 / (w0 + w1), (2 * (w0 + w1)) ** -0.5, (w0, w1))


def variogram(lags: ArrayLike, beta: float = 0.5, sigma: float = 1.0) -> np.ndarray:
    """``Var(Z(x + u) − Z(x))`` on the infinite lattice, for whole lags u of shape (..., 2).

    Examples
    --------
    >>> pml.kunsch.variogram([(1, 0), (1, 1)]).round(4)
    array([2.    , 2.5465])
    """
    lags = np.abs(lags)
    if lags.shape[-1:] != (2,) or (lags % 1).any():
        raise ValueError("Each lag must be a pair of whole numbers, in axis order.")
    if not (0 < beta < 1 and sigma > 0):
        raise ValueError(f"Needs 0 < beta < 1 and sigma > 0, but got {beta} and {sigma}.")
    # The axis of the longer step is integrated in closed form, which leaves the slower wave.
    long, short = lags.max(axis=-1), lags.min(axis=-1)
    b = np.where(lags[..., 0] >= lags[..., 1], beta, 1 - beta)

    def integrand(omega: float) -> np.ndarray:
        gap = 2 * (1 - b) * np.sin(omega / 2) ** 2
        root = np.sqrt(gap * (gap + 2 * b))
        return (1 - (b / (b + gap + root)) ** long * np.cos(short * omega)) / root

    return sigma**2 * 2 / np.pi * integrate.quad_vec(integrand, 0, np.pi, epsrel=1e-10)[0]


def contrast_covariance(a: Contrast, b: Contrast, beta: float = 0.5, sigma: float = 1.0) -> float:
    """The covariance of two contrasts on the infinite lattice.

    Each contrast maps sites to weights that sum to zero, such as ``{(1, 0): 1, (0, 0): -1}``.
    """
    u, v = (np.array(list(contrast.values()), float) for contrast in (a, b))
    for weights in u, v:
        if not abs(weights.sum()) < 1e-12 * abs(weights).sum():
            raise ValueError("A contrast's weights must sum to zero: a level has no variance.")
    return float(-u @ variogram(np.array(list(a))[:, None] - list(b), beta, sigma) @ v / 2)


def surface_from_slopes(
    slopes: Sequence[ArrayLike], slope_sd: float | Sequence[ArrayLike]
) -> Surface:
    """Heights on a grid from noisy differences between neighbours, under a flat prior.

    Parameters
    ----------
    slopes : one array for each axis
        ``slopes[a]`` measures ``np.diff(heights, axis=a)``. NaN marks a slope that is missing.
    slope_sd : float, or one number or array for each axis
        The standard deviation of the noise.
    """
    measured = [np.asarray(slope, float) for slope in slopes]
    axes = np.eye(len(measured), dtype=int)
    shapes = {
        tuple(np.add(s.shape, u)) if s.ndim == len(u) else ()
        for s, u in zip(measured, axes, strict=True)
    }
    sds = [slope_sd] * len(measured) if np.isscalar(slope_sd) else list(slope_sd)  # type: ignore[arg-type]
    if len(shapes) != 1 or () in shapes or len(sds) != len(measured):
        raise ValueError(
            "Give one array of slopes for each axis, shaped like np.diff(heights, axis), and one "
            f"slope_sd or one for each. The slopes' shapes are {[s.shape for s in measured]}."
        )
    grid = Grid(shapes.pop())
    low, high = np.vstack([placements(grid, [tuple(0 * u), tuple(u)]) for u in axes]).T
    rise = np.concatenate(measured, axis=None)
    sd = np.concatenate(
        [np.broadcast_to(x, s.shape) for x, s in zip(sds, measured, strict=True)], axis=None
    )
    known = ~np.isnan(rise)
    if not (np.isfinite(rise + sd) & (sd > 0))[known].all():
        raise ValueError("Slopes must be finite or NaN, and slope_sd must be positive.")
    low, high, rise, w = low[known], high[known], rise[known], sd[known].astype(float) ** -2
    one_way = sparse.csr_array((w, (low, high)), (grid.n_nodes,) * 2)
    graph = Graph(one_way + one_way.T)
    if graph.n_components > 1:
        raise ValueError(
            f"The missing slopes cut the grid into {graph.n_components} pieces, whose levels are "
            "unknown. Use a pml.IGMRF prior with a Normal likelihood for the slopes."
        )
    pull = np.bincount(high, w * rise, grid.n_nodes) - np.bincount(low, w * rise, grid.n_nodes)
    structure, one = icar_structure(graph), np.ones(1)
    return Surface(
        *(
            x.reshape(grid.shape)
            for x in (structure.solve(one, pull), np.sqrt(structure.variances(one)))
        )
    )
