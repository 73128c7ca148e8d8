"""Public analyses, each as one call of `regression`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lattice as pml
from tests.sampling.test_general_analyses import assert_published, fit, georgia_censored, read

pytestmark = pytest.mark.long


def glasgow(table, graph):
    return pml.models.regression(
        "observed ~ offset(log(expected)) + jsa + price + pm10"
        " + ar1(year, stationary=False, zero_sum=True, name='phi'):leroux(IZ)",
        table,
        family="poisson",
        W=graph,
        priors={
            "intercept": pm.Normal.dist(0, 1e5**0.5),
            "beta": pm.Normal.dist(0, 1e5**0.5),
            "phi_tau": pm.Gamma.dist(1, 0.01),
            "phi_rho_year": pm.Uniform.dist(0, 1),
        },
    )


def test_glasgow_pollution(reference_data):
    """Lee, Rushworth and Napier's CARBayesST 4.0, the vignette's first example."""
    table, graph = read(reference_data, "glasgow_pollution")
    model = glasgow(table, graph)
    idata = fit(model)
    posterior, found = idata["posterior"], pml.diagnostics.criteria(idata, model)
    print(found, posterior["beta"].mean(["chain", "draw"]).values)
    assert_published(posterior["intercept"], -0.6570, -0.8239, -0.4925)
    assert_published(posterior["beta"].sel(covariate="jsa"), 0.0673, 0.0570, 0.0773)
    assert_published(posterior["beta"].sel(covariate="price"), -0.1944, -0.2357, -0.1538)
    assert_published(posterior["beta"].sel(covariate="pm10"), 0.0334, 0.0217, 0.0445)
    assert_published(posterior["phi_sigma"] ** 2, 0.0588, 0.0496, 0.0691)
    assert_published(posterior["phi_rho_IZ"], 0.5677, 0.4079, 0.7297)
    assert_published(posterior["phi_rho_year"], 0.7560, 0.6944, 0.8157)
    assert found[["dic", "p_d"]].tolist() == pytest.approx([10387.8, 767.5], abs=5)


def test_georgia_with_suppressed_counts(reference_data, like_nuts):
    """Donegan's geostan 0.8.2, README. NUTS is the reference for the intercept's interval."""
    table, graph = read(reference_data, "georgia_mortality", "GEOID")
    level = np.log(table["deaths.female"] / table["pop.at.risk.female"]).mean()
    model = pml.models.regression(
        "deaths.female ~ offset(log(`pop.at.risk.female`)) + car(GEOID)",
        table,
        family="poisson",
        W=graph,
        suppressed={"": (0, 9)},
        priors={
            "intercept": pm.Normal.dist(level, 5),
            "car_GEOID_sigma": pm.HalfStudentT.dist(10, 3),
            "car_GEOID_alpha": pm.Uniform.dist(-1, 1),
        },
    )
    idata = fit(model)
    like_nuts(georgia_censored(table, graph, True), ["intercept"], 8000, chains=2)(idata)
    posterior = idata["posterior"]
    assert float(posterior["intercept"].mean()) == pytest.approx(-4.660, abs=(4.844 - 4.415) / 16)
    assert_published(posterior["car_GEOID_alpha"], 0.926, 0.788, 0.997)
    assert_published(posterior["car_GEOID_sigma"], 0.457, 0.392, 0.533)
    assert_published(1e4 * posterior["area_mean"].sel(area=13081), 101.5, 83.5, 121.2)
    assert_published(1e4 * posterior["area_mean"].sel(area=13043), 137.4, 109.0, 171.0)


def leukaemia_by_hand(table, graph):
    """With non-centred fields, for NUTS."""
    years, X = table["time"].to_numpy() / 365, table[["age", "sex"]].to_numpy()
    with pm.Model() as model:
        shape, beta = pm.LogNormal("shape"), pm.Normal("beta", 0, [0.1, 1])
        hazard = pm.Normal("intercept", 0, 30) + X @ beta
        for name in "wbc", "tpi":
            x, sigma = table[name].to_numpy(), pm.HalfNormal(f"rw2_{name}_sigma")
            knots, trend = np.linspace(x.min(), x.max(), 50), pm.Normal(f"rw2_{name}_trend", 0, 10)
            bends = pml.IGMRF(name, pml.Grid(50), scaled=True, sigma=sigma, centered=False)
            hats = np.transpose([np.interp(x, knots, unit) for unit in np.eye(50)])
            curve = pm.Deterministic(f"rw2_{name}", bends + trend * np.linspace(-0.5, 0.5, 50))
            hazard += hats @ curve
        sigma, rho = pm.HalfNormal("bym2_district_sigma"), pm.Beta("bym2_district_rho", 0.5, 0.5)
        hazard += pml.BYM2("frailty", graph, sigma, rho)[graph.index(table["district"])]
        times = pm.Weibull.dist(shape, pt.exp(-hazard / shape))
        end = np.where(table["cens"] == 1, np.inf, years)
        pm.Censored("y", times, lower=None, upper=end, observed=years)
    return model


def smooth_leukaemia(table, graph, priors=None):
    return pml.models.regression(
        "censored(time / 365, right=cens == 0) ~ age + sex + rw2(wbc) + rw2(tpi) + bym2(district)",
        table,
        family="weibull",
        W=graph,
        priors=priors,
    )


@pytest.mark.parametrize("has_own_priors", [False, True])
def test_leukaemia_with_two_smooth_terms_and_a_frailty(reference_data, has_own_priors, like_nuts):
    table, graph = read(reference_data, "leukaemia")
    priors = {"intercept": pm.Normal.dist(0, 30), "beta": pm.Normal.dist(0, [0.1, 1])}
    model = smooth_leukaemia(table, graph, priors if has_own_priors else None)
    idata = fit(model)
    if has_own_priors:
        names = ["shape", "intercept", "beta", "bym2_district_sigma", "bym2_district_rho"]
        names += [f"rw2_{x}{part}" for x in ("wbc", "tpi") for part in ("", "_sigma", "_trend")]
        like_nuts(leukaemia_by_hand(table, graph), names, 2000, chains=2)(idata)
