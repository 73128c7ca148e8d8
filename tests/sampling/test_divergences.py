"""The block sampler does not diverge on ordinary data, and says so when it does."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_lattice as pml
from tests.sampling import general_models, test_block_against_nuts

RUN = {"chains": 2, "cores": 1, "random_seed": 0, "sampler": "block", "progressbar": False}
IN_CI = "censored_counts", "student_t"  # the comparisons with NUTS assert it of all the others


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("likelihood", [*test_block_against_nuts.LIKELIHOODS, *IN_CI])
def test_no_family_diverges(likelihood):
    if likelihood in IN_CI:
        model = general_models.build(likelihood)
    else:
        model = test_block_against_nuts.build("BYM2", likelihood)[0]
    idata = pml.sample(500, model=model, quiet=True, **RUN)
    assert not idata["sample_stats"]["diverging"].any()
    assert pml.diagnostics.check_fit(idata).findings.loc["divergences", "passed"]


def test_a_divergence_is_reported(without_compiling, caplog):
    """With no cases and a vague prior, the likelihood is a cliff that steps fall over."""
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        eta = pm.Normal("b", 0, 100) + pml.ICAR("x", pml.Grid(3), sigma=0.01)
        pm.Poisson("y", pm.math.exp(eta), observed=np.zeros(3))
        idata = pml.sample(200, tune=20, target_accept=0.3, **RUN)
    count = int(idata["sample_stats"]["diverging"].sum())
    assert count > 1
    assert f"{count} divergences" in caplog.text
    assert "divergences" in pml.diagnostics.check_fit(idata).problems
