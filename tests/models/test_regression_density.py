"""Each term and family of `regression` has the log-density that SciPy and dense algebra give."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.diagnostics.rows.conditionals import Conditionals
from tests import dense
from tests.models.panel import (
    AREA,
    GRAPH,
    TABLE,
    W,
    ar1,
    hats,
    log_density,
    regression,
    walk,
)

Y, X, E, N = (TABLE[name].to_numpy() for name in ("count", "x", "E", "n"))
SHARE, SE = TABLE["share"].to_numpy(), TABLE["se"].to_numpy()
BY_AREA, BY_YEAR = np.eye(10)[AREA], np.eye(5)[TABLE["year"] - 2001]
BY_GROUP = (TABLE["group"].to_numpy(str)[:, None] == np.array(["u", "v", "w"])).astype(float)
DOSES, EVEN = np.array([0, 0.37, 1.1, 5.03]), np.linspace(X.min(), X.max(), 6)
RING = dense.laplacian(np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0))
STARTED = np.eye(5) - 0.6 * np.eye(5, k=-1)
ICAR, SIGMA = dense.scaled(dense.icar(W)), 0.7


def product(first, second):
    return np.einsum("ri,rj->rij", first, second).reshape(len(first), -1)


# A term's name; its precision; the matrix from its values to the rows; its other parameters.
TERMS = {
    "iid(group)": ("iid_group", np.eye(3), BY_GROUP, {}),
    "iid(zone)": ("iid_zone", np.eye(10), BY_AREA, {}),
    "icar(zone)": ("icar_zone", ICAR, BY_AREA, {}),
    "icar(zone, scaled=False, name='u')": ("u", dense.icar(W), BY_AREA, {}),
    "leroux(zone)": (
        "leroux_zone",
        dense.given_zero_sum(dense.leroux(W, 0.6)),
        BY_AREA,
        {"rho": 1},
    ),
    "x:leroux(zone)": ("x_leroux_zone", dense.leroux(W, 0.6), X[:, None] * BY_AREA, {"rho": 1}),
    "car(zone)": (
        "car_zone",
        np.diag(W.sum(1)) + dense.isolates(W) - 0.6 * W,
        BY_AREA,
        {"alpha": 1},
    ),
    "ar1(year)": ("ar1_year", ar1(5, 0.6), BY_YEAR, {"rho": 0.5}),
    "ar1(year, stationary=False)": ("ar1_year", STARTED.T @ STARTED, BY_YEAR, {"rho": 0.5}),
    "rw1(year)": ("rw1_year", dense.scaled(walk(np.arange(5), 1)), BY_YEAR, {}),
    "rw1(dose, scaled=False, knots=[0, 0.37, 1.1, 5.03])": (
        "rw1_dose",
        walk(DOSES, 1),
        hats(TABLE["dose"], DOSES),
        {},
    ),
    "rw1(x, knots=6)": ("rw1_x", dense.scaled(walk(EVEN, 1)), hats(X, EVEN), {}),
    "rw1(year, cyclic=7)": ("rw1_year", dense.scaled(RING), np.eye(7)[TABLE["year"] - 2001], {}),
    "rw2(x, cyclic=3.5, knots=7, scaled=False)": (
        "rw2_x",
        RING @ RING,
        hats(X, X.min() + np.arange(7) / 2, 3.5),
        {},
    ),
    "ar1(year):leroux(zone)": (
        "ar1_year_leroux_zone",
        np.kron(ar1(5, 0.6), dense.leroux(W, 0.6)),
        product(BY_YEAR, BY_AREA),
        {"rho_year": 0.5, "rho_zone": 1},
    ),
    "ar1(year):leroux(zone, zero_sum=True)": (
        "ar1_year_leroux_zone",
        dense.given_zero_sum(np.kron(ar1(5, 0.6), dense.leroux(W, 0.6))),
        product(BY_YEAR, BY_AREA),
        {"rho_year": 0.5, "rho_zone": 1},
    ),
    "ar1(year, zero_sum=True)": (
        "ar1_year",
        dense.given_zero_sum(ar1(5, 0.6)),
        BY_YEAR,
        {"rho": 0.5},
    ),
    "iid(group, zero_sum=True)": ("iid_group", np.eye(3) - 1 / 3, BY_GROUP, {}),
    "leroux(zone, zero_sum=False)": ("leroux_zone", dense.leroux(W, 0.6), BY_AREA, {"rho": 1}),
    "icar(zone):rw2(year, margins=False)": (
        "icar_zone_rw2_year",
        np.kron(ICAR, dense.scaled(walk(np.arange(5), 2))),
        product(BY_AREA, BY_YEAR),
        {},
    ),
    "x:iid(group):rw1(x, knots=6, margins=False)": (
        "x_iid_group_rw1_x",
        np.kron(np.eye(3), dense.scaled(walk(EVEN, 1))),
        X[:, None] * product(BY_GROUP, hats(X, EVEN)),
        {},
    ),
}


def draw(Q, seed=0):
    return 0.1 * dense.covariance(Q) @ np.random.default_rng(seed).normal(size=len(Q))


def counts(eta):
    return stats.poisson.logpmf(Y, E * np.exp(eta)).sum()


def with_term(term):
    return regression(f"count ~ offset(log(E)) + {term}", priors={"intercept": 0.1})


@pytest.mark.parametrize("term", TERMS)
def test_term(term):
    name, Q, A, densities = TERMS[term]
    model, x = with_term(term), draw(Q)
    values = {name: x.reshape(dense.value(model[name].shape)), f"{name}_sigma": SIGMA}
    values |= {f"{name}_{parameter}": 0.6 for parameter in densities}
    spread = 1 / X.std() if term.startswith("x:") else 1
    expected = dense.logp(x, Q / SIGMA**2) + stats.halfnorm.logpdf(SIGMA, 0, spread)
    expected += np.log(list(densities.values())).sum() + counts(0.1 + A @ x)
    assert log_density(model, values) == pytest.approx(expected, rel=1e-9)


def test_a_product_given_a_zero_sum_has_its_draws_variances_and_conditionals():
    term = "ar1(year):leroux(zone, zero_sum=True)"
    name, Q, *_ = TERMS[term]
    priors = {f"{name}_{x}": 0.6 for x in ("rho_year", "rho_zone")} | {f"{name}_sigma": 1}
    rv = regression(f"count ~ {term}", priors=priors)[name]
    precision, theta, x = rv.owner.op.precision, rv.owner.inputs[4:], draw(Q)
    root = dense.value(precision.colour(pt.eye(49), *theta))
    assert root.T @ root == pytest.approx(dense.covariance(Q))
    assert dense.value(precision.whiten(pt.as_tensor(root), *theta)) == pytest.approx(np.eye(49))
    assert precision.variances(*theta) == pytest.approx(np.diag(root.T @ root))
    conditionals = Conditionals(rv)
    found = conditionals.at(x.reshape(5, 10), list(map(dense.value, conditionals.expressions)))
    assert np.array(found) == pytest.approx(np.array([Q @ x, np.diag(Q)]))


def test_the_two_convolutions():
    u, v = draw(ICAR), draw(np.eye(10), 1)
    values = {"b_spatial": u, "b_iid": v, "b_sigma": SIGMA}
    expected = dense.logp(u, ICAR / SIGMA**2) + stats.norm.logpdf(v, 0, 0.3).sum()
    expected += stats.halfnorm.logpdf([SIGMA, 0.3]).sum() + counts(0.1 + (u + v)[AREA])
    found = log_density(with_term("bym(zone, name='b')"), values | {"b_iid_sigma": 0.3})
    assert found == pytest.approx(expected)
    expected = dense.logp(u, ICAR) + stats.norm.logpdf(v).sum() + stats.halfnorm.logpdf(SIGMA)
    effect = SIGMA * (0.6**0.5 * u + 0.4**0.5 * v)
    expected += stats.beta.logpdf(0.6, 0.5, 0.5) + counts(0.1 + effect[AREA])
    found = log_density(with_term("bym2(zone, name='b')"), values | {"b_rho": 0.6})
    assert found == pytest.approx(expected)


def test_a_second_order_walk_has_its_line_unless_the_fixed_part_does():
    table = TABLE.assign(dose=TABLE["dose"] ** 1.1)
    knots = DOSES**1.1
    Q, A = dense.scaled(walk(knots, 2)), hats(table["dose"], knots)
    x, line = draw(Q), (knots - knots.mean()) / np.ptp(knots)
    prior = dense.logp(x, Q / SIGMA**2) + stats.halfnorm.logpdf(SIGMA)
    model = regression("count ~ offset(log(E)) + rw2(dose)", table, priors={"intercept": 0})
    values = {"rw2_dose_nonlinear": x, "rw2_dose_sigma": SIGMA, "rw2_dose_trend": 0.4}
    expected = prior + stats.norm.logpdf(0.4, 0, 10) + counts(A @ (x + 0.4 * line))
    assert log_density(model, values) == pytest.approx(expected)
    fixed = {"intercept": 0, "beta": 0.1}
    model = regression("count ~ offset(log(E)) + dose + rw2(dose)", table, priors=fixed)
    expected = prior + counts(A @ x + 0.1 * table["dose"])
    assert log_density(model, {"rw2_dose": x, "rw2_dose_sigma": SIGMA}) == pytest.approx(expected)


class ZeroInflated:
    def __init__(self, plain, share=0.2):
        self.pmf = lambda k: share * (k == 0) + (1 - share) * plain.pmf(k)
        self.cdf = lambda k: share * (k >= 0) + (1 - share) * plain.cdf(k)
        self.mean = lambda: (1 - share) * plain.mean()


ETA = 0.1 - 0.2 * X + np.log(E)
MEAN, P = np.exp(ETA), special.expit(ETA)
NEGATIVE_BINOMIAL, TRIALS = stats.nbinom(4, 4 / (4 + MEAN)), {"trials": "n"}
PHI, GUMBEL = stats.norm.cdf(ETA), stats.gumbel_l.cdf(ETA)
LOG, PROBIT, CLOGLOG = ({"link": name} for name in ("log", "probit", "cloglog"))
# The response, the options, the family's own parameters, and its distribution.
FAMILIES = {
    "normal": ("share", {}, {"noise_sigma": 2}, stats.norm(ETA, 2)),
    "normal with errors": ("share", {"standard_errors": "se"}, {}, stats.norm(ETA, SE)),
    "student_t": ("share", {}, {"noise_sigma": 2, "nu": 4}, stats.t(4, ETA, 2)),
    "poisson": ("count", {}, {}, stats.poisson(MEAN)),
    "negative_binomial": ("count", {}, {"concentration": 4}, NEGATIVE_BINOMIAL),
    "binomial": ("count", TRIALS, {}, stats.binom(N, P)),
    "bernoulli": ("I(count > 4)", {}, {}, stats.bernoulli(P)),
    "zero_inflated_poisson": ("count", {}, {"zero_share": 0.2}, ZeroInflated(stats.poisson(MEAN))),
    "zero_inflated_negative_binomial": (
        "count",
        {},
        {"zero_share": 0.2, "concentration": 4},
        ZeroInflated(NEGATIVE_BINOMIAL),
    ),
    "zero_inflated_binomial": (
        "count",
        TRIALS,
        {"zero_share": 0.2},
        ZeroInflated(stats.binom(N, P)),
    ),
    "beta_binomial": ("count", TRIALS, {"concentration": 4}, stats.betabinom(N, 4 * P, 4 - 4 * P)),
    "beta": ("share", {}, {"concentration": 4}, stats.beta(4 * P, 4 - 4 * P)),
    "gamma": ("share", {}, {"shape": 1.5}, stats.gamma(1.5, scale=MEAN / 1.5)),
    "weibull": ("share", {}, {"shape": 1.5}, stats.weibull_min(1.5, scale=MEAN ** (-1 / 1.5))),
    "lognormal": ("share", {}, {"noise_sigma": 1.2}, stats.lognorm(1.2, scale=MEAN / np.exp(0.72))),
    "normal log": ("share", LOG, {"noise_sigma": 2}, stats.norm(MEAN, 2)),
    "bernoulli probit": ("I(count > 4)", PROBIT, {}, stats.bernoulli(PHI)),
    "bernoulli cloglog": ("I(count > 4)", CLOGLOG, {}, stats.bernoulli(GUMBEL)),
    "binomial probit": ("count", TRIALS | PROBIT, {}, stats.binom(N, PHI)),
    "beta_binomial cloglog": (
        "count",
        TRIALS | CLOGLOG,
        {"concentration": 4},
        stats.betabinom(N, 4 * GUMBEL, 4 - 4 * GUMBEL),
    ),
    "beta probit": ("share", PROBIT, {"concentration": 4}, stats.beta(4 * PHI, 4 - 4 * PHI)),
}
COUNTS = [family for family, (y, *_) in FAMILIES.items() if y == "count"]


def of_family(family, response=None, table=TABLE, **more):
    """The model with only its intercept free, at a standard Normal prior."""
    y, options, own, _ = FAMILIES[family]
    priors = {"intercept": pm.Normal.dist(), "beta": -0.2, **own}
    formula = f"{response or y} ~ x + offset(log(E))"
    return regression(formula, table, family.split()[0], priors=priors, **options, **more)


def log_likelihood(model):
    return log_density(model, {"intercept": 0.1}) - stats.norm.logpdf(0.1)


def densities(family):
    y, _, _, distribution = FAMILIES[family]
    y = {"count": Y, "share": SHARE}.get(y, Y > 4)
    return y, distribution.pmf(y) if hasattr(distribution, "pmf") else distribution.pdf(y)


@pytest.mark.parametrize("family", FAMILIES)
def test_family_with_missing_responses(family):
    table = TABLE.astype({"count": float})
    table.loc[:2, ["count", "share"]] = table.loc[:1, ["x", "E", "n", "se"]] = np.nan
    expected = np.log(densities(family)[1][3:]).sum()
    assert log_likelihood(of_family(family, table=table)) == pytest.approx(expected)


@pytest.mark.parametrize("family", [family for family in FAMILIES if "bernoulli" not in family])
def test_family_censored_on_both_sides(family):
    (y, exact), cdf = densities(family), FAMILIES[family][3].cdf
    name, group = FAMILIES[family][0], TABLE["group"].to_numpy(str)
    model = of_family(family, f"censored({name}, left=group == 'u', right=group == 'v')")
    above = 1 - cdf(y - (name == "count"))
    expected = np.log(np.select([group == "u", group == "v"], [cdf(y), above], exact)).sum()
    assert log_likelihood(model) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize("least", [0, 1])
def test_family_with_suppressed_counts(family, least):
    is_hidden, pmf = (least <= Y) & (Y <= 4), FAMILIES[family][3].pmf
    table = TABLE.assign(count=np.where(is_hidden, "*", Y.astype(str)))
    model = of_family(family, table=table, suppressed={"*": (least, 4)})
    expected = np.log(
        np.where(is_hidden, sum(map(pmf, range(least, 5))), densities(family)[1])
    ).sum()
    assert log_likelihood(model) == pytest.approx(expected)


def test_default_priors_scale_with_the_data_and_are_those_in_the_table():
    y = 1000 + 50 * SHARE
    model = regression("y ~ x * group + iid(zone)", TABLE.assign(y=y), "normal")
    Z = np.c_[X, BY_GROUP[:, 1:], X[:, None] * BY_GROUP[:, 1:]]
    sd = 2.5 * y.std() * np.sqrt(np.diag(np.linalg.inv(np.cov(Z.T, bias=True))))
    beta, u = np.linspace(-1, 1, 5), draw(np.eye(10))
    values = {"beta_per_sd": beta * Z.std(0), "intercept_at_mean": 1020, "noise_sigma": 9}
    values |= {"iid_zone": u, "iid_zone_sigma": 3}
    expected = (stats.norm.logpdf(beta, 0, sd) - np.log(Z.std(0))).sum()
    expected += stats.norm.logpdf(1020, y.mean(), 5 * y.std()) + stats.norm.logpdf(u, 0, 3).sum()
    expected += stats.halfnorm.logpdf([9, 3], 0, y.std()).sum()
    expected += stats.norm.logpdf(y, 1020 + (Z - Z.mean(0)) @ beta + u[AREA], 9).sum()
    assert log_density(model, values) == pytest.approx(expected)
    table = pml.models.prior_table(model)
    assert table["beta[x:group[T.w]]"] == f"Normal(0, {sd[-1]:.3g})"
    assert table["iid_zone_sigma"] == table["noise_sigma"] == f"HalfNormal({y.std():.3g})"
    replaced = regression(
        "y ~ x * group + iid(zone)",
        TABLE.assign(y=y),
        "normal",
        priors=dict.fromkeys(table.index, 1),
    )
    assert replaced.free_RVs == [replaced["iid_zone"]]


def test_priors_on_a_precision_and_on_one_coefficient():
    priors = {"iid_zone_tau": pm.Gamma.dist(2, 3), "beta[x]": pm.Laplace.dist(0, 2), "intercept": 0}
    model, u = regression("count ~ offset(log(E)) + x + se + iid(zone)", priors=priors), draw(ICAR)
    values = {"iid_zone_tau": 4, "iid_zone": u, "beta[x]": 0.1, "beta_per_sd": [0.2 * SE.std()]}
    sd = 2.5 / np.sqrt(1 - np.corrcoef(X, SE)[0, 1] ** 2)
    expected = stats.gamma.logpdf(4, 2, scale=1 / 3) + stats.norm.logpdf(u, 0, 0.5).sum()
    expected += stats.laplace.logpdf(0.1, 0, 2) + stats.norm.logpdf(0.2 * SE.std(), 0, sd)
    assert log_density(model, values) == pytest.approx(
        expected + counts(0.1 * X + 0.2 * SE + u[AREA])
    )


def test_disease_map_with_a_factor_and_the_classic_convolution():
    options = {"cases": "count", "expected": "E", "ids": "zone", "field": "bym"}
    model = pml.models.disease_map(TABLE, GRAPH, covariates=["group", "x"], **options)
    assert model.coords["covariate"] == ("group[T.v]", "group[T.w]", "x")
    dummies = TABLE.assign(v=BY_GROUP[:, 1], w=BY_GROUP[:, 2])
    by_hand = pml.models.disease_map(dummies, GRAPH, covariates=["v", "w", "x"], **options)
    u, v, Z = draw(ICAR), draw(np.eye(10)), np.c_[BY_GROUP[:, 1:], X]
    values = {"effect_spatial": u, "effect_iid": v, "sigma": 0.7, "iid_sigma": 0.3}
    values |= {"beta_per_sd": [0.1, 0.2, 0.3], "intercept_at_mean": -0.1}
    expected = dense.logp(u, ICAR / 0.49) + stats.norm.logpdf(v, 0, 0.3).sum()
    expected += stats.halfnorm.logpdf([0.7, 0.3]).sum() + stats.norm.logpdf([0.1, 0.2, 0.3]).sum()
    eta = -0.1 + stats.zscore(Z) @ [0.1, 0.2, 0.3] + (u + v)[AREA]
    expected += stats.norm.logpdf(-0.1, 0, 5) + counts(eta)
    assert [log_density(m, values) for m in (model, by_hand)] == pytest.approx([expected] * 2)
