import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_lattice.diagnostics import area_table, hot_spots, spatial_share
from tests.results import draws, result, through_netcdf


def awkward_draws(chains=3, length=301):
    """Independent, sticky, alternating, tied, and unmixed in level and in spread."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(7, chains, length))
    x = np.array(
        [
            signal.lfilter([1], [1, -a], z)
            for a, z in zip([0, 0.9, -0.5, 0.5, 0, 0, 0.99], noise, strict=True)
        ]
    )
    x[3] = x[3].round(1)
    x[4, 0] += 1
    x[5, 0] *= 3
    return draws(np.exp(np.moveaxis(x, 0, 2) / 4), "area", area=list("gfedcba"))


def test_summaries_equal_numpy_and_scipy():
    x = awkward_draws()
    x[..., 0] = x[..., 3]
    table, flat = (
        area_table(result(relative_risk=x), threshold=1.1, prob=0.8),
        x.values.reshape(-1, 7),
    )
    ranks = stats.rankdata(-flat, "min", axis=1)
    expected = [
        flat.mean(axis=0),
        flat.std(axis=0, ddof=1),
        *np.quantile(flat, [0.1, 0.9], axis=0),
        (flat > 1.1).mean(axis=0),
        *np.quantile(ranks, [0.5, 0.1, 0.9], axis=0, method="inverted_cdf"),
    ]
    np.testing.assert_allclose(table.iloc[:, :8].to_numpy(float).T, expected)
    assert table.index.tolist() == list("gfedcba")


@pytest.mark.parametrize("shape", [(3, 301), (2, 1000)])
def test_mixing_equals_arviz(shape):
    x = awkward_draws(*shape)
    table, data = area_table(x), x.to_dataset(name="x")
    np.testing.assert_allclose(table["r_hat"], az.rhat(data)["x"], rtol=1e-9)
    np.testing.assert_allclose(table["ess_bulk"], az.ess(data)["x"], rtol=1e-6)
    tail = az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(table["ess_tail"], tail, rtol=1e-6)


def test_constant_and_missing_areas():
    x = awkward_draws()
    x[..., 0], x[..., 1] = 2.0, np.nan
    table = area_table(x)
    assert table.loc["g", ["mean", "sd", "exceedance"]].tolist() == [2, 0, 1]
    assert np.isnan(table.loc["g", "r_hat"])
    assert table.loc["f"].isna().all()
    assert table["rank_upper"].max() == 6
    assert not hot_spots(x).loc["f", "selected"]


def test_several_dimensions_in_any_order():
    values = np.random.default_rng(0).random((2, 20, 2, 3))
    x = draws(values, "year", "area", year=[2001, 2000], area=list("abc"))
    table = area_table(x.transpose("year", "draw", "area", "chain"))
    assert table.loc[(2000, "c"), "mean"] == pytest.approx(values[:, :, 1, 2].mean())


def test_thinned_and_saved_results_give_the_same_table(tmp_path):
    x = awkward_draws()
    saved = through_netcdf(result("posterior_thinned", relative_risk=x), tmp_path)
    pd.testing.assert_frame_equal(area_table(saved), area_table(x), check_index_type=False)
    pd.testing.assert_frame_equal(hot_spots(saved), hot_spots(x), check_index_type=False)


def test_a_large_table_is_right_across_blocks_and_copies_little(monkeypatch):
    x = draws(np.random.default_rng(0).normal(size=(2, 200, 2000)))
    whole = area_table(x)
    monkeypatch.setattr("pymc_lattice.diagnostics.draws._BLOCK_VALUES", 2**14)
    monkeypatch.setattr("pymc_lattice.diagnostics.summaries.areas._RANKED_AT_ONCE", 2**14)
    tracemalloc.start()
    table = area_table(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pd.testing.assert_frame_equal(table, whole)
    assert peak < x.nbytes / 2


def test_hot_spots_by_hand():
    shares = np.array([0.5, 1, 0.9, 0.96, 0.9, 0.01])
    x = draws(2.0 * (np.arange(100)[None, :, None] < 100 * shares - 0.5))
    table = hot_spots(x, fdr=0.05)
    np.testing.assert_allclose(table["q_value"], [0.74 / 5, 0, 0.06, 0.02, 0.06, 1.73 / 6])
    # One of the two at 0.9 would fit, but they enter together.
    assert np.flatnonzero(table["selected"]).tolist() == [1, 3]
    assert np.flatnonzero(hot_spots(x, below=True)["selected"]).tolist() == [5]


def test_the_false_discovery_rate_is_met_when_the_model_is_true():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=10_000)
    posterior = rng.normal(rng.normal(truth) / 2, 0.5**0.5, size=(1, 400, len(truth)))
    selected = hot_spots(draws(posterior), threshold=0, fdr=0.1)["selected"]
    assert selected.sum() > 2000
    assert (truth[selected] < 0).mean() == pytest.approx(0.1, abs=3 * 0.3 / selected.sum() ** 0.5)


def test_spatial_share():
    rng = np.random.default_rng(0)
    (u, v), (a, b) = rng.normal(size=(2, 2, 5, 3, 30)), rng.random((2, 2, 5, 3, 1))
    parts = {"e_spatial": u, "e_iid": v, "e": a * u + b * v, "s": a * u, "i": b * v}
    idata = result(**{name: draws(x, "year", "area") for name, x in parts.items()})
    expected = (a * u).var(axis=-1) / ((a * u).var(axis=-1) + (b * v).var(axis=-1))
    np.testing.assert_allclose(spatial_share(idata, "e", dims="area"), expected)
    np.testing.assert_allclose(spatial_share(idata, parts=("s", "i"), dims="area"), expected)
    with pytest.raises(ValueError, match="scale varies"):
        spatial_share(idata, "e")
    with pytest.raises(ValueError, match="not a BYM2 effect"):
        spatial_share(idata, "s")


def test_bad_requests():
    x = awkward_draws()
    with pytest.raises(ValueError, match=r"no draws of 'relative_risk'. It has 'theta'"):
        area_table(result(theta=x))
    with pytest.raises(ValueError, match="Only the moments"):
        area_table(result("posterior_moments", relative_risk=x))
    with pytest.raises(ValueError, match="prob must be between 0 and 1"):
        area_table(x, prob=95)
    with pytest.raises(ValueError, match="fdr must be between 0 and 1"):
        hot_spots(x, fdr=5)
    with pytest.raises(ValueError, match="chain and draw"):
        area_table(xr.DataArray(np.ones(3)))
    with pytest.raises(TypeError, match="what a sampler returned"):
        area_table(x.values)
