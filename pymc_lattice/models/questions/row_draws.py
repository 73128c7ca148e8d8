"""Draws for new rows, a few rows at a time."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_lattice._messages import choice, listing
from pymc_lattice.models.effects.copies import Copy
from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.origin import Outcome
from pymc_lattice.models.questions.part_draws import OFFSET, PartDraws
from pymc_lattice.models.responses.survival import Survival
from pymc_lattice.models.tables.columns import Columns, Mask, as_names
from pymc_lattice.models.tables.spelling import did_you_mean

_VALUES_AT_ONCE = 2**20


class Predictions:
    """The arguments are those of `predict`. Only the rows that are `wanted` are read.

    A hurdle's mean, and a new value of it, are the product of its two parts'.
    """

    def __init__(
        self,
        idata: Any,
        model: pm.Model,
        outcome: Outcome,
        columns: Columns,
        *,
        kind: str,
        times: Any,
        without: Any,
        extend: str | None,
        random_seed: Any,
        wanted: Mask | None = None,
    ) -> None:
        self.kind = choice("kind", kind, ["mean", "linear", "observation", "survival"])
        #: The labels of the classes or times, if each row has a value for each.
        self.last_axis = last_axis(outcome, self.kind, times)
        left_out, self._labels = _left_out(as_names(without), outcome), columns.labels
        times = None if self.last_axis is None else self.last_axis.to_numpy()
        self._parts = [
            PartDraws(idata, model, x, left_out, self.kind, times) for x in outcome.designs
        ]
        self.draws, self._rng = self._parts[0].draws, np.random.default_rng(random_seed)
        terms = [term for part in self._parts for term in part.draws.terms]
        extend, seed = _extension(extend, terms), int(self._rng.integers(2**62))

        #: Whether each row has a prediction.
        self.is_predicted = np.ones(len(columns.labels), bool) if wanted is None else wanted.copy()
        complete = np.all([self.is_predicted, *(x.complete_rows(columns) for x in self._parts)], 0)
        # If no row is complete, reading them all names the column at fault.
        self._positions = np.flatnonzero(complete if complete.any() else self.is_predicted)
        if outcome.areas and any(outcome.areas.dim in term.dims for term in terms):
            columns = outcome.areas.with_trusted_index(columns)
        columns = columns.take(self._positions)
        is_placed = [part.read(columns, extend, seed) for part in self._parts]
        self._placed = np.flatnonzero(np.all(is_placed, axis=0))
        self.is_predicted[:] = False
        self.is_predicted[self._positions[self._placed]] = True

    @property
    def row_shape(self) -> tuple[int, ...]:
        """That of one row's values in one draw."""
        return () if self.last_axis is None else (len(self.last_axis),)

    def blocks(self) -> Iterator[tuple[NDArray[np.intp], NDArray[Any]]]:
        """The positions of a few rows, and their values, of shape (draw, row, *row_shape)."""
        step = max(1, _VALUES_AT_ONCE // (self.draws.count * math.prod(self.row_shape)))
        for rows in np.split(self._placed, range(step, len(self._placed), step)):
            with np.errstate(all="ignore"):
                first, *others = (part.at(rows, self._rng) for part in self._parts)
            yield self._positions[rows], math.prod(others, start=first)

    def describe(self, rows: Mask) -> str:
        """A sentence on these rows, which have no prediction."""
        first = np.flatnonzero(rows)[:3]
        return (
            f"{rows.sum():,} of the {len(rows):,} rows, such as {listing(self._labels[first])}, "
            "lack a value that they need or lie off the mesh or grid, or on a barrier."
        )


def required_rows(argument: str, data: Any) -> Any:
    """Only a point process has rows of its own to predict."""
    if data is None:
        raise TypeError(f"Pass {argument}, the rows to predict. They may be the model's own table.")
    return data


def last_axis(outcome: Outcome, kind: str, times: Any) -> pd.Index | None:
    """As `Predictions.last_axis`. Refuses a kind that the outcome lacks."""
    family = outcome.designs[0].family
    if kind == "linear" and outcome.is_hurdle:
        names = " or ".join(repr(design.prefix[:-1]) for design in outcome.designs)
        raise ValueError(f"A hurdle has two linear predictors. Pass outcome={names}.")
    if kind == "survival":
        if not isinstance(family, Survival):
            raise ValueError(f"Survival curves are for cox and weibull, not {family.name}.")
        return pd.Index(family.checked_times(times), name="time")
    if times is not None:
        raise ValueError("times are those of a survival curve. Pass kind='survival' with them.")
    return None if kind != "mean" or family.classes is None else family.classes.rename("category")


def needed_columns(outcome: Outcome, without: Any) -> list[Hashable]:
    """Those that a prediction may read."""
    left_out, names = _left_out(as_names(without), outcome), []
    for design in outcome.designs:
        terms = [term for term in design.terms if term.name not in left_out]
        read = () if OFFSET in left_out and design.family.has_exposure else design.reader_sources
        names += replace(design, terms=terms, reader_sources=read).sources
    return list(dict.fromkeys(names))


def _left_out(names: list[Any], outcome: Outcome) -> set[str]:
    """With their copies, and what completes their products. A name need not have its prefix."""
    aliases = {x.name: own.scope.aliases(x.name) for own in outcome.designs for x in own.terms}
    for term in (x for x in outcome.terms if isinstance(x, Copy)):
        aliases[term.name] += [term.source.name, aliases[term.name][-1].removeprefix("copy_")]
    # A disease map's offset is made from its overall rate.
    if any(x.design.has_offset and not x.settings.is_disease_map for x in outcome.parts):
        aliases[OFFSET] = [OFFSET]
    if unknown := [name for name in names if not any(name in own for own in aliases.values())]:
        known = list(aliases)
        raise ValueError(
            f"without names {listing(unknown)}, but takes only {listing(known, 30) or 'nothing'}. "
            f"{did_you_mean(unknown[0], known)}To hold a covariate fixed, give every row one value."
        )
    found = {name for name, own in aliases.items() if any(x in names for x in own)}
    return found | {term.name for term in outcome.terms if term.implied_by in found}


def _extension(extend: str | None, terms: Sequence[Term]) -> str | None:
    if extend is None:
        return None
    extend = choice("extend", extend, ["constant", "linear", "walk"])
    if not any(isinstance(x, Walk) and not x.period for term in terms for x in term.effects):
        raise ValueError(
            "extend= is for rw1 and rw2, and the prediction has no open walk. Leave it out."
        )
    return extend
