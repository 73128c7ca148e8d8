"""What a model remembers in order to read its own table, or one of new rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.covariates import Covariates
from pymc_lattice.models.responses.family import Family
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.ties import Scope

#: From a table, and the rows that must have one, to a number for each row.
Reader = Callable[[Columns, Mask], NDArray[np.float64]]


class Inputs(NamedTuple):
    """Each row's covariates, offset, size as in `Family`, site, places by term, and weight."""

    X: NDArray[np.float64]
    offset: NDArray[np.float64]
    size: NDArray[np.float64]
    area: NDArray[np.intp]
    places: Sequence[Places]
    weight: NDArray[np.float64]

    @property
    def mass(self) -> NDArray[np.float64]:
        """What each row counts for in a mean."""
        return self.size * self.weight

    def take(self, rows: NDArray[Any]) -> "Inputs":
        """These rows."""
        places = [Places(index[rows], weight[rows]) for index, weight in self.places]
        X, offset, size, area = (x[rows] for x in self[:4])
        return Inputs(X, offset, size, area, places, self.weight[rows])

    def predictor(self, fixed: dict[str, Any], fields: Sequence[TensorVariable]) -> TensorVariable:
        """η, from the `fixed` intercept and beta, and the values of each term."""
        eta = fixed.get("intercept", 0.0)
        if self.X.shape[1]:
            eta = eta + self.X @ fixed["beta"]
        for values, (index, weight) in zip(fields, self.places, strict=True):
            flat = values if values.ndim == 1 else values.ravel()
            for k, w in enumerate(weight.T):
                at = flat[index if index.ndim == 1 else index[:, k]]
                eta = eta + (at if (w == 1).all() else w * at)
        return eta + self.offset if self.offset.any() or not (fields or self.X.size) else eta


@dataclass(frozen=True)
class Design:
    """One linear predictor and its family, without the data. The builder fills in `parameters`."""

    family: Family
    covariates: Covariates
    terms: list[Term]
    areas: Areas | None
    offset: Reader | None = None
    size: Reader | None = None
    standard_errors: Reader | None = None
    #: The columns that those three read.
    reader_sources: Sequence[Hashable] = ()
    weights: Reader | None = None
    scope: Scope = field(default_factory=Scope)
    parameters: dict[str, TensorVariable] = field(default_factory=dict)

    @property
    def prefix(self) -> str:
        """That of its variables and dimensions, apart from those of its terms."""
        return self.scope.prefix

    @property
    def has_offset(self) -> bool:
        """It may be in the form of an exposure."""
        return (self.size if self.family.has_exposure else self.offset) is not None

    @property
    def sources(self) -> list[Hashable]:
        """The columns that new rows may need."""
        of_terms = (name for term in self.terms for name in term.sources)
        return list(dict.fromkeys([*self.covariates.sources, *of_terms, *self.reader_sources]))

    def is_on_map(self, term: Term) -> bool:
        """Whether one of a term's dimensions is that of the areas."""
        return self.areas is not None and self.areas.dim in term.dims

    def is_area_effect(self, term: Term) -> bool:
        """Whether it is one value for each area, with no slope."""
        return self.is_on_map(term) and len(term.dims) == 1 and term.slope is None

    def inputs(self, columns: Columns, area: NDArray[np.intp], counted: Mask) -> Inputs:
        """Those of the model's own table, whose other rows may have gaps."""
        offset = read_or(0.0, self.offset, columns, counted)
        return Inputs(
            self.covariates.matrix(columns, counted),
            np.where(np.isinf(offset), np.nan, offset),
            read_or(1.0, self.size, columns, counted),
            area,
            [
                Places.single(area) if self.is_area_effect(term) else term.places(columns, counted)
                for term in self.terms
            ],
            np.nan_to_num(read_or(1.0, self.weights, columns, counted), nan=1),
        )


def read_or(default: float, reader: Reader | None, columns: Columns, required: Mask) -> NDArray:
    """What the reader gives, if there is one."""
    return np.full(len(required), default) if reader is None else reader(columns, required)
