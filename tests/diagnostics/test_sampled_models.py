"""The checks, on real fits of the models with which the block sampler is tested."""

import numpy as np
import pytest

import pymc_lattice as pml
from pymc_lattice.diagnostics import block_cv, check_fit
from tests.sampling.general_models import LIKELIHOODS, MAP, ROWS, N, build

SHORT = {"draws": 150, "tune": 200, "chains": 2, "random_seed": 1}
#: The checks that cannot be made, and words from the reason that is given.
REFUSED = {
    "likelihood_as_a_potential": {"residuals": "no observed variable"},
    "potential": {"potentials": "part of the prior"},
    "summed_cells": {"other residuals": "'z' has shape (2,)"},
}
#: Where leave-one-out cannot vouch for the fit.
NOT_INTEGRATED = {
    "likelihood_as_a_potential": "no observed variable",
    "mismeasured_covariate": "'w' could not be integrated out of 'measured'",
    "potential": "'x' could not be integrated",
}

pytestmark = pytest.mark.long


def areas_of(name):
    # Each summed count is placed at one of its cells.
    own = {"summed_cells": {"y": MAP.ids[10:17]}, "many_summed_cells": MAP.ids[10:14]}
    return own.get(name, MAP.ids[ROWS])


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_check_is_made_or_refused_with_a_reason(name):
    model = build(name)
    idata = pml.sample(model=model, quiet=True, **SHORT)
    # The data ignore each component's zero sum, so many of these fits do have problems.
    findings = check_fit(idata, MAP, model, areas=areas_of(name), random_seed=0).findings
    texts, is_unmade = findings["found"] + findings["advice"], findings["passed"].isna()
    refused = REFUSED.get(name, {})
    assert set(findings.index[is_unmade]) - {"leave-one-out", "residual trend"} == set(refused)
    assert all(words in texts[check] for check, words in refused.items())
    if name in NOT_INTEGRATED:
        assert NOT_INTEGRATED[name] in texts["leave-one-out"]
    else:
        assert not is_unmade["leave-one-out"] or texts["leave-one-out"].startswith("Undecided")
        assert "could not" not in texts["leave-one-out"]


@pytest.mark.filterwarnings("ignore:R-hat exceeds")
@pytest.mark.parametrize(
    "name", ["censored_survival", "ordered", "mismeasured_covariate", "potential"]
)
def test_a_block_is_refitted_on_the_block_sampler(name):
    blocks = np.where(np.arange(N) % 5 == 0, 0, np.nan)
    table = block_cv(build(name), MAP, blocks, areas=areas_of(name), sampler="block", **SHORT)
    is_held_out = table["area"].isin(MAP.ids[::5])
    assert np.isfinite(table["elpd"]).tolist() == is_held_out.tolist()
