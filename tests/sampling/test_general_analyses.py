"""Public analyses whose likelihoods have no tuned family, written the plain way."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lattice as pml
from tests.nuts_references import least_size

pytestmark = pytest.mark.long


def read(reference_data, name, key=None):
    table, edges = (
        pd.read_csv(reference_data(f"../analyses/{name}/{part}.csv")) for part in ("table", "edges")
    )
    ids = table[key] if key else np.unique(edges)
    return table, pml.Graph.from_edges(edges["source"], edges["target"], ids=ids)


def fit(model):
    """At the defaults, which are two chains on two cores."""
    idata = pml.sample(model=model, chains=2, random_seed=1, quiet=True)
    assert "n_sweeps" in idata["sample_stats"]
    assert not idata["posterior"].attrs["doubts"]
    assert least_size(idata, model) >= 400
    return idata


def assert_published(draws, mean, low, high):
    """The mean within a quarter of a standard deviation, and the 95% interval within a half."""
    sd, ours = (high - low) / 4, [float(draws.mean()), *np.quantile(draws, [0.025, 0.975])]
    print(draws.name, np.round(ours, 4), "published", mean, low, high)
    assert float(draws.mean()) == pytest.approx(mean, abs=sd / 4)
    assert np.quantile(draws, [0.025, 0.975]) == pytest.approx([low, high], abs=sd / 2)


def car(suffix, graph, spread, level, is_centred):
    """The level plus a field. NUTS mixes only if the level is the field's own mean."""
    rho, scale = pm.Uniform(f"rho{suffix}", -1, 1), pm.HalfStudentT(f"scale{suffix}", 10, spread)
    if is_centred:
        return pml.CAR(f"field{suffix}", graph, rho, sigma=scale, mu=level)
    return level + pml.CAR(f"field{suffix}", graph, rho, sigma=scale)


def georgia_censored(table, graph, is_centred=False):
    deaths, people = table["deaths.female"].to_numpy(), table["pop.at.risk.female"].to_numpy()
    with pm.Model() as model:
        intercept = pm.Normal("intercept", np.nanmean(np.log(deaths / people)), 5)
        rate = pm.Deterministic("rate", pt.exp(car("", graph, 3, intercept, is_centred)))
        lower = np.where(np.isnan(deaths), 9, -np.inf)
        counts = pm.Poisson.dist(people * rate)
        pm.Censored("y", counts, lower=lower, upper=None, observed=np.nan_to_num(deaths, nan=9))
    return model


def georgia_mismeasured(table, graph, is_centred=False, lacks_jacobian=False):
    deaths, people = table["deaths.male"].to_numpy(), table["pop.at.risk.male"].to_numpy()
    measured, error = (table[name].to_numpy() / 100 for name in ("insurance", "insurance.se"))
    with pm.Model() as model:
        insured = pt.sigmoid(car("_x", graph, 40, pm.Normal("mu_x", 0, 100), is_centred))
        pm.Normal("measured", insured, error, observed=measured)
        if lacks_jacobian:
            pm.Potential("as_published", pt.log(insured * (1 - insured)))
        intercept = pm.Normal("intercept", np.log(deaths / people).mean(), 5)
        effect = pm.Normal("beta", 0, 17) * (insured - insured.mean())
        rate = pt.exp(effect + car("", graph, 3, intercept, is_centred))
        pm.Poisson("y", people * rate, observed=deaths)
    return model


def leukaemia(table, graph):
    years, covariates = table["time"].to_numpy() / 365, table[["age", "sex", "wbc", "tpi"]]
    with pm.Model() as model:
        shape, sigma = pm.LogNormal("shape"), pm.Exponential("sigma", 4.6)
        frailty = pml.BYM2("frailty", graph, sigma, pml.PCMixing("rho", graph))
        fixed = pm.Normal("intercept", 0, 30) + covariates.values @ pm.Normal(
            "beta", 0, 30, shape=4
        )
        hazard = fixed + frailty[graph.index(table["district"])]
        times = pm.Weibull.dist(shape, pt.exp(-hazard / shape))
        end = np.where(table["cens"] == 1, np.inf, years)
        pm.Censored("y", times, lower=None, upper=end, observed=years)
    return model


def test_georgia_with_suppressed_counts(reference_data, like_nuts):
    """Donegan's geostan 0.8.2, README.

    Its interval for the intercept, (-4.844, -4.415), reaches 0.08 higher than a long run of NUTS
    does. So NUTS is the reference for that interval.
    """
    table, graph = read(reference_data, "georgia_mortality", "GEOID")
    idata = fit(georgia_censored(table, graph))
    centred = georgia_censored(table, graph, is_centred=True)
    like_nuts(centred, ["intercept", "rho", "scale"], 8000, chains=2)(idata)
    posterior = idata["posterior"]
    assert float(posterior["intercept"].mean()) == pytest.approx(-4.660, abs=(4.844 - 4.415) / 16)
    assert_published(posterior["rho"], 0.926, 0.788, 0.997)
    assert_published(posterior["scale"], 0.457, 0.392, 0.533)
    assert_published(1e4 * posterior["rate"][..., 0], 101.5, 83.5, 121.2)
    assert_published(1e4 * posterior["rate"][..., 1], 137.4, 109.0, 171.0)


def mismeasured_against_nuts(reference_data, like_nuts, lacks_jacobian):
    data = read(reference_data, "georgia_mortality", "GEOID")
    names = ["intercept", "beta", "rho", "scale", "mu_x", "rho_x", "scale_x"]
    assert_like = like_nuts(georgia_mismeasured(*data, True, lacks_jacobian), names, 8000, chains=2)
    idata = fit(georgia_mismeasured(*data, lacks_jacobian=lacks_jacobian))
    assert_like(idata)
    return idata["posterior"]


def test_georgia_with_a_mismeasured_covariate(reference_data, like_nuts):
    mismeasured_against_nuts(reference_data, like_nuts, lacks_jacobian=False)


def test_georgia_with_a_mismeasured_covariate_as_published(reference_data, like_nuts):
    """geostan's vignette on measurement error, whose density lacks the logit's Jacobian.

    Its interval for mu_x, (1.64, 1.92), is narrower than that of a long run of NUTS, which is
    the reference for it. A field's level has heavy tails when rho may be near 1.
    """
    posterior = mismeasured_against_nuts(reference_data, like_nuts, lacks_jacobian=True)
    assert_published(posterior["intercept"], -4.165, -4.266, -4.056)
    assert_published(posterior["beta"], -2.770, -4.419, -1.244)
    assert_published(posterior["rho"], 0.864, 0.649, 0.982)
    assert_published(posterior["scale"], 0.448, 0.389, 0.517)
    assert float(posterior["mu_x"].mean()) == pytest.approx(1.79, abs=(1.92 - 1.64) / 16)
    assert_published(posterior["rho_x"], 0.91, 0.75, 0.99)
    assert_published(posterior["scale_x"], 0.48, 0.42, 0.55)


def test_leukaemia_survival(reference_data, like_nuts):
    model = leukaemia(*read(reference_data, "leukaemia"))
    names = ["shape", "sigma", "rho", "intercept", "beta"]
    like_nuts(model, names, chains=2)(fit(model))
