"""`check_fit` on the range of a Matérn field, with made-up draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.diagnostics.checks.resolution import mesh_findings
from tests import results

POINTS = np.random.default_rng(0).random((40, 2))
Y = np.random.default_rng(1).poisson(2, 40)


def result(model, range_):
    rng = np.random.default_rng(0)
    ranges = range_ * rng.lognormal(0, 0.1, (2, 50))
    others = {rv.name: rng.normal(0, 0.1, (2, 50, *rv.type.shape)) for rv in model.free_RVs}
    return results.result(**others | {"range": ranges})


def failures(model, range_):
    return {x.check: x.passed for x in mesh_findings(result(model, range_), model) if not x.passed}


def plain(mesh, range_):
    pm.Poisson("y", pm.math.exp(mesh.project(pml.Matern("x", mesh, range_), POINTS)), observed=Y)


def censored(mesh, range_):
    eta = mesh.project(pml.Matern("x", mesh, range_, centered=False), POINTS)
    pm.Censored("y", pm.Normal.dist(eta), lower=1, upper=None, observed=Y.clip(1))


def before_time(mesh, range_):
    x = pml.Kronecker("x", pml.Matern.dist(mesh, range_), pml.AR1.dist(2, 0.5))
    pm.Normal("y", mesh.project(x.T, POINTS), observed=[Y, Y])


def after_time(mesh, range_):
    x = pml.Kronecker("x", pml.AR1.dist(2, 0.5), pml.Matern.dist(mesh, range_))
    pm.Normal("y", mesh.project(x[1], POINTS), observed=Y)


def model_of(observe):
    with pm.Model() as model:
        observe(pml.Mesh.from_points(POINTS, max_edge=0.1, margin=0.7), pm.Exponential("range"))
    return model


@pytest.mark.parametrize("observe", [plain, censored, before_time, after_time])
def test_the_range_is_held_against_the_sides_and_the_margin(observe):
    model = model_of(observe)
    assert failures(model, 0.25) == {"mesh resolution": False}
    assert failures(model, 0.6) == {}
    assert failures(model, 1.5) == {"mesh margin": False}


def test_data_behind_a_latent_layer():
    def behind(mesh, range_):
        u = pm.Normal("u", mesh.project(pml.Matern("x", mesh, range_), POINTS), 0.2)
        pm.Normal("y", u, observed=Y)

    assert failures(model_of(behind), 1.5) == {"mesh margin": False}


def test_a_result_with_only_moments_still_has_its_sampling_checked():
    model, ranges = model_of(plain), np.random.default_rng(0).lognormal(size=(2, 50))
    groups = {"posterior": {"range": ranges}, "posterior_moments": {"x": ranges}}
    idata = inference_result(
        {k: xr.Dataset({n: results.draws(x) for n, x in v.items()}) for k, v in groups.items()}
    )
    findings = pml.diagnostics.check_fit(idata, pml.Graph.from_knn(POINTS, 6), model).findings
    assert findings.loc[["mesh", "residuals", "leave-one-out"], "found"].str.contains("thin_").all()
    assert "R-hat" in findings.index


def test_a_grid_has_no_margin_to_check():
    with pm.Model() as model:
        x = pml.Matern("x", pml.Grid((5, 8)), pm.Exponential("range"))
        pm.Normal("y", x, observed=Y.reshape(5, 8))
    assert failures(model, 2) == {"mesh resolution": False}
    assert failures(model, 20) == {}


def test_check_fit_reports_it_and_says_what_residuals_need():
    model = model_of(plain)
    idata, mesh = result(model, 0.25), model["x"].owner.op.precision.lattice
    check = pml.diagnostics.check_fit(idata, mesh, model)
    assert "mesh resolution" in check.problems
    assert "max_edge=0.04" in check.findings.loc["mesh resolution", "advice"]
    assert "points=" in check.findings.loc["residual pattern", "found"]
    assert pml.diagnostics.check_fit(idata, mesh, model, points=POINTS).residuals
    assert pml.diagnostics.check_fit(idata, pml.Graph.from_knn(POINTS, 6), model).residuals
