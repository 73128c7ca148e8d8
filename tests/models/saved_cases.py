"""A model for every term and family. As a script, it saves them all, or checks what was saved."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_lattice as pml
from tests.models.panel import GRAPH, TABLE, log_density, made_up_fit, regression
from tests.models.test_regression_density import COUNTS, FAMILIES, TERMS

PLACES = np.random.default_rng(1).random((len(TABLE), 2))
ROWS = TABLE.assign(east=PLACES[:, 0], north=PLACES[:, 1], unused="a secret")
NEW = ROWS.iloc[::3].assign(x=lambda rows: rows["x"].clip(2, 4))
MORE_TERMS = [
    *("bym(zone)", "bym2(zone)", "rw2(x)", "x + x:bym2(zone)", "icar(zone):rw2(year)"),
    *("matern(east, north, max_edge=0.4)", "ar1(year):matern(east, north, max_edge=0.5)"),
    "scale(x) * C(group, contr.treatment('v')) + bs(se, df=4) + poly(E, 2) + I(n > n.median())",
    "cr(x, df=3, constraints='center') + C(np.digitize(se, [0.7])) + I(group.isin(['u']))",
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
FORMS += [(family, "censored") for family in FAMILIES if family != "bernoulli"]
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


def answers(idata, model):
    """The log-density at the last draw, and then the predictions."""
    point = {rv.name: idata["posterior"][rv.name].values[-1, -1] for rv in model.free_RVs}
    return np.r_[log_density(model, point), pml.models.predict(idata, model, NEW).values.ravel()]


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
