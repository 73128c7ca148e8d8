"""A published point pattern, as one call of `point_process`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.models.origin import origin_of
from tests.sampling.test_general_analyses import fit

pytestmark = pytest.mark.long

ENGINES = {
    "sample": fit,
    "approximate": lambda model: pml.approximate(2000, model=model, random_seed=1, quiet=True),
}


@pytest.fixture
def gorillas(reference_data):
    nests, boundary, vertices, triangles = (
        pd.read_csv(reference_data(f"../analyses/gorilla_nests/{name}.csv"))
        for name in ("nests", "boundary", "mesh_vertices", "mesh_triangles")
    )
    priors = {
        "intercept": pm.Flat.dist(),
        "matern_x_y_range": pm.InverseGamma.dist(1, -5 * np.log(0.01)),
        "matern_x_y_sigma": pm.Exponential.dist(-np.log(0.01) / 0.1),
    }
    given = {"window": boundary, "W": pml.Mesh(vertices, triangles.to_numpy()), "priors": priors}
    return lambda **options: pml.models.point_process("~ matern(x, y)", nests, **given | options)


def summarised(model, engine):
    """The medians and the sds of the range and sigma. The total must follow Gamma(647, 1)."""
    idata = ENGINES[engine](model)
    total = pml.models.aggregate(idata, model).values.ravel()
    draws = [idata["posterior"][f"matern_x_y_{x}"].values.ravel() for x in ("range", "sigma")]
    print(engine, np.median(draws, 1), np.std(draws, 1), total.mean(), total.std())
    # The limit at 0.1%, for 1,000 effective draws.
    assert stats.kstest(total, stats.gamma(647).cdf).statistic < 1.95 / 1000**0.5
    return np.median(draws, axis=1), np.std(draws, axis=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_gorilla_nests_by_inlabrus_rule(gorillas, engine):
    """inlabru 2.14.1, its test of fitting in two dimensions. It gives the posterior's mode."""
    median, sd = summarised(gorillas(quadrature="vertices"), engine)
    assert (abs(median - [2.11, 1.105]) < sd / 2).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_gorilla_nests(gorillas, engine):
    """The reference has the nests' exact places, and an integral that is twice as fine."""
    median, sd = summarised(gorillas(), engine)
    nests = origin_of(finer := gorillas(step=0.0375)).pattern.points
    pieces = origin_of(finer).parts[0].columns.table.assign(count=0)
    nests = pd.DataFrame(nests, columns=["x", "y"]).assign(count=1, piece_area=1e-9)
    given = origin_of(finer).recipe.arguments
    reference = pml.models.regression(
        "count ~ offset(log(piece_area)) + matern(x, y)",
        pd.concat([nests, pieces], ignore_index=True),
        family="poisson",
        W=given["layouts"][0],
        priors=given["priors"],
    )
    draws = ENGINES["approximate"](reference)["posterior"]
    expected = [float(draws[f"matern_x_y_{x}"].median()) for x in ("range", "sigma")]
    assert (abs(median - expected) < sd / 3).all()
