"""Draws for new rows, a few rows at a time."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_lattice._messages import choice, listing
from pymc_lattice.models.design import Design, design_of, read_or
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.origin import origin_of
from pymc_lattice.models.questions.extrapolation import require_near_data, require_steady_mean
from pymc_lattice.models.questions.fit_draws import FitDraws
from pymc_lattice.models.tables.columns import Columns, Mask, as_names
from pymc_lattice.models.tables.spelling import did_you_mean
from pymc_lattice.ops.constants import PYTHON_MODE

OFFSET = "offset"
_VALUES_AT_ONCE = 2**20


class Predictions:
    """The arguments are those of `predict`. Only the rows that are `wanted` are read."""

    def __init__(
        self,
        idata: Any,
        model: pm.Model,
        columns: Columns,
        kind: str,
        without: Any,
        extend: str | None,
        random_seed: Any,
        wanted: Mask | None = None,
    ) -> None:
        self.kind = choice("kind", kind, ["mean", "linear", "observation"])
        self._design = design = design_of(model)
        left_out, self._labels = _left_out(as_names(without), model), columns.labels
        self.draws, self._rng = FitDraws(idata, model, left_out), np.random.default_rng(random_seed)
        extend = _extension(extend, self.draws.terms)

        uses_offset, is_new = OFFSET not in left_out, self.kind == "observation"
        needs_size = uses_offset if design.family.link == "log" else is_new
        readers = [
            (0.0, design.offset if uses_offset else None),
            (1.0, design.size if needs_size else None),
            (1.0, design.standard_errors if is_new else None),
        ]
        #: Whether each row has a prediction.
        self.is_predicted = np.ones(len(columns.labels), bool) if wanted is None else wanted.copy()
        complete = self.is_predicted & design.covariates.complete_rows(columns)
        for term in self.draws.terms:
            complete &= term.complete_rows(columns)
        for default, reader in readers:
            complete &= ~np.isnan(read_or(default, reader, columns, np.zeros_like(complete)))
        # If no row is complete, reading them all names the column at fault.
        self._positions = np.flatnonzero(complete if complete.any() else self.is_predicted)
        if design.areas and any("area" in term.dims for term in self.draws.terms):
            columns = design.areas.with_trusted_index(columns)
        columns, required = columns.take(self._positions), np.ones(len(self._positions), bool)

        self._offset, self._size, self._noise = (read_or(*x, columns, required) for x in readers)
        self._X = design.covariates.matrix(columns, required)
        self._terms = [self._reaching(term, columns, extend) for term in self.draws.terms]
        is_placed = [~np.isnan(places.weight).any(axis=1) for _, places in self._terms]
        self._placed = np.flatnonzero(np.all([required, *is_placed], axis=0))
        self.is_predicted[:] = False
        self.is_predicted[self._positions[self._placed]] = True

    def blocks(self) -> Iterator[tuple[NDArray[np.intp], NDArray[Any]]]:
        """The positions of a few rows, and their values, of shape (draw, row)."""
        design, draws = self._design, self.draws
        own = {x: draws.of(x)[:, None] for x in design.family.defaults if x in design.parameters}
        mean, step = self._mean(list(own)), max(1, _VALUES_AT_ONCE // draws.count)
        for rows in np.split(self._placed, range(step, len(self._placed), step)):
            eta, size = self._predictor(rows), self._size[rows]
            with np.errstate(all="ignore"):
                if self.kind == "linear":
                    values = eta + np.log(size)
                elif self.kind == "mean":
                    values = mean(eta, size, *own.values())
                else:
                    noise = {"noise_sigma": self._noise[rows]} if design.standard_errors else {}
                    values = self._observations(eta, size, own | noise)
            yield self._positions[rows], values

    def describe(self, rows: Mask) -> str:
        """A sentence on these rows, which have no prediction."""
        first = np.flatnonzero(rows)[:3]
        return (
            f"{rows.sum():,} of the {len(rows):,} rows, such as {listing(self._labels[first])}, "
            "lack a value that they need or lie off the mesh."
        )

    def _predictor(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        eta = np.tile(self._offset[rows], (self.draws.count, 1))
        if self._design.covariates.has_intercept:
            eta += self.draws.of("intercept")[:, None]
        if self._X.shape[1]:
            eta += self.draws.of("beta") @ self._X[rows].T
        for x, (at, weight) in self._terms:
            for k, w in zip(at[rows].T, weight[rows].T, strict=True):
                eta += w * x.take(k, axis=1)
        return eta

    def _reaching(self, term: Term, columns: Columns, extend: str | None) -> tuple[NDArray, Places]:
        if extend is None:
            require_near_data(term, columns)
        x, places = term.continued(extend or "walk").reaching(
            self.draws.of(term.name), self.draws.of, columns, self._rng
        )
        is_exponential = self.kind != "linear" and self._design.family.link in ("log", "hazard")
        if extend is None and is_exponential:
            require_steady_mean(term, x, places, columns)
        return x, places

    def _mean(self, names: Sequence[str]) -> Callable[..., NDArray[np.float64]]:
        eta, size, own = pt.dmatrix(), pt.dvector(), {name: pt.dcol() for name in names}
        mean = self._design.family.mean(eta, size, own)
        inputs = [eta, size, *own.values()]
        return pytensor.function(inputs, mean, mode=PYTHON_MODE, on_unused_input="ignore")

    def _observations(self, eta: NDArray, size: NDArray, own: dict[str, Any]) -> NDArray[Any]:
        family = self._design.family
        size = size.astype(np.int64) if family.has_trials else size
        new = family.distribution.dist(**family.arguments(eta, size, **own), size=eta.shape)
        return pm.draw(new, random_seed=self._rng, mode=PYTHON_MODE)


def needed_columns(model: pm.Model, without: Any) -> list[Hashable]:
    """Those that a prediction may read."""
    design, left_out = design_of(model), _left_out(as_names(without), model)
    terms = [term for term in design.terms if term.name not in left_out]
    read = () if OFFSET in left_out and design.family.link == "log" else design.reader_sources
    return replace(design, terms=terms, reader_sources=read).sources


def has_offset(design: Design) -> bool:
    """Under a log link, that is the exposure."""
    return (design.size if design.family.link == "log" else design.offset) is not None


def _left_out(names: list[Any], model: pm.Model) -> set[str]:
    """With the terms that complete any product among them."""
    design = design_of(model)
    known = [term.name for term in design.terms]
    # A disease map's offset is made from its overall rate.
    known += [OFFSET] * (has_offset(design) and not origin_of(model).settings.is_disease_map)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"without names {listing(unknown)}, but takes only {listing(known, 30) or 'nothing'}. "
            f"{did_you_mean(unknown[0], known)}To hold a covariate fixed, give every row one value."
        )
    return {*names, *(term.name for term in design.terms if term.implied_by in names)}


def _extension(extend: str | None, terms: Sequence[Term]) -> str | None:
    if extend is None:
        return None
    extend = choice("extend", extend, ["constant", "linear", "walk"])
    if not any(isinstance(x, Walk) and not x.period for term in terms for x in term.effects):
        raise ValueError(
            "extend= is for rw1 and rw2, and the prediction has no open walk. Leave it out."
        )
    return extend
