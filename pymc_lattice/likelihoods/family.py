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


@dataclass(frozen=True, kw_only=True)
class TunedFamily:
    """The distribution of one value y, given a predictor eta and a dispersion d.

    The log-likelihood is ``value + dispersion_term + data_term``. Those and `derivatives`
    are also traced into kernels, so they use only what a traced function may.
    """

    distributions: tuple[type, ...]
    #: From the parameters of PyMC's random variable.
    parameters: Callable[..., Parameters]
    #: What d is called, if it must not be random.
    fixed_dispersion: str | None = None
    #: Whether the log-likelihood is exactly quadratic in eta.
    is_gaussian: bool = False

    value: Callable[[Vector, Vector, Vector], Vector]
    #: The slope in eta, and minus the second derivative.
    derivatives: Callable[[Vector, Vector, Vector], tuple[Vector, Vector]]
    #: The terms that are free of eta, and change with a random d.
    dispersion_term: Callable[[Vector, Vector], ArrayLike] = lambda y, d: 0.0
    #: The terms that no parameter changes.
    data_term: Callable[[Vector, Vector], ArrayLike] = lambda y, d: 0.0

    #: Whether each y is possible.
    allows: Callable[[Vector, Vector], np.ndarray]
    #: The predictor that fits each y best. It is infinite where more is always better.
    best_predictor: Callable[[Vector, Vector], Vector]
    #: A finite predictor that all but reproduces each y.
    saturated: Callable[[Vector, Vector], Vector]
    #: Of y, given eta and d.
    variance: Callable[[Vector, Vector], Vector]
    #: The probability of a value of at most y, for a y that is possible.
    cumulative: Callable[[Vector, Vector, Vector], Vector]
