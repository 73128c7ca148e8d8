"""Whittle's deviance, and its minimum over the valid coefficients by Fisher scoring."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.transforms import Basis
from pymc_lattice.spectral.rational_form import Polynomial, RationalForm
from pymc_lattice.spectral.window import Window

_CLOSEST_TO_THE_BOUND = 1e-9
_MOST_STEPS = 300
_MOST_CUTS = 40
#: A step that promises this is a tenth of a standard error long.
_NEGLIGIBLE_DEVIANCE = 0.02


class _Nugget(NamedTuple):
    """The noise's variance as a polynomial that is only a constant, to keep it positive."""

    part: slice

    def gauge(self, c: Vector) -> tuple[float, Vector]:
        return c[0], np.zeros(0)

    def waves(self, frequencies: Vector) -> Vector:
        return np.ones(1)


Bound = Polynomial | _Nugget


class WhittleDeviance:
    """``share · Σ (log 2πσ²s + I / σ²s)`` over the frequencies, at the best σ².

    The profile s is ``B / A`` or, if `debiased`, the expected periodogram of that spectrum.
    With a `nugget`, one less a last coefficient is added to the spectrum.
    """

    def __init__(
        self,
        form: RationalForm,
        window: Window,
        power: Vector,
        *,
        debiased: bool,
        nugget: bool = False,
    ) -> None:
        self.form, self.window, self.debiased, self.nugget = form, window, debiased, nugget
        self.bounds: list[Bound] = [*form.polynomials, *[_Nugget(slice(form.size, None))] * nugget]
        self._constant = np.log(2 * np.pi) + 1 - np.log(window.gain).mean()
        self.power, self.n = power.ravel(), window.share * power.size
        axes = Basis("hartley", window.torus if debiased else window.shape).frequencies
        frequencies = np.stack(np.broadcast_arrays(*axes), axis=-1).reshape(-1, len(axes))
        self._waves = [np.ascontiguousarray(P.waves(frequencies).T) for P in (form.A, form.B)]

    def __call__(self, c: Vector) -> float:
        s = self.profile(c)
        if not s.min() > 0:
            return np.inf
        return self.n * (np.log(np.mean(self.power / s)) + np.log(s).mean() + self._constant)

    def profile(self, c: Vector) -> Vector:
        """s."""
        f = self.density(c)
        return self.window.expected_periodogram(f) if self.debiased else f

    def density(self, c: Vector) -> Vector:
        """``B / A``, at the frequencies of the torus if `debiased`, or else of the grid."""
        A, B = self._polynomials(c)
        return B / A + (1 - c[-1]) if self.nugget else B / A

    def density_slopes(self, c: Vector) -> Iterator[Vector]:
        """The derivative of `density` by each coefficient."""
        A, B = self._polynomials(c)
        for waves, factor in zip(self._waves, (B / A**2, -1 / A), strict=True):
            yield from (wave * factor for wave in waves)
        if self.nugget:
            yield -np.ones(len(A))

    def slopes(self, c: Vector) -> tuple[Vector, Vector]:
        """s, and the derivative of log s by each coefficient, one per row."""
        s, rows = self.profile(c), self.density_slopes(c)
        slopes = list(map(self.window.expected_periodogram, rows) if self.debiased else rows)
        return s, np.reshape(slopes, (len(c), len(s))) / s

    def derivatives(self, c: Vector) -> tuple[Vector, Vector]:
        """The gradient and the expected Hessian."""
        s, slopes = self.slopes(c)
        slopes -= slopes.mean(axis=1, keepdims=True)
        ratios, share = self.power / s, self.window.share
        return -share * (slopes @ ratios) / ratios.mean(), share * (slopes @ slopes.T)

    def _polynomials(self, c: Vector) -> tuple[Vector, Vector]:
        ar, ma = c[self.form.A.part], c[self.form.B.part]
        return 1 - ar @ self._waves[0], 1 - ma @ self._waves[1]


class Minimum(NamedTuple):
    """Where the search ended."""

    deviance: float
    coefficients: Vector
    at_edge: bool
    converged: bool


def minimise(deviance: WhittleDeviance, c: Vector, tolerance: float = 1e-8) -> Minimum:
    """A local minimum, from valid coefficients c. Every step stays valid."""
    value, damping, at_edge = deviance(c), 1e-4, False
    if not len(c):
        return Minimum(value, c, at_edge=False, converged=True)
    for _ in range(_MOST_STEPS):
        gradient, hessian = deviance.derivatives(c)
        hessian += np.diag(damping * deviance.n + 1e-13 * np.diag(hessian))
        step, at_edge = _valid_step(deviance.bounds, c, gradient, hessian)
        promised = float(-gradient @ step)
        if promised < tolerance + 1e-13 * deviance.n:
            return Minimum(value, c, at_edge, converged=True)
        for length in (1.0, 0.5, 0.25, 0.1):
            reached = deviance(c + length * step)
            if value - reached > 0.2 * length * promised:
                c, value = c + length * step, reached
                break
        damping = max(damping * (0.2 if length == 1 else 1 / length), 1e-12)
    return Minimum(value, c, at_edge, converged=promised < _NEGLIGIBLE_DEVIANCE)


def _valid_step(
    parts: list[Bound], c: Vector, gradient: Vector, hessian: Vector
) -> tuple[Vector, bool]:
    """The Newton step that leaves A and B a tenth of their margins, and whether that binds.

    Each frequency is a linear constraint. The worst offenders are added until none is left.
    """
    L = np.linalg.cholesky(hessian)
    step = newton = -linalg.cho_solve((L, True), gradient)
    margins = [1 - P.gauge(c[P.part])[0] for P in parts]
    normals, bounds = [], []
    for _ in range(_MOST_CUTS):
        length = 1.0
        for P, margin in zip(parts, margins, strict=True):
            floor = min(max(margin / 10, _CLOSEST_TO_THE_BOUND), margin)
            gauge, frequency = P.gauge((c + step)[P.part])
            if 1 - gauge < (limit := max(floor / 2, min(_CLOSEST_TO_THE_BOUND / 2, margin))):
                normals.append(np.zeros(len(c)))
                normals[-1][P.part] = P.waves(frequency)
                bounds.append(1 - max(floor, _CLOSEST_TO_THE_BOUND) - normals[-1] @ (c + newton))
                length = min(length, (margin - limit) / (margin - 1 + gauge))
        if length == 1:
            return step, bool(normals)
        # The gauge is convex, so this much of the step is valid.
        safe = length * step
        G = linalg.solve_triangular(L, np.transpose(normals), lower=True)
        step = newton + linalg.solve_triangular(L.T, _shortest_solution(G, np.array(bounds)))
    return safe, True


def _shortest_solution(G: Vector, bounds: Vector) -> Vector:
    """The shortest y with ``Gᵀ y ≤ bounds``, by Lawson and Hanson's reduction to NNLS."""
    norms = np.linalg.norm(G, axis=0)
    scale = np.max(-bounds / norms)
    E, unit = -np.vstack([G, bounds / scale]) / norms, np.eye(len(G) + 1)[-1]
    residual = E @ optimize.nnls(E, unit, maxiter=100 * len(bounds))[0] - unit
    return -scale * residual[:-1] / residual[-1]
