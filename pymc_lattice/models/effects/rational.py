"""A field with a rational spectrum over the rows and columns of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.carma.borders import checked_padding
from pymc_lattice.distributions.carma.field import CARMA
from pymc_lattice.distributions.carma.precision import TorusPrecision
from pymc_lattice.distributions.carma.prior import CARMACoefficients, by_lag
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import reshape_end, to_flat
from pymc_lattice.models.effects.base import Request
from pymc_lattice.models.effects.cells import GridAxis
from pymc_lattice.models.effects.grids import Gridded
from pymc_lattice.models.priors import VectorDefault
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.spectral.lags import whole_number
from pymc_lattice.spectral.rational_form import RationalForm

# CARMA(5, 5) has 24 coefficients, and each cell of its sparse field has 80 neighbours.
_HIGHEST_ORDER = 5


class Rational(Gridded):
    """`CARMA`, embedded in a torus. A product takes the sparse field that it averages."""

    options, is_filtered = ("p", "q", "symmetry", "padding"), True

    def __init__(
        self,
        axes: Sequence[GridAxis],
        *,
        p: int = 1,
        q: int = 1,
        symmetry: str = "none",
        padding: Any = None,
    ) -> None:
        super().__init__(axes)
        if max(whole_number(p, "p", 0), whole_number(q, "q", 0)) > _HIGHEST_ORDER:
            raise ValueError(f"carma takes orders up to {_HIGHEST_ORDER}. Lower p or q.")
        prior = CARMACoefficients.dist(p, q, symmetry=symmetry)
        self._form = form = RationalForm.of_order(p, q, 2, symmetry)
        self._padding = checked_padding(form, prior, self.grid, padding, is_sampled=True)
        self._torus = TorusPrecision(form, tuple(np.add(self.grid.shape, self._padding).tolist()))
        self._arguments = f"{p}, {q}" + f", symmetry={symmetry!r}" * (symmetry != "none")
        words = f"CARMACoefficients({self._arguments})"
        self.defaults = {"coefficients": VectorDefault(prior, form.labels, words, self._check)}  # type: ignore[misc]

    @property
    def layout(self) -> list[int]:
        return list(self._padding)

    def settings(self) -> dict[str, float]:
        rows, columns = self._padding
        return {
            "padding": rows + np.pi * columns,
            "order": self._form.A.size + np.pi * self._form.B.size,
        }

    def add(self, request: Request) -> TensorVariable:
        sigma, own = self.parameters(request)
        ar, ma = by_lag(self._form, own["coefficients"])
        torus = {"likelihood": "embedded", "padding": self._padding}
        return CARMA(request.name, self.grid, ar, ma, **torus, sigma=sigma, dims=request.dims)

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _Unfiltered, {"torus": self._torus, **parameters}

    def filtered(self, values: TensorVariable, **parameters: Any) -> TensorVariable:
        form, (rows, columns) = self._torus.sparse_form, self.grid.shape
        taps = form.taps(pt.as_tensor(parameters["coefficients"]))
        whole = form.filtered(to_flat(self._torus, values), taps)
        return reshape_end(whole, 1, self._torus.shape)[..., :rows, :columns]

    def _check(self, c: TensorVariable) -> None:
        """Refuse a prior for other coefficients, and fixed ones that the torus cannot bear."""
        if (values := fixed_value(c)) is None:
            if getattr(getattr(c.owner.op, "free", None), "form", None) != self._form:
                raise ValueError(
                    f"The prior for {c.name!r} must keep to the valid coefficients. Use "
                    f"pml.CARMACoefficients.dist({self._arguments}, sigma=...), or fix them with "
                    f"numbers for {', '.join(self._form.labels)}."
                )
            return
        self._form.check(values)
        try:
            checked_padding(self._form, c, self.grid, self._padding, is_sampled=True)
        except ValueError:
            needed = list(checked_padding(self._form, c, self.grid, None, is_sampled=True))
            raise ValueError(
                f"With these coefficients, opposite borders of the grid are correlated across its "
                f"padding of {self.layout}. Write carma({self.column}, padding={needed})."
            ) from None


class _Unfiltered(GaussianField):
    """u in ``x = B(T) u``, where x is the CARMA field on the torus."""

    @classmethod
    def dist(cls, torus: TorusPrecision, coefficients: Any, **kwargs: Any) -> TensorVariable:
        return cls._from_precision(_UnfilteredPrecision(torus), coefficients, **kwargs)


class _UnfilteredPrecision(SparsePrecision):
    name, parameters = TorusPrecision.name, TorusPrecision.parameters
    requirement = TorusPrecision.requirement

    def __init__(self, torus: TorusPrecision) -> None:
        super().__init__(torus.sparse_form.structure, torus.shape)
        self._torus = torus

    def coefficients(self, c: Any) -> Sequence[Any]:
        vector = self.coefficient_vector(c)
        return [vector[..., k] for k in range(len(self.structure.terms))]

    def coefficient_vector(self, *theta: TensorVariable) -> TensorVariable:
        return self._torus.sparse_form.coefficients(*theta)

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        return self._torus.is_valid(*theta)
