"""The precision object: what a Gaussian field's density, draws and samplers all read."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.grid import FieldAxis, field_axes
from pymc_lattice.linalg.null_space import NullSpace, Span
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.ops import structure as algebra
from pymc_lattice.ops.constants import current_value


class Precision(ABC):
    """A family of precision matrices ``Q(θ)`` with a fixed null space.

    The object holds what is fixed. θ is passed to each method as tensors, in the order of
    `parameters`, and may have leading batch axes. Fields are flat, along the last axis.
    The scale τ and the mean belong to the random variable, not to this object.
    """

    name: ClassVar[str]
    #: Each parameter's name, and its number of axes for one field.
    parameters: ClassVar[dict[str, int]] = {}
    #: What `is_valid` asks for, as the user should read it.
    requirement: ClassVar[str] = "a positive definite precision"

    def __init__(self, shape: tuple[int, ...], axes: Sequence[FieldAxis] = ()) -> None:
        self.shape = shape
        self.axes = tuple(axes) or (None,) * len(shape)
        self.n = int(np.prod(shape))

    @cached_property
    def null_space(self) -> NullSpace:
        """The fields that Q maps to zero."""
        return Span.empty(self.n)

    @property
    def rank(self) -> int:
        """The rank of Q."""
        return self.n - self.null_space.dimension

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        """Whether θ is allowed. A Q that is not positive definite is refused in any case."""
        return pt.as_tensor(np.array(True))

    @abstractmethod
    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        """``xᵀ Q x``."""

    @abstractmethod
    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        """``log|Q|*``; not finite if Q is not positive definite off its null space."""

    @abstractmethod
    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        """A field with covariance Q⁺, linear in `rank` independent standard normals z."""

    @abstractmethod
    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        """The inverse of `colour`."""

    def covariances(self, site: int, *theta: TensorVariable) -> np.ndarray:
        """One column of Q⁺, for fixed θ."""
        z = pt.zeros(self.rank)
        return current_value(self.colour(pytensor.grad(self.colour(z, *theta)[site], z), *theta))

    @abstractmethod
    def variances(self, *theta: TensorVariable) -> np.ndarray:
        """The diagonal of Q⁺, for fixed θ."""


class SparsePrecision(Precision):
    """``Q(θ) = Σ c_k(θ) S_k``. A model gives the structure S and states `coefficients`.

    `sites` is the lattice, or the field's shape. For a field with several labelled axes, give
    the shape and `axes`.
    """

    #: Whether the null space comes from conditioning, so that the terms do not map it to zero.
    #: Their sum then holds only off the null space, and the field is always constrained.
    is_conditioned = False

    def __init__(
        self,
        structure: Structure,
        sites: Lattice | tuple[int, ...],
        axes: Sequence[FieldAxis] = (),
    ) -> None:
        if isinstance(sites, Lattice):
            axes, sites = field_axes(sites), sites.field_shape
        super().__init__(sites, axes)
        self.structure = structure
        self.null_space = structure.null_space

    def coefficients(self, *theta: Any) -> Sequence[Any]:
        """One scalar, or batch of scalars, for each term."""
        return [1.0]

    def coefficient_vector(self, *theta: TensorVariable) -> TensorVariable:
        """The coefficients along the last axis."""
        scalars = [pt.cast(pt.as_tensor(c), "float64") for c in self.coefficients(*theta)]
        return pt.stack(pt.broadcast_arrays(*scalars), axis=-1)

    def project(self, x: TensorVariable) -> TensorVariable:
        """x without its part in the null space."""
        return algebra.project(self.null_space, x)

    def diagonals(self) -> np.ndarray:
        """One row per term: what it adds to the diagonal of Q for a coefficient of 1."""
        return np.array([term.diagonal() for term in self.structure.terms])

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        x = self.project(x) if self.is_conditioned else x
        return algebra.quadratic_form(self.structure, self.coefficient_vector(*theta), x)

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        return algebra.log_determinant(self.structure, self.coefficient_vector(*theta))

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return algebra.colour(self.structure, self.coefficient_vector(*theta), z)

    def sum_weights(self, *theta: TensorVariable) -> TensorVariable:
        """u such that ``colour(z)`` sums to ``u · z``, for a proper precision that is factored."""
        return algebra.solve_lower(self.structure, self.coefficient_vector(*theta), pt.ones(self.n))

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return algebra.whiten(self.structure, self.coefficient_vector(*theta), x)

    def variances(self, *theta: TensorVariable) -> np.ndarray:
        return self.structure.variances(current_value(self.coefficient_vector(*theta)))
