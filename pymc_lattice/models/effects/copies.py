"""A term of another formula, times a loading."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.priors import Default, Priors
from pymc_lattice.models.tables.columns import Columns

_LOADING_SD = 2.0


@dataclass(frozen=True)
class Copy(Term):
    """Its `spread` is the size of loading that the default prior expects."""

    source: Term = field(kw_only=True)

    @classmethod
    def of(cls, source: Term, name: str, dims: Sequence[str], ratio: float) -> "Copy":
        """`name` is the written copy's, which a margin extends. `ratio` is the spreads'."""
        is_centred = (
            source.has_level and len(source.effects) == 1 and source.effects[0].yields_level
        )
        return cls(
            name + source.name.removeprefix(source.implied_by or source.name),
            f"{name}_",
            source.effects,
            dims,
            source.slope,
            ratio,
            zero_sum=source.zero_sum or is_centred,
            implied_by=source.implied_by and name,
            source=source,
        )

    @property
    def needed(self) -> list[str]:
        return [self.name, self.source.name]

    def add_from(
        self, priors: Priors, parameters: dict[str, TensorVariable], made: Mapping[str, Any]
    ) -> TensorVariable:
        """As `add`. `made` has the source."""
        name, default = self.prefix + "loading", Default(pm.Normal, (0, _LOADING_SD * self.spread))
        parameters[name] = priors.real(name, default)
        values = parameters[name] * made[self.source.name]
        return pm.Deterministic(self.name, values, dims=tuple(self.dims))

    def reaching(
        self, draws_of: Callable[[str], NDArray[np.float64]], columns: Columns, seed: int
    ) -> tuple[NDArray[np.float64], Places]:
        source = replace(self.source, effects=self.effects, slope=self.slope)
        x, places = source.reaching(draws_of, columns, seed)
        return draws_of(self.prefix + "loading")[:, None] * x, places
