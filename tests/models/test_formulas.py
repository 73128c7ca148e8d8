"""A formula gives the numbers that it seems to ask for, or is refused."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose

from pymc_lattice.models.effects.naming import Dimensions
from pymc_lattice.models.formula.covariates import Covariates, Quantity
from pymc_lattice.models.formula.parts import parts_of
from pymc_lattice.models.tables.columns import Columns
from tests.models.panel import regression

N = 30
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({name: RNG.uniform(1, 9, N) for name in "yxzw"}).assign(
    g=RNG.choice(["north", "south", "east (far"], N),
    h=RNG.choice(["p", "q"], N),
    s=pd.Categorical(RNG.choice(["0", "1"], N)),
    k=np.arange(N) % 3 + 1,
)
x, z, g = TABLE["x"], TABLE["z"], TABLE["g"]


def parts(formula, table=TABLE):
    return parts_of(formula, {"iid": 1, "rw1": 1}, list(table))


def everywhere(table):
    return Columns(table, table.index), np.ones(len(table), bool)


def covariates(terms, table=TABLE):
    own = parts(f"y ~ {terms}", table)
    return Covariates(own.fixed, *everywhere(table), has_intercept=own.has_intercept)


def matrix(terms, table=TABLE):
    return covariates(terms, table).matrix(*everywhere(table))


@pytest.mark.parametrize(
    "terms",
    [
        "x * g * h",
        "0 + g + x:h",
        "h - 1 + x + x",
        "(x + z + w + h)**3 - x:z",
        "(x + z + g)^2",
        "g / h / x",
        "x %in% g",
        "(x + z):(g + h) + x * z",
        "bs(x,df=5):h + poly(z, 2) + cr(w, df=3, constraints='center')",
        "C(g, contr.treatment('south')) + C(k, contr.sum) + {x+1} + C(z > 4) + Q('w')",
    ],
)
def test_sound_formulas_are_coded_as_formulaic_codes_them(terms):
    expected = Formula(terms).get_model_matrix(TABLE).drop(columns="Intercept", errors="ignore")
    assert covariates(terms).labels == list(expected)
    assert_allclose(matrix(terms), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((f"y ~ {terms}", r"I\(x\*\*2\)") for terms in ["x + x**2", "x^2", "x**0.5", "(x + 1)^2"]),
        *((f"y ~ {terms}", r"I\(x\*\*2\)") for terms in ["x * x", "x:z:x", "x * z * x"]),
        ("y ~ log(x)**2", r"power of log\(x\)"),
        ("y ~ x**2:iid(g)", "power of x"),
        ("y ~ I(x / (10^3))", "not a power"),
        *((f"{left} ~ x", "one response") for left in ["y**2", "y - 1", "y - z", "-y", "y * y"]),
        ("y ~ x - offset(log(z))", "Put the sign inside"),
        ("y ~ -offset(z) + x", "Put the sign inside"),
        ("y ~ offset(z) + x + offset( z )", "twice"),
        ("y ~ x - iid(g)", r"no iid\(g\) before it"),
        ("y ~ x - z + z", "no z before it"),
        ("y ~ x + (-z)", "no z before it"),
        ("y ~ (x - z):g", r"I\(a - b\)"),
        ("y ~ (x - 1):z", "removes no intercept"),
        ("y ~ (0 + x)", "removes no intercept"),
        ("y ~ 2:x", "Put arithmetic in I"),
        ("y ~ x / 100", "Put arithmetic in I"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x / z", r"ratio as I\(a / b\)"),
        ("y ~ .", "all other columns"),
        ("y ~ `1` + x", "name of another term"),
        ("y ~ `log(x)` + log(x)", "name of another term"),
        ("y ~ rw1(x, knots=5, knots=9)", "option twice"),
        ("y ~ I(x * 9**9**9)", "math range error"),
        ("y ~ pd.cut(x, 3)", "np.digitize"),
        ("y ~ log(x, z)", "too many arguments"),
        ("y ~ poly(k, 3)", "below the number of distinct values, 3"),
        ("y ~ cc(k, df=2)", "lower_bound=1, upper_bound=4"),
        ("y ~ I(x * ('p' in h))", "isin"),
        ("y ~ I(2 < x < 5)", "Join conditions"),
        ("y ~ C(np.where(x > 3, 'a', '__other__'))", "two underscores"),
    ],
)
def test_what_would_be_misread_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        Covariates(parts(formula).fixed, *everywhere(TABLE))


@pytest.mark.parametrize(
    "formula",
    [
        *(f"y ~ x + {term}" for term in ["y", "x:y", "log(y)", "offset(y)", "rw1(y)", "y:iid(g)"]),
        "log(y) ~ `y`",
        "censored(y, right=k == 1) ~ Q('y')",
        "I(y - x) ~ x + y",
    ],
)
def test_the_response_cannot_explain_itself(formula):
    with pytest.raises(ValueError, match="would explain itself"):
        parts(formula)


def test_a_part_of_the_response_may_explain_it():
    assert list(map(str, parts("I(y - x) ~ x + y - y").fixed)) == ["x"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("exp10(x)", 10**x),
        ("I((x > 3) + (z > 3))", (x > 3).astype(int) + (z > 3).astype(int)),
        ("I(-(x > 3))", np.where(x > 3, -1, 0)),
        ("I((x > 3) ^ (z > 3))", (x > 3) != (z > 3)),
        ("I(center(x) * center(x))", (x - x.mean()) ** 2),
        ("I(x > x.median())", x > np.median(x)),
        ("I(x / max(x))", x / x.max()),
        ("I((x - np.mean(x)) / x.std())", (x - x.mean()) / x.std()),
        ("I(x - x[g == 'north'].mean())", x - x[g == "north"].mean()),
        ("np.digitize(x, np.quantile(x, [1 / 3, 2 / 3]))", pd.qcut(x, 3, labels=False)),
        ("x.clip(upper=x.quantile(0.9))", np.minimum(x, np.quantile(x, 0.9))),
        ("x.apply(lambda v: v > x.mean())", x > x.mean()),
        ("I([v**2 for v in x])", x**2),
        ("I(s == 1)", TABLE["s"] == "1"),
        ("I(0 != s)", TABLE["s"] == "1"),
        ("s.isin([1])", TABLE["s"] == "1"),
        ("I(k == '2')", TABLE["k"] == 2),
        ("I(k + (k == '2'))", TABLE["k"].replace(2, 3)),
        ("I(g == 'east (far')", g == "east (far"),
        ("I(x * 0 + len(x))", np.full(N, N)),
    ],
)
def test_a_row_has_the_same_value_among_any_new_rows(term, expected):
    fitted, expected = cloudpickle.loads(cloudpickle.dumps(covariates(term))), np.array(expected)
    for rows in np.arange(N), np.argsort(x.to_numpy())[-5:], [7]:
        assert_allclose(fitted.matrix(*everywhere(TABLE.iloc[rows]))[:, 0], expected[rows])


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "x.rank() == 12",
        "scale(np.cumsum(x))",
        "lag(x)",
        "x.shift(-1).fillna(0)",
        "x.cummax()",
        "x.mask(x == x.median(), np.nan).mask(x == x.max()).ffill()",
        "x.groupby(k).transform('mean')",
        "k.duplicated()",
        "k.isin(k + 1)",
        "x[::-1]",
        "np.arange(len(x))",
        "x * np.arange(30)",
        "x.index",
    ],
)
def test_a_term_that_needs_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on the other rows"):
        covariates(f"I({term})")


def test_new_rows_are_checked_too():
    fitted = covariates("x.cummax()", TABLE.sort_values("x"))
    with pytest.raises(ValueError, match="depends on the other rows"):
        fitted.matrix(*everywhere(TABLE))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(g == 'North') ~ x", "bernoulli"),
        ("I(s == 2) ~ x", "bernoulli"),
        ("I(k == 'two') ~ x", "bernoulli"),
        ("censored(y, right=g != 'nort') ~ x", "normal"),
        ("y ~ I((g == 'nort') | (h == 'p'))", "normal"),
        ("y ~ g.isin(['north', 'suoth'])", "normal"),
        ("y ~ np.isin(g, ['north', 1])", "normal"),
        ("y ~ I(x + g.str.upper().eq('north'))", "normal"),
    ],
)
def test_a_comparison_that_can_match_no_level_is_refused(formula, family):
    with pytest.raises(ValueError, match="no row can match"):
        regression(formula, TABLE, family)


def test_a_declared_category_may_have_no_row():
    table = TABLE.astype({"h": pd.CategoricalDtype(["p", "q", "r"])})
    assert_allclose(matrix("h.isin(['q', 'r'])", table)[:, 0], table["h"] == "q")


def test_an_offset_may_be_constant():
    offset = Quantity(parts("y ~ offset(log(100))").offsets, everywhere(TABLE)[0], "")
    assert_allclose(offset.values(*everywhere(TABLE[:2])), np.log([100, 100]))


@pytest.mark.parametrize(
    "name",
    [
        *("id", "class", "None", "log", "np", "km²", "PM2.5 (µg/m3)", "women's", 'a "b', "a:b"),
        *("a\\b", "% (a", "2020", "_quoted_0_", "TRUE", "s(x)", "जनसंख्या"),
    ],
)
def test_any_name_may_stand_in_backticks(name):
    table = TABLE.rename(columns={"x": name})
    terms = f"`{name}` + np.log(`{name}`) + center(log(`{name}`))"
    assert covariates(terms, table).labels == [name, *terms.split(" + ")[1:]]
    assert_allclose(matrix(terms, table).T, [x, np.log(x), np.log(x) - np.log(x).mean()])
    assert parts(f"y ~ iid(`{name}`)", table).random[0].calls[0].argument.expr == name


@pytest.mark.parametrize(("name", "term"), [("km²", "km²"), ("µg", "µg"), (2020, "`2020`")])
def test_names_that_python_would_change(name, term):
    found = matrix(f"{term} + log({term})", TABLE.rename(columns={"x": name}))
    assert_allclose(found.T, [x, np.log(x)])


def test_names_that_differ_in_punctuation_share_nothing():
    table = TABLE.rename(columns={"x": "% poor", "z": "# poor"})
    found = matrix("scale(`% poor`) + scale(`# poor`)", table)
    assert_allclose(found.T, [(v - v.mean()) / v.std() for v in (x, z)])
    dimensions, labels = Dimensions(), pd.Index([1, 2])
    names = [dimensions.name(column, "iid", labels) for column in ("% poor", "# poor", "% poor")]
    assert names == ["poor", "poor_iid", "poor"]


def test_formulas_at_the_limits_are_read():
    assert_allclose(matrix(f"I({'+'.join('x' * 200)})")[:, 0], 200 * x)
    assert_allclose(matrix("abs(" * 50 + "x" + ")" * 50)[:, 0], x)
    assert len(parts("y ~ " + "+".join(f"v{k}" for k in range(999))).fixed) == 999
    assert len(parts(f"y ~ (x + z + w)**{10**9}").fixed) == 7
    # The terms span 3**7 columns between them, of which 2**7 are distinct.
    assert len(covariates("*".join(f"C(x > {k})" for k in range(2, 9))).labels) == 2**7 - 1
