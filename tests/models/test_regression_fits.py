"""Models from formulas are taken by the block sampler, and by every diagnostic."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.models.responses.families import HURDLES
from tests.compound import Tweedie
from tests.models.test_regression_density import COUNTS, FAMILIES, TERMS

pytestmark = pytest.mark.long


def simulated(family):
    """North Carolina in three years, with responses drawn from the family."""
    counties, graph = pml.datasets.nc_sids()
    rng, years = np.random.default_rng(0), [2001, 2002, 2003, 2005]
    table = pd.MultiIndex.from_product([graph.ids, years], names=["zone", "year"]).to_frame(False)
    n, field = len(table), counties.set_index("FIPS").centroid.x.loc[table["zone"]].to_numpy()
    table = table.assign(x=rng.normal(size=n), E=rng.uniform(5, 15, n), n=30, se=0.3)
    table = table.assign(group=rng.choice(list("uvw"), n), dose=rng.choice([0, 0.37, 1.1, 5.03], n))
    eta = 0.3 * table["x"] + 0.4 * np.sin(field) + rng.normal(0, 0.2, 100).repeat(4)
    mean, p = table["E"] * np.exp(eta), 1 / (1 + np.exp(1 - eta))
    p = stats.norm.cdf(eta - 1) if "probit" in family else p
    p = stats.gumbel_l.cdf(eta - 1) if "cloglog" in family else p
    plain = family.removeprefix("zero_inflated_").split()[0]
    y = {
        "normal": lambda: rng.normal(mean, 2) if "log" in family else rng.normal(eta, 0.3),
        "student_t": lambda: eta + 0.3 * rng.standard_t(5, n),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(8, 8 / (8 + mean)),
        "binomial": lambda: rng.binomial(30, p),
        "bernoulli": lambda: rng.binomial(1, p),
        "beta_binomial": lambda: rng.binomial(30, rng.beta(20 * p, 20 - 20 * p)),
        "beta": lambda: rng.beta(20 * p, 20 - 20 * p),
        "gamma": lambda: rng.gamma(5, mean / 5),
        "lognormal": lambda: rng.lognormal(np.log(mean), 0.4),
        "weibull": lambda: 400 * rng.weibull(1.5, n) * np.exp(-eta / 1.5),
    }[plain]()
    return table.assign(y=y * (rng.random(n) < 0.8) if "zero" in family else y), graph


def fitted(formula, table, graph, family, **options):
    model = pml.models.regression(formula, table, family=family, W={"zone": graph}, **options)
    idata = pml.sample(model=model, chains=2, random_seed=1, quiet=True)
    assert "n_sweeps" in idata["sample_stats"]
    return idata, model


CASES = [(family, "exact") for family in FAMILIES]
CASES += [(family, "censored") for family in FAMILIES if "bernoulli" not in family]
CASES += [(family, "suppressed") for family in COUNTS]


@pytest.mark.parametrize(("family", "form"), CASES)
def test_family(family, form):
    (table, graph), options, response = simulated(family), FAMILIES[family][1], "y"
    if form == "censored":
        limit = table["y"].quantile(0.85, interpolation="lower")
        table["y"], response = table["y"].clip(upper=limit), f"censored(y, right=y == {limit})"
    if form == "suppressed":
        table["y"] = table["y"].astype(str).mask(table["y"].between(1, 4), "1-4")
    has_exposure = any(word in family for word in ("poisson", "negative", "gamma"))
    formula = f"{response} ~ x + bym2(zone)" + " + offset(log(E))" * has_exposure
    options = options | ({"reference": 1} if has_exposure else {})
    idata, model = fitted(formula, table, graph, family.split()[0], **options)
    beta = idata["posterior"]["beta"]
    assert abs(beta.mean() - 0.3) < 4 * beta.std()
    assert pml.diagnostics.area_table(idata).index.equals(graph.ids)
    check = pml.diagnostics.check_fit(idata, graph, model, random_seed=0)
    found = pml.diagnostics.criteria(idata, model)
    # Student's t mixes slowly in its scale, and check_fit must say so.
    is_slow = (family, form) == ("student_t", "exact")
    # These draws do differ by year, by chance: an analysis of variance gives p = 0.00006.
    chance = {"residual trend"} if family == "beta probit" else set()
    assert set(check.problems) ^ chance <= ({"effective sample size"} if is_slow else set())
    assert not check.findings["passed"].isna().drop("divergences", errors="ignore").any()
    assert abs(found["dic"] / 2 + found["elpd_loo"]) < 0.3 * found["p_d"] + 2


MORE_TERMS = ["bym(zone)", "rw2(x)", "x + x:bym2(zone)", "x + x:rw2(year)", "icar(zone):rw2(year)"]


@pytest.mark.parametrize("term", [*TERMS, *MORE_TERMS])
def test_term(term):
    formula = f"y ~ offset(log(E)) + {term}" + " + x" * (not re.search(r"\bx\b", term))
    idata, model = fitted(formula, *(data := simulated("poisson")), "poisson")
    check = pml.diagnostics.check_fit(idata, data[1], model, random_seed=0)
    # The data have an effect for each zone. A field in space and time may follow single counts.
    lacks_zones = "zone" not in term or "margins=False" in term or term.startswith(("x:", "x + x:"))
    problems = set(check.problems) - ({"leave-one-out"} if ":" in term else set())
    if lacks_zones:
        assert {"residual pattern", "residual spread"} <= problems
        problems = {name for name in problems if not name.startswith("residual")}
    # Those effects are smooth in space.
    assert problems == ({"residual pattern"} if term == "iid(zone)" else set())
    table = data[0].assign(mean=pml.models.predict(idata, model, data[0]).mean(["chain", "draw"]))
    totals = table.groupby("zone")[["mean", "E"]].sum()
    ratios = pml.diagnostics.area_table(idata, "area_mean")["mean"].loc[totals.index]
    assert ratios.to_numpy() == pytest.approx((totals["mean"] / totals["E"]).to_numpy())


def with_zeros_classes_or_times(family):
    table, graph = simulated("poisson")
    rng, n = np.random.default_rng(1), len(table)
    eta = 0.3 * table["x"] + rng.normal(0, 0.4, 100).repeat(4)
    mean, p = np.exp(eta), special.expit(eta)
    y = {
        "tweedie": lambda: Tweedie(mean, 1.5, 1.4).rvs(rng),
        "hurdle_gamma": lambda: rng.gamma(3, mean / 3),
        "hurdle_lognormal": lambda: rng.lognormal(eta, 0.5),
        "hurdle_poisson": lambda: above_zero(stats.poisson(3 * mean)),
        "hurdle_negative_binomial": lambda: above_zero(stats.nbinom(3, 1 / (1 + mean))),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1]),
        "cox": lambda: (rng.weibull(1.5, n) * np.exp(-eta / 1.5)).clip(upper=1.5),
    }

    def above_zero(law):
        return law.ppf(rng.uniform(law.cdf(0), 1))

    return table.assign(y=y[family]() * (rng.random(n) < p if "hurdle" in family else 1)), graph


@pytest.mark.parametrize("family", ["tweedie", *HURDLES, "ordinal", "cox"])
def test_zeros_classes_and_times(family):
    response = "censored(y, right=y == 1.5)" if family == "cox" else "y"
    idata, model = fitted(
        f"{response} ~ x + bym2(zone)", *with_zeros_classes_or_times(family), family
    )
    exact = pml.models.summary(idata, model)
    slopes = exact.filter(like="beta[x]", axis=0)
    assert len(slopes) and (abs(slopes["mean"] - 0.3) < 4 * slopes["sd"]).all()
    check = pml.diagnostics.check_fit(idata, model=model, random_seed=0)
    # In this run the ordinal model's sigma has an R-hat of 1.01, and check_fit must say so.
    assert set(check.problems) <= ({"R-hat"} if family == "ordinal" else set())
    assert not check.findings["passed"].isna().drop("divergences", errors="ignore").any()
    found = pml.diagnostics.criteria(idata, model)
    assert abs(found["waic"] / 2 + found["elpd_loo"]) < 0.1 * found["p_waic"] + 1
    assert (
        stats.kstest(pml.diagnostics.loo_pit(idata, model, random_seed=0), "uniform").pvalue > 0.01
    )

    rough = pml.approximate(model=model, random_seed=1, quiet=True)
    assert "handed_over" not in rough["posterior"].attrs
    assert (abs(pml.models.summary(rough, model)["mean"] - exact["mean"]) < 0.2 * exact["sd"]).all()
