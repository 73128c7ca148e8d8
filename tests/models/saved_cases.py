"""A model for every term and family. As a script, it saves them all, or checks what was saved."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lattice as pml
from pymc_lattice.models.origin import origin_of
from tests.models.panel import GRAPH, TABLE, log_density, made_up_fit, regression
from tests.models.test_regression_density import COUNTS, FAMILIES, TERMS

PLACES = np.random.default_rng(1).random((len(TABLE), 2))
ROWS = TABLE.assign(east=PLACES[:, 0], north=PLACES[:, 1], unused="a secret")
ROWS = ROWS.assign(
    amount=ROWS["count"] * ROWS["share"],
    grade=pd.cut(ROWS["share"], [0, 0.3, 0.5, 0.7, 1], labels=["low", "fair", "good", "top"]),
    band=pd.cut(ROWS["n"], [0, 18, 22, 26, 40]),
    day=pd.to_datetime("2020-01-06") + pd.to_timedelta(ROWS["n"] * 7, "D"),
    month=pd.PeriodIndex.from_ordinals(600 + ROWS["n"], freq="M"),
)
NEW = ROWS.iloc[::3].assign(x=lambda rows: rows["x"].clip(2, 4))
MORE_TERMS = [
    *("bym(zone)", "bym2(zone)", "rw2(x)", "x + x:bym2(zone)", "icar(zone):rw2(year)"),
    *("matern(east, north, max_edge=0.4)", "ar1(year):matern(east, north, max_edge=0.5)"),
    "scale(x) * C(group, contr.treatment('v')) + bs(se, df=4) + poly(E, 2) + I(n > n.median())",
    "cr(x, df=3, constraints='center') + C(np.digitize(se, [0.7])) + I(group.isin(['u']))",
    *("rw2(band)", "ar1(day)", "rw1(month, cyclic='year')", "iid(group):rw2(month)"),
    *("group + correlated(group):bym2(zone)", "correlated(group):ar1(year)"),
]


def with_term(term):
    return regression(f"count ~ offset(log(E)) + {term}", ROWS)


def of_family(family, form):
    (y, options, _, _), table = FAMILIES[family], ROWS
    if form == "censored":
        y = f"censored({y}, left=group == 'u', right=group == 'v')"
    if form == "suppressed":
        table = ROWS.assign(count=ROWS["count"].astype(str).mask(ROWS["count"].between(1, 4), "*"))
        options = options | {"suppressed": {"*": (1, 4)}}
    return regression(f"{y} ~ x + offset(log(E)) + icar(zone)", table, family.split()[0], **options)


def disease_map(**options):
    return pml.models.disease_map(ROWS, GRAPH, cases="count", ids="zone", **options)


def with_priors():
    priors = {
        "bym2_zone_rho": pml.PCMixing.dist(GRAPH, 0.4, 0.6),
        "bym2_zone_tau": pm.Gamma.dist(1, 0.01),
        "rw1_year_sigma": pm.Truncated.dist(pm.Exponential.dist(3), upper=2),
        "beta[x]": pm.StudentT.dist(4, mu=0.1, sigma=2),
        "beta[se]": 0.25,
        "intercept": pm.Flat.dist(),
    }
    formula = "count ~ offset(log(E)) + x + se + n + bym2(zone) + rw1(year)"
    return regression(formula, ROWS, priors=priors, reference=1, adjust_for="rw1_year")


FORMS = [(family, "exact") for family in FAMILIES]
FORMS += [(family, "censored") for family in FAMILIES if "bernoulli" not in family]
FORMS += [(family, "suppressed") for family in COUNTS]
CASES = {term: partial(with_term, term) for term in [*TERMS, *MORE_TERMS]}
CASES |= {f"{family}, {form}": partial(of_family, family, form) for family, form in FORMS}
CASES |= {
    f"map, {field}": partial(disease_map, expected="E", field=field, covariates=["x", "group"])
    for field in ("bym2", "bym", "icar", "leroux", "car")
}
CASES |= {
    f"map, {likelihood}": partial(disease_map, population="n", likelihood=likelihood)
    for likelihood in ("poisson", "binomial", "negative_binomial")
}
CASES["priors"] = with_priors
CASES |= {
    family: partial(
        regression, f"{y} ~ x + offset(log(E)) + icar(zone)", ROWS, family, weights="se"
    )
    for family, y in {
        **dict.fromkeys(["tweedie", "hurdle_gamma", "hurdle_lognormal"], "amount"),
        **dict.fromkeys(["hurdle_poisson", "hurdle_negative_binomial"], "count"),
        "ordinal": "grade",
        "cox": "censored(n, right=group == 'u', entry=dose, breaks=[18, 24])",
    }.items()
}
CASES["a hurdle of two formulas"] = partial(
    regression,
    ["amount ~ rw1(year)", "amount ~ x + copy('rw1_year')"],
    ROWS,
    "hurdle_gamma",
    link="cloglog",
)
CASES["two tables"] = partial(
    regression,
    ["count ~ x + matern(east, north, max_edge=0.4)", "count ~ x + copy('matern_east_north')"],
    [ROWS[:20], ROWS[20:]],
    ["poisson", "binomial"],
    trials="n",
    priors={"count_2_beta[x]": "count_beta[x]"},
)
CASES["a prior on correlations"] = partial(
    regression,
    "count ~ group + correlated(group):icar(zone, name='u')",
    ROWS,
    priors={"u_corr": pm.LKJCorr.dist(n=3, eta=1.5), "u_sigma": [0.5, 1, 2]},
)


def answers(idata, model):
    """The log-density at the last draw, and then the predictions."""
    point = {rv.name: idata["posterior"][rv.name].values[-1, -1] for rv in model.free_RVs}
    names = [outcome.name for outcome in origin_of(model).outcomes]
    found = (pml.models.predict(idata, model, NEW, outcome=name).values for name in names)
    return np.concatenate([log_density(model, point), *found], axis=None)


if __name__ == "__main__":
    action, folder = sys.argv[1], Path(sys.argv[2])
    for k, (name, build) in enumerate(CASES.items()):
        if action == "save":
            idata = made_up_fit(model := build())
            pml.save(folder / f"{k}.nc", idata, model)
            np.save(folder / f"{k}.npy", answers(idata, model))
        else:
            found, expected = answers(*pml.load(folder / f"{k}.nc")), np.load(folder / f"{k}.npy")
            assert np.isfinite(expected).all(), name
            np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg=name)
    print(f"{len(CASES)} models on PyMC {pm.__version__}")
