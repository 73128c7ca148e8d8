"""Each argument of `pm.sample` is followed, hands the model over, warns, or is refused."""

import inspect
import logging
import multiprocessing
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import IS_PYMC_6, groups_of
from pymc_lattice.sampling.run import arguments, nuts
from pymc_lattice.sampling.run.storage import Keep
from tests.sampling.small_models import FIVE, SHORT, path, without_field

pytestmark = [
    pytest.mark.usefixtures("without_compiling", "brief_search", "nutpie_compiles_once"),
    pytest.mark.filterwarnings("error:.*(does not use|is not used|has no effect)"),
]

IN_PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
PARAMETERS = inspect.signature(pm.sample).parameters
CLASSES = arguments.FOLLOWED, arguments.HANDED_OVER, arguments.FOR_NUTS_ONLY


def test_every_argument_of_pm_sample_is_classified_once_and_documented():
    names = PARAMETERS.keys() - {"kwargs"}
    manual = (Path(__file__).parents[2] / "docs/sampling.md").read_text()
    documented = set(re.findall(r"`(\w+)", manual.partition("## Arguments")[2].split("\n## ")[0]))
    for name in names:
        assert sum(name in names_of_class for names_of_class in CLASSES) == 1, name
    assert names <= documented


def counts():
    with pm.Model() as model:
        x = pml.ICAR("x", pml.Grid(5))
        pm.Poisson("y", pm.math.exp(x), observed=[0, 1, 0, 9, 3])
    return model


def test_the_block_sampler_follows_target_accept_in_each_spelling():
    def draws(**options):
        idata = pml.sample(model=counts(), sampler="block", **SHORT | {"tune": 30}, **options)
        return idata["posterior"]["x"]

    expected, nested = draws(target_accept=0.99), {"target_accept": 0.99}
    assert not expected.equals(draws())
    assert expected.equals(draws(nuts=nested))
    assert expected.equals(draws(nuts_sampler_kwargs=nested))
    assert nested == {"target_accept": 0.99}


@pytest.mark.parametrize(
    "options",
    [
        {"init": "adapt_diag"},
        {"jitter_max_retries": 3},
        {"keep_warning_stat": True},
        {"mp_ctx": "spawn"},
        {"n_init": 10},
        {"nuts": {"max_treedepth": 3, "target_accept": 0.9}},
        {"nuts_sampler_kwargs": {"maxdepth": 3}},
        {"progressbar": "combined"},
        {"initvals": {"x": np.zeros(5), "sigma": 2.0}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_block_sampler_warns_of_what_it_does_not_use(options):
    name = next(iter(options)).removesuffix("_sampler_kwargs")
    with pytest.warns(UserWarning, match=f"block sampler does not use (the )?{name}"):
        idata = pml.sample(model=path(), sampler="block", **SHORT, **options)
    assert idata["posterior"]["x"].shape == (2, 5, 5)


def test_defaults_ask_for_nothing():
    defaults = {name: PARAMETERS[name].default for name in PARAMETERS.keys() - {"kwargs"}}
    del defaults["nuts_sampler"]
    idata = pml.sample(**defaults | SHORT | {"model": path(), "sampler": "block"})
    assert idata["posterior"]["x"].shape == (2, 5, 5)


@pytest.mark.parametrize(
    "options",
    [
        *({name: "anything"} for name in sorted(arguments.HANDED_OVER & PARAMETERS.keys())),
        {"idata_kwargs": {"log_prior": True}},
        {"max_treedepth": 3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_block_sampler_leaves_the_rest_to_pymc(options):
    with pytest.raises(ValueError, match=r"cannot sample this model: \w+ was given"):
        pml.sample(model=path(), sampler="block", **options)


@pytest.mark.parametrize("sampler", ["block", "nuts"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thin_fields": 0}, "thin_fields must be 1 or more"),
        ({"var_names": ["sgima"]}, "sgima"),
        ({"initvals": [{}], "chains": 2}, "one for each chain"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "Give it once"),
        ({"nuts": {"target_accept": 99}}, "between 0 and 1"),
        ({"blas_cores": "all"}, "blas_cores must be"),
        ({"idata_kwargs": {"log_likelihood": ["x"]}}, "observed variables are 'y'"),
        ({"idata_kwargs": {"log_likelihood": True}, "thin_fields": 2}, "needs every draw"),
        ({"return_inferencedata": False, "field_moments": True}, "add groups"),
        ({"return_inferencedata": False, "var_names": ["sigma"]}, "leaves out 'x'"),
    ],
)
def test_bad_options(sampler, options, message):
    with pytest.raises(ValueError, match=message):
        pml.sample(model=path(), sampler=sampler, **options)


def test_an_unknown_sampler_is_refused():
    with pytest.raises(ValueError, match="sampler must be"):
        pml.sample(model=path(), sampler="gibbs")


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"draw": 50}, "draws"),
        ({"tunes": 5}, "tune"),
        ({"seed": 1}, "random_seed"),
        ({"seed": None}, "random_seed"),
        ({"rng": 1}, "random_seed"),
        ({"warmup": 5}, "tune"),
        ({"thin_field": 5}, "thin_fields"),
        ({"nuts": {"target_acept": 0.99}}, "target_accept"),
        ({"nuts": {"adapt_delta": 0.99}}, "target_accept"),
        ({"nuts_sampler_kwargs": {"max_depth": 3}}, "maxdepth"),
        ({"idata_kwargs": {"coord": {}}}, "coords"),
    ],
    ids=str,
)
def test_an_unknown_keyword_is_refused_with_the_nearest_name(options, meant):
    model, message = path(), f"Did you mean '{meant}'"
    named = [{"nuts_sampler": name} for name in ("pymc", "nutpie")]
    for sampler in {}, {"sampler": "block"}, {"sampler": "nuts"}, *named:
        with pytest.raises(ValueError, match=message):
            pml.sample(model=model, **sampler, **options)
    with pytest.raises(ValueError, match=message):
        pml.sample_many({"a": model}, **options)


def test_cross_validation_refuses_an_unknown_keyword():
    with pytest.raises(ValueError, match="Did you mean 'draws'"):
        pml.diagnostics.block_cv(path(), pml.Grid(5), 2, draw=5)


def test_the_settings_of_every_nuts_are_known():
    settings = {"mindepth": 1, "mass_matrix_gamma": 0.1, "store_divergences": True, "Emax": 9}
    settings |= {"low_rank_modified_mass_matrix": True, "gradient_backend": "jax"}
    assert arguments.read_options({"nuts": settings}, path(), Keep()) == {"nuts": settings}


def test_the_settings_of_numpyro_are_checked():
    pytest.importorskip("numpyro")
    options = {"nuts_sampler": "numpyro", "nuts": {"dense_mass": True, "jitter": False}}
    assert arguments.read_options(options, path(), Keep()) == options
    with pytest.raises(ValueError, match="Did you mean 'dense_mass'"):
        pml.sample(model=path(), nuts_sampler="numpyro", nuts={"dens_mass": True})


def test_other_options_without_effect_are_warned_about():
    with pytest.warns(UserWarning, match="field_moments has no effect"):
        pml.sample(model=path(), field_moments=True, **SHORT)
    with pytest.warns(UserWarning, match="idata_kwargs names 'z'"):
        pml.sample(model=path(), idata_kwargs={"dims": {"z": ["site"]}}, **SHORT)
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="cores is not used"):
        pml.sample(model=path(), executor=executor, **SHORT)


@pytest.mark.parametrize(
    ("model", "options"),
    [(path, {}), (without_field, {}), (without_field, IN_PYTHON)],
    ids=["block", "nutpie", "pymc"],
)
@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
def test_what_is_recorded(model, options):
    labels = {"coords": {"site": list("abcde")}, "dims": {"x": ["site"]}}
    idata = pml.sample(
        model=model(), idata_kwargs={"log_likelihood": True} | labels, **SHORT, **options
    )
    x = idata["posterior"]["x"]
    np.testing.assert_allclose(idata["log_likelihood"]["y"], stats.norm(x, 0.5).logpdf(FIVE), 1e-6)
    assert list(x["site"].values) == list("abcde")
    assert "warmup_posterior" not in groups_of(idata)

    more = {"var_names": ["x"], "discard_tuned_samples": False, "tune": 7}
    idata = pml.sample(model=model(), **SHORT | more, **options)
    for group, length in ("posterior", 5), ("warmup_posterior", 7):
        assert {k: v.shape for k, v in groups_of(idata)[group].items()} == {"x": (2, length, 5)}


def test_nutpie_gives_the_result_of_pm_sample():
    model, options = without_field(5, "site", {"site": list("abcde")}), SHORT | {"tune": 50}
    ours = groups_of(pml.sample(model=model, target_accept=0.9, **options))
    theirs = groups_of(pm.sample(model=model, nuts_sampler="nutpie", target_accept=0.9, **options))
    for group in "posterior", "observed_data":
        assert ours[group].equals(theirs[group])
    assert ours["sample_stats"]["step_size"].equals(theirs["sample_stats"]["step_size"])
    assert ours["posterior"].attrs.keys() >= theirs["posterior"].attrs.keys()


@pytest.mark.parametrize("options", [{}, IN_PYTHON], ids=["nutpie", "pymc"])
def test_the_depth_of_trees_is_followed(options):
    def most_steps(**more):
        idata = pml.sample(model=without_field(), **SHORT | {"tune": 20}, **options, **more)
        return idata["sample_stats"]["n_steps"].max()

    assert most_steps(nuts={"max_treedepth": 1}) == 1 < most_steps()


def test_nutpie_starts_at_initvals_and_its_divergences_are_reported(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        x = pm.Normal("x", 0, 100)
        pm.Potential("wall", pt.switch(abs(x - 50) < 2, 0, -np.inf))
        idata = pml.sample(100, tune=50, initvals={"x": 50.0}, random_seed=1, progressbar=False)
    assert idata["posterior"].attrs["inference_library"] == "nutpie"
    assert "Sampling with nutpie" in caplog.text
    assert f"{int(idata['sample_stats']['diverging'].sum())} divergences" in caplog.text
    assert abs(idata["posterior"]["x"] - 50).max() < 2


@pytest.mark.parametrize(
    "options",
    [
        {"initvals": [{"a": 1.0}, {"a": 2.0}]},
        {"init": "adapt_diag"},
        {"nuts": {"step_scale": 0.1}},
        {"idata_kwargs": {"log_prior": True}},
        {"callback": print},
        {"return_inferencedata": False},
        {"max_treedepth": 3},
        IN_PYTHON,
        *([{"backend": "c"}] if IS_PYMC_6 else []),
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_nutpie_cannot_follow_goes_to_pymc_or_is_warned_about(options):
    assert nuts.choose_sampler(without_field(), options) == ("pymc", options)
    with pytest.warns(UserWarning, match=f"nutpie does not use {next(iter(options))}"):
        nuts.choose_sampler(without_field(), options | {"nuts_sampler": "nutpie"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts_sampler": "pymc", "nuts": {"maxdepth": 2}}, "NUTS does not use maxdepth"),
        ({"return_inferencedata": False, "idata_kwargs": {"dims": {}}}, "not use idata_kwargs"),
        ({"metropolis": {"scaling": 2}}, "PyMC does not use metropolis"),
        ({"n_init": 5, "mp_ctx": "spawn"}, "nutpie does not use mp_ctx, n_init"),
        ({"nuts_sampler": "numpyro", "discard_tuned_samples": False}, "numpyro does not use disc"),
    ],
)
def test_other_samplers_warn_too(options, message):
    with pytest.warns(UserWarning, match=message):
        nuts.choose_sampler(without_field(), options)


def test_a_model_without_a_gradient_goes_to_pymc(caplog):
    double = wrap_py([pt.dscalar], [pt.dscalar])(lambda a: np.asarray(2 * a))
    loud = {"tune": 50, "quiet": False, "progressbar": False}
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        pm.Normal("y", double(pm.Normal("a")), 0.01, observed=6.0)
        assert nuts.choose_sampler(pm.modelcontext(None), {})[0] == "pymc"
        with pytest.warns(UserWarning, match="does not use init"):
            idata = pml.sample(init="adapt_diag", **SHORT | loud, **IN_PYTHON)
        with pytest.raises(ValueError, match="NUTS alone"):
            pml.sample(nuts_sampler="nutpie")
    assert "Sampling with PyMC's step methods" in caplog.text
    assert abs(idata["posterior"]["a"] - 3).max() < 0.05


def test_chains_take_turns_in_a_process_that_may_start_no_others(monkeypatch):
    expected = pml.sample(model=without_field(), **SHORT, **IN_PYTHON)
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    found = pml.sample(model=without_field(), **SHORT | {"cores": 2}, **IN_PYTHON)
    assert groups_of(found)["posterior"].equals(groups_of(expected)["posterior"])


def test_nutpie_keeps_transformed_variables_on_request():
    with pm.Model(coords={"site": list("ab")}):
        pm.HalfNormal("s", dims="site")
        idata = pml.sample(idata_kwargs={"include_transformed": True}, **SHORT)
    transformed = idata["unconstrained_posterior" if IS_PYMC_6 else "posterior"]["s_log__"]
    np.testing.assert_allclose(np.exp(transformed), idata["posterior"]["s"])


@pytest.mark.parametrize(
    "step", [pml.BlockStep, lambda **kw: pml.GibbsStep(pm.modelcontext(None)["x"], **kw)]
)
def test_a_step_refuses_an_argument_that_it_does_not_know(step):
    with path(), pytest.raises(TypeError, match="compile_kwargs"):
        step(**IN_PYTHON)


def test_a_step_refuses_an_impossible_target():
    with path(), pytest.raises(ValueError, match=r"^target_accept must lie between 0 and 1"):
        pml.BlockStep(target_accept=2)


def test_the_block_step_refuses_to_be_split():
    with pm.Model(), pytest.raises(ValueError, match="Leave out blocked=False"):
        pm.Normal("x", sigma=pm.HalfNormal("sigma"))
        pml.BlockStep(blocked=False)
