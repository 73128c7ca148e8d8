"""Posteriors with several modes in the field, which chains from one start would all miss alike."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.inference.mcmc import sweep
from tests import dense
from tests.posteriors import draws_of, mean_and_error

PAIR = pml.Graph.from_edges([0], [1])
RUN = {"chains": 4, "cores": 1, "random_seed": 0, "quiet": True, "sampler": "block"}

pytestmark = pytest.mark.filterwarnings("error:.*several modes")


def assert_shares(events, expected):
    shares, errors = mean_and_error(events)
    assert (abs(shares - expected) < 4 * errors).all()
    assert errors.max() < 0.025


def squares():
    with pm.Model() as model:
        x = pml.Leroux("x", PAIR, rho=0.5, mu=0.2, sigma=pm.LogNormal("sigma", 0, 0.3))
        pm.Normal("y", x**2, 0.15, observed=[1.0, 1.2])
    return model


def test_each_sign_of_a_squared_field_has_its_share_under_a_random_scale():
    y, t, sigma = np.array([1.0, 1.2]), np.linspace(-2, 2, 201), np.linspace(0.2, 4, 40)
    is_positive = draws_of(pml.sample(model=squares(), **RUN), "x") > 0
    a, b, s = np.meshgrid(t - 0.2, t - 0.2, sigma, indexing="ij")
    p = np.exp(-(a * a - a * b + b * b) / 2 / s**2) / s**2 * stats.lognorm.pdf(s, 0.3)
    p = p.sum(axis=2) * np.outer(*stats.norm.pdf(y[:, None], t**2, 0.15))
    signs = (t > 0) == np.c_[[False, True]]
    assert_shares(
        (is_positive @ [2, 1])[..., None] == np.arange(4), (signs @ p @ signs.T).ravel() / p.sum()
    )


def test_a_site_follows_its_outlier_or_ignores_it():
    """The other sites all but equal their data."""
    graph = pml.Grid((3, 3))
    Q = 0.9 * dense.laplacian(graph.adjacency.toarray()) + 0.1 * np.eye(9)
    y, t = 7 * Q[4, 4] ** -0.5 * (np.arange(9) == 4), np.linspace(-4, 8, 240_001)
    p = stats.norm.pdf(t, 0, Q[4, 4] ** -0.5) * stats.t.pdf(y[4], 4, t, 0.003)
    with pm.Model():
        x = pml.Leroux("x", graph, rho=0.9).ravel()
        pm.StudentT("y", nu=4, mu=x, sigma=0.003, observed=y)
        site = draws_of(pml.sample(**RUN), "x")[..., 4:5]
    share = p[t > y[4] - 0.1].sum() / p.sum()
    assert 0.05 < share < 0.95
    assert_shares(site > y[4] - 0.1, share)


def two_outliers_on_one_site():
    """The field is (u, -u), with u ~ N(0, 1/4)."""
    y, u = np.array([4.6, 4.605]), np.linspace(-4, 7, 110_001)
    p = stats.norm.pdf(u, 0, 0.5) * stats.t.pdf(y[:, None], 3, u, 0.01).prod(axis=0)
    with pm.Model() as model:
        pm.StudentT("y", nu=3, mu=pml.ICAR("x", PAIR)[[0, 0]], sigma=0.01, observed=y)
    return model, p[u > 4].sum() / p.sum()


def test_rows_on_one_site_cross_together():
    model, share = two_outliers_on_one_site()
    assert 0.05 < share < 0.95
    assert_shares(draws_of(pml.sample(model=model, **RUN), "x")[..., :1] > 4, share)


def test_a_fork_that_is_not_crossed_is_reported(monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_JUMPS", 0)
    with pytest.warns(UserWarning, match="'x' has several modes, and the chains seldom cross"):
        pml.sample(model=squares(), **RUN)


def test_a_field_that_can_change_sign_only_as_a_whole_is_reported():
    with pm.Model(), pytest.warns(UserWarning, match="'x' has several modes"):
        x = pml.Leroux("x", pml.Grid(8), rho=0.9999, sigma=0.1, mu=0.1)
        pm.Normal("y", x**2, 0.5, observed=np.full(8, 9.0))
        means = pml.sample(50, **RUN | {"chains": 8})["posterior"]["x"].values.mean(axis=(1, 2))
    assert abs(means) == pytest.approx(3, abs=0.1)
    assert np.ptp(means) > 5
