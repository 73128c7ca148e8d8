"""The table and the arguments that a model was built from."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from formulaic.parser.types import Factor
from numpy.typing import NDArray

from pymc_lattice.models.design import design_of
from pymc_lattice.models.tables.columns import Columns, Mask

_ATTRIBUTE = "_pymc_lattice_origin"


class Settings(NamedTuple):
    """Names in the result, and the scales of the default priors."""

    response: str
    size: str
    #: A typical predictor, or log time under a hazard; and a typical spread about it.
    centre: float = 0.0
    spread: float = 1.0
    #: Each coefficient's prior sd, in spreads, for a change of one sd in its covariate.
    beta_sd: Any = 1.0
    #: What a relative risk is relative to. By default, the fitted mean of all rows.
    reference: float | None = None
    #: A disease map has no ``area_mean``, and its risks take in rows without a count.
    is_disease_map: bool = False
    #: Whether the user has yet to choose between that mean and 1.
    has_two_references: bool = False
    #: The terms that risks are standardised for, if the user chose; and each fixed term's factors.
    adjust_for: Collection[Any] | None = None
    factors: Mapping[str, Sequence[Factor]] = {}


class Recipe(NamedTuple):
    """What builds the model again from these `columns` of its table."""

    builder: str
    arguments: dict[str, Any]
    columns: Sequence[Hashable]

    @classmethod
    def of(cls, builder: str, arguments: dict[str, Any], columns: Sequence[Hashable]) -> "Recipe":
        """With copies of any dicts, which the user may go on to change."""
        own = {name: dict(x) if isinstance(x, Mapping) else x for name, x in arguments.items()}
        own["priors"] = dict(own["priors"] or {})
        return cls(builder, own, columns)


class Origin(NamedTuple):
    """`area` is each row's site, and only the `counted` rows are observed."""

    columns: Columns
    area: NDArray[np.intp]
    counted: Mask
    settings: Settings
    recipe: Recipe

    def attach_to(self, model: pm.Model) -> None:
        """Let `origin_of` find it."""
        setattr(model, _ATTRIBUTE, self)


def origin_of(model: pm.Model) -> Origin:
    """Refuses the models that `design_of` does."""
    design_of(model)
    return getattr(model, _ATTRIBUTE)


def checked_reference(reference: Any) -> float | None:
    """As `Settings.reference`, from the user's argument."""
    if reference in (None, "mean"):
        return None
    if not (isinstance(reference, Real) and 0 < float(reference) < np.inf):
        raise ValueError(f"reference must be a positive number or 'mean', not {reference!r}.")
    return float(reference)


def own_copy(columns: Columns) -> Columns:
    """Without any shapes, and safe from later changes to the user's table."""
    is_kept = [dtype.name != "geometry" for dtype in columns.table.dtypes]
    return Columns(pd.DataFrame(columns.table.loc[:, is_kept], copy=True), columns.labels)
