"""The Tweedie and hurdle families, against SciPy and published values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.distributions.responses.tweedie import TweedieRV
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import read_model
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense
from tests.compound import Tweedie
from tests.models.panel import TABLE, last_draw, log_likelihood, made_up_fit, regression, result_of

ROWS = TABLE.assign(amount=TABLE["count"] * TABLE["share"])
X, E, COUNT, AMOUNT = (ROWS[name].to_numpy() for name in ("x", "E", "count", "amount"))
MEAN, N_DRAWS = E * np.exp(0.1 - 0.2 * X), 4000
REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "tweedie.csv")


def tweedie_function(mode):
    y, *params = inputs = pt.dvectors("y", "log_mean", "phi", "p")
    logp = pm.logp(TweedieRV.rv_op(*params), y)
    return pytensor.function(inputs, [logp, *pt.grad(logp.sum(), params)], mode)


@pytest.mark.parametrize("mode", [PYTHON_MODE, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_tweedie_equals_the_reference_values(mode):
    y, mu, phi, p, _, expected = REFERENCE.to_numpy().T
    found = tweedie_function(mode)(y, np.log(mu), phi, p)[0]
    print(f"{abs(found - expected).max():.1e}")
    assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("mode", [PYTHON_MODE, pytest.param("JAX", marks=pytest.mark.slow)])
def test_tweedie_gradients(mode):
    y, mu, phi, p = REFERENCE.to_numpy().T[:4]
    function, at = tweedie_function(mode), np.array([np.log(mu), phi, p])
    for k, slope in enumerate(function(y, *at)[1:]):
        step = 1e-6 * np.eye(3)[k, :, None] * [p**0, phi, np.minimum(p - 1, 2 - p)]
        change = function(y, *(at + step))[0] - function(y, *(at - step))[0]
        assert_allclose(slope, change / (2 * step[k]), rtol=1e-4, atol=1e-3)


def test_tweedie_in_a_formula():
    priors = {"intercept": pm.Normal.dist(), "beta": -0.2, "dispersion": 2, "power": 1.6}
    model = regression("amount ~ x + offset(log(E))", ROWS, "tweedie", priors=priors)
    law, idata = Tweedie(MEAN, 2, 1.6), result_of(model, {"intercept": np.full(N_DRAWS, 0.1)})
    assert log_likelihood(model, {"intercept": 0.1}) == pytest.approx(law.logpdf(AMOUNT).sum())
    assert_allclose(pml.models.predict(idata, model, ROWS)[0, 0], MEAN)
    new = pml.models.predict(idata, model, ROWS, kind="observation", random_seed=0).values[0]
    for at in 0 * MEAN, MEAN, 3 * MEAN:
        assert_allclose((new <= at).mean(axis=0), law.cdf(at), atol=0.03)


# The response, the family's own parameters, and the distribution that is cut off at 0.
HURDLES = {
    "gamma": ("amount", {"shape": 1.5}, stats.gamma(1.5, scale=MEAN / 1.5)),
    "lognormal": ("amount", {"noise_sigma": 0.6}, stats.lognorm(0.6, scale=MEAN / np.exp(0.18))),
    "poisson": ("count", {}, stats.poisson(MEAN)),
    "negative_binomial": ("count", {"concentration": 0.7}, stats.nbinom(0.7, 0.7 / (0.7 + MEAN))),
}
LEVELS = {"presence_intercept": 0.4, "positive_intercept": 0.1}


@pytest.mark.parametrize("link", [None, "cloglog"])
@pytest.mark.parametrize("family", HURDLES)
def test_a_hurdle(family, link):
    """The offset is in the presence of a count too, and not in that of an amount."""
    name, own, law = HURDLES[family]
    eta = 0.4 - 0.3 * X + np.log(E) * (name == "count")
    priors = {"intercept": pm.Normal.dist(), "beta": -0.2, "presence_beta": -0.3, **own}
    formula, y = f"{name} ~ x + offset(log(E))", ROWS[name].to_numpy()
    model = regression(formula, ROWS, f"hurdle_{family}", priors=priors, link=link)
    p = stats.gumbel_l.cdf(eta) if link else special.expit(eta)
    density = p * (law.pmf(y) if name == "count" else law.pdf(y)) / law.sf(0)
    expected = np.log(np.where(y > 0, density, 1 - p)).sum()
    assert log_likelihood(model, LEVELS) == pytest.approx(expected)

    idata = result_of(model, {key: np.full(N_DRAWS, x) for key, x in LEVELS.items()})
    for outcome, mean in {None: p * MEAN / law.sf(0), "presence": p}.items():
        assert_allclose(pml.models.predict(idata, model, ROWS, outcome=outcome)[0, 0], mean)
    new = pml.models.predict(idata, model, ROWS, kind="observation", random_seed=0).values[0]
    for at in 0, 1, 3, 8:
        assert_allclose((new > at).mean(axis=0), p * law.sf(at) / law.sf(0), atol=0.03)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_positive_counts_have_a_distribution_function(family):
    (_, own, law), above = HURDLES[family], COUNT > 0
    priors = {"intercept": 0.1, "beta": -0.2, **own}
    model = regression("count ~ x + offset(log(E))", ROWS, f"hurdle_{family}", priors=priors)
    for k in 0, 1, 4:
        found = dense.value(pm.logcdf(model["count_positive"], np.full(above.sum(), k)))
        assert_allclose(np.exp(found), (1 - law.sf(k) / law.sf(0))[above], atol=1e-10)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("family", HURDLES)
def test_a_hurdle_falls_to_zero_with_its_exposure(family, link):
    formula = f"{HURDLES[family][0]} ~ offset(log(E))"
    idata = made_up_fit(model := regression(formula, ROWS, f"hurdle_{family}", link=link))
    assert (pml.models.predict(idata, model, {"E": [1e-9]}) < 1e-6).all()
    for kind in "mean", "observation":
        assert not pml.models.predict(idata, model, {"E": [0]}, kind=kind, random_seed=0).any()


def test_each_part_has_its_own_terms():
    formulas = ["amount ~ offset(log(E)) + iid(group)", "amount ~ x + copy('iid_group')"]
    model = regression(formulas, ROWS, "hurdle_gamma", link=["logit", "log"])
    at, groups = last_draw(idata := made_up_fit(model)), pd.factorize(ROWS["group"], sort=True)[0]
    p = special.expit(at["presence_intercept"] + np.log(E) + at["iid_group"][groups])
    eta = at["positive_intercept"] + at["positive_beta"] * X
    mean = np.exp(eta + at["copy_iid_group_loading"] * at["iid_group"][groups])
    amounts = stats.gamma(at["positive_shape"], scale=mean / at["positive_shape"]).pdf(AMOUNT)
    expected = np.log(np.where(AMOUNT > 0, p * amounts, 1 - p)).sum()
    assert log_likelihood(model, at) == pytest.approx(expected)
    totals = pml.models.aggregate(idata, model, ROWS, by="group", weights="n")
    assert_allclose(totals[-1, -1], np.bincount(groups, ROWS["n"] * p * mean))


def test_parts_that_share_a_term_share_its_new_levels():
    priors = {"intercept": 0, "iid_group_sigma": 1, "copy_iid_group_loading": 1, "shape": 1}
    formulas = ["amount ~ iid(group)", "amount ~ copy('iid_group')"]
    model = regression(formulas, ROWS, "hurdle_gamma", priors=priors)
    idata, new = made_up_fit(model), ROWS[:1].assign(group="new")
    whole, amount = (
        pml.models.predict(idata, model, new, outcome=x, random_seed=1) for x in (None, "positive")
    )
    assert_allclose(whole, amount**2 / (1 + amount))
    assert_allclose(pml.models.predict(idata, model, ROWS[["x"]], without="iid_group"), 0.5)


def test_a_key_without_its_prefix_serves_both_parts_and_ties_within_each():
    priors = {"rw1_year_sigma": "iid_group_sigma", "iid_group_sigma": pm.Exponential.dist(2)}
    priors["positive_iid_group_tau"] = 4
    model = regression("amount ~ iid(group) + rw1(year)", ROWS, "hurdle_gamma", priors=priors)
    table = pml.models.prior_table(model)
    assert table["presence_rw1_year_sigma"] == "tied to presence_iid_group_sigma"
    assert table["positive_rw1_year_sigma"] == "tied to positive_iid_group_sigma"
    assert table["presence_iid_group_sigma"] == "Exponential, as given"
    assert table["positive_iid_group_tau"] == "fixed at 4"


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("amount ~ x", "gamma", {}, "hurdle_gamma' or 'tweedie"),
        ("amount ~ x", "lognormal", {}, "hurdle_lognormal' or 'tweedie"),
        ("I(amount - 1) ~ x", "gamma", {}, "Correct those rows"),
        ("I(amount - 1) ~ x", "tweedie", {}, "must be 0 or more"),
        ("I(amount * 0) ~ x", "tweedie", {}, "0 in every row"),
        ("amount ~ x", "tweedie", {"priors": {"power": 2}}, "between 1 and 2"),
        ("censored(amount, left=x > 3) ~ 1", "tweedie", {}, "no censored values"),
        ("censored(count, left=x > 3) ~ 1", "hurdle_poisson", {}, "no censored values"),
        ("count ~ x", "hurdle_poisson", {"suppressed": {4: (1, 4)}}, "censored or suppressed"),
        ("share ~ x", "hurdle_gamma", {}, "both zeros and values above 0"),
        ("amount ~ x", "hurdle_poisson", {}, "fractional counts"),
        ("amount ~ x", "hurdle_gamma", {"link": "log"}, "that of its presence"),
        ("amount ~ icar(zone)", "hurdle_gamma", {"reference": 1}, "no relative risk"),
        (["amount ~ x"] * 3, "hurdle_gamma", {}, "count its data twice"),
        (["amount ~ x"] * 2, "hurdle_gamma", {"weights": ["n", None]}, "one column of weights"),
        (["amount ~ x"] * 2, "hurdle_gamma", {"link": [None, "probit"]}, "with that formula"),
    ],
)
def test_bad_input_is_refused(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        regression(formula, ROWS, family, **options)


def test_questions_that_a_hurdle_cannot_answer():
    idata = made_up_fit(model := regression("amount ~ icar(zone)", ROWS, "hurdle_gamma"))
    with pytest.raises(ValueError, match="outcome='presence' or 'positive'"):
        pml.models.predict(idata, model, ROWS, kind="linear")
    with pytest.raises(ValueError, match="Use aggregate"):
        pml.models.relative_risks(idata, model)


def test_the_parts_are_independent_blocks_unless_something_joins_them():
    def sizes(formula, **options):
        model = regression(formula, ROWS, "hurdle_gamma", **options)
        latent = read_model(ModelGraph(model, initial_point(model, None)))
        return sorted(map(len, latent.independent_blocks()))

    assert sizes("amount ~ x + bym2(zone)") == [2, 3]
    assert sizes("amount ~ icar(zone)", priors={"icar_zone_sigma": "presence_icar_zone_sigma"}) == [
        2
    ]
    assert sizes(["amount ~ icar(zone)", "amount ~ copy('icar_zone')"]) == [3]


@pytest.mark.slow
def test_a_hurdle_is_scored_as_a_whole():
    model = regression("amount ~ x + icar(zone)", ROWS, "hurdle_gamma")
    idata = pml.approximate(model=model, random_seed=1, quiet=True)
    whole, presence, positive = (
        pml.diagnostics.with_log_likelihood(idata, model, var_name=name)["log_likelihood"]
        for name in (None, "amount_presence", "amount_positive")
    )
    expected = presence["amount_presence"].values.copy()
    expected[..., ROWS["amount"] > 0] += positive["amount_positive"].values
    assert_allclose(whole["amount"], expected, atol=1e-6)
    totals = pml.diagnostics.block_cv(model, blocks=2, approximate=True, random_seed=1)
    assert totals.attrs["amount"]["elpd"] == pytest.approx(totals["elpd"].sum())
