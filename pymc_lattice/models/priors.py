"""A model's default priors, and the user's replacements and ties."""

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.models.tables.spelling import did_you_mean
from pymc_lattice.models.ties import Scalar, Scope, resolve_ties
from pymc_lattice.ops.constants import fixed_value, known_shape

INTERCEPT_SD = 5.0


class Default(NamedTuple):
    """A PyMC distribution, and its arguments by position."""

    distribution: Any
    arguments: tuple[Any, ...]

    def __str__(self) -> str:
        return f"{self.distribution.__name__}({', '.join(f'{x:.3g}' for x in self.arguments)})"

    @property
    def limits(self) -> tuple[float, ...]:
        """Those of its values."""
        known = {pm.Normal: (-np.inf, np.inf), pm.Beta: (0, 1), pm.Uniform: self.arguments}
        return known.get(self.distribution, (0, np.inf))


class VectorDefault(NamedTuple):
    """An unnamed distribution of one value for each label. `check` may refuse another.

    `derive` adds any functions of it that results should show, given how to name a parameter.
    """

    prior: TensorVariable
    labels: Sequence[str]
    words: str
    check: Callable[[TensorVariable], None]
    #: What the labels are, as the end of their dimension's name.
    along: str = "lag"
    derive: Callable[[TensorVariable, Callable[[str], str]], Mapping[str, Any]] | None = None


class Priors:
    """Adds parameters to the current model, with the `chosen` priors where there are any.

    A tie may name a parameter that comes later. So ties hold only after a `rehearsal`, in which
    all the parameters were added to another model.
    """

    def __init__(self, chosen: Mapping[str, Any] | None, rehearsal: "Priors | None" = None) -> None:
        if not isinstance(chosen, Mapping | list | tuple | None):
            raise TypeError("priors must be a dict, as in {'intercept': pm.Normal.dist(0, 1)}.")
        self._chosen, self._keys, self._scope = dict(chosen or {}), list[str](), Scope()
        self._made: dict[str, TensorVariable] = {}
        self._scalars: dict[str, Scalar] = rehearsal._scalars if rehearsal else {}
        self._ties = resolve_ties(self._scalars) if rehearsal else {}
        #: Each prior in words.
        self.described: dict[str, str] = {}

    @property
    def prefix(self) -> str:
        """That of the names in the current scope."""
        return self._scope.prefix

    @property
    def has_ties(self) -> bool:
        """Whether some prior is a name."""
        return any(isinstance(x, str) for x in self._chosen.values())

    def within(self, scope: Scope) -> "Priors":
        """The same, where a key without this scope's prefix applies too."""
        other = copy(self)
        other._scope = scope
        return other

    def is_given(self, name: str) -> bool:
        """Whether the user chose its prior."""
        return self._key(name) is not None

    def is_zero(self, name: str) -> bool:
        """Whether the user fixed this scale at 0, and not its precision."""
        chosen = self.choice(name) if self._key(name) in self._scope.aliases(name) else None
        return isinstance(chosen, Real) and chosen == 0

    def zero(self, name: str) -> TensorVariable:
        """Such a scale."""
        return self._given(name, 0)

    def choice(self, name: str) -> Any:
        """Any that the user made, for a parameter that the caller adds and describes."""
        return None if (key := self._key(name)) is None else self._chosen[key]

    def bounded(self, name: str, default: Default) -> TensorVariable:
        """A scalar that cannot take every real value. A sigma may be given as a tau."""
        return self._scalar(name, default, is_bounded=True)

    def real(self, name: str, default: Default) -> TensorVariable:
        """A scalar."""
        return self._scalar(name, default, is_bounded=False)

    def positive_vector(self, name: str, default: Default, dim: str) -> TensorVariable:
        """One value for each label of a dimension."""
        return self._in_range(name, default, dim)

    def vector(self, name: str, default: VectorDefault) -> TensorVariable:
        """Values with a joint prior, along a dimension of their own."""
        pm.modelcontext(None).add_coord(dim := f"{name}_{default.along}", default.labels)
        if (key := self._key(name)) is None:
            made = self._given(name, default.prior, dim)
            self.described[name] = default.words
            return self._made.setdefault(name, made)
        if isinstance(chosen := self._chosen[key], str):
            return pm.Deterministic(name, self._earlier_vector(name, chosen, default), dims=dim)
        if isinstance(chosen, list | tuple | np.ndarray) and len(chosen) != len(default.labels):
            raise ValueError(f"To fix {key!r}, give numbers for {listing(default.labels, 30)}.")
        default.check(made := self._given(name, chosen, dim))
        return self._made.setdefault(name, made)

    def _earlier_vector(self, name: str, target: str, default: VectorDefault) -> TensorVariable:
        coords = pm.modelcontext(None).coords
        for own in (prefix + target for prefix in self._scope.prefixes()):
            if own in self._made and coords.get(f"{own}_{default.along}") == tuple(default.labels):
                self.described[name] = f"tied to {own}"
                return self._made[own]
        raise ValueError(
            f"{name!r} has several values, so it can be tied only to the like parameter of an "
            f"earlier term, which {target!r} is not."
        )

    def slopes(
        self, labels: Sequence[Any], units: NDArray[np.float64], sd: NDArray[np.float64]
    ) -> TensorVariable:
        """The coefficients. By default each has this `sd` for a change of its unit.

        So neither the posterior nor the sampler's starting point depends on a covariate's scale.
        """
        name, dim = self.prefix + "beta", self.prefix + "covariate"
        names = [f"{name}[{label}]" for label in labels]
        keys, whole = list(map(self._key, names)), self._key(name)
        if whole is not None and any(keys):
            raise ValueError(
                f"Give a prior for {whole!r} or for {max(keys, key=bool)!r}, not both."
            )
        if whole is not None:
            return self._given(name, self._chosen[whole], dim)
        defaults = [Default(pm.Normal, (0, spread)) for spread in sd / units]
        is_default = np.array(
            [not k and x not in self._ties.values() for k, x in zip(keys, names, strict=True)]
        )
        for k in np.flatnonzero(is_default):
            self.described[names[k]] = str(defaults[k])
            self._scalars[names[k]] = Scalar(self._scope, defaults[k], False, None)
        if is_default.all():
            per_sd = pm.Normal(f"{name}_per_sd", 0, sd, dims=dim)
            return pm.Deterministic(name, per_sd / units, dims=dim)
        beta = pt.zeros(len(keys))
        if is_default.any():
            per_sd = pm.Normal(f"{name}_per_sd", 0, sd[is_default], shape=int(is_default.sum()))
            beta = beta[np.flatnonzero(is_default)].inc(per_sd / units[is_default])
        for k in np.flatnonzero(~is_default):
            beta = beta + np.eye(1, len(keys), k)[0] * self.real(names[k], defaults[k])
        return pm.Deterministic(name, beta, dims=dim)

    def level(
        self, name: str, centre: Any, sd: float, shift: TensorVariable | None
    ) -> TensorVariable:
        """An intercept. By default it is Normal after adding `shift`, the covariates' mean."""
        if self.is_given(name) or (shift is None and isinstance(centre, Real)):
            return self.real(name, Default(pm.Normal, (centre, sd)))
        words = f"{centre:.3g}" if isinstance(centre, Real) else centre.name
        self.described[name] = f"Normal({words}, {sd:.3g})"
        if shift is None:
            return pm.Normal(name, centre, sd)
        self.described[name] += " at the mean of the covariates"
        return pm.Deterministic(name, pm.Normal(f"{name}_at_mean", centre, sd) - shift)

    def refuse_unused(self) -> None:
        """Call this when the model is complete."""
        if unknown := [name for name in self._chosen if name not in self._keys]:
            raise ValueError(
                f"This model has no parameter {listing(unknown)}. "
                f"{did_you_mean(unknown[0], self._keys)}"
                f"Its priors are {listing(dict.fromkeys(self._keys), 30)}."
            )

    def _key(self, name: str) -> str | None:
        """The user's for this parameter. One that names its outcome or part comes first."""
        found = None
        for alias in self._scope.aliases(name):
            own = list(dict.fromkeys([alias, _as_precision(alias)]))
            self._keys += own
            if len(given := [key for key in own if key in self._chosen]) > 1:
                raise ValueError(f"Give a prior for {own[0]!r} or for {own[1]!r}, not both.")
            found = found or next(iter(given), None)
        return found

    def _scalar(self, name: str, default: Default, *, is_bounded: bool) -> TensorVariable:
        if name in self._made:
            return self._made[name]
        chosen = None if (key := self._key(name)) is None else self._chosen[key]
        tie = chosen if isinstance(chosen, str) else None
        if tie == name != key:  # a key for all scopes ties the others to this one
            key = tie = None
        self._scalars[name] = Scalar(self._scope, default, is_bounded, tie)
        if tie and key and key.endswith("tau"):
            raise ValueError(f"A tie joins scales, not precisions. Write {name!r} for {key!r}.")
        if name in self._ties:
            made = self._tied(name, self._ties[name])
        elif key is None or tie is not None:
            self.described[name] = str(default)
            made = default.distribution(name, *default.arguments)
        else:
            made = self._in_range(name, default) if is_bounded else self._given(name, chosen)
        return self._made.setdefault(name, made)

    def _tied(self, name: str, target: str) -> TensorVariable:
        scope, default, is_bounded, _ = self._scalars[target]
        value = self.within(scope)._scalar(target, default, is_bounded=is_bounded)
        self.described[name] = f"tied to {target}"
        return value if fixed_value(value) is not None else pm.Deterministic(_plain(name), value)

    def _in_range(self, name: str, default: Default, dim: str | None = None) -> TensorVariable:
        if (key := self._key(name)) is None:
            self.described[name] = str(default)
            return default.distribution(name, *default.arguments, dims=dim)
        is_precision = key not in self._scope.aliases(name)
        parameter = self._given(
            _as_precision(name) if is_precision else name, self._chosen[key], dim
        )
        if pm.modelcontext(None).rvs_to_transforms.get(parameter, "fixed") is None:
            raise ValueError(
                f"The prior for {key!r} must be continuous and keep to its range. Use one such "
                "as pm.HalfNormal.dist for a scale, or pm.Beta.dist for a share."
            )
        value = fixed_value(parameter)
        if value is not None and (dim or name.endswith("sigma")) and (value <= 0).any():
            raise ValueError(f"{key} must be positive, but got {self._chosen[key]}.")
        if not is_precision:
            return parameter
        if value is not None:
            return pt.as_tensor(value**-0.5)
        return pm.Deterministic(name, parameter**-0.5, dims=dim)

    def _given(self, name: str, prior: Any, dim: str | None = None) -> TensorVariable:
        model = pm.modelcontext(None)
        shape = () if dim is None else (len(model.coords[dim]),)
        numbers = np.asarray(prior if isinstance(prior, Real | list | tuple | np.ndarray) else None)
        if (
            numbers.dtype.kind in "biuf"
            and numbers.shape in ((), shape)
            and np.isfinite(numbers).all()
        ):
            self.described[name] = f"fixed at {', '.join(f'{x:g}' for x in numbers.flat)}"
            return pt.as_tensor(np.full(shape, numbers, float))
        if isinstance(prior, str):
            raise ValueError(
                f"{name!r} has several values, and a tie joins only single numbers, such as "
                "'beta[x]'. Give it an unnamed distribution, or numbers to fix it at."
            )
        op = getattr(getattr(prior, "owner", None), "op", None)
        if not isinstance(op, MeasurableOp) or prior.name is not None:
            raise TypeError(
                f"The prior for {name!r} must be an unnamed distribution, such as "
                "pm.HalfNormal.dist(1), or a number to fix it at."
            )
        if known_shape(prior) not in ((), shape):
            raise ValueError(f"The prior for {name!r} has shape {known_shape(prior)}, not {shape}.")
        self.described[name] = f"{getattr(op, '_print_name', ['a prior'])[0]}, as given"
        # Resizing makes a new variable, so one prior can serve several parameters and models.
        variable = change_dist_size(prior, shape[: len(shape) - op.ndim_supp])
        return model.register_rv(variable, _plain(name), dims=dim and (dim,))


def _as_precision(name: str) -> str:
    return re.sub("sigma$", "tau", name)


def _plain(name: str) -> str:
    return re.sub("[/:]", "_", name)
