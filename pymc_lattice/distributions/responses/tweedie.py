"""The Tweedie distribution: a Poisson number of Gamma amounts."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.responses.base import ResponseRV
from pymc_lattice.ops.tweedie import log_tweedie_series


class TweedieRV(ResponseRV):
    """The parameters are log μ, φ and p, for a variance of φ μᵖ."""

    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        log_mean, phi, p = params
        rate = pt.exp((2 - p) * log_mean) / (phi * (2 - p))
        rng, count = pm.Poisson.dist(rate, size=size, rng=rng).owner.outputs
        shape = pt.maximum(count, 1) * (2 - p) / (p - 1)
        rng, total = pm.Gamma.dist(shape, 1.0, size=size, rng=rng).owner.outputs
        return rng, (count > 0) * total * phi * (p - 1) * pt.exp((p - 1) * log_mean)

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        log_mean, phi, p = params
        of_amounts = value * pt.exp((1 - p) * pt.switch(value > 0, log_mean, 0)) / (p - 1)
        exponent = -(of_amounts + pt.exp((2 - p) * log_mean) / (2 - p)) / phi
        logp = pt.switch(value < 0, -np.inf, exponent + log_tweedie_series(value, phi, p))
        return check_parameters(logp, phi > 0, p > 1, p < 2, msg="dispersion > 0, 1 < power < 2")
