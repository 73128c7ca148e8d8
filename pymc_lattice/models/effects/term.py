"""A random term of a model: one effect or the product of two, times any covariate."""

import math
import zlib
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._memory import require_memory
from pymc_lattice.distributions.gaussian.kronecker import Kronecker
from pymc_lattice.models.effects.base import Axis, Effect, Noise, Places, Request, ZeroSumField
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.effects.slopes import Slope
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.priors import Default, Priors, VectorDefault
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.ops.constants import PYTHON_MODE

# Each draw has its own Cholesky factor, which is far larger than its field.
_SITES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Term:
    """The names of its parameters begin with `prefix`.

    `dims` has one name for each axis of each effect. `spread`, `has_level` and `held_lines` are as
    in `Request`. A term that completes a product, and was not written, is `implied_by` it.
    """

    name: str
    prefix: str
    effects: Sequence[Effect]
    dims: Sequence[str]
    slope: Slope | None = None
    spread: float = 1.0
    has_level: bool = False
    held_lines: Collection[str] = ()
    zero_sum: bool = False
    implied_by: str | None = None

    @property
    def is_constrained(self) -> bool:
        """Whether it sums to zero, whatever the other terms are."""
        return self.zero_sum or all(effect.is_intrinsic for effect in self.effects)

    @property
    def sources(self) -> list[Hashable]:
        """The table's columns that it uses."""
        of_slope = [name for quantity in self._multipliers for name in quantity.sources]
        return [*(name for effect in self.effects for name in effect.sources), *of_slope]

    @property
    def needed(self) -> list[str]:
        """The variables of a result from which it is predicted, beside the parameters."""
        return [self.name]

    @property
    def _multipliers(self) -> list[Quantity]:
        return [] if self.slope is None else self.slope.quantities

    @property
    def sizes(self) -> list[int]:
        """The number of each effect's values."""
        return [len(effect.labels) for effect in self.effects]

    @property
    def axes(self) -> dict[str, Axis]:
        """By dimension."""
        return dict(zip(self.dims, (x for own in self.effects for x in own.axes), strict=True))

    def dims_of(self, effect: Effect) -> list[str]:
        """Those of one of its effects."""
        return [dim for dim, axis in self.axes.items() if axis in effect.axes]

    def by_effect(self, values: TensorVariable) -> TensorVariable:
        """Its values, with one axis for each effect."""
        return values if values.ndim == len(self.effects) else values.reshape(self.sizes)

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows in which no cell that it uses is empty."""
        parts: list[Effect | Quantity] = [*self.effects, *self._multipliers]
        return np.all([part.complete_rows(columns) for part in parts], axis=0)

    def add(self, priors: Priors, parameters: dict[str, TensorVariable]) -> TensorVariable:
        """Add it to the current model, and its parameters to `parameters` too."""
        if len(self.effects) == 1 and not self.zero_sum:
            parameter = partial(self._add_parameter, priors, parameters)
            own = self.spread, self.has_level, self.held_lines
            return self.effects[0].add(Request(self.name, tuple(self.dims), parameter, *own))
        sigma, of_each = self._add_parameters(priors, parameters)
        units = (effect.unit_field(**x) for effect, x in zip(self.effects, of_each, strict=True))
        factors = [distribution.dist(**arguments) for distribution, arguments in units]
        if self.zero_sum:
            whole = Kronecker.dist(*factors) if len(factors) == 2 else factors[0]
            return ZeroSumField(self.name, whole, sigma=sigma, dims=tuple(self.dims))
        return self._add_product(self.name, factors, of_each, sigma=sigma)

    def unit_fields(
        self, priors: Priors, parameters: dict[str, TensorVariable]
    ) -> tuple[TensorVariable, list[tuple[Any, dict[str, Any]]]]:
        """Add only its parameters. Returns its scale, and each effect's `unit_field`."""
        sigma, of_each = self._add_parameters(priors, parameters)
        return sigma, [x.unit_field(**own) for x, own in zip(self.effects, of_each, strict=True)]

    def places(self, columns: Columns, required: Mask) -> Places:
        """Each row's place among the term's values, when they are laid out flat."""
        own = [effect.places(columns, required) for effect in self.effects]
        return self._joined(own, self.sizes, columns, required)

    def continued(self, extension: str) -> "Term":
        """The same term, whose walks go on in this way beyond their data."""

        def of(effect: Any) -> Any:
            if isinstance(effect, Walk):
                effect = copy(effect)
                effect.extension = extension
            return effect

        slope = self.slope and replace(self.slope, along=of(self.slope.along))
        return replace(self, effects=list(map(of, self.effects)), slope=slope)

    def reaching(
        self, draws_of: Callable[[str], NDArray[np.float64]], columns: Columns, seed: int
    ) -> tuple[NDArray[np.float64], Places]:
        """Its draws, flattened and extended as far as new rows need, and those rows' places.

        With the same seed and rows, its copies get the same new values.
        """
        x = draws_of(self.name).reshape(-1, *self.sizes)
        required = np.ones(len(columns.labels), bool)
        places = [effect.new_places(columns) for effect in self.effects]
        reaches = [
            (max(-int(own.at.min()), 0), max(int(own.at.max()) + 1 - n, 0))
            for own, n in zip(places, x.shape[1:], strict=True)
        ]
        shape = [n + sum(reach) for n, reach in zip(x.shape[1:], reaches, strict=True)]
        if shape != list(x.shape[1:]):
            require_memory(
                32 * len(x) * math.prod(shape),
                f"{len(x):,} draws of {self.name!r}, extended to the shape {tuple(shape)},",
                "Check the units of the new rows, or pass fewer draws.",
            )
            rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
            x = _Extension(self, draws_of, reaches, len(x), rng).of(self._scaled(x, draws_of, -1))
            x = self._scaled(x, draws_of, 1)
        shifted = [
            own._replace(at=own.at + before)
            for own, (before, _) in zip(places, reaches, strict=True)
        ]
        return x.reshape(len(x), -1), self._joined(shifted, shape, columns, required)

    def own_parameters(self, effect: Effect, draws_of: Callable[[str], Any]) -> dict[str, Any]:
        """The draws of one effect's parameters, apart from the scale."""
        return {x: draws_of(self.prefix + self._ending(effect, x)) for x in effect.defaults}

    def _scaled(
        self, x: NDArray[np.float64], draws_of: Callable[[str], Any], power: int
    ) -> NDArray[np.float64]:
        """Draws, times their scale or its inverse."""
        return x * draws_of(f"{self.prefix}sigma").reshape(-1, *[1] * (x.ndim - 1)) ** power

    def _add_product(
        self, name: str, factors: Sequence[Any], of_each: Sequence[Mapping[str, Any]], **scale: Any
    ) -> TensorVariable:
        """From a unit field for each effect, and the parameters of each."""
        if not any(effect.is_filtered for effect in self.effects):
            return Kronecker(name, *factors, **scale, dims=tuple(self.dims))
        values = Kronecker(f"{name}_unfiltered", *factors, **scale)
        for effect, own in zip(self.effects[::-1], of_each[::-1], strict=True):
            # Each one's axes come last in turn, and end up where they began.
            count = len(effect.axes)
            values = pt.moveaxis(effect.filtered(values, **own), range(-count, 0), range(count))
        return pm.Deterministic(name, values, dims=tuple(self.dims))

    def _add_parameters(
        self, priors: Priors, parameters: dict[str, TensorVariable]
    ) -> tuple[TensorVariable, list[dict[str, TensorVariable]]]:
        """The scale that the effects share, and the parameters of each."""
        widest = max(self.effects, key=lambda effect: effect.n_columns)
        sigma = self._add_parameter(priors, parameters, "sigma", widest.scale_prior(self.spread))
        return sigma, [self._add_own(effect, priors, parameters) for effect in self.effects]

    def _add_parameter(
        self,
        priors: Priors,
        parameters: dict[str, TensorVariable],
        ending: str,
        default: Default | VectorDefault,
    ) -> TensorVariable:
        if isinstance(default, VectorDefault):
            name = self.prefix + ending
            vector = parameters.setdefault(name, priors.vector(name, default))
            if default.derive:
                of_effect = "".join(ending.partition("_")[1:])  # as `_ending` gives in a product
                parameters |= default.derive(vector, lambda word: self.prefix + word + of_effect)
            return vector
        add = priors.real if default.distribution is pm.Normal else priors.bounded
        return parameters.setdefault(self.prefix + ending, add(self.prefix + ending, default))

    def _add_own(
        self, effect: Effect, priors: Priors, parameters: dict[str, TensorVariable]
    ) -> dict[str, TensorVariable]:
        """One effect's parameters, apart from the scale."""
        return {
            name: self._add_parameter(priors, parameters, self._ending(effect, name), default)
            for name, default in effect.defaults.items()
        }

    def _ending(self, effect: Effect, parameter: str) -> str:
        return parameter if len(self.effects) == 1 else f"{parameter}_{as_name(effect.column)}"

    def _joined(
        self, places: Sequence[Places], shape: Sequence[int], columns: Columns, required: Mask
    ) -> Places:
        index, weight = places[0]
        for (inner, share), n in zip(places[1:], shape[1:], strict=True):
            index = (n * index[:, :, None] + inner[:, None]).reshape(len(index), -1)
            weight = (weight[:, :, None] * share[:, None]).reshape(len(index), -1)
        if self.slope is not None:
            weight = weight * self.slope.values(columns, required)[:, None]
        return Places(index, weight)


@dataclass(frozen=True)
class _Extension:
    """Continues draws with a scale of 1. Along one axis, an innovation is a draw of the other."""

    term: Term
    draws_of: Callable[[str], NDArray[np.float64]]
    reaches: Sequence[tuple[int, int]]
    n_draws: int
    rng: np.random.Generator

    def of(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        if x.ndim == 2:
            return self._along(0, x)
        x = self._along(0, x.mT, lambda count: self._fields(1, count).mT).mT
        return self._along(1, x, lambda count: self._along(0, self._fields(0, count)).mT)

    def _along(self, axis: int, x: NDArray[np.float64], noise: Noise | None = None) -> NDArray:
        if not any(self.reaches[axis]):
            return x

        def innovations(count: int) -> NDArray[np.float64]:
            is_white = noise is None or count == 0
            return self.rng.standard_normal((*x.shape[:-1], count)) if is_white else noise(count)  # type: ignore[misc]

        effect = self.term.effects[axis]
        return effect.extended(x, *self.reaches[axis], innovations, self._parameters(effect))

    def _fields(self, axis: int, count: int) -> NDArray[np.float64]:
        """For each draw, this many new draws of one effect."""
        effect, parts = self.term.effects[axis], []
        n_parts = min(math.ceil(self.n_draws * len(effect.labels) / _SITES_AT_ONCE), self.n_draws)
        for draws in np.array_split(np.arange(self.n_draws), n_parts):
            own = {name: x[draws, None] for name, x in self._parameters(effect).items()}
            distribution, arguments = effect.unit_field(**own)
            fields = effect.filtered(
                distribution.dist(**arguments, size=(len(draws), count)), **own
            )
            values = pm.draw(fields, random_seed=self.rng, mode=PYTHON_MODE)
            parts.append(values.reshape(len(draws), count, -1))
        return np.concatenate(parts)

    def _parameters(self, effect: Effect) -> Mapping[str, NDArray[np.float64]]:
        return self.term.own_parameters(effect, self.draws_of)
