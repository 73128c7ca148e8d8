"""The families of a regression, each with its links and its default priors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lattice.distributions.responses.tweedie import TweedieRV
from pymc_lattice.models.priors import Default
from pymc_lattice.models.responses import coarsened, positive_counts, tails
from pymc_lattice.models.responses.family import (
    BINARY,
    NOT_NEGATIVE,
    POSITIVE,
    REAL,
    Family,
    Support,
)
from pymc_lattice.models.responses.links import IDENTITY, LOG, OF_A_SHARE, Link
from pymc_lattice.models.responses.ordinal import ORDINAL
from pymc_lattice.models.responses.survival import COX, WEIBULL
from pymc_lattice.models.responses.values import Sample


def _zero_inflated(plain: Family, distribution: Any) -> Family:
    def arguments(eta: Any, size: Any, zero_share: Any, **own: Any) -> dict[str, Any]:
        return {"psi": 1 - zero_share, **plain.arguments(eta, size, **own)}

    defaults = {**plain.defaults, "zero_share": Default(pm.Beta, (1, 1))}
    tail = plain.tail and tails.zero_inflated(plain.tail)
    return replace(
        plain, distribution=distribution, arguments=arguments, defaults=defaults, tail=tail
    )


def _shapes(eta: Any, concentration: Any) -> dict[str, Any]:
    return {"alpha": concentration * pt.sigmoid(eta), "beta": concentration * pt.sigmoid(-eta)}


def _with_log_mean(eta: Any, size: Any, **own: Any) -> dict[str, Any]:
    return {"log_mean": pt.log(size) + eta, **own}


def _amounts(name: str) -> Support:
    return POSITIVE._replace(for_zeros=f"For zeros too, use family='hurdle_{name}' or 'tweedie'.")


def _noise(sample: Sample, link: Link) -> Default:
    y = sample.response.middle
    return Default(pm.HalfNormal, (sample.spread(y - sample.offset if link is IDENTITY else y),))


def _noise_of_logs(sample: Sample, link: Link) -> Default:
    logs = np.log(sample.response.middle / sample.size)
    return Default(pm.HalfNormal, (sample.spread(logs - logs[0]),))


def _dispersion(sample: Sample, link: Link) -> Default:
    """Its unit is the response's to the power 2 - p."""
    level = np.log(sample.mean(sample.response.middle))
    return Default(pm.LogNormal, (level / 2, 2 + abs(level) / 4))


_CONCENTRATION = {"concentration": Default(pm.LogNormal, (4, 2))}

_POISSON = Family(
    [LOG],
    pm.Poisson,
    lambda eta, size: {"mu": size * pt.exp(eta)},
    ranges=lambda eta, size: (coarsened.CoarsenedPoissonRV, pt.log(size) + eta),
    tail=tails.poisson,
)
_NEGATIVE_BINOMIAL = Family(
    [LOG],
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
    OF_A_SHARE,
    pm.Binomial,
    lambda eta, size: {"n": size, "p": pt.sigmoid(eta)},
    ranges=lambda eta, size: (coarsened.CoarsenedBinomialRV, eta, size),
    tail=tails.binomial,
    has_trials=True,
)
_GAMMA = Family(
    [LOG],
    pm.Gamma,
    lambda eta, size, shape: {"alpha": shape, "beta": shape / size * pt.exp(-eta)},
    {"shape": Default(pm.LogNormal, (1, 2))},
    _amounts("gamma"),
    tail=tails.gamma,
)
_LOGNORMAL = Family(
    [LOG],
    pm.LogNormal,
    lambda eta, size, noise_sigma: {
        "mu": pt.log(size) + eta - noise_sigma**2 / 2,
        "sigma": noise_sigma,
    },
    {"noise_sigma": _noise_of_logs},
    _amounts("lognormal"),
    tail=tails.lognormal,
)

#: The family of each hurdle's values above 0. Its support is that of the whole response.
HURDLES = {
    "hurdle_gamma": replace(_GAMMA, support=NOT_NEGATIVE, tail=None),
    "hurdle_lognormal": replace(_LOGNORMAL, support=NOT_NEGATIVE, tail=None),
    "hurdle_poisson": positive_counts.PositiveCounts(
        [LOG], positive_counts.PositivePoissonRV, _with_log_mean
    ),
    "hurdle_negative_binomial": positive_counts.PositiveCounts(
        [LOG], positive_counts.PositiveNegativeBinomialRV, _with_log_mean, _CONCENTRATION
    ),
}

_UNNAMED = {
    "normal": Family(
        [IDENTITY, LOG],
        pm.Normal,
        lambda eta, size, noise_sigma: {"mu": eta, "sigma": noise_sigma},
        {"noise_sigma": _noise},
        REAL,
        tail=tails.normal,
    ),
    "student_t": Family(
        [IDENTITY, LOG],
        pm.StudentT,
        lambda eta, size, noise_sigma, nu: {"mu": eta, "sigma": noise_sigma, "nu": nu},
        {"noise_sigma": _noise, "nu": Default(pm.Gamma, (2, 0.1))},
        REAL,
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
        OF_A_SHARE, pm.Bernoulli, lambda eta, size: {"p": pt.sigmoid(eta)}, support=BINARY
    ),
    "beta_binomial": Family(
        OF_A_SHARE,
        pm.BetaBinomial,
        lambda eta, size, concentration: {"n": size, **_shapes(eta, concentration)},
        _CONCENTRATION,
        ranges=lambda eta, size, concentration: (
            coarsened.CoarsenedBetaBinomialRV,
            eta,
            concentration,
            size,
        ),
        has_trials=True,
    ),
    "beta": Family(
        OF_A_SHARE,
        pm.Beta,
        lambda eta, size, concentration: _shapes(eta, concentration),
        _CONCENTRATION,
        Support("strictly between 0 and 1", lambda y: (y > 0) & (y < 1)),
        tail=tails.beta,
    ),
    "gamma": _GAMMA,
    "lognormal": _LOGNORMAL,
    "tweedie": Family(
        [LOG],
        TweedieRV,
        lambda eta, size, dispersion, power: _with_log_mean(eta, size, phi=dispersion, p=power),
        {"dispersion": _dispersion, "power": Default(pm.Uniform, (1.01, 1.99))},
        NOT_NEGATIVE,
    ),
    **HURDLES,
    "ordinal": ORDINAL,
    "weibull": WEIBULL,
    "cox": COX,
}
FAMILIES = {name: replace(family, name=name) for name, family in _UNNAMED.items()}
