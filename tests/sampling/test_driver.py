"""`pml.sample` and `pml.sample_many` as a user meets them."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse

import pymc_lattice as pml
from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice.inference import conditionals
from pymc_lattice.inference.adapt.runs import Run
from pymc_lattice.sampling.run import execution
from pymc_lattice.sampling.run.convergence import warn_about_convergence
from pymc_lattice.sampling.run.storage import Keep, Storage
from tests import dense
from tests.sampling.small_models import path, without_field

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

COUNTS = np.array([0, 3, 0, 7, 1, 0, 2, 5, 0, 1])
SHORT = {"draws": 40, "tune": 30, "chains": 2, "random_seed": 1, "quiet": True}


def small_map(counts=COUNTS):
    with pm.Model() as model:
        effect = pml.BYM2(
            "effect", dense.islands(), pm.HalfNormal("sigma"), pm.Beta("rho", 1, 1), "area"
        )
        exposure = pm.Data("exposure", np.full(10, 2.0), dims="area")
        pm.Poisson(
            "y", exposure * pm.math.exp(pm.Normal("a") + effect), observed=counts, dims="area"
        )
    return model


def assert_equal_draws(a, b):
    assert groups_of(a)["posterior"].equals(groups_of(b)["posterior"])


def assert_close_draws(a, b):
    """A process that compiles a kernel and one that loads it from disk may round differently."""
    xr.testing.assert_allclose(groups_of(a)["posterior"], groups_of(b)["posterior"], atol=1e-7)


def test_the_result_is_that_of_pm_sample(caplog):
    model = small_map()
    with model, caplog.at_level(logging.INFO, "pymc"):
        ours = pml.sample(120, tune=50, chains=2, random_seed=1, discard_tuned_samples=False)
        assert "block sampler, since" in caplog.text
        theirs = pm.sample(
            step=pml.BlockStep(),
            cores=1,
            discard_tuned_samples=False,
            **SHORT | {"draws": 120, "tune": 50},
        )
        pm.sample_posterior_predictive(ours, extend_inferencedata=True, progressbar=False)
        pm.compute_log_likelihood(ours, progressbar=False)
    assert type(ours) is type(theirs)
    for name, expected in groups_of(theirs).items():
        if "stats" not in name:
            group = groups_of(ours)[name]
            assert {k: (v.dims, v.dtype) for k, v in group.items()} == {
                k: (v.dims, v.dtype) for k, v in expected.items()
            }
            assert group.coords.to_dataset().equals(expected.coords.to_dataset())
    assert list(ours["posterior"]["area"].values) == list("fbaicgdhej")
    assert (
        ours["log_likelihood"]["y"].shape == ours["posterior_predictive"]["y"].shape == (2, 120, 10)
    )
    assert abs(ours["posterior"]["a"].mean() - theirs["posterior"]["a"].mean()) < 0.15
    for idata in ours, theirs:
        assert (
            abs(idata["posterior"]["effect_spatial"].sel(area=list("hij")).sum("area")).max()
            < 1e-10
        )
    assert len(az.summary(ours, var_names=["sigma", "rho"])) == 2


def test_draws_depend_on_the_seed_alone(brief_search):
    model = small_map()
    first = pml.sample(model=model, cores=2, **SHORT)
    assert_equal_draws(first, pml.sample(model=model, cores=1, **SHORT))
    with ThreadPoolExecutor(2) as executor:
        assert_equal_draws(first, pml.sample(model=model, executor=executor, **SHORT))
    other = pml.sample(model=model, **SHORT | {"random_seed": 2})["posterior"]["a"].values
    assert len({*first["posterior"]["a"].values[:, -1], *other[:, -1]}) == 4


def broken():
    raise OSError("the file is missing")


@pytest.mark.slow
def test_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    models = {2020: small_map(), "bad": broken, 2021: partial(small_map, COUNTS[::-1])}
    with pytest.warns(UserWarning, match="1 of 3 fits failed. 'bad': OSError: the file is missing"):
        local = pml.sample_many(models, **SHORT)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # PyMC would start a process for each chain, which Dask's workers may not do.
    stepped = SHORT | {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        executor = client.get_executor(pure=False)
        chains = pml.sample(model=models[2020], executor=executor, **SHORT)
        with pytest.warns(UserWarning, match="1 of 3 fits failed"):
            remote = pml.sample_many(models, executor=executor, **SHORT)
        by_pymc = pml.sample(model=without_field(), executor=executor, cores=2, **stepped)
    assert_close_draws(by_pymc, pml.sample(model=without_field(), cores=1, **stepped))
    assert_close_draws(chains, pml.sample(model=models[2020], **SHORT))
    assert isinstance(remote["bad"], OSError)
    for year in 2020, 2021:
        assert_close_draws(local[year], remote[year])
    assert list(remote[2021]["observed_data"]["y"].values) == list(COUNTS[::-1])


@pytest.mark.parametrize("has_spare_thread", [False, True])
def test_ctrl_c_returns_the_draws_so_far(has_spare_thread, monkeypatch):
    if has_spare_thread:
        monkeypatch.setattr(conditionals, "_FEWEST_ENTRIES_FOR_THREADS", 0)
        step = Run.step

        async def long_step(*args, **kwargs):
            """It outlasts the interruption, as an iteration of many sweeps does."""
            if outputs[0].draws.lengths.min() >= 20:
                time.sleep(0.3)
            await step(*args, **kwargs)

        monkeypatch.setattr(Run, "step", long_step)
    outputs, allocate, wait = [], execution.Job.allocate, execution.wait

    def interrupted_wait(*args):
        if outputs[0].draws.lengths.min() >= 20:
            raise KeyboardInterrupt
        return wait(*args)

    monkeypatch.setattr(
        execution.Job, "allocate", lambda *args: outputs.append(allocate(*args)) or outputs[0]
    )
    monkeypatch.setattr(execution, "wait", interrupted_wait)
    cut = pml.sample(model=small_map(), cores=2, **SHORT | {"draws": 500_000})["posterior"]["a"]
    monkeypatch.undo()
    whole = pml.sample(model=small_map(), **SHORT | {"draws": 800})["posterior"]["a"]
    assert 20 <= cut.sizes["draw"] < 500_000
    assert np.isfinite(cut).all()
    np.testing.assert_array_equal(cut[:, :20], whole.sel(chain=cut["chain"])[:, :20])


def test_unequal_chains_keep_the_most_draws():
    storage = Storage({"a": ((), np.dtype(float))}, {}, 4, 10, Keep())
    for chain, length in enumerate([7, 1, 8, 0]):
        for draw in range(length):
            storage.record(chain, np.array([draw]), {"a": np.array([10 * chain + draw])}, ())
    chains, groups = storage.finished()
    np.testing.assert_array_equal(groups["posterior"]["a"], 10 * chains[:, None] + np.arange(7))
    assert list(chains) == [0, 2]


@pytest.mark.slow
def test_a_prior_that_depends_on_the_field_goes_to_nutpie_and_counts(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        x = pml.CAR("x", dense.islands(), 0.5)
        pm.Normal("y", x, observed=np.zeros(10))
        pm.Normal("measured", pm.Laplace("pull", x[0], 0.05), 0.05, observed=3)
        idata = pml.sample(200, chains=2, random_seed=1, progressbar=False)
        with pytest.raises(ValueError, match="enters the prior of 'pull'"):
            pml.sample(sampler="block")
        with pytest.raises(ValueError, match="enters the prior of 'pull'"):
            pml.BlockStep()
    assert "nutpie, not the block sampler: 'x' enters the prior of 'pull'" in caplog.text
    assert idata["posterior"]["x"][..., 0].mean() > 2.7


@pytest.mark.slow
def test_missing_counts_are_predicted():
    idata = pml.sample(
        1500, model=small_map(np.ma.masked_equal(COUNTS, 7)), chains=2, random_seed=1, quiet=True
    )
    posterior = idata["posterior"]
    y, mean = (
        posterior["y"].sel(area="i"),
        2 * np.exp(posterior["a"] + posterior["effect"].sel(area="i")),
    )
    residuals = ((y - mean) / np.sqrt(mean)).values
    assert abs(residuals.mean()) < 4 / np.sqrt(y.size)
    assert residuals.std() == pytest.approx(1, abs=0.08)
    assert (posterior["y"].sel(area="b") == 3).all()


def test_a_thousand_components_each_keep_their_constraint():
    graph = pml.Graph(sparse.block_diag([pml.Grid(3).adjacency] * 1000))
    with pm.Model():
        x = pml.ICAR("x", graph, sigma=pm.HalfNormal("sigma"))
        pm.Poisson(
            "y",
            pm.math.exp(pm.Normal("a") + x),
            observed=np.random.default_rng(0).poisson([1, 3, 9] * 1000),
        )
        x = pml.sample(sampler="block", **SHORT)["posterior"]["x"].values.reshape(-1, 3)
    assert abs(x.sum(axis=1)).max() < 1e-10
    assert x[:, 2].mean() > 0.8


def test_one_stuck_site_among_thousands_gives_a_warning(caplog):
    import xarray as xr

    draws = np.random.default_rng(0).normal(size=(4, 2000, 2000))
    draws[..., 5] = 0
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((4, 2000), bool))})
    for shift in 0, 1:
        draws[0, :, 777] += shift
        posterior = xr.Dataset({"x": (("chain", "draw", "site"), draws)})
        with caplog.at_level(logging.INFO, "pymc"):
            warn_about_convergence(
                inference_result({"posterior": posterior, "sample_stats": stats})
            )
        assert ("rhat" in caplog.text) == bool(shift)


def test_many_fits_with_the_default_number_of_chains(without_compiling):
    models = {"a": path(), "b": path}
    fits = pml.sample_many(models, draws=5, tune=5, chains=None, random_seed=0, quiet=True)
    assert [fit["posterior"].sizes["draw"] for fit in fits.values()] == [5, 5]


def test_an_interrupt_keeps_the_fits_that_an_executor_has_finished():
    class Interrupted(Future):
        def result(self):
            raise KeyboardInterrupt

    running, finished, waiting = Interrupted(), Future(), Future()
    running.set_running_or_notify_cancel()
    finished.set_result("a fit")
    futures = iter([running, finished, waiting])
    executor = SimpleNamespace(submit=lambda *call: next(futures))
    assert pml.sample_many(dict.fromkeys("abc", path), executor=executor) == {"b": "a fit"}
    assert waiting.cancelled()
