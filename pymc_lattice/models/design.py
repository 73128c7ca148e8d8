"""What a model remembers in order to read its own table, or one of new rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.covariates import Covariates
from pymc_lattice.models.responses.families import Family
from pymc_lattice.models.tables.columns import Columns, Mask

#: From a table, and the rows that must have one, to a number for each row.
Reader = Callable[[Columns, Mask], NDArray[np.float64]]

_ATTRIBUTE = "_pymc_lattice_design"


class Inputs(NamedTuple):
    """Each row's covariates, offset, size as in `Family`, site on the map, and places by term."""

    X: NDArray[np.float64]
    offset: NDArray[np.float64]
    size: NDArray[np.float64]
    area: NDArray[np.intp]
    places: Sequence[Places]

    def take(self, rows: NDArray[Any]) -> "Inputs":
        """These rows."""
        places = [Places(index[rows], weight[rows]) for index, weight in self.places]
        return Inputs(self.X[rows], self.offset[rows], self.size[rows], self.area[rows], places)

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
    """Everything about a model but its data. The builder fills in `parameters` and `priors`."""

    family: Family
    covariates: Covariates
    terms: Sequence[Term]
    areas: Areas | None
    offset: Reader | None = None
    size: Reader | None = None
    standard_errors: Reader | None = None
    #: The columns that those three read.
    reader_sources: Sequence[Hashable] = ()
    parameters: dict[str, TensorVariable] = field(default_factory=dict)
    priors: dict[str, str] = field(default_factory=dict)

    @property
    def sources(self) -> list[Hashable]:
        """The columns that new rows may need."""
        of_terms = (name for term in self.terms for name in term.sources)
        return list(dict.fromkeys([*self.covariates.sources, *of_terms, *self.reader_sources]))

    def inputs(self, columns: Columns, area: NDArray[np.intp], counted: Mask) -> Inputs:
        """Those of the model's own table, whose other rows may have gaps."""
        return Inputs(
            self.covariates.matrix(columns, counted),
            read_or(0.0, self.offset, columns, counted),
            read_or(1.0, self.size, columns, counted),
            area,
            [
                Places.single(area) if term.is_area_effect else term.places(columns, counted)
                for term in self.terms
            ],
        )

    def attach_to(self, model: pm.Model) -> None:
        """Let `design_of` find it."""
        setattr(model, _ATTRIBUTE, self)


def has_design(model: pm.Model) -> bool:
    """Whether `regression` or `disease_map` built it."""
    return hasattr(model, _ATTRIBUTE)


def design_of(model: pm.Model) -> Design:
    """The design from which a model was built."""
    if not has_design(model):
        raise TypeError(
            "This needs the model that pml.models.regression or disease_map returned, not a copy "
            "or one written by hand."
        )
    return getattr(model, _ATTRIBUTE)


def read_or(default: float, reader: Reader | None, columns: Columns, required: Mask) -> NDArray:
    """What the reader gives, if there is one."""
    return np.full(len(required), default) if reader is None else reader(columns, required)
