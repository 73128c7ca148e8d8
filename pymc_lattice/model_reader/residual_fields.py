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
from pymc_lattice.model_reader.linear_form import Products, Weights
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
    precision, (tau, *theta) = own.field.owner.op.precision, own.field.owner.inputs[3:]
    if culprits := unknowns & graph.sources(tau, *theta):
        raise NotLinear(culprits, f"enters the precision of {rv.name!r}")
    contrasts, shares = _squares(precision.structure.terms)
    # A regular lattice has only a few kinds of square, which keeps the pool short.
    kinds, kind = np.unique(shares, axis=0, return_inverse=True)
    by_kind = (pt.as_tensor(kinds) * (tau * precision.coefficient_vector(*theta))).sum(axis=-1)
    weights = Weights(*(part[kind.ravel()] for part in products.weights(by_kind)))
    residuals, n = own.completed(rv), len(shares)
    return Observations(
        family=np.full(n, TUNED_FAMILIES.index(square.FAMILY)),
        y=np.zeros(n),
        weight=np.ones(n),
        dispersion=weights,
        power=Weights.zeros(n),
        predictor=reader.linear(residuals).mixed(contrasts, (n,)),
        check=contrasts @ np.ravel(graph.value(residuals)),
        positions=np.zeros(n, int),
    )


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
