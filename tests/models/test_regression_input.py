"""What `regression` makes of untidy tables and mistaken formulas."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lattice as pml
from tests.models.panel import GRAPH, TABLE, design_of, log_density, regression


def with_cell(column, value, row=0):
    cells = TABLE[column].astype(object)
    cells[row] = value
    return TABLE.assign(**{column: cells})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ doze", {}, "no column 'doze'. Did you mean 'dose'"),
        ("count ~ log(doze)", {}, "no column 'doze'"),
        ("cuont ~ x", {}, "no column 'cuont'"),
        ("count ~ bym3(zone)", {}, "no term or function 'bym3'.*Did you mean 'bym"),
        ("count ~ exp(icar(zone))", {}, "inside another expression"),
        ("count ~ x + (1 | group)", {}, r"write iid\(group\)"),
        ("count ~ as.factor(year)", {}, r"write C\(column\)"),
        ("count ~ icar(zone, scaled=FALSE)", {}, "write False"),
        ("count ~ log(pm2.5)", {}, "backticks"),
        ("count ~ I(x^2)", {}, r"x\*\*2"),
        ("count ~ cr(x, df=4)", {}, "constraints='center'"),
        ("censored(count, right=~n) ~ x", {}, "column == 0"),
        ("x + dose", {}, "one response"),
        ("count + n ~ x", {}, "one response"),
        ("count ~ x +* dose(", {}, "cannot be read"),
        ("count ~ icar(zone)", {"W": None}, "needs a graph"),
        ("count ~ icar('zone')", {}, "without quotation marks"),
        ("count ~ icar(zone, GRAPH)", {}, "needs one column"),
        ("count ~ icar(zone, scale=True)", {}, "no option 'scale'.*'scaled'"),
        ("count ~ icar(zone, scaled='no')", {}, "True or False"),
        ("count ~ icar(zone, zero_sum=False)", {}, "their own constraints"),
        ("count ~ rw1(x, knots=k)", {}, "f-string"),
        ("count ~ x", {"W": GRAPH}, "No term of the formula uses W"),
        ("count ~ icar(zone)", {"W": {"zoen": GRAPH}}, "'zoen', which is not a column"),
        ("count ~ icar(zone)", {"W": {"zone": GRAPH, "group": GRAPH}}, "No term uses the graph"),
        ("count ~ icar(zone)", {"table": with_cell("zone", "zz")}, "Unknown ids: 'zz'"),
        ("count ~ x + I(2 * x - dose) + dose", {}, "collinear: 'dose' follows from 'x', 'I"),
        ("count ~ I(0 * x + 1)", {}, "same in every row"),
        ("count ~ group", {"table": TABLE.assign(group="u")}, "same in every row"),
        ("count ~ C(zone) * C(year) + x", {}, "41 coefficients, but only 40 rows"),
        ("count ~ log(dose)", {}, r"log\(dose\) is infinite or undefined"),
        ("count ~ x.rank()", {}, "depends on the other rows"),
        ("count ~ log(a.b)", {"table": TABLE.assign(**{"a.b": 1})}, "backticks"),
        ("count ~ x", {"table": with_cell("x", "n.d.")}, "not numbers: 'n.d.'"),
        ("count ~ x", {"table": with_cell("x", None)}, "'x' has no value"),
        ("count ~ x", {"table": TABLE.assign(x=TABLE["x"].astype(str) + "%")}, "not numbers"),
        ("count ~ x", {"table": TABLE.assign(x=pd.Timestamp(0))}, "not numbers"),
        ("count ~ group", {"table": with_cell("group", "u ")}, "one level in several forms"),
        ("count ~ iid(group)", {"table": with_cell("group", "")}, "'group' has no value"),
        ("count ~ group:icar(zone)", {}, r"write iid\(group\)"),
        ("count ~ ar1(year):bym2(zone)", {}, "cannot be in a product"),
        ("count ~ ar1(year):iid(group):icar(zone)", {}, "over two effects"),
        ("count ~ ar1(year):rw1(year)", {}, "one column twice"),
        ("count ~ rw1(year) + rw1(year, cyclic=7)", {}, "'rw1_year', which is taken"),
        ("count ~ ar1(x)", {}, "equally spaced"),
        ("count ~ ar1(group)", {}, "For groups, use iid"),
        ("count ~ rw2(year, cyclic=True)", {}, "length of the cycle"),
        ("count ~ rw2(year, knots=2)", {}, "needs 3 knots"),
        ("count ~ rw1(year, knots=[2002, 2005])", {}, "Add knots that cover"),
        ("count ~ rw1(year, knots=[2005, 2001])", {}, "must increase"),
        ("count ~ x:icar(zone)", {}, "sums to zero.*Add x"),
        ("count ~ 0 + x + rw1(year)", {}, "Add an intercept"),
        ("count ~ 0 + iid(group, zero_sum=True)", {}, "Add an intercept"),
        ("count ~ x:icar(zone) + x:rw1(year)", {}, "Add x"),
        ("count ~ year * icar(zone)", {}, r"center\(year\)"),
        ("count ~ year * iid(zone)", {"table": TABLE.query("year < 2003")}, r"center\(year\)"),
        ("count ~ icar(zone, origin=3)", {}, "origin is the number"),
        ("count ~ icar(zone, margins=False)", {}, "not a product"),
        ("count ~ rw1(year, trend=False)", {}, "no straight line"),
        ("count ~ rw2(x, knots=1000000000)", {}, "up to 10,000 knots"),
        ("count ~ ar1(year)", {"table": with_cell("year", 20240101)}, "from 2005 to 20240101"),
        ("count ~ rw1(year)", {"table": with_cell("year", 20240101)}, "mistyped value"),
        ("count ~ rw2(exp(3 * x))", {}, "take a log"),
        ("count ~ icar(zone)", {"adjust_for": "age"}, "terms are 'icar_zone'"),
        ("count ~ x", {"adjust_for": "x"}, "no relative risk"),
        ("count ~ offset(E)", {}, r"offset\(log\(E\)\)"),
        ("count ~ offset(log10(E))", {}, r"offset\(log\(E\)\)"),
        ("count ~ x:offset(log(E))", {}, "add it by itself"),
        ("count ~ offset(I(100 * E))", {}, r"offset\(log\(expected\)\)"),
        ("count ~ offset(log(0 * E))", {}, "cases but zero exposure"),
        ("count ~ offset(log(-E))", {}, "undefined"),
        ("share ~ x", {}, "fractional counts"),
        ("I(-count) ~ x", {}, "must be a count"),
        ("count ~ x", {"family": "gamma"}, "gamma response must be above 0"),
        ("count ~ x", {"family": "beta"}, "strictly between 0 and 1"),
        ("count ~ x", {"family": "bernoulli"}, "0 or 1"),
        ("group ~ x", {"family": "bernoulli"}, "answer == 'yes'"),
        ("count ~ x", {"family": "binomial"}, "needs trials="),
        ("n ~ x", {"family": "binomial", "trials": "count"}, "fewer trials than successes"),
        ("count ~ x", {"family": "binomial", "trials": "E"}, "fractional"),
        ("count ~ x", {"family": "gaussian"}, "family must be one of 'normal'"),
        ("count ~ x", {"trials": "n"}, "has no trials"),
        ("count ~ x", {"standard_errors": "se"}, "is for the normal"),
        ("x ~ 1", {"family": "normal", "standard_errors": "dose"}, "errors of 0 or less"),
        ("x ~ 1", {"family": "normal", "suppressed": {"*": (0, 1)}}, "is for a column of counts"),
        ("count ~ x", {"reference": 2}, "no relative risk"),
        ("Surv(E, n) ~ x", {"family": "weibull"}, "right=died == 0"),
        ("censored(E, right=n) ~ x", {"family": "weibull"}, "True or 1"),
        ("censored(count, left=n > 0, right=n > 20) ~ x", {}, "both sides"),
        ("count ~ icar(zone)", {"priors": {"icar_zone_sd": 1}}, "no parameter 'icar_zone_sd'"),
        ("count ~ iid(n)", {"priors": {"iid_n_tau": 1, "iid_n_sigma": 1}}, "not both"),
        ("count ~ iid(n)", {"priors": {"iid_n_sigma": -1}}, "must be positive"),
        ("count ~ x", {"priors": {"beta": 1, "beta[x]": 1}}, "not both"),
        ("count ~ 0 + x", {"priors": {"intercept": 1}}, "no parameter 'intercept'"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        regression(formula, **options)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "formula",
    [
        "x * icar(zone)",
        "0 + group + icar(zone)",
        "iid(n):rw1(year)",
        "rw2(year) + center(year):icar(zone)",
        "iid(year) + year:icar(zone, origin=2003)",
        "x:iid(group) + x:icar(zone)",
        "year * icar(zone, origin=2003)",
        "iid(group) * rw2(year, margins=False)",
    ],
)
def test_a_level_may_come_from_any_other_term(formula):
    assert regression(f"count ~ {formula}").free_RVs


def test_a_cut_off_table_is_refused_as_by_disease_map():
    counties, graph = pml.datasets.nc_sids()
    with pytest.raises(ValueError, match="looks cut off"):
        regression("SID74 ~ offset(log(BIR74)) + bym2(FIPS)", counties.query("SID74 > 9"), W=graph)


def test_names_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    table = TABLE.assign(**{code: TABLE["x"], "group": TABLE["group"].replace("v", code)})
    table = table.assign(log=1, car=TABLE["se"], offset=np.log(TABLE["E"]))
    formula = f"count ~ `{code}` + log(E) + group + car + car(zone) + offset(offset) + iid(group)"
    assert "group[T.u]" in regression(formula, table).coords["covariate"]
    options = {"cases": "count", "expected": "E", "ids": "zone", "covariates": [code, "group"]}
    assert pml.models.disease_map(table, GRAPH, **options).coords["covariate"][0] == code
    assert not list(tmp_path.iterdir())


def test_storage_does_not_matter():
    formula, values = "count ~ offset(log(E)) + x + group + C(n > 20) + rw1(year)", {}
    values = {"beta_per_sd": [0.1, 0.2, 0.3, 0.4], "intercept_at_mean": 0, "rw1_year_sigma": 1}
    values["rw1_year"] = np.linspace(-1, 1, 5)
    unused = TABLE.astype({"group": pd.CategoricalDtype(["a", "u", "v", "w"])})
    tables = [TABLE.astype(str), TABLE.convert_dtypes(), TABLE.set_index(["zone", "year"]), unused]
    tables += [TABLE.to_dict("list"), TABLE[::-1], TABLE.set_axis([0] * len(TABLE))]
    found = [log_density(regression(formula, table), values) for table in tables]
    assert found == pytest.approx([log_density(regression(formula), values)] * len(tables))


def test_none_is_a_level_among_words():
    table = TABLE.assign(group=TABLE["group"].replace("u", "None"))
    assert regression("count ~ iid(group)", table).coords["group"] == ("None", "v", "w")


def test_names_and_dimensions():
    table = TABLE.rename(columns={"count": "beta", "group": "my group", "n": "row"})
    model = regression(
        "beta ~ iid(`my group`) + iid(row) + iid(year) + ar1(year) + bym2(zone)", table
    )
    dims = model.named_vars_to_dims
    assert [dims[x] for x in ("iid_my_group", "iid_row", "iid_year", "ar1_year", "bym2_zone")] == [
        ("my_group",),
        ("row_iid",),
        ("year",),
        ("year_ar1",),
        ("area",),
    ]
    assert [rv.name for rv in model.observed_RVs] == ["beta_response"]


@pytest.mark.parametrize(
    ("values", "options", "knots"),
    [
        ([2000, 2002, 2005], "", range(2000, 2006)),
        (2020 + (np.arange(20) / 12).round(3), "", 2020 + np.arange(20) / 12),
        ([0, 0.37, 1.1, 5.03], "", [0, 0.37, 1.1, 5.03]),
        ([0, 1e-9, 0.4, 1], "", np.linspace(0, 1, 50)),
        ([1, 2, 3, 14, 24], ", cyclic=12", range(1, 13)),
        (np.arange(30) / 10, ", cyclic=1", np.arange(10) / 10),
    ],
)
def test_default_knots(values, options, knots):
    model = regression(f"count ~ rw2(x{options})", TABLE.assign(x=np.resize(values, len(TABLE))))
    assert model.coords["x"] == pytest.approx(list(knots), abs=1e-3)


def test_a_model_is_its_own_and_survives_pickling():
    with pm.Model() as outer:
        model = regression("count ~ offset(log(E)) + bs(x, df=4) + x:ar1(year):icar(zone)")
    assert not outer.named_vars
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert design_of(copy).parameters["beta"] is copy["beta"]
    with pytest.raises(TypeError, match="not a copy or one written by hand"):
        pml.models.prior_table(outer)
