"""Parameters that have one value for each axis of a grid."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.ops.base import with_length
from pymc_lattice.ops.constants import known_shape


def per_axis(name: str, value: Any, lattice: Lattice) -> tuple[Grid, TensorVariable]:
    """The grid, and `value` checked to end in one entry for each of its axes."""
    if not isinstance(lattice, Grid) or lattice.order != 1:
        raise ValueError(f"{name} can differ by axis only on a pml.Grid of order 1.")
    value = as_parameter(value)
    shape = known_shape(value)
    if shape is not None and shape[-1:] != (lattice.ndim,):
        raise ValueError(
            f"{name} has shape {shape}, but its last axis must have one entry for each of the "
            f"grid's {lattice.ndim} axes. Any batch axes come first."
        )
    return lattice, with_length(value, lattice.ndim)


def checked_axis_weights(value: Any, lattice: Lattice, scaled: bool) -> tuple[Grid, TensorVariable]:
    """As `per_axis`, for an intrinsic field."""
    if scaled:
        raise ValueError("The scaling would change with axis_weights. Use scaled=False.")
    return per_axis("axis_weights", value, lattice)
