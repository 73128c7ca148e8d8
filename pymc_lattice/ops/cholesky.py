"""The sparse Cholesky factor as a differentiable value, and what is computed from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg import triangular
from pymc_lattice.linalg.analysis import Plan
from pymc_lattice.linalg.cholesky import SparseCholesky, coefficient_gradient, factor_terms
from pymc_lattice.linalg.factorization import log_determinant
from pymc_lattice.linalg.jit import Vector, kernel
from pymc_lattice.ops.base import KernelOp, with_length

_Kernel = tuple[Callable[..., np.ndarray], tuple[Any, ...]]


class _OnFactor(KernelOp):
    __props__ = ("cholesky",)

    def __init__(self, cholesky: SparseCholesky) -> None:
        self.cholesky = cholesky


class _ShapedLikeFactor(_OnFactor):
    static_shape = (None,)  # the length takes an analysis

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (int(self.cholesky.plan.panel_start[-1]),)


class Factor(_ShapedLikeFactor):
    """``c -> L``, the factor of ``Σ c_k S_k``. All NaN if that is not positive definite."""

    input_ndims = (1,)

    def __call__(self, c: Any, **kwargs: Any) -> Any:
        return super().__call__(with_length(c, len(self.cholesky.terms)), **kwargs)

    def kernel(self) -> _Kernel:
        return factor_terms, (self.cholesky.plan, self.cholesky.term_entries)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [_FactorGradient(self.cholesky)(outputs[0], cotangents[0])]


class LogDeterminant(_OnFactor):
    """``L -> log det(L Lᵀ)``."""

    input_ndims = (1,)
    output_shape = ()

    def kernel(self) -> _Kernel:
        return _log_determinant, (self.cholesky.plan,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [cotangents[0] * _LogDeterminantGradient(self.cholesky)(inputs[0])]


class _Solve(_OnFactor):
    input_ndims = (1, 1)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.cholesky.n,)

    def __call__(self, L: Any, b: Any, **kwargs: Any) -> Any:
        return super().__call__(L, with_length(b, self.cholesky.n), **kwargs)


class SolveLower(_Solve):
    """``L, b -> L⁻¹ b``, with the result in elimination order."""

    def kernel(self) -> _Kernel:
        return triangular.lower_solution, (self.cholesky.plan,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        w = SolveUpper(self.cholesky)(inputs[0], cotangents[0])
        return [_OuterOnPattern(self.cholesky)(-w, outputs[0]), w]


class SolveUpper(_Solve):
    """``L, z -> L⁻ᵀ z``, the transpose of `SolveLower`."""

    def kernel(self) -> _Kernel:
        return triangular.upper_solution, (self.cholesky.plan,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        w = SolveLower(self.cholesky)(inputs[0], cotangents[0])
        return [_OuterOnPattern(self.cholesky)(outputs[0], -w), w]


class _FactorGradient(_OnFactor):
    input_ndims = (1, 1)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (len(self.cholesky.terms),)

    def kernel(self) -> _Kernel:
        return coefficient_gradient, (self.cholesky.plan, self.cholesky.term_entries)


class _LogDeterminantGradient(_ShapedLikeFactor):
    input_ndims = (1,)

    def kernel(self) -> _Kernel:
        return _log_determinant_gradient, (self.cholesky.plan,)


class _OuterOnPattern(_ShapedLikeFactor):
    input_ndims = (1, 1)

    def kernel(self) -> _Kernel:
        return triangular.outer_on_pattern, (self.cholesky.plan,)


@kernel
def _log_determinant(plan: Plan, L: Vector) -> Vector:
    return np.array(log_determinant(plan, L))


@kernel
def _log_determinant_gradient(plan: Plan, L: Vector) -> Vector:
    G = np.zeros(len(L))
    for slot in plan.diagonal:
        G[slot] = 2 / L[slot]
    return G
