"""DIC and WAIC against their definitions."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from tests.models.panel import AREA, GRAPH, TABLE, regression, result_of

Y, E = TABLE["count"].to_numpy(), TABLE["E"].to_numpy()
ABOVE = TABLE["x"].to_numpy() > 4
DENSITIES = {
    ("count", "negative_binomial", "concentration"): lambda eta, a: stats.nbinom.logpmf(
        Y, a, a / (a + np.exp(eta))
    ),
    ("censored(count, right=x > 4)", "normal", "noise_sigma"): lambda eta, sd: np.where(
        ABOVE, stats.norm.logsf(Y, eta, sd), stats.norm.logpdf(Y, eta, sd)
    ),
}


@pytest.mark.parametrize(("response", "family", "parameter"), DENSITIES)
def test_the_plug_in_is_the_mean_of_the_predictor(response, family, parameter, monkeypatch):
    """In BYM2 that is not the predictor at the means of its parts."""
    model = regression(f"{response} ~ offset(log(E)) + bym2(zone, name='b')", family=family)
    rng, density = np.random.default_rng(0), DENSITIES[response, family, parameter]
    u, v = rng.normal(size=(2, 50, GRAPH.n_nodes))
    sigma, rho, own = abs(v[:, 0]), rng.uniform(size=50), rng.uniform(3, 5, 50)
    draws = {"b_spatial": u, "b_iid": v, "b_sigma": sigma, "b_rho": rho, parameter: own}
    idata = result_of(model, draws | {"intercept": 0.1 * u[:, 0]})
    effect = sigma * (np.sqrt(rho) * u.T + np.sqrt(1 - rho) * v.T)
    eta = np.log(E) + (0.1 * u[:, 0] + effect[AREA]).T
    logp = density(eta, own[:, None])
    p_d = 2 * (density(eta.mean(axis=0), own.mean()) - logp.mean(axis=0)).sum()
    p_waic = logp.var(axis=0, ddof=1).sum()
    waic = 2 * p_waic - 2 * special.logsumexp(logp, axis=0, b=1 / 50).sum()
    score = type("Score", (), {"elpd": -7.0})
    monkeypatch.setattr("pymc_lattice.diagnostics.scores.information.loo", lambda *_, **__: score)
    expected = [p_d - 2 * logp.mean(axis=0).sum(), p_d, waic, p_waic, -7]
    assert pml.diagnostics.criteria(idata, model).tolist() == pytest.approx(expected)


def test_a_normal_mean_is_one_parameter():
    y, rng = np.linspace(-1.7, 1.7, 30), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=y)
    idata = result_of(model, {"mean": rng.normal(0, 30**-0.5, 4000)})
    found = pml.diagnostics.criteria(idata, model)
    assert found["p_d"] == pytest.approx(1, abs=0.07)
    exact = stats.norm.logpdf(y, -y / 29, np.sqrt(30 / 29)).sum()
    assert [found["elpd_loo"], -found["waic"] / 2] == pytest.approx([exact] * 2, abs=0.1)
