"""An effect for each of several outcomes, with correlations between them."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.multivariate import LKJCorrRV
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.gaussian.mcar import DensePrecision, precision_from_factor
from pymc_lattice.models.effects.areas import Areas, BYM2Effect, Convolution, ICAREffect
from pymc_lattice.models.effects.base import FixedField, Places
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.priors import Default, Priors
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.ops.constants import fixed_value

# Their scales and correlations are 78 hyperparameters, and the engine takes 80.
_MOST_OUTCOMES = 12
_LKJ_SHAPE = 2.0


class Correlated(Independent):
    """Its levels are the outcomes. Their scales and correlations belong to its `CorrelatedTerm`."""

    def __init__(self, column: str, columns: Columns, areas: Areas | None) -> None:
        super().__init__(column, columns, None)
        if not 2 <= len(self.labels) <= _MOST_OUTCOMES:
            raise ValueError(
                f"correlated({column}) takes from 2 to {_MOST_OUTCOMES} outcomes, but has "
                f"{len(self.labels)}. Use iid({column}) for more, or leave it out for one."
            )

    def places(self, columns: Columns, required: Mask) -> Places:
        places = super().places(columns, required)
        remedy = f"Correlations are known only among {listing(self.labels, 12)}."
        columns.refuse(self.column, places.at[:, 0] >= len(self.labels), "new outcomes", remedy)
        return places


@dataclass(frozen=True)
class CorrelatedTerm(Term):
    """The product of `Correlated` and one other effect."""

    @property
    def _axis(self) -> int:
        return int(isinstance(self.effects[1], Correlated))

    def add(self, priors: Priors, parameters: dict[str, TensorVariable]) -> TensorVariable:
        (dim,), other = self.dims_of(self.effects[self._axis]), self.effects[1 - self._axis]
        prefix = self.prefix
        sigma = priors.positive_vector(prefix + "sigma", other.scale_prior(self.spread), dim)
        root, corr = _add_correlations(priors, prefix + "corr", dim)
        parameters |= {prefix + "sigma": sigma, prefix + "corr": corr}
        own = self._add_own(other, priors, parameters)
        if not isinstance(other, Convolution):
            return self._product(self.name, sigma[:, None] * root, other.unit_field(**own), own)
        iid_sigma, shares = sigma, (1.0, 1.0)
        if isinstance(other, BYM2Effect):
            shares = pt.sqrt(own["rho"]), pt.sqrt(1 - own["rho"])
        else:
            default = Default(pm.HalfNormal, (self.spread,))
            iid_sigma = priors.positive_vector(prefix + "iid_sigma", default, dim)
            parameters[prefix + "iid_sigma"] = iid_sigma
        spatial = ICAREffect(other.areas, scaled=other.scaled).unit_field()
        u = self._product(prefix + "spatial", sigma[:, None] * root, spatial)
        independent = FixedField.independent(len(other.labels))
        v = self._product(prefix + "iid", iid_sigma[:, None] * root, independent)
        return pm.Deterministic(self.name, shares[0] * u + shares[1] * v, dims=tuple(self.dims))

    def _product(
        self, name: str, root: Any, unit: tuple[Any, dict[str, Any]], own: Any = ()
    ) -> TensorVariable:
        count = len(self.effects[self._axis].labels)
        factors = [_AmongOutcomes.dist(root, count), unit[0].dist(**unit[1])]
        step = 1 - 2 * self._axis
        return self._add_product(name, factors[::step], [{}, dict(own)][::step])

    def _scaled(
        self, x: NDArray[np.float64], draws_of: Callable[[str], Any], power: int
    ) -> NDArray[np.float64]:
        sigma, corr = (draws_of(self.prefix + name) for name in ("sigma", "corr"))
        root = np.linalg.matrix_power(sigma[..., None] * np.linalg.cholesky(corr), power)
        return x @ root.mT if self._axis else root @ x


class _AmongOutcomes(GaussianField):
    """A few values, with this Cholesky factor of their covariance."""

    @classmethod
    def dist(cls, root: Any, count: int) -> TensorVariable:
        precision = precision_from_factor(pt.specify_shape(root, (count, count)))
        return cls._from_precision(DensePrecision(count), precision)


def _add_correlations(priors: Priors, name: str, dim: str) -> tuple[Any, TensorVariable]:
    """Their Cholesky factor, and the matrix.

    Independent Beta partial correlations give the LKJ prior.
    """
    model, given = pm.modelcontext(None), priors.choice(name)
    count = len(labels := model.coords[dim])
    if given is not None and not isinstance(given, TensorVariable):
        corr = _checked_matrix(name, given, count)
        priors.described[name] = f"fixed at {np.round(given, 3).tolist()}"
        return np.linalg.cholesky(corr), pt.as_tensor(corr)
    shape = _LKJ_SHAPE if given is None else _lkj_shape(name, given, count)
    priors.described[name] = f"LKJ({shape:g})"
    i, j = np.tril_indices(count, -1)
    beta = shape + (count - 2 - j) / 2
    partial = pt.zeros((count, count))[i, j].set(2 * pm.Beta(f"{name}_partial", beta, beta) - 1)
    rest = pt.exp(pt.log1p(-(partial**2)) @ np.triu(np.ones((count, count)), 1) / 2)
    root = (partial + np.eye(count)) * rest
    # Rounding noise on the diagonal would be diagnosed as a parameter.
    corr = pt.switch(np.eye(count, dtype=bool), 1.0, root @ root.T)
    model.add_coord(f"{dim}_other", labels)
    return root, pm.Deterministic(name, corr, dims=(dim, f"{dim}_other"))


def _lkj_shape(name: str, prior: TensorVariable, count: int) -> float:
    if prior.owner and isinstance(prior.owner.op, LKJCorrRV):
        n, shape = map(fixed_value, prior.owner.inputs[-2:])
        if n == count and shape is not None and not shape.ndim and shape > 0:
            return float(shape)
    raise ValueError(f"The prior for {name!r} must be pm.LKJCorr.dist(n={count}, eta=a number).")


def _checked_matrix(name: str, given: Any, count: int) -> NDArray[np.float64]:
    # A table's labels could be in another order.
    given = given if isinstance(given, Real | list | tuple | np.ndarray) else None
    corr = (
        np.where(np.eye(count), 1, float(given)) if isinstance(given, Real) else np.asarray(given)
    )
    is_matrix = corr.dtype.kind in "iuf" and corr.shape == (count, count)
    if not (
        is_matrix
        and np.allclose(corr, corr.T)
        and np.allclose(corr.diagonal(), 1)
        and np.linalg.eigvalsh(corr)[0] > 0
    ):
        raise ValueError(
            f"To fix {name!r}, give a positive definite {count} by {count} array of correlations, "
            "in the order of the outcomes, or one number for all pairs. For a prior, give "
            f"pm.LKJCorr.dist(n={count}, eta=2). Correlations cannot be tied."
        )
    return corr.astype(float)
