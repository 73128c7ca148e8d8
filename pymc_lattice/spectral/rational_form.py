"""Forms of rational spectra with given lags, and the set of their valid coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lattice.lattice.grid import Lag
from pymc_lattice.linalg.jit import Vector, fixed
from pymc_lattice.spectral.lags import LagClass, lag_classes
from pymc_lattice.spectral.peaks import PeakSearch, find_peak, peak_search

#: Below this, rounding cannot tell A or B from zero.
LEAST_MARGIN = 1e-14
#: Free coordinates with a larger gauge than this would round on to the bound.
LARGEST_GAUGE = 15.0
#: Stands in for a gauge of zero, where ``tanh(g) / g`` is 1.
SMALLEST_GAUGE = 1e-9


@dataclass(frozen=True)
class Polynomial:
    """A or B, as ``1 − Σ c_j w_j(λ)``. The wave w_j is ``±2 Σ cos(u·λ)`` over a class of lags.

    The gauge ``g(c) = max Σ c_j w_j(λ)`` is convex and grows linearly along rays. The valid
    coefficients are those with g < 1, and ``1 − g`` is the polynomial's minimum, its margin.
    """

    name: str
    ndim: int
    classes: tuple[LagClass, ...]
    #: Where these coefficients begin in the form's vector.
    offset: int = 0

    @property
    def size(self) -> int:
        """The number of free coefficients."""
        return len(self.classes)

    @property
    def part(self) -> slice:
        """These coefficients' place in the form's vector."""
        return slice(self.offset, self.offset + self.size)

    @cached_property
    def lags(self) -> np.ndarray:
        """Every lag, one of each ± pair, one per row."""
        return np.array([u for lags in self.classes for u in lags], int).reshape(-1, self.ndim)

    @cached_property
    def membership(self) -> Vector:
        """For each lag and class, the sign with which the lag's cosine enters the class's wave."""
        rows = np.repeat(np.eye(self.size), [len(lags) for lags in self.classes], axis=0)
        return fixed(rows if self.name == "A" else -rows)

    @cached_property
    def search(self) -> PeakSearch:
        """The prepared search for the gauge."""
        return peak_search(self.lags)

    def waves(self, frequencies: Vector) -> Vector:
        """Each wave, along the last axis, at frequencies that lie along the last axis."""
        return 2 * np.cos(frequencies @ self.lags.T) @ self.membership

    def gauge(self, c: Vector) -> tuple[float, Vector]:
        """g(c), and a frequency at which the polynomial is lowest."""
        return find_peak(*self.search, self.membership @ c)

    def terms(self, c: Any) -> dict[Lag, Any]:
        """The coefficient of every lag."""
        return {u: value for lags, value in zip(self.classes, c, strict=True) for u in lags}

    def check(self, c: Vector) -> None:
        """Refuse invalid coefficients, naming the frequency where the polynomial is lowest."""
        keyword = "ar" if self.name == "A" else "ma"
        if not np.isfinite(c).all():
            raise ValueError(f"The {keyword} coefficients must be finite, but are {c}.")
        gauge, frequency = self.gauge(c)
        if 1 - gauge <= LEAST_MARGIN:
            raise ValueError(
                f"{self.name} must be positive at every frequency, but is "
                f"{round(1 - gauge, 14) + 0:.4g} at the frequency {frequency_label(frequency)}. "
                f"Multiply the {keyword} coefficients by less than {1 / gauge:.6g}."
            )

    def from_free(self, z: Vector) -> Vector:
        """The valid coefficients ``z tanh(g) / g``, where g is the gauge of any vector z."""
        g = max(self.gauge(z)[0], SMALLEST_GAUGE)
        return z * np.tanh(min(g, LARGEST_GAUGE)) / g

    def to_free(self, c: Vector) -> Vector:
        """The inverse of `from_free`."""
        g = max(self.gauge(c)[0], SMALLEST_GAUGE)
        return c * np.arctanh(g) / g

    def free_jacobian(self, z: Vector) -> Vector:
        """The derivative of `from_free`."""
        g, frequency = self.gauge(z)
        g = max(g, SMALLEST_GAUGE)
        shrink = np.tanh(g) / g
        radial = np.outer(z / g, self.waves(frequency))
        return shrink * np.eye(self.size) + (np.cosh(g) ** -2 - shrink) * radial

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True)
class RationalForm:
    """The spectra ``B / A`` with given lags. One vector holds A's coefficients and then B's."""

    A: Polynomial
    B: Polynomial

    @classmethod
    def of_order(cls, p: int, q: int, ndim: int, symmetry: str) -> "RationalForm":
        """CARMA(p, q)."""
        return cls._of_classes(ndim, *(lag_classes(order, ndim, symmetry) for order in (p, q)))

    @classmethod
    def of_lags(cls, ar: Iterable[Lag], ma: Iterable[Lag], ndim: int) -> "RationalForm":
        """The form with a coefficient of its own for each lag."""
        return cls._of_classes(ndim, tuple((u,) for u in ar), tuple((u,) for u in ma))

    @classmethod
    def _of_classes(
        cls, ndim: int, ar: tuple[LagClass, ...], ma: tuple[LagClass, ...]
    ) -> "RationalForm":
        return cls(Polynomial("A", ndim, ar), Polynomial("B", ndim, ma, len(ar)))

    @property
    def size(self) -> int:
        """The number of free coefficients."""
        return self.A.size + self.B.size

    @property
    def polynomials(self) -> list[Polynomial]:
        """Those of A and B that have coefficients."""
        return [polynomial for polynomial in (self.A, self.B) if polynomial.size]

    @property
    def labels(self) -> list[str]:
        """A name for each coefficient, such as ``ar(1,0)``."""
        return [
            f"{keyword}({','.join(map(str, lags[0]))})"
            for keyword, polynomial in (("ar", self.A), ("ma", self.B))
            for lags in polynomial.classes
        ]

    def terms(self, c: Any) -> tuple[dict[Lag, Any], dict[Lag, Any]]:
        """The dictionaries `ar` and `ma`."""
        return self.A.terms(c[self.A.part]), self.B.terms(c[self.B.part])

    def vector(self, ar: Mapping[Lag, float], ma: Mapping[Lag, float]) -> Vector:
        """The inverse of `terms`. Absent lags count as zero."""
        pairs = (ar, self.A), (ma, self.B)
        return np.array([terms.get(lags[0], 0.0) for terms, P in pairs for lags in P.classes])

    def check(self, c: Vector) -> None:
        """Refuse invalid coefficients."""
        for polynomial in self.polynomials:
            polynomial.check(c[polynomial.part])


def frequency_label(frequency: Vector) -> str:
    """A frequency or its negative in multiples of π, such as ``(π, 0.25π)``."""
    turns = np.round((frequency / np.pi + 1) % 2 - 1, 3)
    turns = max(np.where(np.abs(turns) == 1, 1, sign * turns).tolist() for sign in (1, -1))
    return "(" + ", ".join({0: "0", 1: "π"}.get(t, f"{t:g}π") for t in turns) + ")"
