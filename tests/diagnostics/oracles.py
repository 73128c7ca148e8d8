"""Leave-one-out at one draw, from the package and by brute force."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_lattice.diagnostics import with_log_likelihood
from pymc_lattice.diagnostics.rows.cavities import Cavities
from tests.results import result


def at_one_draw(model, **point):
    idata = result(**{name: np.array(x)[None, None] for name, x in point.items()})
    values = with_log_likelihood(idata, model, var_name="y")["log_likelihood"]["y"]
    return values.values.ravel(), values.attrs["method"]


@pytest.fixture
def pins(monkeypatch):
    """As if expectation propagation had failed."""
    monkeypatch.setattr(Cavities, "_start", lambda *arguments: None)


def by_importance(logp, covariance, count=200_000):
    """Each row's density given the others, when a few predictors have this prior covariance.

    The draws are from wide fits to the tempered posterior, so they cover any row's absence.
    """
    rng, (values, vectors) = np.random.default_rng(0), np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-9]
    mean, spread = np.zeros(root.shape[1]), np.eye(root.shape[1])
    for power in 0.03, 0.1, 0.25, 0.5, 0.8, 1:
        source = stats.multivariate_t(mean, spread, 5)
        z = source.rvs(count if power == 1 else count // 10, rng)
        terms, base = np.fmax(logp(z @ root.T), -1e4), -(z**2).sum(axis=1) / 2 - source.logpdf(z)
        weights = special.softmax(base + power * terms.sum(axis=1))
        mean, spread = weights @ z, np.cov(z.T, aweights=weights)
    assert weights @ weights < 1 / 2000
    joint = base + terms.sum(axis=1)
    return special.logsumexp(joint) - special.logsumexp(joint[:, None] - terms, axis=0)


def along(lines, y, logp, x, Q, nodes=301):
    """The predictive density of each row when x may move along ``lines[row]``, on a dense grid."""
    found = []
    for r, directions in enumerate(lines):
        grid = np.meshgrid(*[np.linspace(-15, 15, nodes)] * len(directions))
        moved = x + np.column_stack([t.ravel() for t in grid]) @ np.array(directions)
        terms = logp(y, moved)
        joint = terms.sum(axis=1) - ((moved @ Q) * moved).sum(axis=1) / 2
        found.append(special.logsumexp(joint) - special.logsumexp(joint - terms[:, r]))
    return found
