"""A time at risk under a constant hazard. y marks an event, eta is the log hazard, d the time.

No PyMC variable has it. The reader splits a piecewise hazard's times into such rows.
"""

from dataclasses import replace

import numpy as np

from pymc_lattice.likelihoods import poisson
from pymc_lattice.linalg.jit import Vector


def _derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    expected = d * np.exp(eta)
    return y - expected, expected


FAMILY = replace(
    poisson.FAMILY,
    distributions=(),
    value=lambda y, eta, d: y * eta - d * np.exp(eta),
    derivatives=_derivatives,
    data_term=lambda y, d: 0.0,
    best_predictor=lambda y, d: np.log(y / d),
    saturated=lambda y, d: np.full(len(y), np.log((y.sum() + 0.5) / d.sum())),
)
