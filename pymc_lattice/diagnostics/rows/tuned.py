"""The tuned families' probabilities, in NumPy, with nothing to compile."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.observed import ObservedModel, Point
from pymc_lattice.likelihoods.family import TunedFamily
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.likelihood import read_likelihood

#: For one draw: each row's predictor, dispersion and any power.
Parameters = Callable[[Point], Sequence[Vector]]


def tuned_parameters(
    observed: ObservedModel, rv: Variable | None = None
) -> tuple[TunedFamily, Parameters] | None:
    """The family of the observed variable, or of another in its shape, if it is tuned."""
    if likelihood := read_likelihood(observed.plain if rv is None else rv, observed.y.shape):
        parameters = observed.uncompiled([likelihood.predictor, *likelihood.dispersions])
        return TUNED_FAMILIES[likelihood.family], parameters
    return None


def log_means(observed: ObservedModel) -> Callable[[Point], Vector]:
    """Those of the rows of a point pattern, for one draw."""
    tuned = tuned_parameters(observed)
    assert tuned is not None
    return lambda point: tuned[1](point)[0]


def tuned_logp(family: TunedFamily, observed: Vector, eta: Vector, *d: Vector) -> Vector:
    """The arguments broadcast."""
    y = family.datum(observed)
    return family.value(y, eta, *d) + family.constant(y, *d)


def tuned_chances(family: TunedFamily, observed: Vector, eta: Vector, *d: Vector) -> np.ndarray:
    """Those of a value under the observed one, of one not over it, and of a zero."""
    up_to = family.cumulative(family.datum(observed), eta, *d)
    if family.atoms == "none":
        return np.array([up_to, up_to, np.zeros(up_to.shape)])
    own = np.exp(tuned_logp(family, observed, eta, *d)) if family.atoms == "all" else 0
    zero = np.exp(tuned_logp(family, 0 * observed, eta, *d))
    return np.array([(up_to - own).clip(0) * (observed > 0), up_to, zero])
