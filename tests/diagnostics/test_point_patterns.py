"""The checks and scores of a point process, and what its fits recover."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_lattice as pml
from pymc_lattice import diagnostics
from pymc_lattice.models import point_process
from pymc_lattice.models.priors import INTERCEPT_SD
from tests.models.panel import result_of
from tests.patterns import SQUARE, WINDOW, looked_up, matern_image, raster, simulated

RESIDUAL_CHECKS = {"residual pattern", "residual spread", "residual variogram"}
A = np.random.default_rng(0).normal(size=(12, 12))
XY = simulated(np.log(70) + A, np.random.default_rng(1))


def at_the_truth(xy, level=70):
    options = {"window": SQUARE, "covariates": raster(A), "priors": {"beta": 1}}
    model = point_process("~ a", xy, step=0.1, **options)
    return result_of(model, {"intercept_at_mean": [np.log(level) + A.mean()] * 50}), model


def alarms(idata, model):
    return RESIDUAL_CHECKS & set(diagnostics.check_fit(idata, model=model, random_seed=0).problems)


def blocked(model, **options):
    return diagnostics.block_cv(model, draws=2000, tune=200, chains=1, random_seed=0, **options)


def test_residuals_are_those_of_the_cells_counts():
    idata, model = at_the_truth(XY)
    found = diagnostics.residual_moran(idata, model=model, random_seed=0)["residual"]
    assert len(found) == 25
    counts = np.histogram2d(*XY.T, 5, [[0, 1], [0, 1]])[0].ravel()
    fine = 70 * np.exp(A)[::-1].T.repeat(5, 0).repeat(5, 1)
    means = fine.reshape(5, 12, 5, 12).mean(axis=(1, 3)).ravel() / 25
    low, high = stats.norm.ppf(stats.poisson.cdf([counts - 1, counts], means))
    assert ((low < found) & (found < high)).all()


def test_a_wrong_intensity_is_noticed():
    assert not alarms(*at_the_truth(XY))
    assert "residual spread" in alarms(*at_the_truth(XY, level=30))


def test_an_even_pattern_is_noticed():
    ticks = (np.arange(15) + 0.5) / 15
    model = point_process("~ 1", np.reshape(np.meshgrid(ticks, ticks), (2, -1)).T, window=SQUARE)
    check = diagnostics.check_fit(result_of(model, {"intercept": [np.log(225)] * 50}), model=model)
    assert "more evenly spread" in check.findings["advice"]["residual spread"]


@pytest.mark.parametrize("name", ["loo", "loo_pit", "criteria", "with_log_likelihood"])
def test_pieces_are_not_left_out(name):
    with pytest.raises(ValueError, match="block_cv or marginal_likelihood"):
        getattr(diagnostics, name)(*at_the_truth(XY))


@pytest.mark.slow
@pytest.mark.parametrize(("step", "unit"), [(0.2, 1), (30, 1000)])
def test_scores_depend_on_neither_the_pieces_nor_the_unit(step, unit):
    """With a flat prior, the counts held out of an even intensity are negative binomial."""
    square = unit * np.array(SQUARE.exterior.coords)
    model = point_process("~ 1", unit * XY, window=square, step=step)
    table = blocked(model, blocks=2)
    counts = np.histogram2d(*XY.T, 5, [[0, 1], [0, 1]])[0].ravel()
    np.testing.assert_array_equal(table["observed"], counts)
    own = table.groupby("block", observed=True)["observed"]
    seen, n_cells = len(XY) - own.transform("sum"), 25 - own.transform("size")
    expected = stats.nbinom(seen, n_cells / (n_cells + 1)).logpmf(counts)
    assert table["elpd"].to_numpy() == pytest.approx(expected, abs=0.1)
    assert table["mean"].to_numpy() == pytest.approx(seen / n_cells, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.2, 0.03])
def test_the_marginal_likelihood_is_that_of_the_cells(step):
    priors = {"matern_x_y_sigma": 1e-4, "matern_x_y_range": 1}
    formula = "~ matern(x, y, max_edge=0.5)"
    model = point_process(formula, XY, window=SQUARE, priors=priors, step=step)
    idata = pml.approximate(model=model, random_seed=0, quiet=True)
    counts, level = np.histogram2d(*XY.T, 5, [[0, 1], [0, 1]])[0].ravel(), np.log(len(XY) + 0.5)
    at = np.linspace(level - 1, level + 1, 999)
    joint = stats.poisson.logpmf(counts, np.exp(at)[:, None] / 25).sum(axis=1)
    joint += stats.norm(level, INTERCEPT_SD).logpdf(at)
    found = diagnostics.marginal_likelihood(idata, model, random_seed=0)["log_ml"]
    assert found == pytest.approx(np.log(integrate.trapezoid(np.exp(joint), at)), abs=0.02)


@pytest.mark.slow
def test_a_cells_score_counts_the_places_within_it():
    options = {"window": SQUARE, "covariates": raster(A), "step": 0.1}
    model = point_process("~ a", XY, priors={"beta": 1}, **options)
    blocks = pd.Series(np.repeat(["west", "east"], [10, 15]))
    table = blocked(model, blocks=blocks)
    assert (table.loc[:0.4, "block"] == "west").all()
    fine = np.exp(A)[::-1].T.repeat(5, 0).repeat(5, 1)
    shares = fine.reshape(5, 12, 5, 12).mean(axis=(1, 3)).ravel()
    cell, is_west = (5 * XY).astype(int) @ [5, 1], np.arange(25) < 10
    counts = np.bincount(cell, minlength=25)
    seen, effort = (np.where(is_west, x[10:].sum(), x[:10].sum()) for x in (counts, shares))
    expected = stats.nbinom(seen, effort / (effort + shares)).logpmf(counts)
    expected += np.bincount(cell, looked_up(A, XY) - np.log(shares[cell]), 25)
    assert table["elpd"].to_numpy() == pytest.approx(expected, abs=0.1)


@pytest.mark.long
def test_a_coefficient_finer_than_the_mesh_and_false_alarms():
    """The covariate is white noise on cells a fifth of a triangle's side."""
    found, n_false, n_noticed, count = [], 0, 0, 40
    for seed in range(count):
        rng = np.random.default_rng(seed)
        field = matern_image(30, 0.5, 0.8, rng).repeat(2, 0).repeat(2, 1)
        noise = rng.normal(size=(60, 60))
        xy = simulated(np.log(600) + field + 0.7 * noise, rng, WINDOW)
        options = {"window": WINDOW, "covariates": raster(noise)}
        model = point_process("~ noise + matern(x, y, max_edge=0.083)", xy, **options)
        idata = pml.approximate(400, model=model, random_seed=seed, quiet=True)
        beta = idata["posterior"]["beta"]
        found.append([float(beta.mean()), float(beta.std())])
        n_false += bool(alarms(idata, model))
        model = point_process("~ noise", xy, step=0.1, **options)
        idata = pml.sample(200, tune=200, chains=1, model=model, random_seed=seed, quiet=True)
        n_noticed += bool(alarms(idata, model))
    mean, sd = np.transpose(found)
    scores = (mean - 0.7) / sd
    print(mean.mean(), mean.std() / count**0.5, (abs(scores) < 1.96).sum(), n_false, n_noticed)
    assert abs(scores.mean()) < 3 / count**0.5
    assert stats.chi2(count).ppf(0.002) < scores @ scores < stats.chi2(count).ppf(0.998)
    assert n_false <= stats.binom(count, 0.05).ppf(0.99)
    assert n_noticed >= 0.9 * count
