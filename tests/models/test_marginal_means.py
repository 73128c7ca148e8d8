"""Marginal means, against averages of predictions over a full table of new rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice._compat import inference_result

RNG = np.random.default_rng(0)
LEVELS = {"variety": list("abc"), "site": list("xy"), "rep": [1, 2, 3, 4]}
TABLE = pd.DataFrame(3 * list(itertools.product(*LEVELS.values())), columns=list(LEVELS))
# Unbalanced, and with rows that have no response.
TABLE = TABLE.assign(x=RNG.normal(size=72), z=RNG.random(72), y=RNG.gamma(3, size=72))
TABLE = TABLE.sample(60, random_state=0).assign(y=lambda t: t["y"].where(t.index % 9 > 0))


def any_draws(formula, family="normal"):
    model = pml.models.regression(formula, TABLE, family=family)
    draws, rng = {}, np.random.default_rng(1)
    for name in (x.name for x in [*model.free_RVs, *model.deterministics]):
        dims = model.named_vars_to_dims.get(name, ())
        coords = {"chain": [0, 1], "draw": range(5)} | {x: list(model.coords[x]) for x in dims}
        draws[name] = xr.DataArray(rng.random([*map(len, coords.values())]), coords, list(coords))
    return inference_result({"posterior": xr.Dataset(draws)}), model


@pytest.mark.parametrize(
    ("formula", "by", "without"),
    [
        ("y ~ variety + C(rep) + x + iid(site)", ["variety"], ["iid_site"]),
        ("y ~ variety * site + variety:x + I(x * z) + bs(z, df=4)", ["variety"], []),
        ("y ~ 0 + variety * site + C(rep) * x", ["site", "variety"], []),
        ("y ~ variety * rep + site", ["rep"], []),
        ("y ~ site + iid(variety) + iid(variety):iid(site)", ["variety"], ["iid_variety_iid_site"]),
        ("y ~ x + iid(variety) + iid(variety):iid(site)", ["variety", "site"], []),
    ],
)
def test_factors_count_equally_and_covariates_as_fitted(formula, by, without):
    idata, model = any_draws(formula)
    found = pml.models.marginal_means(idata, model, by)
    full = pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS).to_frame(index=False)
    full = full.merge(TABLE.dropna()[["x", "z"]], how="cross")
    expected = pml.models.aggregate(idata, model, full, by=by, how="mean", without=without)
    xr.testing.assert_allclose(found.draws, expected)
    draws = expected.values.reshape(10, -1)
    np.testing.assert_allclose(found.table["mean"], draws.mean(axis=0))
    sed = (draws[:, :, None] - draws[:, None]).std(axis=0, ddof=1)
    np.testing.assert_allclose(found.sed, sed, atol=1e-7)
    assert found.average_sed == pytest.approx(
        np.mean(sed[np.triu_indices(len(sed), 1)] ** 2) ** 0.5
    )
    assert found.table.index.names == by and found.sed.columns.equals(found.table.index)


def test_they_are_on_the_scale_of_the_link_and_have_no_offset():
    idata, model = any_draws("y ~ offset(log(z)) + variety", "gamma")
    found = pml.models.marginal_means(idata, model, "variety").draws
    np.testing.assert_allclose(found.sel(variety="a"), idata["posterior"]["intercept"])


@pytest.mark.parametrize("by", ["varieties", "site", ["variety", "rep"], []])
def test_a_column_that_would_change_nothing_is_refused(by):
    with pytest.raises(ValueError, match="by must name columns"):
        pml.models.marginal_means(*any_draws("y ~ variety + iid(site):iid(rep)"), by)
