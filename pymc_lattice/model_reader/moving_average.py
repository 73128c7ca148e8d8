"""A CARMA field as a Gaussian unknown: the samplers hold the sparse field that it averages."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.distributions.carma.sparse_form import SparseForm
from pymc_lattice.distributions.core.random_variable import log_normaliser
from pymc_lattice.model_reader.linear_form import LinearForm, Products, Weights
from pymc_lattice.model_reader.unknowns import Prior, ProperUnknown

# Multiplications in a factorisation. Beyond both, NUTS does as well with its Fourier transforms.
_MOST_WORK, _MOST_WORK_FOR_A_SITE = 2e9, 1e5


class MovingAverage(ProperUnknown):
    """``rv − mean = B(T) u`` on a torus, of which u is stored. The parameters are tau and c."""

    @classmethod
    def of(cls, rv: Variable, start: int, shape: tuple[int, ...]) -> "MovingAverage":
        """For a field with a `TorusPrecision`."""
        (mean, tau, c), precision = rv.owner.inputs[2:], rv.owner.op.precision
        form, batch = precision.sparse_form, shape[: -len(precision.shape)]
        taps = pt.broadcast_to(form.taps(c), (*batch, len(form.neighbours)))
        return cls(rv, start, shape, mean, (tau, c), form.structure, taps=(taps,))

    @property
    def is_worth_factoring(self) -> bool:
        return self.form.factor_work <= max(_MOST_WORK, _MOST_WORK_FOR_A_SITE * self.structure.n)

    def prior(self, products: Products) -> Prior:
        (tau, c), batch = self.parameters, self._batch
        weights = products.weights(tau[..., None] * self.form.coefficients(c))
        log_gain = pt.broadcast_to(self.form.log_gain(c), batch).sum()
        of_field = pt.broadcast_to(log_normaliser(self.rv.owner.op.precision, tau, c), batch).sum()
        terms, taps = weights.along_last_axis(batch), products.weights(self.taps[0])
        return Prior(terms, of_field + log_gain, taps=taps, log_gain=log_gain)

    def deviation_form(self, products: Products) -> LinearForm:
        u = LinearForm.of_unknowns(self.start, (self.n_fields, self.structure.n))
        taps = products.weights(self.taps[0]).along_last_axis(self._batch)
        shifted = (
            u.take(u.positions[:, sites]).times(Weights(*(x[:, None] for x in tap)), products)
            for sites, tap in zip(self.form.neighbours[1:], taps[1:], strict=True)
        )
        return reduce(add, shifted, u).take(u.positions.reshape(self.shape))

    def filtered(self, stored: Any, *taps: Any) -> Any:
        flat = stored.reshape((*tuple(taps[0].shape)[:-1], self.structure.n))
        return self.form.filtered(flat, *taps).reshape(stored.shape)

    def unfiltered(self, deviation: np.ndarray, *taps: np.ndarray) -> np.ndarray:
        flat = deviation.reshape(*self._batch, self.structure.n)
        return self.form.unfiltered(flat, *taps).reshape(self.shape)

    @property
    def form(self) -> SparseForm:
        """The filter, and the terms of u's precision."""
        return self.rv.owner.op.precision.sparse_form

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.shape[: -len(self.rv.owner.op.precision.shape)]
