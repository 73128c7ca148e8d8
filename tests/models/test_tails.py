"""Censored and suppressed values have their probability and gradient, however far in a tail."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.model_reader.graph import op_name
from pymc_lattice.models.building.response import observe
from pymc_lattice.models.responses.families import FAMILIES
from pymc_lattice.models.responses.values import Response
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.ops.incomplete_beta import BY_A, BY_B, BY_R, VALUE, log_tail

TRIALS = 3000
log_p = special.log_expit


def log_integral(log_density, start, side):
    """From `start` outwards, in steps that grow geometrically."""
    u = np.arange(-45, 14, 0.002)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(log_density(start + side * np.exp(u)), nan=-np.inf, neginf=-np.inf)
    return special.logsumexp(terms + u) + np.log(0.002)


def normal(side, y, eta, noise_sigma):
    return special.log_ndtr(side * (eta - y) / noise_sigma)


def student_t(side, y, eta, noise_sigma, nu):
    t = side * (y - eta) / noise_sigma
    outer = log_integral(
        lambda x: stats.t.logpdf(np.sinh(x), nu) + np.log(np.cosh(x)), np.arcsinh(abs(t)), 1
    )
    return outer if t > 0 else np.log1p(-np.exp(outer))


def gamma(side, y, eta, shape):
    start = np.log(y * shape) - eta
    if side > 0 and start < np.log(shape):
        return np.log1p(-np.exp(gamma(-1, y, eta, shape)))
    return log_integral(lambda x: shape * x - np.exp(x), start, side) - special.gammaln(shape)


def weibull(side, y, eta, shape):
    return gamma(side, y**shape, -eta, 1.0)


def beta(side, y, eta, concentration):
    logs = np.log(concentration) + log_p([eta, -eta])
    a, b = np.exp(logs)
    # The steps are too long for a density that is all but flat, or has a distant narrow peak.
    is_flat, is_narrow = (b if side > 0 else a) < 1e-3, min(a, b) > 1
    if is_flat or (is_narrow and side * (eta - special.logit(y)) > 0):
        return np.log1p(-np.exp(beta(-side, y, eta, concentration)))
    total = log_integral(lambda x: a * log_p(x) + b * log_p(-x), special.logit(y), side)
    return total + special.gammaln(a + b) - (special.gammaln([a + 1, b + 1]) - logs).sum()


def log_ways(k, n):
    return -np.log(n + 1) - special.betaln(k + 1, n - k + 1)


def poisson(k, eta):
    return k * eta - np.exp(eta) - special.gammaln(k + 1)


def negative_binomial(k, eta, concentration):
    logit = eta - np.log(concentration)
    return log_ways(k, k + concentration - 1) + k * log_p(logit) + concentration * log_p(-logit)


def binomial(k, eta):
    return log_ways(k, TRIALS) + k * log_p(eta) + (TRIALS - k) * log_p(-eta)


def beta_binomial(k, eta, concentration):
    def log_rising(log_x):
        return np.r_[0, np.logaddexp(log_x, np.r_[-np.inf, np.log(np.arange(1, TRIALS))]).cumsum()]

    a, b, total = map(log_rising, np.log(concentration) + np.r_[log_p([eta, -eta]), 0])
    return log_ways(k, TRIALS) + a[k] + b[TRIALS - k] - total[TRIALS]


def masses(family, eta, zero_share=0.0, **own):
    """The log-probability of each count from 0."""
    plain = family.removeprefix("zero_inflated_")
    k = np.arange(TRIALS + 1 if FAMILIES[family].has_trials else 20_000)
    laws = {law.__name__: law for law in (poisson, negative_binomial, binomial, beta_binomial)}
    found = np.log1p(-zero_share) + laws[plain](k, eta, **own)
    if zero_share:
        found[0] = np.logaddexp(found[0], np.log(zero_share))
    return found


def expected(family, lower, upper, eta, **own):
    if FAMILIES[family].support is not None:
        law = {f.__name__: f for f in (normal, student_t, gamma, weibull, beta)}[family]
        return law(*((1, lower) if np.isinf(upper) else (-1, upper)), eta, **own)
    each = masses(family, eta, **own)
    first = int(max(lower, 0))
    if np.isfinite(upper):
        return special.logsumexp(each[first : int(upper) + 1])
    below = special.logsumexp(np.r_[-np.inf, each[:first]])
    return np.log1p(-np.exp(below)) if below < -1e-3 else special.logsumexp(each[first:])


def function_of(family, lower, upper, mode=PYTHON_MODE):
    """Each row's log-probability, and its gradients in that row's predictor and parameters."""
    kind, n = FAMILIES[family], len(lower)
    eta = pt.tensor("eta", shape=(n,))
    own = {name: pt.dscalar(name) for name in kind.defaults}
    size = np.full(n, TRIALS) if kind.has_trials else np.ones(n)
    with pm.Model(coords={"row": range(n)}) as model:
        observe("y", kind, Response(np.array(lower, float), np.array(upper, float)), eta, size, own)
    (logp,) = model.logp(sum=False)
    gradients = pt.grad(rewrite_pregrad(logp.sum()), [eta, *own.values()])
    function = pytensor.function([eta, *own.values()], [logp, *gradients], mode)
    return lambda eta, **own: function(np.array(eta, float), **own)


def assert_right(family, rows, own, mode=PYTHON_MODE):
    """`rows` has each row's lower end, upper end and predictor. An exact row is added."""
    y = 1 if FAMILIES[family].support is None else 0.3
    lower, upper, eta = np.array([*rows, (y, y, -1.0)]).T
    function = function_of(family, lower, upper, mode)
    for given in own:

        def reference(eta, **changed):
            options = given | changed  # noqa: B023
            rest = [expected(family, *row, **options) for row in zip(lower[:-1], upper, eta)]  # noqa: B905
            return np.array(rest)

        logp, by_eta, *by_own = function(eta, **given)
        assert np.isfinite([logp, by_eta]).all()
        assert_allclose(logp[:-1], reference(eta), rtol=1e-8, atol=1e-9)
        h = 1e-5 * np.maximum(1, abs(eta) / 100)
        change = (reference(eta + h) - reference(eta - h)) / (2 * h[:-1])
        assert_allclose(by_eta[:-1], change, rtol=2e-5, atol=1e-5)
        for name, gradient in zip(FAMILIES[family].defaults, by_own, strict=True):
            ends = [given | {name: given[name] * x} for x in (1 + 1e-4, 1 - 1e-4)]
            above, below = (reference(eta, **x).sum() + function(eta, **x)[0][-1] for x in ends)
            assert_allclose(gradient * given[name], (above - below) / 2e-4, rtol=2e-5, atol=1e-4)
    return logp


def both_sides(y, etas):
    return [(*ends, eta) for eta in etas for ends in ((-np.inf, y), (y, np.inf))]


COUNTS = both_sides(7, [-2000, -30, 0, 2, 2.1, 5, 10]) + both_sides(0, [-3, 9])
COUNTS += both_sides(1000, [0, 6.9])
SUCCESSES = both_sides(7, [-2000, -30, -6, -5.9, 0, 40, 900]) + both_sides(0, [-9, 9])
SUCCESSES += both_sides(TRIALS, [-9, 9]) + both_sides(1500, [0])
SHARES, SPREADS = [{"zero_share": 0.2}], [{"concentration": x} for x in (0.3, 8, 5000)]
BOTH = [SHARES[0] | x for x in SPREADS[1:]]
CENSORED = {
    "normal": (both_sides(2, [-900, -40, 1, 2, 2.5, 60, 900]), [{"noise_sigma": 0.7}]),
    "student_t": (
        both_sides(2, [-1e9, -100, 1, 2, 2.5, 5, 1e4]),
        [{"noise_sigma": 0.7, "nu": nu} for nu in (0.8, 20, 3000)],
    ),
    "gamma": (
        both_sides(2, [-9, -3, 0, 0.7, 0.75, 5, 900]),
        [{"shape": x} for x in (5e-4, 0.3, 2, 400)],
    ),
    "weibull": (both_sides(2, [-2e4, -50, -3, 0, 2, 10]), [{"shape": x} for x in (0.4, 3)]),
    "beta": (
        both_sides(0.2, [-2e4, -200, -25, -8, -1.4, 0, 4, 25, 2e4]) + both_sides(1e-9, [0]),
        SPREADS,
    ),
    "poisson": (COUNTS, [{}]),
    "negative_binomial": (COUNTS + both_sides(7, [900]), SPREADS),
    "binomial": (SUCCESSES, [{}]),
    "zero_inflated_poisson": (COUNTS, SHARES),
    "zero_inflated_negative_binomial": (COUNTS, BOTH),
    "zero_inflated_binomial": (SUCCESSES, SHARES),
}


@pytest.mark.parametrize("family", CENSORED)
def test_censored_values_from_the_bulk_to_far_tails(family):
    assert assert_right(family, *CENSORED[family]).min() < -1e4


@pytest.mark.long
@pytest.mark.parametrize("mode", ["NUMBA", "FAST_RUN"])
@pytest.mark.parametrize("family", CENSORED)
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_compiled_tails(family, mode):
    assert_right(family, *CENSORED[family], mode)


@pytest.mark.parametrize("widest", [4, 60])
@pytest.mark.parametrize("family", [name for name, kind in FAMILIES.items() if kind.ranges])
def test_ranges_from_the_bulk_to_far_tails(family, widest):
    etas = [-2e4, -40, -6, 1, 12, *([] if "poisson" in family else [40, 2e4])]
    rows = [(*ends, eta) for eta in etas for ends in ((0, 4), (1, 1 + widest))]
    own = {
        name: {"zero_share": 0.2, "concentration": 8}[name] for name in FAMILIES[family].defaults
    }
    assert assert_right(family, rows, [own]).min() < -1e4


def test_the_kernel_agrees_with_scipy_over_all_shapes():
    rng = np.random.default_rng(0)
    a, b = 10 ** rng.uniform(-1, 7, (2, 500))
    r = rng.normal(size=500) * np.minimum(3 * np.sqrt(1 / a + 1 / b), 2)
    # From the smaller argument, which is not rounded. SciPy 1.15's F distribution loses digits.
    x, y = special.expit(np.multiply.outer([1, -1], r + np.log(a / b)))
    below = np.where(x < y, special.betainc(a, b, x), special.betaincc(b, a, y))
    above = np.where(x < y, special.betaincc(a, b, x), special.betainc(b, a, y))
    for side, tail in (-1, below), (1, above):
        found = [log_tail(float(VALUE), float(side), *row) for row in zip(r, a, b, strict=True)]
        assert_allclose(found, np.log(tail), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("part", [VALUE, BY_R, BY_A, BY_B])
def test_the_kernel_returns_for_any_arguments(part):
    """The search for a mode goes to such extremes."""
    shapes = [np.nan, -1.0, 0.0, 1e-320, 1e-30, 1.0, 1e30, 1e300, np.inf]
    for r in np.nan, -np.inf, -1e300, -800.0, 0.0, 800.0, np.inf:
        for a in shapes:
            for b in shapes:
                found = log_tail(float(part), 1.0, r, a, b)
                assert np.isnan(found) or (a > 0 and b > 0 and (part != VALUE or found <= 0))


def table_model(family, y, side, priors, **options):
    table = pd.DataFrame({"y": [y, 1], "c": [1, 0], "n": 50_000})
    priors = priors | {"intercept": pm.Normal.dist(0, 10)}
    formula = f"censored(y, {side}=c) ~ 1"
    return pml.models.regression(formula, table, family=family, priors=priors, **options)


@pytest.mark.parametrize(
    ("family", "y", "side", "own", "eta", "right"),
    [
        ("gamma", 30.0, "right", {"shape": 2}, 0, stats.gamma(2, scale=0.5).logsf(30)),
        ("student_t", 100.0, "right", {"nu": 20, "noise_sigma": 1}, 0, stats.t(20).logsf(100)),
        ("poisson", 4, "left", {}, 7, special.logsumexp(poisson(np.arange(5), 7))),
        ("zero_inflated_poisson", 0, "left", {"zero_share": 0}, 7, -np.exp(7)),
        ("binomial", 40, "right", {}, -9, stats.binom(50_000, special.expit(-9)).logsf(39)),
    ],
)
def test_a_regression_with_fixed_parameters(family, y, side, own, eta, right):
    model = table_model(family, y, side, own, **({"trials": "n"} if family == "binomial" else {}))
    model = cloudpickle.loads(cloudpickle.dumps(model))
    logp = model.compile_logp(model.observed_RVs, sum=False, mode="FAST_COMPILE")
    assert logp({"intercept": float(eta)})[0][0] == pytest.approx(right, rel=1e-10)


def test_a_beta_binomial_with_too_many_counts_to_sum_is_refused():
    with pytest.raises(ValueError, match=r"censored at 40, with too many trials.*10-200"):
        table_model("beta_binomial", 40, "right", {}, trials="n")


@pytest.mark.parametrize("response", ["censored(y, left=y == 1)", "hidden"])
def test_a_response_adds_no_dimension(response):
    """nutpie evaluates the length of each."""
    table = pd.DataFrame({"y": [1, 5], "hidden": ["1-4", "5"]})
    model = pml.models.regression(f"{response} ~ 1", table, family="poisson")
    exact = pml.models.regression("y ~ 1", table, family="poisson")
    assert set(model.dim_lengths) == set(exact.dim_lengths)


@pytest.mark.parametrize("family", ["student_t", "negative_binomial", "beta"])
def test_no_density_uses_the_incomplete_beta_function_of_pytensor(family):
    """Its C code can call itself for ever, within rounding of the mean, and crash Python."""
    table = pd.DataFrame({"y": [1, 5] if "binomial" in family else [0.2, 0.6], "c": [1, 0]})
    model = pml.models.regression("censored(y, left=c) ~ 1", table, family=family)
    names = set(map(op_name, ancestors([model.logp()])))
    assert "LogTail" in names
    assert "BetaInc" not in names


def test_density_cdf_and_draws_are_of_one_distribution():
    with pm.Model(coords={"row": range(3)}) as model:
        response = Response(np.array([-np.inf, 4, 2]), np.array([2, np.inf, 2]))
        observe("y", FAMILIES["poisson"], response, pt.constant(np.ones(3)), 1.0, {})
    k, law = np.arange(25.0)[:, None] + np.zeros(3), stats.poisson(np.e)
    cdf = np.where(k < [2, 0, 0], 0, np.where(k >= [np.inf, 4, np.inf], 1, law.cdf(k)))
    pmf = np.diff(cdf, axis=0, prepend=0)
    assert_allclose(np.exp(pm.logp(model["y"], k).eval(mode=PYTHON_MODE)), pmf, atol=1e-14)
    assert_allclose(np.exp(pm.logcdf(model["y"], k).eval(mode=PYTHON_MODE)), cdf, atol=1e-14)
    many = change_dist_size(model["y"], (20_000,), expand=True)
    draws = pm.draw(many, random_seed=1, mode="FAST_COMPILE")
    assert_allclose((draws[:, None] == k).mean(axis=0), pmf, atol=4 * 0.5 / np.sqrt(20_000))


def test_jax_differentiates_a_tail():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = table_model("gamma", 300.0, "right", {"shape": pm.LogNormal.dist()})
    point = dict(zip((x.name for x in model.value_vars), [0.3, 0.2], strict=True))
    value, gradient = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert_allclose(value, model.compile_logp(mode="FAST_COMPILE")(point))
    assert_allclose(gradient, model.compile_dlogp(mode="FAST_COMPILE")(point))
