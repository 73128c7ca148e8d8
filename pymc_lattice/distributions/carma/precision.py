"""The precision of a CARMA field, answered from its spectrum, and its log-density."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable

from pymc_lattice._compat import isfinite
from pymc_lattice.distributions.carma.sparse_form import SparseForm
from pymc_lattice.distributions.core.precision import Precision
from pymc_lattice.distributions.core.random_variable import GaussianFieldRV, to_flat
from pymc_lattice.lattice.grid import Grid, field_axes
from pymc_lattice.linalg.transforms import Basis
from pymc_lattice.ops.carma_gauge import Gauge
from pymc_lattice.ops.carma_sums import FrequencyTable, SpectralSums
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.ops.transforms import FastTransform
from pymc_lattice.spectral.lag_arrays import require_torus_memory
from pymc_lattice.spectral.rational_form import LEAST_MARGIN, RationalForm
from pymc_lattice.spectral.window import Window


class CARMAPrecision(Precision):
    """A precision with eigenvalues ``A / B``. Its one parameter is the form's vector c."""

    name = "CARMA"
    parameters: ClassVar = {"coefficients": 1}
    requirement = "A and B positive at every frequency"
    is_conditioned = False

    form: RationalForm
    #: The power of tau in the determinant.
    effective_sites: float

    @abstractmethod
    def sums(self, x: TensorVariable, level: Any, c: TensorVariable) -> list[TensorVariable]:
        """The log-determinant, and the quadratic form of flat fields x less one level each.

        The level is kept apart so that the transform of fixed data is folded to a constant.
        """

    def is_valid(self, c: TensorVariable) -> TensorVariable:  # type: ignore[override]
        gauges = [Gauge(P)(c[..., P.part]) for P in self.form.polynomials]
        return (1 - gauges[0] > LEAST_MARGIN) & (1 - gauges[-1] > LEAST_MARGIN)

    def variances(self, *theta: TensorVariable) -> np.ndarray:
        return np.full(self.n, self.covariances(0, *theta)[0])

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        return self.sums(pt.zeros(self.n), pt.zeros(()), *theta)[0]


class TorusPrecision(CARMAPrecision):
    """The exact precision on a torus, which the Hartley transform diagonalises."""

    def __init__(self, form: RationalForm, shape: tuple[int, ...], axes: Any = ()) -> None:
        require_torus_memory(shape)
        super().__init__(shape, axes)
        self.form, self.effective_sites = form, self.n
        self.table = FrequencyTable(form, shape)
        self.transform = FastTransform(Basis("hartley", shape))

    @cached_property
    def sparse_form(self) -> SparseForm:
        """The field as the block sampler holds it."""
        return SparseForm(self.table)

    def sums(self, x: TensorVariable, level: Any, c: TensorVariable) -> list[TensorVariable]:
        amplitudes = self.transform(x)
        here, mirrored = self.table.halves(amplitudes[..., 0].set(0))
        sums = SpectralSums(self.table)(c, (here**2 + mirrored**2) / 2)
        # The level enters at frequency zero alone.
        A, B = (
            1 - (c[..., P.part] * P.waves(np.zeros(P.ndim))).sum(axis=-1) if P.size else 1
            for P in (self.form.A, self.form.B)
        )
        at_zero = (amplitudes[..., 0] - np.sqrt(self.n) * level) ** 2 * A / B
        return [sums[..., 0], sums[..., 1] + at_zero]

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self.sums(x, pt.zeros(()), *theta)[1]

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self.transform(z * pt.sqrt(self.table.density(*theta)))

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self.transform(x) / pt.sqrt(self.table.density(*theta))


class WindowPrecision(CARMAPrecision):
    """A free or masked grid. Draws are cut from a larger torus; `sums` are Whittle's."""

    def __init__(self, form: RationalForm, grid: Grid, window: Window, likelihood: str) -> None:
        super().__init__(grid.field_shape, field_axes(grid))
        self.form, self.grid, self.window, self.likelihood = form, grid, window, likelihood
        self.effective_sites = window.share * math.prod(grid.shape)
        self.torus = TorusPrecision(form, window.torus)

    @property
    def rank(self) -> int:
        """The number of normals behind a draw."""
        return self.torus.n

    @property
    def positions(self) -> np.ndarray:
        """Each site's position in the flattened torus."""
        sites = np.unravel_index(self.grid.ids, self.grid.shape)
        return np.asarray(np.ravel_multi_index(sites, self.torus.shape))

    def sums(self, x: TensorVariable, level: Any, c: TensorVariable) -> list[TensorVariable]:
        window, wrapped = self.window, TorusPrecision(self.form, self.grid.shape)
        if self.n < wrapped.n:
            x = pt.zeros((*tuple(x.shape)[:-1], wrapped.n))[..., np.asarray(self.grid.ids)].set(x)
        if self.likelihood == "whittle" and window.is_flat:
            return wrapped.sums(x, level, c)
        h = window.weights.ravel()
        data, ones = wrapped.transform(h * x), wrapped.transform(h)
        if self.likelihood == "whittle":
            pairs = zip(wrapped.table.halves(data), wrapped.table.halves(ones), strict=True)
            power = sum((a - level[..., None, None] * b) ** 2 for a, b in pairs) / 2
            sums = window.share * SpectralSums(wrapped.table)(c, power)
            return [sums[..., 0], sums[..., 1]]
        covariances = self.torus.transform(self.torus.table.density(c)) / np.sqrt(self.torus.n)
        circular = SparseProduct(window.overlap)(covariances)
        expected = wrapped.transform(circular) * np.sqrt(wrapped.n)
        terms = -pt.log(expected), (data - level[..., None] * ones) ** 2 / expected
        return [window.share * term.sum(axis=-1) for term in terms]

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        raise NotImplementedError(
            "CARMA has an exact precision and full conditionals only on a full torus. Use "
            "pml.Grid(shape, boundary='torus'), which is close to this grid away from its borders."
        )

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self.torus.colour(z, *theta)[..., self.positions]

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        raise NotImplementedError("Part of a torus does not determine the normals behind it.")


class CARMARV(GaussianFieldRV):
    """A CARMA field. Its density takes both sums in one pass over the frequencies."""

    precision: CARMAPrecision


def is_level(precision: Precision, mu: TensorVariable) -> bool:
    """Whether the mean is one number for each field."""
    return set(mu.type.shape[-len(precision.shape) :]) == {1}


@_logprob.register(CARMARV)
def _logp(op: CARMARV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (value,), (_, _, mu, tau, c), precision = values, inputs, op.precision
    if isinstance(precision, WindowPrecision) and precision.likelihood == "embedded":
        raise NotImplementedError(
            "Part of a torus has no density of its own. Use pml.CARMA(name, ...) in a model, "
            "which adds the rest of the torus, or choose a Whittle likelihood."
        )
    if is_level(precision, mu):
        level = mu.squeeze(tuple(range(-len(precision.shape), 0)))
    else:
        value, level = value - mu, pt.zeros(())
    log_determinant, quadratic = precision.sums(to_flat(precision, value), level, c)
    normaliser = precision.effective_sites * pt.log(tau / (2 * np.pi)) + log_determinant
    is_valid = (tau > 0) & precision.is_valid(c) & isfinite(normaliser)
    logp = pt.switch(is_valid, (normaliser - tau * quadratic) / 2, -np.inf)
    message = f"CARMA needs a positive sigma or tau, and {precision.requirement}"
    return check_parameters(logp, is_valid, msg=message)
