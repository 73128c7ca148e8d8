"""Each value of a Gaussian field, given all its other values."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable
from scipy import fft

from pymc_lattice.diagnostics.rows.observed import CannotCheck
from pymc_lattice.distributions.carma.precision import TorusPrecision
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.responses.residual_field import ResidualField, residual_field_of
from pymc_lattice.ops.constants import current_value


class Conditionals:
    """Given the rest, ``x[i]`` has precision ``Q[i, i]`` and mean ``x[i] - pull[i] / Q[i, i]``.

    Here ``pull = Q (x - mu)``. Constraints are left out: as in the field's density, Q maps the
    directions that they fix to zero.
    `expressions` are what `at` needs from each draw.
    """

    def __init__(self, rv: Variable) -> None:
        self._precision = precision = rv.owner.op.precision
        if not isinstance(precision, SparsePrecision | TorusPrecision):
            raise CannotCheck(
                f"{rv.name!r} has no exact conditionals, since CARMA has an exact precision only "
                "on a full torus. Compare such models with pml.spectral.fit, by AIC or BIC."
            )
        mu, tau, *theta = rv.owner.inputs[2:]
        if isinstance(precision, SparsePrecision):
            self._diagonals = precision.diagonals()[:, None]
            self.expressions = [mu, tau[..., None] * precision.coefficient_vector(*theta)]
        else:
            self.expressions = [mu, tau[..., None] / precision.table.density(*theta)]

    def at(self, x: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The pull and the diagonal of Q, both flat."""
        (mu, c), precision = values, self._precision
        batch = x.shape[: x.ndim - len(precision.shape)]
        r = (x - mu).reshape(-1, precision.n)
        c = np.broadcast_to(c, (*batch, c.shape[-1])).reshape(math.prod(batch), -1)
        if isinstance(precision, SparsePrecision):
            if precision.is_conditioned:
                r = np.array([precision.null_space.project(field) for field in r])
            terms = precision.structure.terms
            pull = sum(c_k * (S @ r.T) for c_k, S in zip(c.T, terms, strict=True))
            if precision.is_conditioned:
                pull = np.transpose([precision.null_space.project(x) for x in np.transpose(pull)])
            return np.ravel(pull, order="F"), np.ravel((c.T[..., None] * self._diagonals).sum(0))
        shape, axes = (-1, *precision.shape), tuple(range(1, 1 + len(precision.shape)))
        pull = fft.ifftn(c.reshape(shape) * fft.fftn(r.reshape(shape), axes=axes), axes=axes)
        return pull.real.ravel(), np.repeat(c.mean(axis=1), precision.n)


class RowConditionals(Conditionals):
    """Those of data without a nugget, given also a draw of the cells that have no data."""

    def __init__(self, own: ResidualField) -> None:
        super().__init__(own.field)
        self.expressions += [own.eta, own.gaps]
        self._cells = current_value(own.cells)

    def at(self, x: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        field = np.empty(self._precision.shape)
        field.flat[self._cells] = np.r_[x - values[-2], values[-1]]
        return self.of_field(field, values)

    def of_field(
        self, field: np.ndarray, values: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `at`, for a whole field of residuals."""
        (pull, diagonal), rows = super().at(field, values[:-2]), self._cells[: len(values[-2])]
        return pull[rows], diagonal[rows]


def conditionals_of(rv: Variable) -> Conditionals:
    """Those of an observed Gaussian field, or of some cells of one."""
    return Conditionals(rv) if (own := residual_field_of(rv)) is None else RowConditionals(own)


def conditional_logp(gap: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The Gaussian log-density at this distance from the mean."""
    if not (precision > 0).all():
        raise ValueError(
            f"No increment touches the site at position {precision.argmin()}, so the others say "
            "nothing about it. Drop it from the lattice."
        )
    return (np.log(precision / (2 * np.pi)) - precision * gap**2) / 2
