"""Each row of data without a nugget, given the other rows and the hyperparameters alone.

With the residual field r and its precision Q, let ``g = (Q r)_i``. Row i then has the precision
``Q_ii − Var(g)``, and lies ``E(g)`` over that from its mean. The moments are the posterior's.
"""

import operator
from functools import reduce

import numpy as np
from pytensor.graph import Variable

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.rows.cavities import marginal_of
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point
from pymc_lattice.diagnostics.rows.placement import row_labels
from pymc_lattice.distributions.responses.residual_field import ResidualField
from pymc_lattice.inference.gaussian.layout import lay_out
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.latent_model import LatentModel, read_model
from pymc_lattice.model_reader.linear_form import LinearForm, Weights
from pymc_lattice.model_reader.observations import Observations
from pymc_lattice.model_reader.predictor import PredictorReader
from pymc_lattice.model_reader.residual_fields import as_squares, coefficients_of

# Of a row's precision, over Q's. Below this it is lost in rounding.
_LEAST_SHARE = 1e-9


class RowMarginals:
    """Raises `NotUnderstood` unless all the model's data are Normal."""

    def __init__(self, observed: ObservedModel) -> None:
        self._observed, self.latent = observed, (latent := read_model(observed.graph))
        is_normal = not latent.cut and is_gaussian(latent.observations.family).all()
        if not (is_normal and observed.rv in latent.observed):
            raise NotUnderstood("its Gaussian unknowns have no exact conditional")
        Comparison(latent).check_gaussian_terms()
        own, n = ResidualField(*observed.rv.owner.inputs), observed.y.size
        cells, c = observed.graph.value(own.cells)[:n], coefficients_of(own)
        # Rows without weight change nothing, and get their moments with the others.
        pulls = as_squares(_pulls(latent, observed.rv, cells, c), Weights.zeros(n), np.zeros(n))
        latent.observations = Observations.concatenate([latent.observations, pulls])
        latent.predictor, nothing = latent.observations.predictor, np.zeros((0, 2), int)
        layout = lay_out(latent, nothing, nothing)
        self._marginal, self._rows = marginal_of(layout, None), np.argsort(layout.row_order)[-n:]
        self._sites = np.zeros(2 * layout.n_weights)
        self._diagonals = own.field.owner.op.precision.diagonals()[:, cells]
        self._values = observed.uncompiled([c, *latent.products.variables])

    def at(self, point: Point) -> tuple[Vector, Vector]:
        """Each row's distance from its mean, and its precision."""
        c, *values = self._values(point)
        q = self._marginal.under(np.concatenate([[0.0], *values], axis=None), self._sites)
        diagonal = c @ self._diagonals
        precision = diagonal - q.covariances[self._rows]
        if (is_lost := ~(precision > _LEAST_SHARE * diagonal)).any():
            lost = listing(row_labels(self._observed)[is_lost])
            raise CannotCheck(
                f"The other rows say nothing of the rows {lost}, as when a level has one row and a "
                "flat prior. Give it a proper prior."
            )
        return q.mean[self._rows] / precision, precision


def _pulls(latent: LatentModel, rv: Variable, cells: np.ndarray, c: Variable) -> LinearForm:
    """``Q r`` in these cells, where c has the coefficients of Q's terms."""
    own, products = ResidualField(*rv.owner.inputs), latent.products
    r = PredictorReader(latent.graph, products, latent.unknowns).linear(own.completed(rv))
    terms, weights = own.field.owner.op.precision.structure.terms, products.weights(c)
    parts = [
        r.mixed(S[cells], cells.shape).times(Weights(*map(np.asarray, weight)), products)
        for S, *weight in zip(terms, *weights, strict=True)
    ]
    return reduce(operator.add, parts)
