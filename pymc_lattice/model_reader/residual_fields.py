"""Reads data without a nugget, whose residuals are a Gaussian field r with a sparse precision Q.

``rᵀ Q r = Σ_i (Q 1)_i r_i² − Σ_{i<j} Q_ij (r_i − r_j)²``, and r is linear in the Gaussian unknowns.
So each square is one row, and the engine takes it as it takes a Normal observation.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.distributions.core.random_variable import log_normaliser
from pymc_lattice.distributions.responses.residual_field import ResidualField, residual_field_of
from pymc_lattice.likelihoods import square
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from pymc_lattice.model_reader.errors import NotLinear
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.linear_form import LinearForm, Products, Weights
from pymc_lattice.model_reader.observations import Observations
from pymc_lattice.model_reader.predictor import PredictorReader


def read_squares(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    rv: Variable,
    unknowns: set[Variable],
) -> Observations:
    """The rows of a residual field that depends on these Gaussian unknowns."""
    own = ResidualField(*rv.owner.inputs)
    if culprits := unknowns & graph.sources(c := coefficients_of(own)):
        raise NotLinear(culprits, f"enters the precision of {rv.name!r}")
    contrasts, shares = _squares(own.field.owner.op.precision.structure.terms)
    # A regular lattice has only a few kinds of square, which keeps the pool short.
    kinds, kind = np.unique(shares, axis=0, return_inverse=True)
    by_kind = products.weights((pt.as_tensor(kinds) * c).sum(axis=-1))
    residuals, weights = own.completed(rv), Weights(*(part[kind.ravel()] for part in by_kind))
    form = reader.linear(residuals).mixed(contrasts, (len(shares),))
    return as_squares(form, weights, contrasts @ np.ravel(graph.value(residuals)))


def as_squares(form: LinearForm, weights: Weights, check: np.ndarray) -> Observations:
    """The rows ``−weight · form² / 2``. `check` is as in `Observations`."""
    n = len(check)
    family, y, ones = np.full(n, TUNED_FAMILIES.index(square.FAMILY)), np.zeros(n), np.ones(n)
    return Observations(family, y, ones, weights, Weights.zeros(n), form, check, np.zeros(n, int))


def coefficients_of(own: ResidualField) -> Variable:
    """Those of the terms of Q."""
    tau, *theta = own.field.owner.inputs[3:]
    return tau * own.field.owner.op.precision.coefficient_vector(*theta)


def residual_normaliser(rv: Variable) -> Variable | None:
    """What those rows leave out of the log-density, if rv is a residual field."""
    if (own := residual_field_of(rv)) is None:
        return None
    return log_normaliser(own.field.owner.op.precision, *own.field.owner.inputs[3:])


def _squares(terms: Sequence[sparse.csr_array]) -> tuple[sparse.csr_array, np.ndarray]:
    """What is squared in each row, and that square's share of each term."""
    i, j = sparse.triu(sum(map(abs, terms)), 1).nonzero()
    sites = sparse.eye_array(terms[0].shape[0], format="csr")
    shares = [np.r_[S.sum(axis=1), -sparse.csr_array(S)[i, j] if len(i) else []] for S in terms]
    return sparse.csr_array(sparse.vstack([sites, sites[i] - sites[j]])), np.column_stack(shares)
