"""What every kind of random effect answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.zero_sum import FactoredZeroSumPrecision
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.columns import Columns, Mask

#: From a count k to that many independent innovations, along a new last axis.
Noise = Callable[[int], NDArray[np.float64]]
#: Adds a parameter to the model, given the end of its name and its default prior.
NewParameter = Callable[[str, Default], TensorVariable]


class Places(NamedTuple):
    """Each row's value is ``Σ_k weight[row, k] · effect[at[row, k]]``.

    A place outside the effect is a value that has yet to be drawn. A row that cannot be placed
    has the weight NaN.
    """

    at: NDArray[np.intp]
    weight: NDArray[np.float64]

    @classmethod
    def single(cls, index: NDArray[Any], is_placed: Any = True) -> "Places":
        """One value for each row."""
        is_placed = np.broadcast_to(is_placed, len(index))[:, None]
        index = np.where(is_placed, index[:, None], 0).astype(np.intp)
        return cls(index, np.where(is_placed, 1.0, np.nan))


class Request(NamedTuple):
    """What a term asks of its only effect."""

    name: str
    dim: str
    parameter: NewParameter
    #: The size of effect that the default priors expect.
    spread: float
    #: Whether it should leave its mean level to other terms if it can, and its linear trend.
    has_level: bool = False
    has_trend: bool = False


class Effect(ABC):
    """Gaussian values, one for each of `labels`, which a table's `column` picks among."""

    #: The options that a formula may give.
    options: ClassVar[tuple[str, ...]] = ()
    n_columns: ClassVar[int] = 1
    #: The priors of its parameters, apart from its scale.
    defaults: ClassVar[dict[str, Default]] = {}
    #: Whether it sums to zero, whatever the other terms are.
    is_intrinsic: ClassVar[bool] = False
    #: Whether it does so if they hold its level.
    yields_level: ClassVar[bool] = False

    labels: pd.Index
    column: str

    @property
    def quantities(self) -> Sequence[Quantity]:
        """The numbers that place a row, if its place is not a label."""
        return ()

    @property
    def sources(self) -> list[Hashable]:
        """The table's columns that place a row."""
        return [name for quantity in self.quantities for name in quantity.sources]

    @property
    def layout(self) -> Any:
        """The knots or the mesh, which a saved fit keeps so that it need not choose them again."""
        return None

    def settings(self) -> dict[str, float]:
        """What a prediction depends on, and the labels do not show."""
        return {}

    @abstractmethod
    def places(self, columns: Columns, required: Mask) -> Places:
        """Where each row of a table stands."""

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows in which no cell that it needs is empty."""
        return np.all([quantity.complete_rows(columns) for quantity in self.quantities], axis=0)

    def new_places(self, columns: Columns) -> Places:
        """Those of complete new rows, where a row out of its reach is unplaced and not refused."""
        return self.places(columns, np.ones(len(columns.labels), bool))

    @abstractmethod
    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        """The class and the arguments of its distribution, with a scale of 1."""

    def add(self, request: Request) -> TensorVariable:
        """Add it to the current model, with its parameters."""
        sigma, own = self.parameters(request)
        distribution, arguments = self.unit_field(**own)
        return distribution(request.name, **arguments, sigma=sigma, dims=request.dim)

    def parameters(self, request: Request) -> tuple[TensorVariable, dict[str, TensorVariable]]:
        """Add its scale to the current model, and the others."""
        sigma = request.parameter("sigma", self.scale_prior(request.spread))
        return sigma, {name: request.parameter(name, x) for name, x in self.defaults.items()}

    def scale_prior(self, spread: float) -> Default:
        """The prior of its scale, for an effect that should be of about this size."""
        return Default(pm.HalfNormal, (spread,))

    def extended(
        self, x: NDArray[np.float64], before: int, after: int, noise: Noise, own: Mapping[str, Any]
    ) -> NDArray[np.float64]:
        """Draws x, with further values drawn before and after those along the last axis."""
        raise NotImplementedError


class FixedField(GaussianField):
    """A field whose precision has no parameter but its scale."""

    @classmethod
    def dist(cls, structure: Structure, **kwargs: Any) -> TensorVariable:
        return cls._from_precision(_FixedPrecision(structure, (structure.n,)), **kwargs)

    @classmethod
    def independent(cls, n: int) -> tuple[Any, dict[str, Any]]:
        """`Effect.unit_field` for n independent values."""
        return cls, {"structure": Structure([sparse.eye_array(n)], None, 0.0)}


class ZeroSumField(GaussianField):
    """A proper field with a scale of 1, conditioned on a zero sum over all its values."""

    @classmethod
    def dist(cls, field: TensorVariable, **kwargs: Any) -> TensorVariable:
        precision = FactoredZeroSumPrecision(field.owner.op.precision)
        return cls._from_precision(precision, *field.owner.inputs[4:], **kwargs)


class _FixedPrecision(SparsePrecision):
    name = "GMRF"
