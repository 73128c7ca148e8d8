import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.initial_point import make_initial_point_fn

import pymc_lattice as pml
from pymc_lattice.model_reader.initial_point import initial_point


@pytest.mark.parametrize("overrides", [None, {"sigma": 3.0, "a": "prior"}, {"sigma_log__": -1.0}])
def test_it_is_pymcs(overrides):
    with pm.Model() as model:
        sigma, a = pm.HalfNormal("sigma"), pm.Normal("a", pm.Data("centre", 2.0))
        pm.Uniform("b", a, a + sigma, initval="prior")
        pm.Normal("c", pytensor.ifelse(a > 0, a, sigma))
        pm.AR("series", [0.5], init_dist=pm.Normal.dist(), shape=5)
        pml.BYM2("effect", pml.Grid((3, 4)), sigma, pm.Beta("rho", 1, 2, initval=0.2))
    expected = make_initial_point_fn(model=model, overrides=overrides)(0)
    np.testing.assert_equal(initial_point(model, overrides), expected)
