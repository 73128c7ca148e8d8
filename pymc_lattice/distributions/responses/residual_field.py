"""Data that are a predictor plus cells of a Gaussian field, with no other noise."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob, _logprob_helper
from pytensor.tensor import TensorVariable


class ResidualFieldRV(SymbolicRandomVariable):
    """``eta + field[cells]``. Its density is the joint one of the data and the field's gaps."""

    name = "residual_field"
    _print_name = ("ResidualField", "\\operatorname{ResidualField}")


class GapsRV(SymbolicRandomVariable):
    """The cells of such a field that have no data. Their density is in that of the data."""

    name = "gaps"
    _print_name = ("Gaps", "\\operatorname{Gaps}")


class ResidualField(NamedTuple):
    """The inputs of a `ResidualFieldRV`. The `field` is proper, has mean 0, and is in no model.

    `cells` has the flat place of each row, and then that of each of the `gaps`.
    """

    field: TensorVariable
    eta: TensorVariable
    cells: TensorVariable
    gaps: TensorVariable

    def variable(self) -> TensorVariable:
        """A new random variable for the data."""
        field, eta, cells, _ = inner = [x.type() for x in self]
        draws = eta + field.ravel()[cells[: eta.shape[0]]]
        signature = f"({_axes(field)}),(n),(c),(m)->(n)"
        return ResidualFieldRV(inputs=inner, outputs=[draws], extended_signature=signature)(*self)

    def completed(self, y: TensorVariable) -> TensorVariable:
        """The whole field, given the data."""
        values = pt.concatenate([y - self.eta, self.gaps])[pt.argsort(self.cells)]
        return values.reshape(self.field.owner.op.precision.shape)


def residual_field_of(rv: TensorVariable) -> ResidualField | None:
    """The inputs of rv, if it has that distribution."""
    is_one = rv.owner is not None and isinstance(rv.owner.op, ResidualFieldRV)
    return ResidualField(*rv.owner.inputs) if is_one else None


def gaps_of(field: TensorVariable, cells: NDArray[np.intp]) -> TensorVariable:
    """A new random variable. A draw from the prior shares the field with one of the data."""
    inputs = [field, pt.as_tensor(cells)]
    whole, places = inner = [x.type() for x in inputs]
    draws = pt.specify_shape(whole.ravel()[places], len(cells))
    signature = f"({_axes(field)}),(m)->(m)"
    return GapsRV(inputs=inner, outputs=[draws], extended_signature=signature)(*inputs)


def _axes(field: TensorVariable) -> str:
    return ",".join(f"n{axis}" for axis in range(field.ndim))


@_logprob.register(ResidualFieldRV)
def _joint_logp(op: ResidualFieldRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    own = ResidualField(*inputs)
    return _logprob_helper(own.field, own.completed(*values))


@_logprob.register(GapsRV)
def _no_logp(op: GapsRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pt.zeros(())


@_support_point.register(ResidualFieldRV)
def _at_predictor(op: ResidualFieldRV, rv: Any, *inputs: Any) -> TensorVariable:
    return ResidualField(*inputs).eta


@_support_point.register(GapsRV)
def _at_zero(op: GapsRV, rv: Any, field: Any, cells: Any) -> TensorVariable:
    return pt.zeros(cells.shape, rv.dtype)
