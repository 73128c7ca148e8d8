"""`pml.approximate` against long exact runs and known answers. It is right, or it hands over."""

import runpy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_lattice as pml
from case_studies.benchmarks.surveys import SPARSE, TIMED
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import read_model
from pymc_lattice.model_reader.likelihood import read_likelihood
from tests import posteriors
from tests.inference.outcomes import approximation_or_reason, errors
from tests.models.test_analyses import glasgow, smooth_leukaemia
from tests.nuts_references import stored_moments
from tests.sampling import general_models, test_against_grids
from tests.sampling import test_general_analyses as analyses
from tests.sampling import test_published_posteriors as maps

pytestmark = pytest.mark.long


def predictors(idata, latent):
    """The linear predictors at about 1,000 draws of each chain, by the model's own graph."""
    draws = idata["posterior"]
    draws = draws.isel(draw=slice(None, None, max(draws.sizes["draw"] // 1000, 1)))
    rvs = [*latent.hyperparameters, *latent.unknowns]
    outputs = [*(latent.cut.variables if latent.cut else ())]
    for rv in latent.observed:
        if rv in latent.rows:
            outputs.append(read_likelihood(rv, latent.graph.shape(rv)).predictor)
    function = pytensor.function(rvs, outputs, "FAST_COMPILE", on_unused_input="ignore")
    values = [draws[rv.name].values for rv in rvs]
    rows = np.ndindex(draws.sizes["chain"], draws.sizes["draw"])
    return np.array([[np.concatenate(function(*(x[k] for x in values)), axis=None) for k in rows]])


def worst_errors(model, ours, draws=2000):
    """Of the hyperparameters' and coefficients' means and sds, and the predictors' rms error."""
    latent = read_model(ModelGraph(model, initial_point(model, None)))
    free = [rv.name for rv in model.free_RVs]
    exact = pml.sample(draws, model=model, chains=2, random_seed=1, quiet=True, var_names=free)
    small = [rv.name for rv in model.free_RVs if latent.graph.size(rv) <= 16]
    pairs = [errors(ours["posterior"][x].values, exact["posterior"][x].values) for x in small]
    shifts = errors(predictors(ours, latent), predictors(exact, latent))[0]
    return [*np.hstack(pairs).max(axis=1), np.sqrt(np.mean(shifts**2))]


def assert_close(label, found):
    print(f"\n| {label} | {found[0]:.2f} | {found[1]:.0%} | {found[2]:.3f} |")
    assert found[0] < 0.25 and found[1] < 0.2 and found[2] < 0.1


@pytest.mark.parametrize("label", TIMED | SPARSE)
def test_surveys_need_no_hand_over(label, monkeypatch):
    found = []
    for seed in 1, 2, 3:
        if (survey := (TIMED | SPARSE)[label](np.random.default_rng(seed))) is None:
            pytest.skip("New York's data may not be distributed with the project")
        ours, reason = approximation_or_reason(model := survey.model(), monkeypatch, seed)
        assert reason is None
        found.append(worst_errors(model, ours))
    print("\nEach seed:", np.round(found, 3).tolist())
    assert_close(label, np.median(found, axis=0))


def scotland(data):
    table, graph = maps.read(data, "scotland")
    return maps.bym2(graph, table["cases"], table["expected"], 5, table["aff"] / 10)


def new_york(data):
    table, graph = maps.read(data, "nyc")
    return maps.bym2(graph, table["injuries"], table["population"].clip(10), 1)


def germany(data):
    table, graph = pml.datasets.germany_oral()
    return maps.bym2(graph, table["cases"], table["expected"], 1)


def swiss_rain(data):
    table = pd.read_csv(data("../analyses/swiss_rain/table.csv")).query("train == 1")
    return pml.models.regression("sqrt(rain) ~ matern(x, y)", table, family="normal")


def georgia(build):
    return lambda data: build(*analyses.read(data, "georgia_mortality", "GEOID"))


PUBLISHED = {
    "Scotland": scotland,
    "New York": new_york,
    "Germany": germany,
    "Glasgow": lambda data: glasgow(*analyses.read(data, "glasgow_pollution")),
    "Georgia, suppressed": georgia(analyses.georgia_censored),
    "Georgia, mismeasured": georgia(analyses.georgia_mismeasured),
    "Switzerland": swiss_rain,
    "Leukaemia": lambda data: analyses.leukaemia(*analyses.read(data, "leukaemia")),
    "Leukaemia, smooth": lambda data: smooth_leukaemia(*analyses.read(data, "leukaemia")),
}


@pytest.mark.parametrize("label", PUBLISHED)
def test_published_analyses(label, reference_data, monkeypatch):
    # The level of a CAR field has such heavy tails that, among 1,000 exact draws, its sd is
    # anything from 0.07 to 0.25.
    model, draws = PUBLISHED[label](reference_data), 15_000 if "Georgia" in label else None
    ours, reason = approximation_or_reason(model, monkeypatch, draws=2 * (draws or 500))
    if reason:
        print(f"\n| {label} | handed over: {reason} |")
        assert label == "Georgia, mismeasured"
    else:
        assert_close(label, worst_errors(model, ours, draws or 2000))


@pytest.mark.parametrize(
    "name",
    [x for x in general_models.LIKELIHOODS | general_models.AWKWARD if x != "mean_and_dispersion"],
)
def test_each_general_likelihood_against_nuts(name, monkeypatch):
    ours, reason = approximation_or_reason(general_models.build(name), monkeypatch)
    tied = "mismeasured_covariate", "summed_cells", "many_summed_cells", "potential"
    assert bool(reason) == (name in (*tied, "outliers"))
    if ours:
        assert_close_to_nuts(name, ours)


def test_a_field_in_the_spread_is_right_or_handed_over_for_every_seed(monkeypatch):
    """The sites fail at some large scales of that field, which only some seeds reach."""
    model, n_approximated = general_models.build("mean_and_dispersion"), 0
    for seed in range(1, 5):
        if ours := approximation_or_reason(model, monkeypatch, seed)[0]:
            assert_close_to_nuts("mean_and_dispersion", ours)
            n_approximated += 1
    assert n_approximated >= 2


def assert_close_to_nuts(name, ours):
    stored = stored_moments(f"block_against_nuts.each_general_likelihood_{name}")
    for variable, moments in stored.items():
        draws, mean = posteriors.draws_of(ours, variable)[0], np.array(moments["mean"][0])
        median = np.reshape(moments["quantiles"], (3, -1))[1]
        sd = np.sqrt(moments["variance"][0] - (mean - median) ** 2)
        assert (abs(draws.mean(axis=0) - mean) <= 0.25 * sd + 1e-9).all()
        assert draws.std(axis=0) == pytest.approx(sd, rel=0.2, abs=1e-9)


def test_hard_posteriors(reference_data, monkeypatch):
    for case in runpy.run_path(reference_data("../../cases/hard_posteriors.py"))["CASES"]:
        with pm.Model() as model:
            name, wanted, tolerance = case()
        for seed in 1, 2, 3:
            ours, reason = approximation_or_reason(model, monkeypatch, seed)
            mean = reason or float(ours["posterior"][name].mean())
            print(f"\n| {case.__name__} | {wanted:.4g} | {mean} |", end="")
            if ours and np.isnan(wanted):
                assert_close(case.__name__, worst_errors(model, ours))
            elif ours:
                assert mean == pytest.approx(wanted, abs=tolerance)


@pytest.mark.parametrize("first", [0, 100])
def test_random_cases(first, monkeypatch):
    """Each quantile may be off by chance, and by as much as a shift of a quarter of an sd."""
    levels, largest, reasons = test_against_grids.LEVELS, {}, {}
    allowed = (
        4.5 * np.sqrt(levels * (1 - levels) / 1000) + stats.norm.pdf(stats.norm.ppf(levels)) / 4
    )
    for seed in range(first, first + 100):
        model, marginals = test_against_grids.random_case(seed)
        ours, reasons[seed] = approximation_or_reason(model, monkeypatch, seed)
        for name, (nodes, cdf) in marginals.items() if ours else ():
            draws = np.log(ours["posterior"][name].values.reshape(-1, 1))
            shares = (draws < np.interp(levels, cdf, nodes)).mean(axis=0)
            largest[seed, name] = (abs(shares - levels) / allowed).max()
    handed = {seed: reason for seed, reason in reasons.items() if reason}
    print(f"\nHanded over: {handed}. Largest error: {max(largest.values()):.2f} of that allowed.")
    assert [key for key, error in largest.items() if error >= 1] == []
    assert len(handed) <= 5
