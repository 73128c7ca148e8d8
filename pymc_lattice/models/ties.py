"""The names of parameters in a model of several parts, and the ties between them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_lattice._messages import listing
from pymc_lattice.models.tables.spelling import did_you_mean


class Scope(NamedTuple):
    """The outcome, if the model has several; and the part, if the outcome is a hurdle."""

    outcome: str = ""
    part: str = ""

    @property
    def prefix(self) -> str:
        """What sets its names apart from those of other scopes."""
        return "".join(f"{word}_" for word in self if word)

    def aliases(self, name: str) -> list[str]:
        """The name, and then those that it shares with ever more scopes."""
        if not name.startswith(self.prefix):
            return [name]
        return [prefix + name.removeprefix(self.prefix) for prefix in self.prefixes()]

    def prefixes(self) -> list[str]:
        """Its own, and then ever shorter ones."""
        wider = self, Scope(self.outcome), Scope(part=self.part), Scope()
        return list(dict.fromkeys(scope.prefix for scope in wider))


class Scalar(NamedTuple):
    """A parameter that a tie could join, and the name that the user tied it to."""

    scope: Scope
    default: Any
    is_bounded: bool
    tie: str | None


def resolve_ties(scalars: Mapping[str, Scalar]) -> dict[str, str]:
    """The parameter whose value each tied one takes."""
    ties = {name: _target(name, scalars) for name, own in scalars.items() if own.tie is not None}
    for name in ties:
        path = [name]
        while path[-1] in ties:
            if ties[path[-1]] in path:
                raise ValueError(
                    f"The ties of {listing(path[path.index(ties[path[-1]]) :], 10)} go in a "
                    "circle. Leave one of them out of priors, or give it a distribution."
                )
            path.append(ties[path[-1]])
    return ties


def _target(name: str, scalars: Mapping[str, Scalar]) -> str:
    """A name without a prefix is first sought in the tied parameter's own scope."""
    scope, default, _, given = scalars[name]
    candidates = (f"{prefix}{given}" for prefix in scope.prefixes())
    if (target := next((x for x in candidates if x in scalars), None)) is None:
        others = [x for x in scalars if x != name]
        advice = (
            "By default an intercept's prior is at its own covariates' mean, so give it one first."
            if str(given).endswith("intercept")
            else f"{did_you_mean(given, others)}Choose one of {listing(others, 30)}, or give an "
            "unnamed distribution, such as pm.HalfNormal.dist(1)."
        )
        raise ValueError(
            f"{name!r} is tied to {given!r}, which is no single parameter with a prior of its own. "
            + advice
        )
    (low, high), (least, most) = default.limits, scalars[target].default.limits
    if least < low or most > high:
        raise ValueError(
            f"{name!r} lies from {low:g} to {high:g}, so it cannot be tied to {target!r}, which "
            f"lies from {least:g} to {most:g}. Tie them the other way round, or not at all."
        )
    return target
