"""`predict`, against formulas, against longer series, and by its coverage of held-out data."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import pymc_lattice as pml
from tests import dense
from tests.models.panel import AREA, GRAPH, TABLE, W, ar1, regression, result_of, walk
from tests.models.test_regression_density import ETA, FAMILIES, of_family

COUNT = 4000


def predict(model, draws, table, **options):
    return pml.models.predict(result_of(model, draws), model, table, **options).to_numpy()[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_means_and_new_observations(family):
    _, options, _, distribution = FAMILIES[family]
    model, draws = of_family(family), {"intercept": np.full(COUNT, 0.1)}
    trials = TABLE["n"].to_numpy() if "trials" in options else 1
    assert predict(model, draws, TABLE, kind="linear")[0] == pytest.approx(ETA)
    assert predict(model, draws, TABLE.drop(columns="n"))[0] * trials == pytest.approx(
        distribution.mean()
    )
    new = predict(model, draws, TABLE, kind="observation", random_seed=0)
    at = np.quantile(new, 0.7, axis=0, method="lower")
    assert (new <= at).mean(axis=0) == pytest.approx(distribution.cdf(at), abs=0.03)


def test_new_rows_are_coded_as_those_of_the_fit():
    model = regression("count ~ scale(x) * group + cr(se, df=3, constraints='center') + icar(zone)")
    rng, width = np.random.default_rng(0), len(model.coords["covariate"])
    draws = {"intercept": [0.1], "beta": rng.normal(size=(1, width))}
    draws |= {"icar_zone": rng.normal(size=(1, 10)), "icar_zone_sigma": [1.0]}
    whole, rows = predict(model, draws, TABLE), TABLE.query("group == 'w'")[:3]
    idata = result_of(model, draws)
    idata["posterior"] = idata["posterior"].isel(area=slice(None, None, -1))
    part = pml.models.predict(idata, model, rows)
    assert part["row"].values.tolist() == rows.index.tolist()
    assert part.values[0] == pytest.approx(whole[:, rows.index])


def test_a_disease_map_predicts_its_own_means():
    options = {"cases": "count", "population": "n", "ids": TABLE["zone"], "field": "icar"}
    model, effect = pml.models.disease_map(TABLE, GRAPH, **options), np.linspace(-1, 1, 10)
    found = predict(model, {"intercept": [0.1], "sigma": [1.0], "effect": [effect]}, TABLE)
    rate = TABLE["count"].sum() / TABLE["n"].sum()
    assert found[0] == pytest.approx(rate * TABLE["n"] * np.exp(0.1 + effect[AREA]))


def test_ids_that_were_only_a_sequence_are_not_guessed():
    graph, table = pml.Graph(W), {"y": np.arange(10), "E": 4.5}
    model = pml.models.disease_map(table, graph, cases="y", expected="E", ids=range(9, -1, -1))
    draws = {"intercept": [0.1], "sigma": [1.0], "rho": [0.5], "effect": [np.zeros(10)]}
    with pytest.raises(ValueError, match="ids as a sequence"):
        predict(model, draws, table)


def scale_of(Q):
    return dense.scaled(Q)[0, 0] / Q[0, 0]


YEARS = np.arange(1999, 2009)
# The precision of the years from 1999 to 2008, of which the fit has 2001 to 2005.
IN_TIME = {
    "ar1": ar1(10, 0.6),
    "rw1": scale_of(walk(np.arange(5), 1)) * walk(np.arange(10), 1),
    "rw2": scale_of(walk(np.arange(5), 2)) * walk(np.arange(10), 2),
}


def assert_conditional(new, Q, is_fitted, x, other=np.ones((1, 1))):  # noqa: B008
    """`new` has the distribution that precision Q ⊗ other⁻¹ gives, given the values x."""
    known = new[:, is_fitted]
    np.testing.assert_allclose(known, np.broadcast_to(x, known.shape), rtol=1e-6, atol=1e-12)
    covariance = np.linalg.inv(Q[~is_fitted][:, ~is_fitted])
    mean = -covariance @ Q[~is_fitted][:, is_fitted] @ x
    gaps = (new[:, ~is_fitted] - mean).reshape(COUNT, -1)
    values, vectors = linalg.eigh(np.kron(covariance, other))
    is_random = values > 1e-9
    assert abs(gaps @ vectors[:, ~is_random]).max(initial=0) < 1e-8
    z = gaps @ vectors[:, is_random] / np.sqrt(values[is_random])
    assert abs(z.mean(axis=0)).max() < 4.5 / COUNT**0.5
    assert abs(z.T @ z / COUNT - np.eye(z.shape[1])).max() < 6 / COUNT**0.5


def repeated(model, x):
    """Draws that all hold x, with sigma at 0.5 and any rho at 0.6."""
    draws = {rv.name: np.full(COUNT, 0.6) for rv in model.free_RVs if rv.ndim == 0}
    return draws | {"f": np.broadcast_to(x, (COUNT, *x.shape)), "f_sigma": np.full(COUNT, 0.5)}


@pytest.mark.parametrize("kind", IN_TIME)
@pytest.mark.parametrize(
    "other",
    [None, *(pytest.param(x, marks=pytest.mark.slow) for x in ("icar(zone)", "leroux(zone)"))],
)
def test_other_periods_have_their_distribution_given_the_fitted(kind, other):
    term = ":".join(filter(None, [other, f"{kind}(year, name='f')"]))
    term = term.replace("(zone)", "(zone, margins=False)")
    model = regression(f"count ~ {term}", priors={"intercept": 0})
    precision = {None: np.eye(1), "icar(zone)": dense.scaled(dense.icar(W))}
    covariance = dense.covariance(precision.get(other, dense.leroux(W, 0.6)))
    x = np.random.default_rng(0).normal(size=(5, len(covariance))) @ covariance
    zones = GRAPH.ids[: len(covariance)]
    table = pd.MultiIndex.from_product([YEARS, zones], names=["year", "zone"]).to_frame(False)
    draws = repeated(model, x.T if other else x[:, 0])
    new = predict(model, draws, table, kind="linear", random_seed=1).reshape(COUNT, 10, -1)
    assert_conditional(new, IN_TIME[kind] / 0.25, (YEARS > 2000) & (YEARS < 2006), x, covariance)


def test_beyond_uneven_knots():
    knots = np.array([0, 0.37, 1.1, 5.03])
    wider = np.r_[-5.03 / 3, knots, 5.03 * 4 / 3, 5.03 * 5 / 3]
    model = regression("count ~ rw2(dose, name='f', scaled=False)", priors={"intercept": 0})
    x = np.array([0.3, -0.1, 0.2, 0.5])
    new = predict(model, repeated(model, x), {"dose": wider}, kind="linear", random_seed=1)
    assert_conditional(new[..., None], walk(wider, 2) / 0.25, np.isin(wider, knots), x[:, None])


@pytest.mark.parametrize("order", [1, -1])
def test_new_levels_and_later_years_together(order):
    term = ":".join(["iid(group, name='f')", "ar1(year)"][::order])
    model = regression(f"count ~ {term}", priors={"intercept": 0})
    levels, years = ["u", "v", "w", "new", "newer"], np.arange(2001, 2008)
    table = pd.MultiIndex.from_product([levels, years], names=["group", "year"]).to_frame(False)
    x = np.random.default_rng(0).normal(size=(3, 5))
    draws = repeated(model, x if order == 1 else x.T)
    new = predict(model, draws, pd.concat([table, table[-1:]]), kind="linear", random_seed=1)
    assert np.array_equal(new[:, -1], new[:, -2])
    is_fitted = (table["group"].isin(levels[:3]) & (table["year"] < 2006)).to_numpy()
    Q = np.kron(np.eye(5), ar1(7, 0.6)) / 0.25
    assert_conditional(new[:, :-1, None], Q, is_fitted, x.reshape(-1, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"group": "new"}, "levels that no fitted row has.*iid"),
        ({"zone": "zz"}, "Unknown ids"),
        ({"year": 2006.5}, "none at 2006.5"),
        ({"year": 2000}, "starts at 2001"),
        ({"year": 1e12}, "Check the units"),
        ({"E": np.nan}, "'E' has no value"),
    ],
)
def test_rows_that_cannot_be_predicted(change, message):
    formula = "count ~ offset(log(E)) + group + ar1(year, stationary=False, name='f'):icar(zone)"
    model = regression(formula, priors={"intercept": 0, "beta": 0})
    with pytest.raises((ValueError, MemoryError), match=message):
        predict(model, repeated(model, np.zeros((5, 10))), TABLE.assign(**change))


@pytest.mark.long
def test_intervals_cover_held_out_areas_and_a_held_out_year():
    """Forty simulated panels. Their parameters are fixed, and the model has its default priors."""
    graph, years, rng = pml.datasets.columbus().graph, np.arange(8), np.random.default_rng(0)
    table = pd.MultiIndex.from_product([years, graph.ids], names=["year", "zone"]).to_frame(False)
    A = graph.adjacency.toarray()
    root = np.linalg.cholesky(np.linalg.inv(np.kron(ar1(8, 0.7), dense.leroux(A, 0.8))))
    covered = []
    for seed in range(40):
        table["x"], table["E"] = rng.normal(size=len(table)), rng.uniform(10, 40, len(table))
        mean = table["E"] * np.exp(0.2 * table["x"] + 0.4 * root @ rng.normal(size=len(table)))
        table["y"] = rng.poisson(mean)
        is_area, is_year = table["zone"].isin(rng.choice(graph.ids, 8, False)), table["year"] == 7
        formula = "y ~ offset(log(E)) + x + ar1(year):leroux(zone)"
        model = regression(formula, table[~is_area & ~is_year], W=graph)
        idata = pml.sample(
            400, model=model, chains=1, random_seed=seed, quiet=True, sampler="block"
        )
        draws = pml.models.predict(idata, model, table, random_seed=seed)
        low, high = draws.quantile([0.05, 0.95], ["chain", "draw"]).values
        is_in = (low < mean) & (mean < high)
        covered.append([is_in[is_area & ~is_year].mean(), is_in[is_year].mean()])
    shares, errors = np.mean(covered, axis=0), np.std(covered, axis=0) / 40**0.5
    print(shares, errors)
    assert (errors < 0.015).all() and (abs(shares - 0.9) < 3 * errors).all()
