"""What every family of responses answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.priors import Default, Priors
from pymc_lattice.models.responses.links import IDENTITY, LOG, OF_A_SHARE, Link
from pymc_lattice.models.responses.tails import Tail
from pymc_lattice.models.responses.values import Response, Sample
from pymc_lattice.ops.constants import fixed_value

#: By their names without any prefix.
Own = Mapping[str, Any]
#: Adds the intercept to the model, given its name and the centre of its default prior.
NewLevel = Callable[..., TensorVariable]


class Support(NamedTuple):
    """The values that a continuous or binary response can take."""

    words: str
    holds: Callable[[NDArray[np.float64]], Any]
    #: What to do about zeros, if they are the only fault.
    for_zeros: str = ""


REAL = Support("finite", np.isfinite)
POSITIVE = Support("above 0", lambda y: y > 0)
NOT_NEGATIVE = Support("0 or more", lambda y: y >= 0)
BINARY = Support("0 or 1", lambda y: (y == 0) | (y == 1))


@dataclass(frozen=True)
class Family:
    """`arguments` maps the predictor η, each row's size and the `defaults` to the distribution's.

    There η is that of the first of the `links`. A row's size is its exposure or its trials. A
    family of counts has no `support`, and its `ranges` give the class and parameters of suppressed
    counts. `tail` gives the log-probability of a censored value.
    """

    links: Sequence[Link]
    distribution: Any
    arguments: Callable[..., dict[str, Any]]
    defaults: Mapping[str, Default | Callable[[Sample, Link], Default]] = field(
        default_factory=dict
    )
    support: Support | None = None
    ranges: Callable[..., tuple[Any, ...]] | None = None
    tail: Tail | None = None
    has_trials: bool = False
    name: str = ""
    chosen_link: Link | None = None

    #: Whether `rate` is a factor on a hazard, and not a mean.
    is_of_times: ClassVar[bool] = False
    #: Its parameters that are random effects, and its other variables and dimensions.
    fields: ClassVar[tuple[str, ...]] = ()
    other_names: ClassVar[tuple[str, ...]] = ()

    @property
    def link(self) -> Link:
        """The one in use."""
        return self.chosen_link or self.links[0]

    @property
    def has_exposure(self) -> bool:
        """Whether the offset is the log of a row's size, so that it may be the log of 0."""
        return self.link is LOG and not self.is_of_times

    @property
    def has_rates(self) -> bool:
        """Whether `rate` means something that can be averaged over an area."""
        return True

    @property
    def has_risks(self) -> bool:
        """Whether ratios of those do too."""
        return self.has_rates and self.link is not IDENTITY

    @property
    def parameter_names(self) -> list[str]:
        """Those that a prediction needs."""
        return list(self.defaults)

    @property
    def names(self) -> set[str]:
        """All that it takes up in a model."""
        return {*self.parameter_names, *self.other_names}

    @property
    def classes(self) -> pd.Index | None:
        """Those of the response, if its mean is a probability for each."""
        return None

    def with_link(self, link: Link) -> Self:
        """One of its `links`."""
        return replace(self, chosen_link=None if link is self.links[0] else link)

    def fitted_to(self, sample: Sample) -> Self:
        """With whatever it learns from the data."""
        return self

    def settings(self) -> dict[str, float]:
        """What a prediction depends on, of that."""
        return {}

    def scales(self, sample: Sample) -> tuple[float, float]:
        """A typical predictor, and a typical spread about it."""
        y, total = sample.response.middle, sample.total
        if self.link is IDENTITY:
            return sample.mean(y - sample.offset), sample.spread(y - sample.offset)
        # Half a case keeps the centre finite when there are none.
        spare = 0.5 * (self.support in (None, BINARY))
        size = total(sample.size) + 2 * spare * (self.link in OF_A_SHARE)
        return float(self.link.apply((total(abs(y)) + spare) / size)) - sample.mean(
            sample.offset
        ), 1

    def add_parameters(self, priors: Priors, sample: Sample, known: Own) -> dict[str, Any]:
        """Add those that are not `known` to the current model."""
        own = {}
        for name, rule in self.defaults.items():
            if name not in known:
                default = rule if isinstance(rule, Default) else rule(sample, self.link)
                own[name] = priors.bounded(priors.prefix + name, default)
                _require_valid(name, fixed_value(own[name]))
        return own

    def add_intercept(
        self, priors: Priors, new_level: NewLevel, centre: float, own: Own
    ) -> tuple[Any, dict[str, Any]]:
        """The intercept, and the parameters that a result then reports."""
        intercept = new_level("intercept", centre)
        return intercept, {**own, "intercept": intercept}

    def first_predictor(self, eta: Any, size: Any) -> Any:
        """The one that `arguments`, `ranges` and `tail` take."""
        if self.chosen_link is None:
            return eta
        return self.chosen_link.to_first(eta + pt.log(size) if self.has_exposure else eta)

    def plain(self, eta: Any, size: Any, own: Own, shape: Any) -> TensorVariable:
        """A new random variable, without censoring."""
        arguments = self.arguments(self.first_predictor(eta, size), size, **own)
        return self.distribution.dist(**arguments, size=shape)

    def self_censored(self, response: Response, eta: Any, own: Own) -> TensorVariable | None:
        """The variable of the data, if the distribution has censoring of its own."""
        return None

    def as_observed(self, values: NDArray[Any]) -> NDArray[Any]:
        """Draws of `plain`, in the table's own terms."""
        return values

    def rate(self, eta: Any, own: Own) -> Any:
        """The mean for a size of 1, or the factor on the hazard."""
        rate = self.link.inverse(eta)
        return (1 - own["zero_share"]) * rate if "zero_share" in own else rate

    def mean(self, eta: Any, size: Any, own: Own) -> TensorVariable:
        """The mean of the response, or of one trial."""
        return size * self.rate(eta, own) if self.has_exposure else self.rate(eta, own)


_LIMITS = {
    "zero_share": (lambda x: 0 <= x < 1, "from 0 to below 1"),
    "power": (lambda x: 1 < x < 2, "between 1 and 2"),
}


def _require_valid(name: str, value: Any) -> None:
    holds, words = _LIMITS.get(name, (lambda x: x > 0, "positive"))
    if value is not None and not holds(value):
        raise ValueError(f"{name} must be {words}, but got {value}.")
