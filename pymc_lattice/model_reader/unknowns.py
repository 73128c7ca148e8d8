"""A Gaussian unknown of a model, and its prior in the form that the samplers read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.distributions.core.random_variable import log_normaliser
from pymc_lattice.likelihoods.normal import precision_from
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.model_reader.linear_form import LinearForm, Products, Weights

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Prior:
    """For each field of a batch, the coefficient of each term; and the log-normaliser."""

    coefficients: list[Weights]
    log_normaliser: Variable
    #: Any further precision matrices, of shape (field, site, site).
    dense: Weights | None = None
    #: The weights of any filter, with the taps along the last axis.
    taps: Weights | None = None
    #: The log-determinant of any filter, by which the variable's own density is lower.
    log_gain: Variable = pt.constant(0.0)  # noqa: RUF009  (never changed)


@dataclass(frozen=True)
class Unknown:
    """``rv − mean``: a batch of independent fields, stored in the vector of unknowns from `start`.

    A subclass says what its prior is. Here it is flat. It may store the input of a linear filter
    whose output is ``rv − mean``, and the prior is then that of the input.
    """

    rv: Variable
    start: int
    shape: tuple[int, ...]
    mean: Variable
    #: Everything but the mean that its density depends on.
    parameters: tuple[Variable, ...] = ()
    structure: Structure = Structure([sparse.eye_array(1)])  # noqa: RUF009  (never changed)
    n_constraints: int = 0
    #: Pairs of an expression that is linear in rv, and the sd of its Normal prior about zero.
    increments: tuple[tuple[Variable, Variable], ...] = ()
    #: What the weights of any filter are taken from.
    taps: tuple[Variable, ...] = ()

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def n_fields(self) -> int:
        """The size of the batch."""
        return self.size // self.structure.n

    @property
    def is_worth_factoring(self) -> bool:
        """It is not, if the model's own density is far cheaper than a sparse factor."""
        return True

    def prior(self, products: Products) -> Prior:
        """The precision and the normalising constant, as functions of the hyperparameters."""
        return Prior([Weights.zeros(self.size)], pt.zeros(()))

    def deviation_form(self, products: Products) -> LinearForm:
        """``rv − mean``, in terms of the stored values."""
        return LinearForm.of_unknowns(self.start, self.shape)

    def filtered(self, stored: Any, *taps: Any) -> Any:
        """``rv − mean``. All are arrays or all tensors, with the same leading axes, if any."""
        return stored

    def unfiltered(self, deviation: np.ndarray, *taps: np.ndarray) -> np.ndarray:
        """The inverse of `filtered`."""
        return deviation

    def flat_directions(self) -> sparse.csr_array:
        """Columns along which the prior does not change, apart from any `increments`."""
        return sparse.eye_array(self.size, format="csr")

    def in_each_field(self, columns: sparse.sparray) -> sparse.csr_array:
        """These columns, once for each field of the batch."""
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.n_fields), columns, format="csr"))


class WalkUnknown(Unknown):
    """Series along the last axis, whose steps do not see their level."""


class ProperUnknown(Unknown):
    """An unknown whose prior is flat in no direction."""

    def flat_directions(self) -> sparse.csr_array:
        return sparse.csr_array((self.size, 0))


class Independent(ProperUnknown):
    """Normal values, with any constraints of the structure. The parameter is sigma."""

    def prior(self, products: Products) -> Prior:
        (sigma,), n = self.parameters, self.structure.n
        weights = products.weights(precision_from(sigma)).flat(self.shape)
        total = pt.broadcast_to(pt.log(sigma.astype("float64")) + LOG_ROOT_TWO_PI, self.shape).sum()
        share = np.float64(1 - self.n_constraints / n)
        return Prior([Weights(*(part[::n] for part in weights))], -share * total)


class Field(ProperUnknown):
    """One of this package's fields. The parameters are tau and θ."""

    def prior(self, products: Products) -> Prior:
        precision, (tau, *theta) = self.rv.owner.op.precision, self.parameters
        batch = self.shape[: len(self.shape) - len(precision.shape)]
        c = products.weights(tau[..., None] * precision.coefficient_vector(*theta))
        terms = c.along_last_axis(batch)
        return Prior(terms, pt.broadcast_to(log_normaliser(precision, tau, *theta), batch).sum())

    def flat_directions(self) -> sparse.csr_array:
        """Empty, too, where the null space is too large to store."""
        null = self.structure.null_space
        if self.n_constraints or not null.dimension or null.basis is None:
            return super().flat_directions()
        return self.in_each_field(null.basis)
