"""A model's outcomes, and the tables and arguments that it was built from."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from formulaic.parser.types import Factor
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.patterns.pattern import Pattern
from pymc_lattice.models.responses.values import Sample
from pymc_lattice.models.tables.columns import Columns, Mask

_ATTRIBUTE = "_pymc_lattice_origin"


class Settings(NamedTuple):
    """Names in the result, and the scales of the default priors."""

    response: str
    size: str
    #: As `Family.scales`.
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
    #: A disease map's column of people.
    population: Hashable | None = None


class Recipe(NamedTuple):
    """What builds the model again from these `columns` of each of its tables."""

    builder: str
    arguments: dict[str, Any]
    columns: Sequence[Sequence[Hashable]]

    @classmethod
    def of(
        cls, builder: str, arguments: dict[str, Any], columns: Sequence[Sequence[Hashable]]
    ) -> "Recipe":
        """With copies of any dicts and lists, which the user may go on to change."""
        own = _copied(arguments)
        own["priors"] = dict(own["priors"] or {})
        return cls(builder, own, columns)


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(x) for key, x in value.items()}
    return list(map(_copied, value)) if isinstance(value, list) else value


class Part(NamedTuple):
    """One design and its table. `area` is each row's site, and only `counted` rows are observed."""

    design: Design
    columns: Columns
    area: NDArray[np.intp]
    counted: Mask
    sample: Sample
    settings: Settings

    def inputs(self) -> Inputs:
        """Those of all the table's rows."""
        return self.design.inputs(self.columns, self.area, self.counted)


class Outcome(NamedTuple):
    """A response in one of the model's tables. A hurdle has two parts, and any other has one."""

    name: str
    parts: Sequence[Part]
    table: int = 0

    @property
    def is_hurdle(self) -> bool:
        """Its presence then comes first."""
        return len(self.parts) > 1

    @property
    def designs(self) -> list[Design]:
        """Those of its parts."""
        return [part.design for part in self.parts]

    @property
    def terms(self) -> list[Term]:
        """Those of its parts."""
        return [term for design in self.designs for term in design.terms]

    @property
    def areas(self) -> Areas | None:
        """The model's map, if the table is on it."""
        return self.parts[0].design.areas

    def on_table(self, table: pd.DataFrame) -> "Outcome":
        """On this copy of its own."""
        parts = [x._replace(columns=Columns(table, x.columns.labels)) for x in self.parts]
        return self._replace(parts=parts)


class Origin(NamedTuple):
    """All that is known of a model. `priors` has each in words."""

    outcomes: Sequence[Outcome]
    recipe: Recipe
    priors: Mapping[str, str]
    #: A point process's.
    pattern: Pattern | None = None

    @property
    def parts(self) -> list[Part]:
        """Those of all outcomes."""
        return [part for outcome in self.outcomes for part in outcome.parts]

    def attach_to(self, model: pm.Model) -> None:
        """Let `origin_of` find it."""
        setattr(model, _ATTRIBUTE, self)


def has_origin(model: pm.Model) -> bool:
    """Whether `regression`, `disease_map` or `point_process` built it."""
    return hasattr(model, _ATTRIBUTE)


def origin_of(model: pm.Model) -> Origin:
    """Refuses any other model."""
    if not has_origin(model):
        raise TypeError(
            "This needs the model that pml.models.regression, disease_map or point_process "
            "returned, not a copy or one written by hand."
        )
    return getattr(model, _ATTRIBUTE)


def outcome_of(model: pm.Model, name: Any = None) -> Outcome:
    """The one of this name, or the only one. A hurdle's part counts as one too."""
    outcomes = origin_of(model).outcomes
    if name is None and len(outcomes) == 1:
        return outcomes[0]
    known = {outcome.name: outcome for outcome in outcomes}
    for outcome in (x for x in outcomes if x.is_hurdle):
        known |= {
            x.design.prefix[:-1]: Outcome(x.settings.response, [x], outcome.table)
            for x in outcome.parts
        }
    # Two columns may differ only in what a name cannot hold.
    is_unclear = name not in known and f"{as_name(name)}_2" in known
    if name is None or is_unclear or as_name(name) not in known:
        fault = "The model has several outcomes" if name is None else f"No one outcome is {name!r}"
        raise ValueError(f"{fault}. Pass outcome=, one of {listing(known, 30)}.")
    return known[as_name(name)]


def checked_reference(reference: Any) -> float | None:
    """As `Settings.reference`, from the user's argument."""
    if reference in (None, "mean"):
        return None
    if not (isinstance(reference, Real) and 0 < float(reference) < np.inf):
        raise ValueError(f"reference must be a positive number or 'mean', not {reference!r}.")
    return float(reference)


def own_copy(columns: Columns, used: Sequence[Hashable]) -> Columns:
    """Without the shapes that are not `used`, and safe from later changes to the user's table."""
    is_kept = [x.name != "geometry" or name in used for name, x in columns.table.dtypes.items()]
    return Columns(pd.DataFrame(columns.table.loc[:, is_kept], copy=True), columns.labels)
