"""The response distributions of a regression, each with its link and its default priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.models.priors import Default
from pymc_lattice.models.responses import coarsened, tails


class Support(NamedTuple):
    """The values that a continuous or binary response can take."""

    words: str
    holds: Callable[[NDArray[np.float64]], Any]


@dataclass(frozen=True)
class Family:
    """`arguments` maps the predictor η, each row's size and the `defaults` to the distribution's.

    A row's size is its exposure under a log link, and its trials under a logit link. A family of
    counts has no `support`, and its `ranges` give the class and parameters of suppressed counts.
    `tail` gives the log-probability of a censored value.
    """

    link: Literal["identity", "log", "logit", "hazard"]
    distribution: Any
    arguments: Callable[..., dict[str, Any]]
    defaults: Mapping[str, Default] = field(default_factory=dict)
    support: Support | None = None
    ranges: Callable[..., tuple[Any, ...]] | None = None
    tail: tails.Tail | None = None

    @property
    def has_trials(self) -> bool:
        """Whether it counts successes."""
        return self.link == "logit" and self.support is None

    def rate(self, eta: Any, own: Mapping[str, Any]) -> TensorVariable:
        """The mean for a size of 1, or the factor on the hazard."""
        inverse = {"identity": pt.as_tensor, "logit": pt.sigmoid}.get(self.link, pt.exp)
        return (1 - own["zero_share"]) * inverse(eta) if "zero_share" in own else inverse(eta)

    def mean(self, eta: Any, size: Any, own: Mapping[str, Any]) -> TensorVariable:
        """The mean of the response, or of one trial."""
        if self.link == "hazard":
            return pt.exp(pt.gammaln(1 + 1 / own["shape"]) - eta / own["shape"])
        return size * self.rate(eta, own) if self.link == "log" else self.rate(eta, own)


def _zero_inflated(plain: Family, distribution: Any) -> Family:
    def arguments(eta: Any, size: Any, zero_share: Any, **own: Any) -> dict[str, Any]:
        return {"psi": 1 - zero_share, **plain.arguments(eta, size, **own)}

    defaults = {**plain.defaults, "zero_share": Default(pm.Beta, (1, 1))}
    tail = plain.tail and tails.zero_inflated(plain.tail)
    return Family(plain.link, distribution, arguments, defaults, ranges=plain.ranges, tail=tail)


def _shapes(eta: Any, concentration: Any) -> dict[str, Any]:
    return {"alpha": concentration * pt.sigmoid(eta), "beta": concentration * pt.sigmoid(-eta)}


_REAL = Support("finite", np.isfinite)
_POSITIVE = Support("above 0", lambda y: y > 0)
_CONCENTRATION = {"concentration": Default(pm.LogNormal, (4, 2))}
# The builder multiplies this scale by the response's standard deviation.
_NOISE = {"noise_sigma": Default(pm.HalfNormal, (1,))}

_POISSON = Family(
    "log",
    pm.Poisson,
    lambda eta, size: {"mu": size * pt.exp(eta)},
    ranges=lambda eta, size: (coarsened.CoarsenedPoissonRV, pt.log(size) + eta),
    tail=tails.poisson,
)
_NEGATIVE_BINOMIAL = Family(
    "log",
    pm.NegativeBinomial,
    lambda eta, size, concentration: {"mu": size * pt.exp(eta), "alpha": concentration},
    _CONCENTRATION,
    ranges=lambda eta, size, concentration: (
        coarsened.CoarsenedNegativeBinomialRV,
        pt.log(size) + eta,
        concentration,
    ),
    tail=tails.negative_binomial,
)
_BINOMIAL = Family(
    "logit",
    pm.Binomial,
    lambda eta, size: {"n": size, "p": pt.sigmoid(eta)},
    ranges=lambda eta, size: (coarsened.CoarsenedBinomialRV, eta, size),
    tail=tails.binomial,
)

FAMILIES = {
    "normal": Family(
        "identity",
        pm.Normal,
        lambda eta, size, noise_sigma: {"mu": eta, "sigma": noise_sigma},
        _NOISE,
        _REAL,
        tail=tails.normal,
    ),
    "student_t": Family(
        "identity",
        pm.StudentT,
        lambda eta, size, noise_sigma, nu: {"mu": eta, "sigma": noise_sigma, "nu": nu},
        _NOISE | {"nu": Default(pm.Gamma, (2, 0.1))},
        _REAL,
        tail=tails.student_t,
    ),
    "poisson": _POISSON,
    "negative_binomial": _NEGATIVE_BINOMIAL,
    "binomial": _BINOMIAL,
    "zero_inflated_poisson": _zero_inflated(_POISSON, pm.ZeroInflatedPoisson),
    "zero_inflated_negative_binomial": _zero_inflated(
        _NEGATIVE_BINOMIAL, pm.ZeroInflatedNegativeBinomial
    ),
    "zero_inflated_binomial": _zero_inflated(_BINOMIAL, pm.ZeroInflatedBinomial),
    "bernoulli": Family(
        "logit",
        pm.Bernoulli,
        lambda eta, size: {"p": pt.sigmoid(eta)},
        support=Support("0 or 1", lambda y: (y == 0) | (y == 1)),
    ),
    "beta_binomial": Family(
        "logit",
        pm.BetaBinomial,
        lambda eta, size, concentration: {"n": size, **_shapes(eta, concentration)},
        _CONCENTRATION,
        ranges=lambda eta, size, concentration: (
            coarsened.CoarsenedBetaBinomialRV,
            eta,
            concentration,
            size,
        ),
    ),
    "beta": Family(
        "logit",
        pm.Beta,
        lambda eta, size, concentration: _shapes(eta, concentration),
        _CONCENTRATION,
        Support("strictly between 0 and 1", lambda y: (y > 0) & (y < 1)),
        tail=tails.beta,
    ),
    "gamma": Family(
        "log",
        pm.Gamma,
        lambda eta, size, shape: {"alpha": shape, "beta": shape / size * pt.exp(-eta)},
        {"shape": Default(pm.LogNormal, (1, 2))},
        _POSITIVE,
        tail=tails.gamma,
    ),
    "weibull": Family(
        "hazard",
        pm.Weibull,
        lambda eta, size, shape: {"alpha": shape, "beta": pt.exp(-eta / shape)},
        {"shape": Default(pm.LogNormal, (0, 1))},
        _POSITIVE,
        tail=tails.weibull,
    ),
}
