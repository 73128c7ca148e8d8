"""The Slate Hall wheat trial, as ASReml fits it on the help page of agridat's gilmour.slatehall."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_lattice as pml
from tests.models import trials
from tests.models.test_joint_analyses import timed
from tests.models.test_no_nugget import FLAT, log_marginal

pytestmark = pytest.mark.long

# In the order of trials.NAMES, with variances in place of the three scales.
PUBLISHED = np.array([20290, 2519, 23950, 0.125, 0.439])
ERRORS = np.array([10260, 1959, 4616, 0.117, 0.113])
POWERS = np.array([2, 2, 2, 1, 1])


@pytest.fixture
def plots(reference_data):
    table = pd.read_csv(reference_data("../analyses/slate_hall/table.csv"))
    return table.rename(columns={"gen": "variety"})


def test_the_restricted_likelihood_peaks_at_asremls_estimates(plots):
    at = log_marginal(trials.without_nugget(plots, priors=FLAT))

    def loss(x):
        return -at(x)[0]

    x = optimize.minimize(loss, [5, 5, 5, 0, 0], method="BFGS", jac="3-point").x
    found = np.r_[np.exp(2 * x[:3]), np.tanh(x[3:] / 2)]
    print(found)
    assert (abs(found - PUBLISHED) < 0.01 * ERRORS).all()


@pytest.mark.parametrize("engine", [pml.approximate, pml.sample])
def test_slate_hall(plots, engine):
    model = trials.without_nugget(plots)
    idata = timed(engine, model)
    draws = np.array([idata["posterior"][x].values.ravel() for x in trials.NAMES]).T ** POWERS
    print(np.median(draws, axis=0).round(3), draws.std(axis=0).round(3))
    assert (abs(np.median(draws, axis=0) - PUBLISHED) < ERRORS).all()

    found = pml.models.marginal_means(idata, model, "variety")
    at_published = trials.least_squares(plots, PUBLISHED ** (1 / POWERS))
    means, sed = trials.variety_means(plots, at_published)
    gap, average = abs(found.table["mean"] - means).max(), np.sqrt((sed**2).sum() / (25 * 24))
    print(f"Means differ by up to {gap:.1f}. SED {found.average_sed:.1f}, against {average:.1f}.")
    assert gap < 0.2 * average
    # The posterior allows for the uncertainty of the variances, which REML's errors do not.
    assert average < found.average_sed < 1.1 * average
