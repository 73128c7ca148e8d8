"""What the samplers and the diagnostics ask of a likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.linalg.jit import Vector, inlined


class Term(NamedTuple):
    """``sign · link(parameter)``. A predictor is a sum of these."""

    link: Literal["linear", "log", "logit"]
    parameter: Variable
    sign: int = 1


class Parameters(NamedTuple):
    """A PyMC variable's parameters, as a predictor and a dispersion."""

    predictor: Sequence[Term]
    dispersion: Variable


@inlined
def no_term(y: float, d: float) -> float:
    """For a part of the log-likelihood that a family lacks."""
    return 0.0


@inlined
def unit_strength(eta: float, d: float) -> float:
    """For a family whose dispersion is fixed."""
    return 1.0


@dataclass(frozen=True, kw_only=True)
class Family:
    """The distribution of one value y, given a predictor eta and a dispersion d.

    The log-likelihood is ``value + dispersion_term + data_term``. Those, `derivatives` and
    `strength` are scalar kernels.
    """

    name: str
    distributions: tuple[type, ...]
    #: From the parameters of PyMC's random variable.
    parameters: Callable[..., Parameters]
    #: What d is called, if it must not be random.
    fixed_dispersion: str | None = None
    #: Whether the log-likelihood is exactly quadratic in eta.
    is_gaussian: bool = False

    value: Callable[[float, float, float], float]
    #: The slope in eta, and minus the second derivative.
    derivatives: Callable[[float, float, float], tuple[float, float]]
    #: The terms that are free of eta, and change with a random d.
    dispersion_term: Callable[[float, float], float] = no_term
    #: The terms that no parameter changes.
    data_term: Callable[[float, float], float] = no_term
    #: How d scales the slope and the curvature near eta.
    strength: Callable[[float, float], float] = unit_strength

    #: Whether each y is possible.
    allows: Callable[[Vector, Vector], np.ndarray]
    #: The predictor that fits each y best. It is infinite where more is always better.
    best_predictor: Callable[[Vector, Vector], Vector]
    #: A finite predictor that all but reproduces each y.
    saturated: Callable[[Vector, Vector], Vector]
    #: Of y, given eta and d.
    variance: Callable[[Vector, Vector], Vector]
