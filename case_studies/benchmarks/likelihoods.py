"""Likelihoods other than the Poisson, for the BYM2 model of the benchmarks."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from case_studies.benchmarks.problems import Counts


def expected(counts: Counts) -> np.ndarray:
    """From the populations themselves, NUTS could not start on the censored counts."""
    return counts.exposure * counts.cases.sum() / counts.exposure.sum()


def zero_inflated(counts: Counts, eta: Any, lost: float = 0.2) -> None:
    """A share of the tracts report nothing."""
    cases = counts.cases * (np.random.default_rng(0).random(len(counts.cases)) >= lost)
    psi = pm.Beta("extra", 1, 1)
    pm.ZeroInflatedPoisson("y", psi, expected(counts) * pt.exp(eta), observed=cases)


def censored(counts: Counts, eta: Any) -> None:
    """Counts under 5 are suppressed."""
    exact = pm.Poisson.dist(expected(counts) * pt.exp(eta))
    pm.Censored("y", exact, lower=4, upper=None, observed=counts.cases.clip(4))


def binary(counts: Counts, eta: Any) -> None:
    """Whether each area has more cases than expected."""
    pm.Bernoulli("y", logit_p=eta, observed=counts.cases > expected(counts))


#: Those without tuned code.
LIKELIHOODS = {
    "Suppressed counts": censored,
    "Zero-inflated counts": zero_inflated,
    "Zero-inflated model, no extra zeros": partial(zero_inflated, lost=0),
}
