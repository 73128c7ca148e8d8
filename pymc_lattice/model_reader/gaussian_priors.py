"""Recognises the variables that are Gaussian, given the hyperparameters."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.distributions.carma.precision import TorusPrecision
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import Constrained, NonCentered, is_field
from pymc_lattice.distributions.responses.residual_field import GapsRV
from pymc_lattice.linalg.null_space import KroneckerNullSpace, NullSpace, Span
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.model_reader.graph import ModelGraph, op_name
from pymc_lattice.model_reader.linear_form import Products, Weights
from pymc_lattice.model_reader.moving_average import MovingAverage
from pymc_lattice.model_reader.unknowns import (
    LOG_ROOT_TWO_PI,
    Field,
    Independent,
    Prior,
    ProperUnknown,
    Unknown,
    WalkUnknown,
)

_ZERO = pt.constant(0.0)


def as_unknown(graph: ModelGraph, rv: Variable, start: int) -> Unknown | None:
    """rv as a Gaussian unknown, or None if it is not one that the samplers can take."""
    op, transform = rv.owner.op, graph.model.rvs_to_transforms[rv]
    if is_field(rv):
        return _field(rv, start, graph.shape(rv), transform)
    if isinstance(op, ZeroSumNormalRV) and isinstance(transform, ZeroSumTransform):
        return _zero_sum(rv, start, graph.shape(rv))
    if transform is not None:
        return None
    if isinstance(op, pm.Normal):
        mean, sigma = op.dist_params(rv.owner)
        return Independent(rv, start, graph.shape(rv), mean, (sigma,))
    if isinstance(op, pm.Flat):
        return Unknown(rv, start, graph.shape(rv), _ZERO)
    if isinstance(op, GapsRV):  # the rows of its field's data hold its prior
        return ProperUnknown(rv, start, graph.shape(rv), _ZERO)
    if isinstance(op, pm.MvNormal):
        (mean, covariance), shape = op.dist_params(rv.owner), graph.shape(rv)
        return Correlated(rv, start, shape, mean, (covariance,), _identity(shape[-1]))
    if isinstance(op, RandomWalkRV):
        return _random_walk(rv, start, graph.shape(rv))
    if isinstance(op, AutoRegressiveRV):
        return _autoregression(rv, start, graph.shape(rv))
    return None


class Correlated(ProperUnknown):
    """`pm.MvNormal`. The parameter is the covariance."""

    def prior(self, products: Products) -> Prior:
        (covariance,), n, batch = self.parameters, self.structure.n, self.shape[:-1]
        # Beneath its added axes, the covariance may be the inverse of a given precision.
        while op_name(covariance) == "DimShuffle" and covariance.owner.op.is_left_expand_dims:
            covariance = covariance.owner.inputs[0]
        is_inverse = op_name(covariance) == "MatrixInverse"
        matrix = pt.atleast_2d(covariance.owner.inputs[0] if is_inverse else covariance)
        root = pt.linalg.cholesky(matrix.astype("float64"))
        if not is_inverse:
            root = pt.linalg.solve_triangular(root, np.eye(n), lower=True, check_finite=False).mT
        half_log_determinant = pt.log(root[..., np.arange(n), np.arange(n)]).sum(axis=-1)
        normaliser = pt.broadcast_to(half_log_determinant - n * LOG_ROOT_TWO_PI, batch).sum()
        dense = products.weights(root @ root.mT).flat((*batch, n, n))
        none = Weights.zeros(self.n_fields)
        return Prior([none], normaliser, Weights(*(part.reshape(-1, n, n) for part in dense)))


def _field(rv: Variable, start: int, shape: tuple[int, ...], transform: object) -> Unknown | None:
    op = rv.owner.op
    if not isinstance(op.precision, SparsePrecision | TorusPrecision):
        return None
    k = op.precision.null_space.dimension if op.constrained else 0
    if not (isinstance(transform, Constrained | NonCentered) or (transform is None and k == 0)):
        return None
    if isinstance(op.precision, TorusPrecision):
        return MovingAverage.of(rv, start, shape)
    mean, *parameters = rv.owner.inputs[2:]
    return Field(rv, start, shape, mean, tuple(parameters), op.precision.structure, k)


def _zero_sum(rv: Variable, start: int, shape: tuple[int, ...]) -> Unknown:
    axes: list[NullSpace] = [Span(np.ones((n, 1))) for n in shape[-rv.owner.op.ndim_supp :]]
    sums = reduce(KroneckerNullSpace, axes)
    structure = _identity(sums.n, sums)
    return Independent(rv, start, shape, _ZERO, (rv.owner.inputs[2],), structure, sums.dimension)


def _random_walk(rv: Variable, start: int, shape: tuple[int, ...]) -> Unknown | None:
    first, step = rv.owner.inputs[:2]
    if not isinstance(step.owner.op, pm.Normal):
        return None
    # The walk's distributions have time as their first axis.
    x = pt.moveaxis(rv, -1, 0)
    drift, sigma = step.owner.op.dist_params(step.owner)
    return _series(WalkUnknown, rv, start, shape, x[:1], first, x[1:] - x[:-1] - drift, sigma)


def _autoregression(rv: Variable, start: int, shape: tuple[int, ...]) -> Unknown | None:
    (rho, sigma, first), op = rv.owner.inputs[:3], rv.owner.op
    p, has_constant = op.ar_order, int(op.constant_term)
    innovation = rv[..., p:] - rho[..., :1] if has_constant else rv[..., p:]
    for lag in range(1, p + 1):
        innovation -= rho[..., lag - 1 + has_constant, None] * rv[..., p - lag : -lag]
    return _series(Unknown, rv, start, shape, rv[..., :p], first, innovation, sigma[..., None])


def _series(
    kind: type[Unknown],
    rv: Variable,
    start: int,
    shape: tuple[int, ...],
    head: Variable,
    first: Variable,
    innovation: Variable,
    sigma: Variable,
) -> Unknown | None:
    """A series whose `head` has the distribution `first`, and whose innovations are Normal."""
    increments: Sequence[tuple[Variable, Variable]] = [(innovation, sigma)]
    if isinstance(first.owner.op, pm.Normal):
        mean, spread = first.owner.op.dist_params(first.owner)
        increments = [*increments, (head - mean, spread)]
    elif not isinstance(first.owner.op, pm.Flat):
        return None
    scales = tuple(scale for _, scale in increments)
    return kind(rv, start, shape, _ZERO, scales, increments=tuple(increments))


def _identity(n: int, constraints: NullSpace | None = None) -> Structure:
    return Structure([sparse.eye_array(n)], constraints)
