"""Each value of a Gaussian variable, given all its other values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import fft, sparse

from pymc_lattice.diagnostics.rows.observed import CannotCheck
from pymc_lattice.distributions.carma.precision import TorusPrecision
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import is_field


class Conditionals:
    """Given the rest, ``x[i]`` has precision ``Q[i, i]`` and mean ``x[i] - pull[i] / Q[i, i]``.

    Here ``pull = Q (x - mu)``. Constraints are left out: as in the field's density, Q maps the
    directions that they fix to zero.
    `expressions` are what `at` needs from each draw.

    `together` has a column for each set of values that move as one. The diagonal of Q then gives
    way to terms that add up to Q's sum within each set. A torus's precision does not allow that.
    A field that is conditioned on a zero sum then also needs its orthonormal null `basis`.
    """

    def __init__(
        self,
        rv: Variable,
        together: sparse.csr_array | None = None,
        basis: sparse.csr_array | None = None,
    ) -> None:
        self._precision = precision = getattr(rv.owner.op, "precision", None)
        if not self.exist_for(rv):
            raise CannotCheck(
                f"{rv.name!r} has no exact conditionals, since CARMA has an exact precision only "
                "on a full torus. Compare such models with pml.spectral.fit, by AIC or BIC."
            )
        if precision is None:
            mu, sigma = rv.owner.op.dist_params(rv.owner)
            self.expressions = [mu, pt.cast(sigma, "float64") ** -2]
            return
        mu, tau, *theta = rv.owner.inputs[2:]
        if isinstance(precision, SparsePrecision):
            self._diagonals = (
                precision.diagonals()[:, None]
                if together is None
                else _within(precision, together, basis)
            )
            self.expressions = [mu, tau[..., None] * precision.coefficient_vector(*theta)]
        else:
            self.expressions = [mu, tau[..., None] / precision.table.density(*theta)]

    @staticmethod
    def exist_for(rv: Variable) -> bool:
        """Whether rv is Normal, or a field whose precision is known exactly."""
        if is_field(rv):
            return isinstance(rv.owner.op.precision, SparsePrecision | TorusPrecision)
        return isinstance(rv.owner.op, pm.Normal)

    def at(self, x: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The pull and the diagonal of Q, both flat."""
        (mu, c), precision = values, self._precision
        if precision is None:
            return np.ravel(c * (x - mu)), np.broadcast_to(c, x.shape).ravel()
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


def _within(precision: SparsePrecision, D: sparse.csr_array, B: Any) -> np.ndarray:
    """Each site's share of ``Dᵀ Q D`` for its own set, by term, field of the batch and site."""
    batch, shares = sparse.eye_array(D.shape[0] // precision.n), []
    for term in precision.structure.terms:
        S = sparse.kron(batch, term, format="csr")
        share = D.multiply(S @ D).sum(axis=1)
        if precision.is_conditioned:  # the term is (I - B Bᵀ) S (I - B Bᵀ)
            taken = 2 * D.T @ S @ B - D.T @ B @ (B.T @ S @ B)
            share = share - B.multiply(D @ taken).sum(axis=1)
        shares.append(share.reshape(-1, precision.n))
    return np.array(shares)


def conditional_logp(gap: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The Gaussian log-density at this distance from the mean."""
    if not (precision > 0).all():
        raise ValueError(
            f"No increment touches the site at position {precision.argmin()}, so the others say "
            "nothing about it. Drop it from the lattice."
        )
    return (np.log(precision / (2 * np.pi)) - precision * gap**2) / 2
