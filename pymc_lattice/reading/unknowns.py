"""The Gaussian unknowns of a model: lattice fields, and Normal or Flat variables."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import (
    Constrained,
    NonCentered,
    is_field,
    log_normaliser,
)
from pymc_lattice.likelihoods.normal import precision_from
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.linear_form import Products, Weights

_ONE_SITE = Structure([sparse.eye_array(1)])


@dataclass(frozen=True)
class Unknown:
    """``rv − mean``: a batch of independent fields, stored in the vector of unknowns from `start`.

    A Normal variable is a batch of fields with one site each.
    """

    rv: Variable
    start: int
    shape: tuple[int, ...]
    mean: Variable
    #: Everything but the mean that its density depends on.
    parameters: tuple[Variable, ...]
    structure: Structure
    n_constraints: int

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def n_fields(self) -> int:
        """The size of the batch."""
        return self.size // self.structure.n

    def prior(self, products: Products) -> "Prior":
        """The precision and the normalising constant, as functions of the hyperparameters."""
        if not self.parameters:
            flat = Weights(np.zeros(self.size), np.zeros(self.size, int))
            return Prior([flat], flat, pt.zeros(()))
        if not is_field(self.rv):
            (sigma,) = self.parameters
            weights = products.weights(precision_from(sigma)).flat(self.shape)
            return Prior([weights], weights, -pt.broadcast_to(pt.log(sigma), self.shape).sum())
        precision, (tau, *theta) = self.rv.owner.op.precision, self.parameters
        batch = self.shape[: len(self.shape) - len(precision.shape)]
        c = products.weights(tau[..., None] * precision.coefficient_vector(*theta))
        terms = [Weights(*(part[..., k] for part in c)).flat(batch) for k in range(c.ids.shape[-1])]
        normaliser = pt.broadcast_to(log_normaliser(precision, tau, *theta), batch).sum()
        return Prior(terms, products.weights(tau).flat(batch), normaliser)


@dataclass(frozen=True)
class Prior:
    """For each field of a batch, the coefficient of each term and tau; and the log-normaliser."""

    coefficients: list[Weights]
    tau: Weights
    log_normaliser: Variable


def as_unknown(graph: ModelGraph, rv: Variable, start: int) -> Unknown | None:
    """rv as a Gaussian unknown, or None if it is not Gaussian with a sparse precision."""
    op, transform = rv.owner.op, graph.model.rvs_to_transforms[rv]
    if is_field(rv) and isinstance(op.precision, SparsePrecision):
        k = op.precision.null_space.dimension if op.constrained else 0
        if isinstance(transform, Constrained | NonCentered) or (transform is None and k == 0):
            mean, *parameters = rv.owner.inputs[2:]
            return Unknown(
                rv, start, graph.shape(rv), mean, tuple(parameters), op.precision.structure, k
            )
    elif transform is None and isinstance(op, pm.Normal):
        mean, sigma = op.dist_params(rv.owner)
        return Unknown(rv, start, graph.shape(rv), mean, (sigma,), _ONE_SITE, 0)
    elif transform is None and isinstance(op, pm.Flat):
        return Unknown(rv, start, graph.shape(rv), pt.constant(0.0), (), _ONE_SITE, 0)
    return None
