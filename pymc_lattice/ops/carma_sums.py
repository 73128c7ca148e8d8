"""The two sums over frequencies in a CARMA likelihood, without a transform or a cosine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import (
    numba_funcify_and_cache_key,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.jit import Vector, fixed, kernel
from pymc_lattice.ops.base import KernelOp, with_length
from pymc_lattice.spectral.rational_form import RationalForm

# Valid ratios A / B lie within 1e±17, so this many can be multiplied before taking one logarithm.
_RATIOS_A_LOGARITHM = 16


@dataclass(frozen=True)
class FrequencyTable:
    """A form's waves at the Fourier frequencies of a torus, in separable form.

    The last axis gives the columns, and the others, flattened, the rows. Then polynomial P is
    ``1 − Σ_{t,k} rows[P, r, t, k] c[k] columns[t, j]``. Spectra are even, so sums need only one
    of each pair of mirror-image rows: the `kept` ones.
    """

    form: RationalForm
    shape: tuple[int, ...]

    @cached_property
    def mirror(self) -> np.ndarray:
        """The flat position of each frequency's negative, by row and column."""
        positions = np.arange(math.prod(self.shape)).reshape(self.shape)
        axes = tuple(range(len(self.shape)))
        return np.roll(np.flip(positions), 1, axes).reshape(-1, self.shape[-1])

    @cached_property
    def kept(self) -> np.ndarray:
        """One row of each mirror pair."""
        return np.flatnonzero(np.arange(len(self.mirror)) * self.shape[-1] <= self.mirror[:, 0])

    @cached_property
    def counts(self) -> Vector:
        """How many rows each kept row stands for."""
        return fixed(2 - (self.kept * self.shape[-1] == self.mirror[self.kept, 0]))

    @cached_property
    def factors(self) -> tuple[Vector, Vector]:
        """`rows` and `columns`."""
        *leading, length = self.shape
        indices = np.indices(leading).reshape(len(leading), math.prod(leading)).T
        across = 2 * np.pi * indices / np.array(leading)
        along = 2 * np.pi * np.arange(length) / length
        polynomials = self.form.A, self.form.B
        rows, columns = [], []
        for step in np.unique(np.abs(np.concatenate([P.lags[:, -1] for P in polynomials]))):
            for wave in (np.cos, np.sin) if step and leading else (np.cos,):
                rows.append(np.zeros((2, len(across), self.form.size)))
                columns.append(wave(step * along))
                for block, P in zip(rows[-1], polynomials, strict=True):
                    signs = 1 if wave is np.cos else -np.sign(P.lags[:, -1])
                    factor = 2 * signs * (np.abs(P.lags[:, -1]) == step)
                    block[:, P.part] = factor * wave(across @ P.lags[:, :-1].T) @ P.membership
        return fixed(np.stack(rows, axis=2)), fixed(columns)

    @cached_property
    def arguments(self) -> tuple[Vector, Vector, Vector]:
        """What the kernels take first."""
        return fixed(self.factors[0][:, self.kept]), self.factors[1], self.counts

    def polynomials(self, c: TensorVariable, *, kept: bool = False) -> list[TensorVariable]:
        """A and B, by row and column."""
        rows, columns = self.arguments[:2] if kept else self.factors
        return [1 - (c[..., None, None, :] * block).sum(axis=-1) @ columns for block in rows]

    def density(self, c: TensorVariable) -> TensorVariable:
        """``B / A`` at every frequency, along one last axis."""
        A, B = self.polynomials(c)
        flat = (B / A).reshape((*tuple(c.shape)[:-1], self.mirror.size))
        return pt.specify_shape(flat, (*c.type.shape[:-1], self.mirror.size))

    def halves(self, x: TensorVariable) -> list[TensorVariable]:
        """Flat Hartley amplitudes at the kept rows, and at their mirror images."""
        length = self.shape[-1]
        return [
            x[..., self.kept[:, None] * length + np.arange(length)],
            x[..., self.mirror[self.kept]],
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {"form": self.form, "shape": self.shape}


class _OfPeriodogram(KernelOp):
    """Its kernel only reads, so the inputs go uncopied: a large copy costs as much as the sums."""

    __props__ = ("table",)

    def __init__(self, table: FrequencyTable) -> None:
        self.table = table

    def compute(self, *inputs: Any) -> np.ndarray:
        function, arguments = self.kernel()
        return function(*arguments, *(np.ascontiguousarray(x, float) for x in inputs))


@register_funcify_and_cache_key(_OfPeriodogram)
def _without_copies(op: _OfPeriodogram, node: Any, **kwargs: Any) -> tuple[Any, str | None]:
    function, arguments = op.kernel()
    _, key = numba_funcify_and_cache_key.dispatch(KernelOp)(op, node=node, **kwargs)

    def sums(c: Vector, power: Vector) -> Vector:
        return function(*arguments, c.copy(), np.ascontiguousarray(power))

    def gradient(c: Vector, power: Vector, weights: Vector) -> Vector:
        return function(*arguments, c.copy(), np.ascontiguousarray(power), weights.copy())

    return numba_njit(sums if len(node.inputs) == 2 else gradient), key


class SpectralSums(_OfPeriodogram):
    """``Σ log(A/B)`` and ``Σ I A/B``, from valid coefficients and I at the kept rows."""

    input_ndims = (1, 2)
    output_shape = (2,)

    def __call__(self, c: Any, power: Any, **kwargs: Any) -> Any:
        power = pt.as_tensor(power)
        shape = (*power.type.shape[:-2], len(self.table.kept), self.table.shape[-1])
        power = power if power.type.shape == shape else pt.specify_shape(power, shape)
        return super().__call__(with_length(c, self.table.form.size), power, **kwargs)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return _sums, self.table.arguments

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        A, B = self.table.polynomials(inputs[0], kept=True)
        by_power = cotangents[0][1] * self.table.counts[:, None] * A / B
        return [SpectralSumsGradient(self.table)(*inputs, cotangents[0]), by_power]


class SpectralSumsGradient(_OfPeriodogram):
    """The gradient by the coefficients of a weighted sum of the two `SpectralSums`."""

    input_ndims = (1, 2, 1)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.table.form.size,)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return _gradient, self.table.arguments


@kernel
def _sums(rows: Vector, columns: Vector, counts: Vector, c: Vector, power: Vector) -> Vector:
    length, sums = columns.shape[1], np.zeros(2)
    A, B = np.empty(length), np.empty(length)
    width = -(-length // _RATIOS_A_LOGARITHM)
    ratios = np.ones(width * _RATIOS_A_LOGARITHM)
    for r in range(len(counts)):
        _evaluate_row(rows[0, r], columns, c, A)
        _evaluate_row(rows[1, r], columns, c, B)
        logarithm = quadratic = 0.0
        for j in range(length):
            ratios[j] = A[j] / B[j]
            quadratic += power[r, j] * ratios[j]
        for block in range(width):
            product = 1.0
            for j in range(_RATIOS_A_LOGARITHM):
                product *= ratios[np.uint64(block * _RATIOS_A_LOGARITHM + j)]
            logarithm += np.log(product)
        sums[0] += counts[r] * logarithm
        sums[1] += counts[r] * quadratic
    return sums


@kernel
def _gradient(
    rows: Vector, columns: Vector, counts: Vector, c: Vector, power: Vector, weights: Vector
) -> Vector:
    length, gradient = columns.shape[1], np.zeros(len(c))
    A, B = np.empty(length), np.empty(length)
    of_logarithm, of_quadratic = weights[0], weights[1]
    for r in range(len(counts)):
        _evaluate_row(rows[0, r], columns, c, A)
        _evaluate_row(rows[1, r], columns, c, B)
        # A and B give way to the derivatives by them.
        for j in range(length):
            reciprocal = 1 / (A[j] * B[j])
            over_a, over_b = reciprocal * B[j], reciprocal * A[j]
            by_log_ratio = of_logarithm + of_quadratic * power[r, j] * A[j] * over_b
            A[j], B[j] = by_log_ratio * over_a, -by_log_ratio * over_b
        for t in range(len(columns)):
            by_a = by_b = 0.0
            for j in range(length):
                by_a += A[j] * columns[t, j]
                by_b += B[j] * columns[t, j]
            for k in range(len(c)):
                gradient[k] -= counts[r] * (by_a * rows[0, r, t, k] + by_b * rows[1, r, t, k])
    return gradient


@kernel
def _evaluate_row(row: Vector, columns: Vector, c: Vector, values: Vector) -> None:
    values[:] = 1
    for t in range(len(columns)):
        amplitude = 0.0
        for k in range(len(c)):
            amplitude += row[t, k] * c[k]
        if amplitude != 0:
            for j in range(len(values)):
                values[j] -= amplitude * columns[t, j]
