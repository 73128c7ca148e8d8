import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import IS_PYMC_6, groups_of, inference_result
from pymc_lattice.diagnostics import sensitivity
from tests.results import result

Y = stats.norm.ppf((np.arange(20) + 0.5) / 20)


def conjugate(mean, sd):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", mean, sd), observed=Y)
    precision = len(Y) + sd**-2
    draws = np.random.default_rng(0).normal(mean / sd**2 / precision, precision**-0.5, (4, 1000))
    return result(mu=draws), model


@pytest.mark.parametrize(
    ("mean", "sd", "words"),
    [(0, 10, ""), (1.5, 0.3, "possible conflict"), (0, 0.02, "strong prior")],
)
def test_the_three_outcomes(mean, sd, words):
    found = sensitivity(*conjugate(mean, sd)).loc["mu", "diagnosis"]
    assert found.startswith(words)
    assert bool(found) == bool(words)


@pytest.mark.skipif(not IS_PYMC_6, reason="ArviZ 0 has no psense")
def test_without_effects_it_equals_arviz():
    idata, model = conjugate(1.5, 0.3)
    mu = idata["posterior"]["mu"].values
    groups = groups_of(idata) | groups_of(result("log_prior", mu=stats.norm.logpdf(mu, 1.5, 0.3)))
    groups |= groups_of(result("log_likelihood", y=stats.norm.logpdf(Y, mu[..., None])))
    for part, ours in sensitivity(idata, model).loc["mu", ["prior", "likelihood"]].items():
        theirs = az.psense(inference_result(groups), group=part)["mu"].item()
        assert ours == pytest.approx(theirs, rel=0.03)


@pytest.mark.slow
def test_a_fields_density_is_not_scaled_but_a_bad_prior_on_its_scale_is_found():
    data, graph = pml.datasets.germany_oral()

    def table(**options):
        model = pml.models.disease_map(data, graph, cases="cases", expected="expected", **options)
        return sensitivity(pml.sample(model=model, chains=2, random_seed=1, quiet=True), model)

    default = table()
    assert set(default.attrs["priors"]) == set(default.index) == {"intercept", "sigma", "rho"}
    assert default.loc[["intercept", "sigma"], "diagnosis"].tolist() == ["", ""]
    assert "conflict" in table(priors={"sigma": pm.HalfNormal.dist(0.02)}).loc["sigma", "diagnosis"]


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda s, z: (s * z).cumsum(), ["s"]),
        (lambda s, z: s * z.cumsum(), ["s"]),
        (lambda s, z: s * (np.tri(20) @ z), ["s"]),
        (lambda s, z: s * (z - z.mean()), ["s"]),
        (lambda s, z: s * pm.math.exp(np.tri(20) @ z), ["s", "z"]),
    ],
)
def test_a_non_centred_effect_is_known_behind_any_linear_map(effect, expected):
    with pm.Model() as model:
        pm.Normal("y", effect(pm.HalfNormal("s"), pm.Normal("z", shape=20)), observed=Y)
    rng = np.random.default_rng(0)
    idata = result(s=rng.random((2, 100)), z=rng.normal(0, 0.1, (2, 100, 20)))
    assert sensitivity(idata, model).attrs["priors"] == expected


def test_effects_are_told_from_coefficients_and_priors_may_be_named():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        sd, beta, z = pm.HalfNormal("sd"), pm.Normal("beta", shape=2), pm.Normal("z", shape=4)
        effects = (sd * z)[np.arange(20) % 4] + pm.Normal("u", 0, sd, shape=20)
        pm.Normal("y", rng.normal(size=(20, 2)) @ beta + effects, observed=Y)
    sizes = {"sd": (), "beta": (2,), "z": (4,), "u": (20,)}
    idata = result(**{name: rng.random((1, 50, *shape)) for name, shape in sizes.items()})
    assert sensitivity(idata, model).index.tolist() == ["sd", "beta[0]", "beta[1]"]
    named = sensitivity(idata, model, var_names=["z"], priors=["sd"])
    assert (len(named), named.attrs["priors"]) == (4, ["sd"])
    with pytest.raises(ValueError, match="priors names 'y'"):
        sensitivity(idata, model, priors=["y"])
