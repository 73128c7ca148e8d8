"""No draws are lost to labels or memory, and a reduced result does not mislead."""

import logging
import pickle

import arviz as az
import networkx as nx
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice import _memory
from pymc_lattice._compat import IS_PYMC_6, groups_of, result_class
from pymc_lattice.sampling.run import driver, nutpie_nuts
from pymc_lattice.sampling.run.storage import Keep, Storage, stored_bytes
from tests.results import through_netcdf
from tests.sampling.small_models import SHORT, path, without_field

pytestmark = pytest.mark.usefixtures("without_compiling", "brief_search", "nutpie_compiles_once")

IN_PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
on_every_sampler = pytest.mark.parametrize(
    ("make_model", "options"),
    [(path, {}), (without_field, {}), (without_field, IN_PYTHON)],
    ids=["block", "nutpie", "pymc"],
)
IMAGE = np.add.outer(np.linspace(-3, 3, 25), np.linspace(-3, 3, 40))


@pytest.fixture
def no_sampling(monkeypatch):
    def fail(*args, **kwargs):
        pytest.fail("Sampling began.")

    monkeypatch.setattr(driver, "run_on_threads", fail)
    monkeypatch.setattr(nutpie_nuts, "sample_with_nutpie", fail)
    monkeypatch.setattr(pm, "sample", fail)


def test_tuple_ids_label_a_result_that_can_be_saved_and_read(tmp_path):
    graph = pml.Graph(nx.grid_2d_graph(2, 3))
    with pm.Model():
        x = pml.ICAR("x", graph, dims="site")
        pm.Normal("y", x, 0.01, observed=np.arange(6) - 2.5, dims="site")
        idata = through_netcdf(pml.sample(**SHORT), tmp_path)
    assert abs(idata["posterior"]["x"].sel(site="(1, 0)") - 0.5).max() < 0.05
    assert list(graph.index(idata["posterior"]["site"].values[::-1])) == [5, 4, 3, 2, 1, 0]


@on_every_sampler
def test_tuples_as_coordinates(make_model, options):
    sites = (*((k, "a") for k in range(4)), (4,))
    model = make_model(dims="site", coords={"site": sites})
    idata = pml.sample(model=model, idata_kwargs={"log_likelihood": True}, **SHORT, **options)
    for group in "posterior", "observed_data", "log_likelihood":
        assert idata[group]["site"].values[3] == "(3, 'a')"
    assert model.coords["site"] == sites


def test_predictions_on_tuple_ids_with_their_text_as_the_coordinate():
    graph = pml.Graph(nx.grid_2d_graph(2, 3))
    with pm.Model(coords={"site": [str(site) for site in graph.ids]}) as model:
        x = pml.ICAR("x", graph, dims="site")
        pm.Normal("y", x, 0.01, observed=np.arange(6) - 2.5, dims="site")
        idata = pml.sample(**SHORT)
    np.testing.assert_allclose(predictions(idata, model), np.arange(6) - 2.5, atol=0.05)


@on_every_sampler
@pytest.mark.filterwarnings("ignore:Incompatible coordinate length")
def test_dims_that_do_not_fit_lose_only_their_labels(make_model, options):
    with make_model(dims="site", coords={"site": list("abcde"), "pair": ["u", "v"]}) as model:
        pm.Deterministic("first", model["x"][:3], dims="pair")
        with pytest.warns(UserWarning, match=r"'first' has the shape \(3,\)"):
            posterior = pml.sample(**SHORT, **options)["posterior"]
    np.testing.assert_array_equal(posterior["first"], posterior["x"].sel(site=list("abc")))


@on_every_sampler
@pytest.mark.parametrize(
    "idata_kwargs",
    [
        {"dims": {"x": ["draw"]}},
        {"dims": {"x": ["site"]}, "coords": {"site": np.zeros((5, 1))}},
        {"log_likelihod": True},
    ],
)
def test_what_cannot_be_labelled_is_refused_at_once(no_sampling, make_model, options, idata_kwargs):
    with pytest.raises(ValueError, match="sampling has not begun"):
        pml.sample(model=make_model(), idata_kwargs=idata_kwargs, **SHORT, **options)


def test_a_failed_log_likelihood_keeps_the_draws(monkeypatch):
    monkeypatch.setattr(pm, "compute_log_likelihood", lambda *args, **kwargs: 1 / 0)
    with pytest.warns(UserWarning, match="no log_likelihood.*ZeroDivisionError"):
        idata = pml.sample(model=path(), idata_kwargs={"log_likelihood": True}, **SHORT)
    assert idata["posterior"]["x"].shape == (2, 5, 5)


@on_every_sampler
def test_draws_that_cannot_fit_are_refused(no_sampling, monkeypatch, make_model, options):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 6 * 10**9)
    many = SHORT | options | {"draws": 10**8}
    with pytest.raises(MemoryError, match=r"9\.6 GB.* 6 GB.*'x', of size 5.*var_names") as error:
        pml.sample(model=make_model(), **many)
    assert "thin_fields" in str(error.value)
    with pytest.raises(MemoryError, match=r"8\.8 GB"):
        pml.sample(
            model=make_model(), idata_kwargs={"log_likelihood": True}, **many | {"draws": 5 * 10**7}
        )


@pytest.mark.parametrize("keep", [Keep(), Keep(3), Keep(None, True), Keep(4, True)])
def test_the_size_of_the_draws_is_foreseen(keep):
    shapes = {"a": ((), np.dtype("int32")), "x": ((40, 25), np.dtype(float))}
    groups = Storage(shapes, {}, 3, 10, keep).groups
    allocated = sum(array.nbytes for arrays in groups.values() for array in arrays.values())
    assert stored_bytes(shapes, 3, 10, keep) == allocated


def picture(random_sigma=True):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma") if random_sigma else 1.0
        x = pml.CAR("x", pml.Grid(IMAGE.shape), 0.9, sigma=sigma)
        pm.Normal("y", x, 0.1, observed=IMAGE)
    return model


def test_moments_fit_where_draws_do_not(monkeypatch, caplog):
    model = picture(random_sigma=False)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10**6)
    options = SHORT | {"model": model, "draws": 100, "quiet": False, "progressbar": False}
    with pytest.raises(MemoryError, match="field_moments"):
        pml.sample(**options)
    with caplog.at_level(logging.INFO, "pymc"):
        idata = pml.sample(field_moments=True, **options)
    assert not groups_of(idata)["posterior"].data_vars
    assert abs(idata["posterior_moments"]["x"].sel(moment="mean") - IMAGE).max() < 0.1


@pytest.mark.parametrize(
    ("model", "sampler"), [(picture, "block"), (lambda: without_field(1000), "nuts")]
)
def test_thinning_and_moments_summarise_the_same_draws(model, sampler):
    options = SHORT | {"model": model(), "sampler": sampler, "draws": 20, "tune": 10}
    options["discard_tuned_samples"] = False
    full = groups_of(pml.sample(**options))
    groups = groups_of(pml.sample(thin_fields=7, field_moments=True, **options))
    for name in "posterior", "warmup_posterior":
        whole, moments = full[name]["x"], groups[f"{name}_moments"]["x"]
        assert groups[name].equals(
            full[name].drop_vars(["x", *whole.dims[2:]]).assign_coords(groups[name].coords)
        )
        assert groups[f"{name}_thinned"]["x"].equals(whole.isel(draw=slice(0, None, 7)))
        np.testing.assert_allclose(moments.sel(moment="mean"), whole.mean("draw"), atol=1e-12)
        np.testing.assert_allclose(
            moments.sel(moment="variance"), whole.var("draw", ddof=1), atol=1e-12
        )


def predictions(draws, model):
    predicted = pm.sample_posterior_predictive(
        draws, model, random_seed=0, progressbar=False, **IN_PYTHON
    )
    return predicted["posterior_predictive"]["y"].mean(["chain", "draw"]).values


def copies(idata, folder):
    """What is left of a result without its class."""
    stored = through_netcdf(idata, folder)
    posterior = idata["posterior"].to_dataset() if IS_PYMC_6 else idata["posterior"]
    as_tree = xr.open_datatree(folder / "fit.nc")
    return stored, as_tree if IS_PYMC_6 else as_tree["posterior"].to_dataset(), posterior


def test_predictions_come_from_the_thinned_draws(tmp_path):
    model = picture()
    idata = pml.sample(model=model, thin_fields=2, **SHORT)
    for same in idata, idata.sel(draw=[0, 2]), pickle.loads(pickle.dumps(idata)):
        with pytest.raises(ValueError, match=r"no draws of 'x'.*idata\['posterior_thinned'\]"):
            predictions(same, model)
    stored, *others = copies(idata, tmp_path)
    for same in stored, *others:
        with pytest.raises(TypeError, match="Wrong number of dimensions"):
            predictions(same, model)
    assert isinstance(idata, result_class())
    for same in idata, stored:
        assert abs(predictions(same["posterior_thinned"], model) - IMAGE).max() < 0.4
        means = az.summary(same, round_to="none")["mean"].astype(float)
        assert means.dropna().to_dict() == {
            "sigma": pytest.approx(same["posterior"]["sigma"].mean())
        }
        assert list(means.index) == ["sigma", "x[not kept]"]
        assert abs(pml.diagnostics.area_table(same, "x")["mean"] - IMAGE.ravel()).max() < 0.4
    assert stored["posterior_thinned"]["x"].equals(idata["posterior_thinned"]["x"])
    assert "no draws of 'x'" in stored["posterior"].attrs["not_for_predictions"]


@pytest.mark.parametrize(
    ("make_model", "options", "lacking"),
    [
        (picture, {"field_moments": True}, "x"),
        (path, {"var_names": ["sigma"]}, "x"),
        (path, {"var_names": ["x"]}, "sigma"),
        (without_field, {"var_names": ["x"]}, "a"),
        (without_field, {"var_names": ["a"]} | IN_PYTHON, "x"),
    ],
)
def test_predictions_without_the_draws_they_need_fail(tmp_path, make_model, options, lacking):
    model = make_model()
    idata = pml.sample(model=model, **SHORT, **options)
    with pytest.raises(ValueError, match=f"no draws of '{lacking}'.*Sample again"):
        predictions(idata, model)
    for same in copies(idata, tmp_path):
        with pytest.raises(TypeError, match="Wrong number of dimensions"):
            predictions(same, model)
    with pytest.raises(ValueError, match=f"no draws of '{lacking}'|Only the moments"):
        pml.diagnostics.area_table(idata, lacking)


def test_predictions_that_need_only_what_was_kept_are_made():
    idata = pml.sample(model=path(), var_names=["sigma"], **SHORT)
    with pm.Model() as other:
        pm.Normal("y", pm.HalfNormal("sigma"), 1e-9, observed=0)
    assert predictions(idata, other) == pytest.approx(idata["posterior"]["sigma"].mean())


def test_a_result_with_every_free_variable_is_an_ordinary_one():
    with path() as model:
        pm.Deterministic("twice", 2 * model["x"])
        pm.Deterministic("shifted", 1 + pm.Normal("future", model["x"]))
        assert type(pml.sample(var_names=["x", "sigma"], **SHORT)) is result_class()


@pytest.mark.parametrize("keep", [Keep(), Keep(3, True)])
def test_storage_returns_what_it_was_given(keep):
    rng, shapes = np.random.default_rng(0), {"a": (), "b": (600,), "c": (200, 151), "d": (60_000,)}
    given = {name: rng.normal(5, size=(2, 40, *shape)) for name, shape in shapes.items()}
    given |= {"e": rng.poisson(3, (2, 40, 1200)), "f": given["c"].swapaxes(2, 3)}
    storage = Storage({k: (v.shape[2:], v.dtype) for k, v in given.items()}, {}, 2, 40, keep)
    for draw, chain in np.ndindex(40, 2):
        storage.record(
            1 - chain, np.array([draw]), {k: v[1 - chain, [draw]] for k, v in given.items()}, ()
        )
    groups = storage.finished()[1]
    for name, values in given.items():
        if keep.reduces(values.shape[2:]):
            expected = np.stack([values.mean(axis=1), values.var(axis=1, ddof=1)], axis=1)
            np.testing.assert_allclose(groups["posterior_moments"][name], expected, rtol=1e-12)
            np.testing.assert_array_equal(groups["posterior_thinned"][name], values[:, ::3])
        else:
            np.testing.assert_array_equal(groups["posterior"][name], values)
