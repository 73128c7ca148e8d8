"""What every kind of random effect answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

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
from pymc_lattice.models.formula.locations import Coordinate, PointColumn
from pymc_lattice.models.priors import Default, VectorDefault
from pymc_lattice.models.tables.columns import Columns, Mask

#: From a count k to that many independent innovations, along a new last axis.
Noise = Callable[[int], NDArray[np.float64]]
#: Adds a parameter to the model, given the end of its name and its default prior.
NewParameter = Callable[[str, Default | VectorDefault], TensorVariable]

# The prior sd of a second-order effect's linear change from one end to the other.
_TREND_SD = 10.0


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
    dims: tuple[str, ...]
    parameter: NewParameter
    #: The size of effect that the default priors expect.
    spread: float
    #: Whether it should leave its mean level to other terms if it can.
    has_level: bool = False
    #: The quantities, by their text, whose straight lines it should leave to them.
    held_lines: Collection[str] = ()

    def trend(self, ending: str) -> TensorVariable:
        """Add the parameter that multiplies a `Line`."""
        return self.parameter(ending, Default(pm.Normal, (0, _TREND_SD * self.spread)))


class Axis(Protocol):
    """One dimension of an effect's values."""

    @property
    def column(self) -> str:
        """What it runs over."""

    @property
    def labels(self) -> pd.Index:
        """Its coordinates."""


class Line(Axis, Protocol):
    """An axis along which an effect's prior is flat in the slope."""

    @property
    def quantity(self) -> Quantity:
        """What places a row along it."""

    @property
    def line_at_labels(self) -> NDArray[np.float64]:
        """As `line`, at each label."""

    def line(self, columns: Columns, required: Mask) -> NDArray[np.float64]:
        """Each row's place on a line that rises by 1 from end to end, and has a mean of 0."""


class Effect(ABC):
    """Gaussian values, one for each of `labels`, which a table's `column` picks among."""

    #: The options that a formula may give.
    options: ClassVar[tuple[str, ...]] = ()
    n_columns: ClassVar[int] = 1
    #: The priors of its parameters, apart from its scale.
    defaults: ClassVar[Mapping[str, Default | VectorDefault]] = {}
    #: Whether it sums to zero, whatever the other terms are.
    is_intrinsic: ClassVar[bool] = False
    #: Whether it does so if they hold its level.
    yields_level: ClassVar[bool] = False
    #: Whether its values are not those of its `unit_field`, but `filtered` from them.
    is_filtered: ClassVar[bool] = False

    labels: pd.Index
    column: str

    @property
    def axes(self) -> Sequence[Axis]:
        """With several, `labels` numbers the values in row-major order."""
        return [self]

    @property
    def lines(self) -> Sequence[Line]:
        """The axes whose straight lines some term should hold, since its field lacks them."""
        return ()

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
        """The knots, mesh or padding, which a saved fit keeps so that it need not choose again."""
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

    def filtered(self, values: TensorVariable, **parameters: Any) -> TensorVariable:
        """Its values, from those of its `unit_field` along the last axes."""
        return values

    def add(self, request: Request) -> TensorVariable:
        """Add it to the current model, with its parameters."""
        sigma, own = self.parameters(request)
        distribution, arguments = self.unit_field(**own)
        return distribution(request.name, **arguments, sigma=sigma, dims=request.dims)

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


class Planar(Effect):
    """An effect over two coordinates, or over the `locations` that its quantities come from."""

    n_columns = 2

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self._quantities, first = quantities, quantities[0]
        self.locations = first.locations if isinstance(first, Coordinate) else None
        self._names = self.locations.names if self.locations else [x.text for x in quantities]
        self.column = ", ".join(self._names)

    @property
    def sources(self) -> list[Hashable]:
        return self.locations.sources if self.locations else super().sources

    @property
    def point_column(self) -> str | None:
        """The name of the column of points, if that places the rows."""
        return self.column if isinstance(self.locations, PointColumn) else None

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self._quantities

    @property
    def aspect(self) -> float:
        """The length of a unit upwards over that of one across, in the middle of a map."""
        return 1.0

    @property
    def is_numbered(self) -> bool:
        """Whether the coordinates count rows and columns, so that a map has row 0 on top."""
        return False

    @property
    def coordinate_columns(self) -> list[str]:
        """The names of x and y, unless they are computed from columns."""
        return list(self._names) if self._names == self.sources and not self.point_column else []


def planar_effects(terms: Sequence[Any]) -> list[Planar]:
    """Those among the effects of these terms."""
    return [effect for term in terms for effect in term.effects if isinstance(effect, Planar)]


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
