"""The manual's recipe for Bambi gives each area its own neighbours."""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import log_density

pytestmark = [
    pytest.mark.case_study,
    pytest.mark.skipif(find_spec("bambi") is None, reason="Bambi needs Python 3.12"),
]

PAGE = (Path(__file__).parents[2] / "docs" / "bambi.md").read_text("utf-8")
RECIPE = re.search(r"```python\n(.*)idata = ", PAGE, re.DOTALL)[1]


def test_the_density_is_that_of_the_map():
    exec(RECIPE, names := {})
    (counties, graph), model = pml.datasets.nc_sids(), names["model"].backend.model
    Q = dense.scaled(dense.icar(graph.adjacency.toarray()))
    x = 0.1 * dense.covariance(Q) @ np.random.default_rng(0).normal(size=100)
    expected = dense.logp(x, Q / 0.25) + stats.halfnorm.logpdf(0.5) + stats.norm.logpdf(-6.2, -6, 2)
    expected += stats.poisson.logpmf(counties["SID74"], counties["BIR74"] * np.exp(x - 6.2)).sum()
    intercept, sigma, field = sorted(model.free_RVs, key=lambda rv: (rv.ndim, "sigma" in rv.name))
    values = {intercept.name: -6.2, sigma.name: 0.5, field.name: x[np.argsort(graph.ids)]}
    assert log_density(model, values) == pytest.approx(expected)


def test_a_graph_in_another_order_is_refused():
    with pytest.raises(pml.GraphError, match="another order"):
        exec(RECIPE.replace("sorted(graph.ids)", "graph.ids"), {})
