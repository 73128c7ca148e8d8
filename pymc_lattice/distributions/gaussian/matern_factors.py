"""Finds the Matérn fields in a random variable, which may be a product of fields."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.precision import Precision
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.core.zero_sum import ZeroSumPrecision
from pymc_lattice.distributions.gaussian.anisotropy import Stretch
from pymc_lattice.distributions.gaussian.kronecker import KroneckerPrecision
from pymc_lattice.distributions.gaussian.matern import MaternPrecision
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.structures.land import Land


class MaternFactor(NamedTuple):
    """In the flattened `rv`, successive sites of the lattice lie `stride` apart."""

    rv: TensorVariable
    lattice: Mesh | Grid
    range: TensorVariable
    stride: int
    stretch: Stretch | None
    land: Land | None

    @property
    def extremes(self) -> tuple[TensorVariable, TensorVariable]:
        """The shortest range and the longest."""
        root = 1 if self.stretch is None else self.stretch.ratio**0.5
        return self.range / root, self.range * root


def matern_factors(rv: TensorVariable) -> Iterator[MaternFactor]:
    """Each Matérn field that rv is, or has as a factor. Any other variable yields nothing."""

    def within(precision: Precision, theta: Sequence, stride: int) -> Iterator[MaternFactor]:
        if isinstance(precision, MaternPrecision):
            stretch = precision.stretch(*theta)
            yield MaternFactor(rv, precision.lattice, theta[0], stride, stretch, precision.land)
        elif isinstance(precision, ZeroSumPrecision):
            yield from within(precision.whole, theta, stride)
        elif isinstance(precision, KroneckerPrecision):
            count = len(precision.a.parameters)
            yield from within(precision.a, theta[:count], stride * precision.b.n)
            yield from within(precision.b, theta[count:], stride)

    if is_field(rv):
        yield from within(rv.owner.op.precision, rv.owner.inputs[4:], 1)
