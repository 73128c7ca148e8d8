"""A row with the weight 3 equals three rows: in the model, its answers and its scores."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_lattice as pml
from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice.diagnostics.scores.holding_out import without
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.ops.constants import PYTHON_MODE
from tests.models.panel import last_draw, log_density, log_likelihood, made_up_fit, regression
from tests.models.saved_cases import ROWS

WEIGHTED = ROWS.assign(w=np.arange(len(ROWS)) * 7 % 4)
REPEATED = WEIGHTED.loc[WEIGHTED.index.repeat(WEIGHTED["w"])]
CASES = {
    "normal": ("share", {}),
    "poisson": ("count", {}),
    "binomial": ("count", {"trials": "n", "link": "probit"}),
    "zero_inflated_poisson": ("count", {"suppressed": {2: (2, 4), 3: (2, 4), 4: (2, 4)}}),
    "weibull": ("censored(share, right=group == 'u')", {}),
    "lognormal": ("share", {}),
    "tweedie": ("amount", {}),
    "hurdle_gamma": ("amount", {}),
    "ordinal": ("grade", {}),
    "cox": ("censored(n, right=group == 'u', breaks=4)", {}),
}


def both(family, terms="x * group + se:iid(year, origin=0) + icar(zone)", **more):
    (y, options), formula = CASES[family], f" ~ offset(log(E)) + {terms}"
    return (
        regression(y + formula, WEIGHTED, family, weights="w", **options, **more),
        regression(y + formula, REPEATED, family, **options, **more),
    )


@pytest.mark.parametrize("family", CASES)
def test_the_same_density_with_the_default_priors(family):
    weighted, repeated = both(family)
    at = {rv.name: last_draw(made_up_fit(repeated))[rv.name] for rv in repeated.free_RVs}
    assert log_density(weighted, at) == pytest.approx(log_density(repeated, at), rel=1e-7)


def test_a_fraction_is_a_power():
    model, plain = (regression("count ~ x", ROWS.assign(w=0.3), weights=x) for x in ("w", None))
    at = last_draw(made_up_fit(plain))
    assert log_likelihood(model, at) == pytest.approx(0.3 * log_likelihood(plain, at))


def with_draws_of(other, model):
    return inference_result(
        groups_of(made_up_fit(model)) | {"posterior": groups_of(other)["posterior"]}
    )


def test_the_same_risks_and_rates():
    weighted, repeated = both("poisson", "x + icar(zone)", reference=1, adjust_for="x")
    fits = [(made_up_fit(model), model) for model in (weighted, repeated)]
    for name in "area_mean", "relative_risk":
        assert_allclose(*(idata["posterior"][name] for idata, _ in fits))
    for options in {"adjust_for": "x"}, {"per": 100, "population": "n"}:
        assert_allclose(*(pml.models.relative_risks(*fit, by="group", **options) for fit in fits))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("family", ["normal", "tweedie", "hurdle_gamma", "ordinal", "cox"])
def test_the_same_scores(family):
    weighted, repeated = both(family, "x + icar(zone)")
    idata = pml.approximate(400, model=repeated, random_seed=1, quiet=True)
    fits = [(with_draws_of(idata, weighted), weighted), (idata, repeated)]
    assert_allclose(*(pml.diagnostics.criteria(*fit) for fit in fits), rtol=1e-3)
    first, second = (pml.diagnostics.loo_pit(*fit, random_seed=1) for fit in fits)
    pd.testing.assert_series_equal(first, second, atol=0.01)
    first, second = (pml.diagnostics.residual_moran(x, model=y, random_seed=1) for x, y in fits)
    assert_allclose(first["residual"], second["residual"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_the_same_posterior_evidence_and_held_out_score(family):
    found = []
    for model in both(family, "x + icar(zone)"):
        idata = pml.approximate(4000, model=model, random_seed=1, quiet=True)
        table = pml.models.summary(idata, model)
        evidence = pml.diagnostics.marginal_likelihood(idata, model, random_seed=1)
        held_out = pml.diagnostics.block_cv(model, blocks=2, approximate=True, random_seed=1).attrs
        found.append((table, evidence["log_ml"], pd.Series(held_out)[["elpd", "crps", "coverage"]]))
    (table, evidence, held_out), expected = found
    assert_allclose((table["mean"] - expected[0]["mean"]) / table["sd"], 0, atol=0.1)
    assert_allclose(table["sd"], expected[0]["sd"], rtol=0.1)
    assert evidence == pytest.approx(expected[1], abs=0.1)
    assert_allclose(held_out, expected[2], rtol=0.05)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([-1] + [1] * 39, "'w' has negative weights: -1"),
        ([np.nan] + [1] * 39, "'w' has no value"),
        ([np.inf] + [1] * 39, "infinite"),
        (0, "weight above 0"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        regression("count ~ x", ROWS.assign(w=weights), weights="w")


def test_residuals_of_fractions_are_not_checked():
    model = regression("count ~ icar(zone)", ROWS.assign(w=0.5), weights="w")
    with pytest.raises(ValueError, match="not whole numbers"):
        pml.diagnostics.residual_moran(made_up_fit(model), model=model)


@pytest.mark.parametrize("family", ["tweedie", "ordinal", "cox"])
def test_rows_that_are_held_out_count_as_those_without_weight(family):
    model = regression(f"{CASES[family][0]} ~ x + icar(zone)", WEIGHTED, family, weights="w")
    (rv,) = model.observed_RVs
    rest = without(model, {rv.name: np.arange(10)})
    with model:
        pm.set_data({"row_weight": model["row_weight"].get_value() * (np.arange(30) >= 10)})
    point = made_up_point(model)
    assert total_logp(rest, point) == pytest.approx(total_logp(model, point))


def made_up_point(model):
    rng = np.random.default_rng(0)
    return {name: x + rng.normal(0, 0.2, x.shape) for name, x in initial_point(model, None).items()}


def total_logp(model, point):
    return model.compile_logp(mode=PYTHON_MODE)(point)
