"""The tuned families' probabilities, in NumPy, with nothing to compile."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.observed import ObservedModel, Point
from pymc_lattice.likelihoods.family import TunedFamily
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.likelihood import read_likelihood

#: For one draw: each row's predictor and dispersion.
Parameters = Callable[[Point], Sequence[Vector]]


def tuned_parameters(
    observed: ObservedModel, rv: Variable | None = None
) -> tuple[TunedFamily, Parameters] | None:
    """The family of the observed variable, or of another in its shape, if it is tuned."""
    if likelihood := read_likelihood(observed.rv if rv is None else rv, observed.y.shape):
        parameters = observed.uncompiled([likelihood.predictor, likelihood.dispersion])
        return TUNED_FAMILIES[likelihood.family], parameters
    return None


def tuned_logp(family: TunedFamily, y: Vector, eta: Vector, d: Vector) -> Vector:
    """The arguments broadcast."""
    constant = np.add(family.dispersion_term(y, d), family.data_term(y, d))
    return family.value(y, eta, d) + constant


def tuned_chances(family: TunedFamily, y: Vector, eta: Vector, d: Vector) -> np.ndarray:
    """Those of a value under y, of one not over y, and of a zero."""
    up_to = family.cumulative(y, eta, d)
    if family.is_gaussian:
        return np.array([up_to, up_to, np.zeros(up_to.shape)])
    own, zero = (np.exp(tuned_logp(family, x, eta, d)) for x in (y, 0 * y))
    return np.array([(up_to - own).clip(0) * (y > 0), up_to, zero])
