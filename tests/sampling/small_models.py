"""Models that take no time, for tests of what surrounds the samplers."""

import numpy as np
import pymc as pm

import pymc_lattice as pml

SHORT = {"draws": 5, "tune": 5, "chains": 2, "cores": 1, "random_seed": 1, "quiet": True}
FIVE = np.arange(5.0)


def path(dims=None, coords=None):
    """A field on five sites, which the block sampler takes."""
    with pm.Model(coords=coords) as model:
        x = pml.ICAR("x", pml.Grid(5), sigma=pm.HalfNormal("sigma"), dims=dims)
        pm.Normal("y", x, 0.5, observed=FIVE, dims=dims)
    return model


def without_field(n=5, dims=None, coords=None):
    """A model for NUTS that is quick to compile."""
    with pm.Model(coords=coords) as model:
        x = pm.Normal("x", pm.Normal("a"), shape=n, dims=dims)
        pm.Normal("y", x, 0.5, observed=np.arange(n) % 5.0, dims=dims)
    return model
