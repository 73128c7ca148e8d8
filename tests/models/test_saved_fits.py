"""`save` and `load`: what comes back, and what is refused."""

import datetime
import json
import subprocess
import sys
import zlib
from decimal import Decimal
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice._compat import stored_groups
from pymc_lattice.models.storage import netcdf
from pymc_lattice.models.storage.given_priors import _ARGUMENTS, describe_prior, make_prior
from tests import dense
from tests.models.panel import GRAPH, made_up_fit, regression
from tests.models.saved_cases import CASES, ROWS, answers

pytestmark = pytest.mark.filterwarnings("ignore:ValuedVar")  # from the oracle's constants

FORMULA = "count ~ offset(log(E)) + I(x + 1) + icar(zone)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def saved(path, model, **options):
    pml.save(path, idata := made_up_fit(model), model, **options)
    return idata


def rewrite(path, change):
    """As someone would who knows the format, and so mends the checksum."""
    groups = netcdf.read_groups(path)
    ours, _ = groups["pymc_lattice"], groups.pop("")
    content = json.loads(ours["recipe"].item())
    change(content, ours.attrs)
    ours["recipe"] = text = json.dumps(content)
    ours.attrs["checksum"] = f"{zlib.crc32(text.encode()):08x}"
    netcdf.write_groups(path, groups, {})


@pytest.mark.parametrize("case", ["priors", "map, binomial", "poisson, suppressed", "rw2(x)"])
def test_everything_comes_back(case, path):
    idata = saved(path, model := CASES[case]())
    loaded, again = pml.load(path)
    assert stored_groups(loaded).keys() == stored_groups(idata).keys()
    for name, group in stored_groups(idata).items():
        xr.testing.assert_identical(stored_groups(loaded)[name], group)
    # PyTensor 2 works out a prior's constants in single precision, and the file's are double.
    np.testing.assert_allclose(answers(loaded, again), answers(idata, model), rtol=1e-9)
    assert pml.models.prior_table(again).equals(pml.models.prior_table(model))
    pml.save(path, loaded, again)
    np.testing.assert_allclose(answers(*pml.load(path)), answers(loaded, again), rtol=1e-12)
    xr.testing.assert_equal(
        az.from_netcdf(path)["posterior"]["intercept"], idata["posterior"]["intercept"]
    )


@pytest.mark.slow
def test_every_term_and_family_in_another_process(tmp_path):
    for action in "save", "check":
        command = [sys.executable, "-m", "tests.models.saved_cases", action, tmp_path]
        subprocess.run(command, cwd=Path(__file__).parents[2], check=True)


def test_knots_and_meshes_are_kept_and_not_chosen_again(path, monkeypatch):
    model = regression("count ~ rw2(x) + matern(east, north, max_edge=0.4)", ROWS)
    idata = saved(path, model)
    monkeypatch.delattr("pymc_lattice.models.effects.series.choose_knots")
    monkeypatch.delattr(pml.Mesh, "from_points")
    np.testing.assert_allclose(answers(*pml.load(path)), answers(idata, model), rtol=1e-12)


def test_only_used_columns_are_kept_with_those_of_the_checks_and_any_asked_for(path):
    graph = pml.datasets.nc_sids().graph
    rows = pd.MultiIndex.from_product([graph.ids, [2001, 2002, 2003]], names=["zone", "year"])
    rng = np.random.default_rng(0)
    table = rows.to_frame(False).assign(
        y=rng.poisson(5, 300), patient=[f"Mr {k}" for k in range(300)]
    )
    table["region"] = table["zone"].str[-1]
    model = pml.models.regression("y ~ icar(zone)", table, family="poisson", W=graph)
    table.loc[:, "y"] = 0
    saved(path, model)
    assert b"Mr 17" not in path.read_bytes()
    assert pml.models.relative_risks(*pml.load(path), by=["zone", "year"]).shape == (2, 3, 100, 3)
    with pytest.raises(ValueError, match=r"no column 'region'.*save's columns="):
        pml.models.relative_risks(*pml.load(path), by="region")
    saved(path, model, columns=["region", "patient"])
    assert b"Mr 17" in path.read_bytes()
    assert pml.models.relative_risks(*pml.load(path), by="region").sizes["region"] == 5


K = np.arange(len(ROWS)) % 3
DAYS = pd.to_datetime("2020-03-01") + pd.to_timedelta(30 * K, "D")
LEVELS = {
    "text": np.array(["007", "Köln", "a'\"b"], object)[K],
    "mixed": np.array([1, "one", 2.5], object)[K],
    "ordered": pd.Categorical.from_codes(K, ["low", "mid", "high", "unused"], ordered=True),
    "NA": pd.Categorical.from_codes(K, ["NA", "EU", "None"]),
    "bins": pd.cut(ROWS["x"], [-np.inf, 2, 4, np.inf]),
    "tuples": pd.Series([(int(k), "a") for k in K]),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "dates": [datetime.date(2020, 1, 1 + k) for k in K],
    "months": DAYS.to_period("M"),
    "durations": pd.to_timedelta(K, "h"),
    "large": pd.array(2**60 + K, "Int64"),
    "arrow": pd.array(K, "int32[pyarrow]"),
    "arrow text": pd.array(K.astype(str), "string[pyarrow]"),
    "truth": pd.array(K > 0, "boolean"),
    "single": (K / 10).astype(np.float32),
    "decimals": [Decimal(int(k)) / 10 for k in K],
}


@pytest.mark.parametrize("name", LEVELS)
def test_levels_of_any_type(name, path):
    table = ROWS.assign(
        level=LEVELS[name], count=ROWS["count"].astype("Int64").mask(ROWS.index < 2)
    )
    table = table.set_index(["zone", table.index.astype(str)])
    idata = saved(path, model := regression("count ~ C(level) + iid(level) + icar(zone)", table))
    loaded, again = pml.load(path)
    assert again.coords == model.coords
    predict = pml.models.predict
    xr.testing.assert_identical(predict(loaded, again, table), predict(idata, model, table))


def test_ids_as_a_sequence_and_columns_with_numbers_for_names(path):
    table, graph = pd.DataFrame({2020: np.arange(10), 1: 4.5}), pml.Graph(GRAPH.adjacency)
    model = pml.models.disease_map(table, graph, cases=2020, expected=1, ids=range(9, -1, -1))
    saved(path, model)
    assert pml.load(path)[1]["row_area"].get_value().tolist() == list(range(9, -1, -1))


PRIORS = [
    *(pm.Beta.dist(2, 3), pm.Cauchy.dist(1, 2), pm.Exponential.dist(4), pm.Flat.dist()),
    *(pm.Gamma.dist(2, 4), pm.HalfCauchy.dist(2), pm.HalfFlat.dist(), pm.HalfNormal.dist(tau=4)),
    *(pm.HalfStudentT.dist(3, 2), pm.InverseGamma.dist(2, 4), pm.Kumaraswamy.dist(2, 3)),
    *(pm.Laplace.dist(1, 2), pm.LogNormal.dist(1, 2), pm.Logistic.dist(1, 2), pm.Normal.dist(1, 2)),
    *(pm.MvNormal.dist([0, 1], [[2, 1], [1, 3]]), pm.Pareto.dist(3, 0.1), pm.Weibull.dist(3, 2)),
    *(pm.StudentT.dist(3, mu=1, sigma=2), pm.Triangular.dist(0, 2, 0.5), pm.Uniform.dist(0, 2)),
    *(pm.TruncatedNormal.dist(1, 2, lower=0), pm.Truncated.dist(pm.Gamma.dist(2, 4), lower=0.1)),
    *(pm.Truncated.dist(pm.HalfCauchy.dist(2), upper=3), pml.PCMixing.dist(GRAPH, 0.1, cut=False)),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior.owner.op).__name__)
def test_a_prior_keeps_its_density(prior):
    again, x = make_prior(**describe_prior(prior)), np.array([0.3, 0.8])
    assert dense.value(pm.logp(again, x)) == pytest.approx(dense.value(pm.logp(prior, x)))


def test_those_are_all_the_kinds_of_prior():
    names = {describe_prior(prior)["name"] for prior in [*PRIORS, pm.LKJCorr.dist(n=3, eta=2)]}
    assert names == {*_ARGUMENTS, "PCMixing"}


CODE = [
    "open('{}', 'w')",
    "np.savetxt('{}', x)",
    "x.to_csv('{}')",
    "x.values.tofile('{}')",
    "x.agg('to_csv', 0, '{}')",
    "x.astype(open('{}', 'w'))",
    "x.map(lambda v: open('{}', 'w'))",
    "[open('{}', 'w') for k in [1]]",
    "np.lib.npyio.savetxt('{}', x)",
    "I(np).savetxt('{}', x)",
    "log.__class__.__name__ + '{}'",
    "eval(\"open('{}', 'w')\")",
]
PLACES = [
    "count ~ I({})",
    "I({}) ~ se",
    "censored(count, left={}) ~ se",
    "count ~ offset({})",
    "count ~ rw1({})",
    "count ~ I({}):iid(zone)",
]


def test_a_formula_that_was_edited_to_write_a_file_is_refused(path):
    target = path.with_name("written")
    saved(path, regression(FORMULA, ROWS), columns="se")
    for code, place in [*((x, PLACES[0]) for x in CODE), *((CODE[0], x) for x in PLACES)]:
        formula = place.format(code.format(target.as_posix()))
        rewrite(path, lambda content, _, x=formula: content["model"]["arguments"].update(formula=x))
        with pytest.raises(ValueError, match=r"is refused.*must run no one's code"):
            pml.load(path)
        assert list(path.parent.iterdir()) == [path]


def test_a_column_that_is_named_like_the_code_does_not_hide_it(path):
    code = f"open('{path.with_name('written').as_posix()}', 'w')"
    saved(path, regression("count ~ se", ROWS.assign(**{code: 0.0})), columns=code)
    formula = f"count ~ offset(`{code}`) + {{{code}}}"
    rewrite(path, lambda content, _: content["model"]["arguments"].update(formula=formula))
    with pytest.raises(ValueError, match="is refused"):
        pml.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_the_index_names_no_row_that_was_dropped(path):
    table = ROWS.set_axis(pd.CategoricalIndex([f"Mr {k}" for k in range(len(ROWS))]))
    saved(path, regression("count ~ x", table[:20]))
    assert b"Mr 17" in path.read_bytes() and b"Mr 37" not in path.read_bytes()


def test_rows_are_not_joined_to_a_map_by_position_once_their_ids_are_gone(path):
    model = regression("count ~ x", ROWS.drop_duplicates("zone").reset_index(drop=True))
    idata = saved(path, model)
    with pytest.raises(ValueError, match="No column of the saved fit names the sites"):
        pml.diagnostics.residual_moran(idata, GRAPH, pml.load(path)[1])
    saved(path, model, columns="zone")
    found = (
        pml.diagnostics.residual_moran(idata, GRAPH, x, random_seed=1)
        for x in (model, pml.load(path)[1])
    )
    xr.testing.assert_allclose(*found)


def changed_afterwards():
    with regression(FORMULA, ROWS) as model:
        pm.Potential("extra", -(model["intercept"] ** 2))
    return model


def with_other_data():
    pm.set_data({"exposure": np.ones(len(ROWS))}, model=(model := regression(FORMULA, ROWS)))
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: regression("count ~ I(x.apply(lambda v: v**2))"), "uses .*Compute it as a column"),
        (lambda: regression("count ~ x", priors={"beta": pm.Gumbel.dist(0, 1)}), "kind Gumbel"),
        (changed_afterwards, "another density of 'extra'"),
        (with_other_data, "another density of 'count'"),
    ],
)
def test_what_could_not_be_loaded_is_not_saved(build, message, path):
    path.write_bytes(b"the old file")
    with pytest.raises(ValueError, match=message):
        saved(path, build())
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"the old file"


def test_a_result_of_another_model_is_not_saved(path):
    with pytest.raises(ValueError, match="not from this model"):
        pml.save(path, made_up_fit(regression("count ~ x")), regression("count ~ se"))


def test_an_interrupted_save_leaves_the_old_file_whole(path, monkeypatch):
    idata = saved(path, model := regression(FORMULA, ROWS))
    path.chmod(0o600)
    before, write = path.read_bytes(), xr.Dataset.to_netcdf

    def interrupted(dataset, *arguments, **options):
        write(dataset, *arguments, **options)
        if options.get("group") == "observed_data":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(xr.Dataset, "to_netcdf", interrupted)
        pml.save(path, idata, model)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
    pml.save(path, idata, model)
    assert sys.platform == "win32" or path.stat().st_mode & 0o777 == 0o600


def test_damaged_files_and_others(path):
    idata = saved(path, regression(FORMULA, ROWS))
    whole, draws = path.read_bytes(), idata["posterior"]["icar_zone"].values.tobytes()
    assert whole.count(draws) == 1
    for content in [
        b"",
        b"a,b\n1,2\n",
        whole[: len(whole) // 2],
        whole.replace(draws, draws[:40] + b"\1" + draws[41:]),
        whole.replace(b"I(x + 1)", b"I(x + 2)"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"'fit\.nc' is damaged"):
            pml.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda _, attrs: attrs.update(format=2))
    with pytest.raises(ValueError, match=r"of format 2.*Upgrade"):
        pml.load(path)
    idata.to_netcdf(str(path), engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not written by pml\.save"):
        pml.load(path)
    with pytest.raises(FileNotFoundError):
        pml.load(path.with_name("absent.nc"))


def by_hand(y=ROWS["count"].to_numpy()[:10], scale=1.0, graph=GRAPH):  # noqa: B008
    with pm.Model() as model:
        x = pml.ICAR("x", graph, sigma=pm.HalfNormal("sigma", scale))
        pm.Poisson("y", 5 * pm.math.exp(x), observed=y)
        pm.Potential("pull", -(x[0] ** 2))
    return model


def test_a_model_written_by_hand_is_known_again(path):
    idata = saved(path, by_hand())
    loaded, nothing = pml.load(path)
    assert nothing is None
    xr.testing.assert_identical(loaded["posterior"]["x"], idata["posterior"]["x"])
    assert pml.load(path, model := by_hand())[1] is model
    other_graph = pml.Graph(2 * GRAPH.adjacency)
    for name, change in {
        "y": {"y": range(10)},
        "sigma": {"scale": 2},
        "x": {"graph": other_graph},
    }.items():
        with pytest.raises(ValueError, match=f"they differ in '{name}'"):
            pml.load(path, by_hand(**change))
    with pytest.raises(ValueError, match="they differ in 'y'"):
        pml.save(path, idata, by_hand(y=range(10)))


def test_periods_as_labels_an_unknown_constant_and_data_that_were_changed(path):
    with pm.Model(coords={"month": pd.period_range("2020", periods=10, freq="M")}) as model:
        alpha = pm.Normal("alpha", dims="month") * pm.Data("dose", np.ones(10), dims="month")
        pml.Autologistic("z", GRAPH, alpha, 0.1, "exchange", observed=np.arange(10) % 2)
    idata = saved(path, model)
    xr.testing.assert_equal(
        pml.load(path, model)[0]["posterior"]["alpha"], idata["posterior"]["alpha"]
    )
    pm.set_data({"dose": np.zeros(10)}, model=model)
    with pytest.raises(ValueError, match="they differ in 'dose'"):
        pml.save(path, idata, model)


@pytest.mark.slow
def test_a_real_fit_without_its_field_still_guards_predictions(path):
    model = regression(FORMULA, ROWS)
    kept = ["intercept", "beta", "icar_zone_sigma"]
    idata = pml.sample(40, chains=2, model=model, var_names=kept, random_seed=1, quiet=True)
    pml.save(path, idata, model)
    loaded, again = pml.load(path)
    assert stored_groups(loaded).keys() == stored_groups(idata).keys()
    assert pml.models.summary(loaded, again).equals(pml.models.summary(idata, model))
    with pytest.raises(ValueError, match=r"has no draws of .*'icar_zone'"):
        pm.sample_posterior_predictive(loaded, again, progressbar=False)
