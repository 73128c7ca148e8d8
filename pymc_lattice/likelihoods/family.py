"""What the samplers and the diagnostics ask of a likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from pymc_lattice.linalg.jit import Vector


class Summand(NamedTuple):
    """``sign · link(parameter)``. A predictor is a sum of these."""

    link: Literal["linear", "log", "logit"]
    parameter: Variable
    sign: int = 1


class Parameters(NamedTuple):
    """A PyMC variable's parameters, as a predictor and a dispersion."""

    predictor: Sequence[Summand]
    dispersion: Variable
    power: Variable | None = None

    @property
    def dispersions(self) -> list[Variable]:
        """The dispersion, and then any power."""
        return [self.dispersion] if self.power is None else [self.dispersion, self.power]


class SlowTerm(NamedTuple):
    """A term in y and the dispersions that no kernel can hold. It is found once for each θ."""

    of_arrays: Callable[..., np.ndarray]
    of_tensors: Callable[..., Variable]


@dataclass(frozen=True, kw_only=True)
class TunedFamily:
    """The distribution of one value y, given a predictor eta and a dispersion d.

    The log-likelihood is ``value + dispersion_term + data_term``, plus any `slow_term`. The first
    two and `derivatives` are traced into kernels, so they use only what a traced function may. If
    the family `has_power`, that follows d in every function but `allows`.
    """

    distributions: tuple[type, ...]
    #: From the parameters of PyMC's random variable.
    parameters: Callable[..., Parameters]
    #: What d is called, if it must not be random.
    fixed_dispersion: str | None = None
    #: Whether the log-likelihood is exactly quadratic in eta.
    is_gaussian: bool = False
    has_power: bool = False
    #: Whether y is the log of the observed value.
    takes_log: bool = False
    #: The values that have a probability of their own.
    atoms: Literal["none", "zero", "all"] = "none"

    #: Of y, eta and d.
    value: Callable[..., Vector]
    #: The slope in eta, and minus the second derivative.
    derivatives: Callable[..., tuple[Vector, Vector]]
    #: Of y and d: the terms that are free of eta, and change with a random d.
    dispersion_term: Callable[..., ArrayLike] = lambda *_: 0.0
    #: The terms that no parameter changes.
    data_term: Callable[..., ArrayLike] = lambda *_: 0.0
    slow_term: SlowTerm | None = None

    #: Whether each y is possible.
    allows: Callable[[Vector, Vector], np.ndarray]
    #: Of y and d: the predictor that fits each y best. It is infinite where more is always better.
    best_predictor: Callable[..., Vector]
    #: A finite predictor near that.
    saturated: Callable[..., Vector]
    #: Of eta and d: Fisher's, about eta.
    information: Callable[..., Vector]
    #: Of y, eta and d: the probability of a value of at most y, for a y that is possible.
    cumulative: Callable[..., Vector]

    def constant(self, y: Vector, *dispersions: Vector) -> Vector:
        """All the terms that are free of eta."""
        slow = self.slow_term.of_arrays(y, *dispersions) if self.slow_term else 0.0
        return np.add(self.dispersion_term(y, *dispersions), self.data_term(y, *dispersions)) + slow

    def datum(self, observed: np.ndarray) -> Vector:
        """y."""
        with np.errstate(all="ignore"):
            return np.log(observed, dtype=float) if self.takes_log else np.asarray(observed, float)
