import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice.diagnostics import check_fit, loo, residual_moran, spatial_share
from tests import dense
from tests.results import elpd, result, through_netcdf

DATA, GRAPH = pml.datasets.columbus()
W, N = GRAPH.adjacency.toarray(), GRAPH.n_nodes


def dense_moran(x, W):
    z, w = x - x.mean(), W / np.maximum(W.sum(axis=1, keepdims=True), 1e-300)
    return len(z) / w.sum() * (z @ w @ z) / (z @ z)


@pytest.fixture(scope="module")
def counts():
    """Strongly spatial counts, shuffled, with one area unobserved."""
    cases = np.random.default_rng(0).poisson(DATA["CRIME"] + 3).astype(float)
    cases[7] = np.nan
    return DATA.assign(cases=cases, expected=38.0).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def spatial(counts):
    with pml.models.disease_map(counts, GRAPH, cases="cases", expected="expected") as model:
        return pml.sample(1500, chains=4, random_seed=1, quiet=True), model


@pytest.fixture(scope="module")
def flat(counts):
    y = counts["cases"].dropna().to_numpy(int)
    with pm.Model(coords={"row": np.flatnonzero(counts["cases"].notna())}) as model:
        pm.Poisson("cases", pm.Gamma("rate", 1, 0.01), observed=y, dims="row")
    rates = np.random.default_rng(1).gamma(1 + y.sum(), 1 / (0.01 + len(y)), (4, 250))
    return result(rate=rates), model


def test_residuals_of_a_disease_map_equal_a_dense_calculation(counts, spatial):
    idata, model = spatial
    reordered = GRAPH.subgraph(GRAPH.ids[::-1])
    found = residual_moran(idata, reordered, model, random_seed=0)
    means, seen = 38 * idata["posterior"]["relative_risk"].values, np.arange(N) != 7
    y = counts.sort_index()["cases"].to_numpy()
    middles = stats.norm.ppf(stats.poisson.cdf(y, means) - stats.poisson.pmf(y, means) / 2)
    # The randomisation within a count's step moves a residual by about 0.05.
    assert found["observed"][2, 5] == pytest.approx(
        dense_moran(middles[2, 5, seen], W[seen][:, seen]), abs=0.02
    )
    np.testing.assert_allclose(found["residual"][::-1], middles.mean(axis=(0, 1)), atol=0.02)
    assert found["replicated"].mean() == pytest.approx(-1 / 47, abs=0.005)


def test_a_good_fit_passes_and_a_flat_one_is_told_why_not(counts, spatial, flat):
    good = check_fit(spatial[0], GRAPH, spatial[1], random_seed=0)
    assert good.findings.loc[["divergences", "residual pattern", "residual spread"], "passed"].all()
    areas = counts.dropna()["POLYID"]
    bad = check_fit(flat[0], GRAPH, flat[1], areas=areas, random_seed=0)
    assert bad.problems == ["residual pattern", "residual spread"]
    assert "Add a spatial effect" in str(bad)
    assert "Add a spatial effect" not in str(good)
    with pytest.raises(ValueError, match="areas="):
        residual_moran(flat[0], GRAPH, flat[1])


def test_compare_takes_scores_and_results(spatial, flat):
    fits = {"flat": flat, "spatial": spatial}
    for convert in loo, pml.diagnostics.with_log_likelihood:
        table = az.compare({name: convert(*fit) for name, fit in fits.items()})
        assert table.index.tolist() == ["spatial", "flat"]


def test_a_saved_trace_gives_the_same_results(spatial, tmp_path):
    groups = {
        k: x.isel(draw=slice(150), missing_dims="ignore") for k, x in groups_of(spatial[0]).items()
    }
    idata, model = inference_result(groups), spatial[1]
    saved = through_netcdf(idata, tmp_path)
    first, second = (check_fit(x, GRAPH, model, random_seed=0) for x in (idata, saved))
    pd.testing.assert_frame_equal(first.findings, second.findings)
    xr.testing.assert_equal(first.residuals, second.residuals)
    xr.testing.assert_equal(spatial_share(idata), spatial_share(saved))
    assert elpd(loo(saved, model)) == elpd(loo(idata, model))


def test_bad_sampling_is_named():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 500, 6))
    assert check_fit(result(x=x)).problems == []
    assert "not checked" in str(check_fit(result(x=x)))
    x[0, :, 4] += 2
    groups = groups_of(result(x=x, broken=np.full((4, 500), np.nan)))
    groups |= groups_of(result("sample_stats", diverging=rng.random((4, 500)) < 0.01))
    check = check_fit(inference_result(groups))
    assert check.problems == ["divergences", "draws of broken", "R-hat", "effective sample size"]
    assert "x at 4" in check.findings.loc["R-hat", "found"]


def test_an_observed_field_with_too_little_dependence_is_caught():
    Q = 0.99 * dense.laplacian(W) + 0.01 * np.eye(N)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(N), np.linalg.inv(Q))
    with pm.Model() as model:
        pml.Leroux("y", GRAPH, pm.Uniform("rho"), observed=y)
    right, wrong = (
        residual_moran(result(rho=np.full((1, 300), rho)), GRAPH, model, random_seed=0)
        for rho in (0.99, 1e-6)
    )
    assert right["observed"][0, 0] == pytest.approx(dense_moran(Q @ y / np.diag(Q) ** 0.5, W))
    assert wrong["p_value"] < 0.01 < right["p_value"] < 0.99


def test_any_likelihood_has_residuals():
    y = DATA["CRIME"].to_numpy()
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("mu"), 12, observed=y)
    found = residual_moran(result(mu=np.full((2, 1000), 35.0)), GRAPH, model, random_seed=0)
    expected = stats.norm.ppf(stats.laplace.cdf(y, 35, 12))
    assert found["observed"][0, 0] == pytest.approx(dense_moran(expected, W), abs=1e-4)
    assert found["p_value"] < 0.01
