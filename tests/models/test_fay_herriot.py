"""A formula with no term but `iid` is taken by the block sampler too."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from tests.posteriors import assert_moments


@pytest.mark.slow
def test_the_spread_of_the_areas_equals_its_integral():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, 20)
    table = pd.DataFrame({"y": rng.normal(1, np.hypot(se, 0.7)), "se": se, "area": range(20)})
    priors = {"intercept": pm.Normal.dist(0, 3), "iid_area_sigma": pm.HalfNormal.dist(2)}
    model = pml.models.regression(
        "y ~ iid(area)", table, family="normal", standard_errors="se", priors=priors
    )
    idata = pml.sample(model=model, chains=2, random_seed=1, quiet=True, sampler="block")

    grid = np.arange(0.005, 5, 0.01)
    logs = [
        stats.multivariate_normal.logpdf(table["y"], cov=9 + np.diag(se**2 + s**2)) for s in grid
    ]
    weights = special.softmax(logs + stats.norm.logpdf(grid, 0, 2))
    mean = weights @ grid
    assert_moments(idata, "iid_area_sigma", mean, np.sqrt(weights @ (grid - mean) ** 2))
