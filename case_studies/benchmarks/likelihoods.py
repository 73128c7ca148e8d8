"""Likelihoods without a tuned family on the New York map: their speed, and their compiling."""

import os
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, report
from case_studies.benchmarks.models import BYM2_VARIABLES, bym2, nutpie_rate, poisson
from case_studies.benchmarks.problems import Counts
from case_studies.benchmarks.sampling import compare, sample_rate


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


def beta_binomial(counts: Counts, eta: Any) -> None:
    """Some tracts have more injuries than residents, so the trials are the two together."""
    p, size = (
        pt.sigmoid(np.log(counts.cases.sum() / counts.exposure.sum()) + eta),
        pm.LogNormal("extra", np.log(1000), 1),
    )
    trials = counts.exposure + counts.cases
    pm.BetaBinomial("y", n=trials, alpha=size * p, beta=size * (1 - p), observed=counts.cases)


LIKELIHOODS = {
    "Poisson": poisson,
    "zero-inflated": zero_inflated,
    "zero-inflated without extra zeros": partial(zero_inflated, lost=0),
    "censored": censored,
    "beta-binomial": beta_binomial,
}


def compile_seconds(name: str) -> dict[str, float]:
    model = bym2(problems.new_york(), observe=LIKELIHOODS[name])
    idata = pml.sample(1, tune=1, chains=1, model=model, sampler="block", quiet=True)
    return {"seconds": idata["posterior"].attrs["compile_time"]}


def cold_and_warm(name: str) -> np.ndarray:
    """With an empty PyTensor cache, and then with what that run left in it."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        return np.array([in_fresh_process(compile_seconds, name, env=env)["seconds"] for _ in "cw"])


def compiling() -> None:
    rounds = [[cold_and_warm(name) for name in LIKELIHOODS] for _ in range(3)]
    tuned, *others = np.median(rounds, axis=0)
    for name, own in zip(list(LIKELIHOODS)[1:], others, strict=True):
        report(
            f"New York {name}, compiling, cold and cached",
            "{:.1f} s, {:.1f} s".format(*own),
            "{:.1f} s, {:.1f} s, Poisson".format(*tuned),
            "{:+.1f} s, {:+.1f} s".format(*own - tuned),
            "≤ +5 s",
        )


def speeds(counts: Counts) -> None:
    for name, observe in list(LIKELIHOODS.items())[1:]:
        model = bym2(counts, observe=observe)
        names = BYM2_VARIABLES + ["extra"] * ("extra" in model.named_vars)
        ours, measure = sample_rate(model, names, sampler="block"), f"New York {name}, `pml.sample`"
        compare(measure, ours, "same model", nutpie_rate(model, names), "≥ 8×")


def main() -> None:
    if (counts := problems.new_york()) is not None:
        speeds(counts)
        compiling()


if __name__ == "__main__":
    main()
