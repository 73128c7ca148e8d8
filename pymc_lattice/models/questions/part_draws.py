"""One linear predictor at new rows, and what its family makes of that."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_lattice.models.design import Design, read_or
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.questions.extrapolation import require_near_data, require_steady_mean
from pymc_lattice.models.questions.fit_draws import FitDraws
from pymc_lattice.models.responses.links import LOG
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.ops.constants import PYTHON_MODE

OFFSET = "offset"


class PartDraws:
    """`left_out`, `kind` and `times` are as in `predict`. It must first `read` the rows."""

    def __init__(
        self,
        idata: Any,
        model: pm.Model,
        design: Design,
        left_out: Collection[str],
        kind: str,
        times: Any,
    ) -> None:
        self.design, self.draws = design, FitDraws(idata, model, design, left_out)
        self._kind, self._times = kind, times
        uses_offset, is_new = OFFSET not in left_out, kind == "observation"
        needs_size = uses_offset if design.family.has_exposure else is_new
        self._readers = [
            (0.0, design.offset if uses_offset else None),
            (1.0, design.size if needs_size else None),
            (1.0, design.standard_errors if is_new else None),
        ]
        names = (x for x in design.family.parameter_names if self.draws.has_own(x))
        self._own = {name: self.draws.own(name)[:, None] for name in names}

    def complete_rows(self, columns: Columns) -> Mask:
        """Those in which no cell that it needs is empty."""
        complete = self.design.covariates.complete_rows(columns)
        for term in self.draws.terms:
            complete &= term.complete_rows(columns)
        for default, reader in self._readers:
            complete &= ~np.isnan(read_or(default, reader, columns, np.zeros_like(complete)))
        return complete

    def read(self, columns: Columns, extend: str | None, seed: int) -> Mask:
        """Take in these complete rows. Returns those that every term reaches."""
        required = np.ones(len(columns.labels), bool)
        self._offset, self._size, self._noise = (
            read_or(*x, columns, required) for x in self._readers
        )
        self._X = self.design.covariates.matrix(columns, required)
        self._terms = [self._reaching(term, columns, extend, seed) for term in self.draws.terms]
        is_placed = [~np.isnan(places.weight).any(axis=1) for _, places in self._terms]
        return np.all([required, *is_placed], axis=0)

    def at(self, rows: NDArray[np.intp], rng: np.random.Generator) -> NDArray[Any]:
        """Of shape (draw, row), and then any classes or times."""
        eta, size, family = self._predictor(rows), self._size[rows], self.design.family
        if self._kind == "linear":
            return eta + np.log(size)
        if self._kind != "observation":
            return self._function(eta, size, *self._own.values())
        noise = {"noise_sigma": self._noise[rows]} if self.design.standard_errors else {}
        size = size.astype(np.int64) if family.has_trials else size
        new = family.plain(pt.constant(eta), size, self._own | noise, eta.shape)
        values = family.as_observed(pm.draw(new, random_seed=rng, mode=PYTHON_MODE))
        return np.where(size > 0, values, 0) if family.has_exposure else values

    def _predictor(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        eta = np.tile(self._offset[rows], (self.draws.count, 1))
        if self.draws.has_own("intercept"):
            eta += self.draws.own("intercept")[:, None]
        if self._X.shape[1]:
            eta += self.draws.own("beta") @ self._X[rows].T
        for x, (at, weight) in self._terms:
            for k, w in zip(at[rows].T, weight[rows].T, strict=True):
                eta += w * x.take(k, axis=1)
        return eta

    def _reaching(
        self, term: Term, columns: Columns, extend: str | None, seed: int
    ) -> tuple[NDArray, Places]:
        if extend is None:
            require_near_data(term, columns)
        x, places = term.continued(extend or "walk").reaching(self.draws.of, columns, seed)
        if extend is None and self._kind != "linear" and self.design.family.link is LOG:
            require_steady_mean(term, x, places, columns)
        return x, places

    @cached_property
    def _function(self) -> Callable[..., NDArray[np.float64]]:
        family: Any = self.design.family
        eta, size = pt.dmatrix(), pt.dvector()
        own = {
            k: pt.tensor(shape=(None, *x.shape[1:]), dtype="float64") for k, x in self._own.items()
        }
        is_mean = self._kind == "mean"
        values = family.mean(eta, size, own) if is_mean else family.survival(self._times, eta, own)
        inputs = [eta, size, *own.values()]
        return pytensor.function(inputs, values, mode=PYTHON_MODE, on_unused_input="ignore")
