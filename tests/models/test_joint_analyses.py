"""Public analyses with zeros, several outcomes or a baseline hazard, each as one call."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.spatial import ConvexHull, Delaunay

import pymc_lattice as pml
from pymc_lattice.diagnostics.summaries.mixing import mixing_table
from tests.sampling.test_general_analyses import read

pytestmark = pytest.mark.long

COD = "matern(X, Y) + iid(year):matern(X, Y)"
ONE_RANGE = {"iid_year_matern_X_Y_range_X_Y": "matern_X_Y_range"}
TONNES = {
    2003: (654, 1341),
    2004: (1359, 2470),
    2005: (1224, 2522),
    2007: (329, 622),
    2009: (519, 1008),
    2011: (1029, 1792),
    2013: (1038, 1950),
    2015: (1116, 1982),
    2017: (544, 1035),
}
DELTA = {
    "presence_matern_X_Y_range": (39.2, 96.3),
    "presence_matern_X_Y_sigma": (1.26, 2.32),
    "presence_iid_year_matern_X_Y_sigma": (0.57, 1.14),
    "positive_matern_X_Y_range": (7.6, 28.8),
    "positive_matern_X_Y_sigma": (0.36, 1.32),
    "positive_iid_year_matern_X_Y_sigma": (0.92, 2.28),
    "positive_shape": (0.94, 1.14),
}


def mesh_at_the_tows(tows, cutoff):
    """As sdmTMB's: the tows that lie `cutoff` apart, and a few vertices round them."""
    vertices = tows[["X", "Y"]].to_numpy()[:1]
    for point in tows[["X", "Y"]].to_numpy():
        if np.hypot(*(vertices - point).T).min() >= cutoff:
            vertices = np.vstack([vertices, point])
    turns = np.arange(16) * np.pi / 8
    reach = 0.1 * np.ptp(vertices, axis=0).max() * np.c_[np.cos(turns), np.sin(turns)]
    hull = vertices[ConvexHull(vertices).vertices]
    vertices = np.vstack([vertices, hull[(hull @ reach.T).argmax(axis=0)] + reach])
    return pml.Mesh(vertices, Delaunay(vertices).simplices)


def timed(engine, model):
    start = time.perf_counter()
    idata = engine(model=model, random_seed=1, quiet=True)
    print(f"{engine.__name__}: {time.perf_counter() - start:.1f} s")
    assert not {"handed_over", "doubts"} & {k for k, x in idata["posterior"].attrs.items() if x}
    return idata


def cod(reference_data, name):
    return pd.read_csv(reference_data(f"../analyses/pacific_cod/{name}.csv"))


@pytest.mark.parametrize("engine", [pml.approximate, pml.sample])
def test_pacific_cod_index(reference_data, engine):
    """sdmTMB's article on index standardisation."""
    tows, grid = cod(reference_data, "tows"), cod(reference_data, "grid")
    mesh = mesh_at_the_tows(tows, 10)
    model = pml.models.regression(
        f"density ~ C(year) + {COD}", tows, family="tweedie", W=mesh, priors=ONE_RANGE
    )
    cells = grid.merge(pd.Series(list(TONNES), name="year"), how="cross")
    index = pml.models.aggregate(timed(engine, model), model, cells, by="year", weights=4 / 1000)
    found = index.quantile([0.5, 0.025, 0.975], ["chain", "draw"]).T.to_pandas()
    print(mesh.n_nodes, found.round())
    assert all(low < found.loc[year, 0.5] < high for year, (low, high) in TONNES.items())


@pytest.mark.parametrize("engine", [pml.approximate, pml.sample])
def test_pacific_cod_hurdle(reference_data, engine):
    """sdmTMB's article on delta models."""
    mesh = mesh_at_the_tows(tows := cod(reference_data, "tows"), 15)
    model = pml.models.regression(
        f"density ~ rw2(depth) + {COD}", tows, family="hurdle_gamma", W=mesh, priors=ONE_RANGE
    )
    table = pml.models.summary(timed(engine, model), model).loc[list(DELTA)]
    print(mesh.n_nodes, table[["mean", "lower", "upper"]].round(2))
    assert all(low < table.loc[name, "mean"] < high for name, (low, high) in DELTA.items())


def assert_alike(ours, theirs):
    """Each mean within four standard errors, and each standard deviation within 15%."""
    worst = 0.0
    for first, second in zip(ours, theirs, strict=True):
        a, b = (mixing_table(x) for x in (first, second))
        sd, other = (x.std(["chain", "draw"]).values.ravel() for x in (first, second))
        gaps = np.ravel(
            first.mean(["chain", "draw"]).values - second.mean(["chain", "draw"]).values
        )
        errors = sd * np.sqrt(1 / a["ess_bulk"].to_numpy() + 1 / b["ess_bulk"].to_numpy())
        assert (abs(gaps) < 4 * errors).all(), first.name
        assert sd == pytest.approx(other, rel=0.15), first.name
        worst = max(worst, abs(gaps / sd).max())
    print(f"The means differ by up to {worst:.2f} sd.")


def fit_long(model, seed=1):
    return pml.sample(4000, model=model, chains=2, random_seed=seed, quiet=True)["posterior"]


def test_yorkshire_shared_component(reference_data):
    """GeoBUGS's example. Its delta is the loading to the power -1/2."""
    table, graph = read(reference_data, "yorkshire_shared")
    precisions = [f"{x}_{part}tau" for x in ("shared", "bym_ward") for part in ("", "iid_")]
    priors = dict.fromkeys(precisions, pm.Gamma.dist(0.5, 0.0005))
    priors |= {
        "intercept": pm.Flat.dist(),
        "copy_shared_loading": pm.LogNormal.dist(0, 2 / 5.9**0.5),
    }
    formulas = [
        "oral ~ offset(log(E_oral)) + bym(ward, scaled=False)"
        " + bym(ward, scaled=False, name='shared')",
        "lung ~ offset(log(E_lung)) + copy('shared') + bym(ward, scaled=False)",
    ]
    ours = fit_long(
        pml.models.regression(formulas, table, family="poisson", W=graph, priors=priors)
    )
    with pm.Model() as by_hand:
        tau, fields = pm.Gamma("tau", 0.5, 0.0005, shape=(3, 2)), []
        for k in range(3):
            spatial = pml.ICAR(f"u{k}", graph, tau=tau[k, 0])
            fields.append(spatial + pm.Normal(f"v{k}", 0, tau=tau[k, 1], shape=graph.n_nodes))
        delta = pm.LogNormal("delta", 0, 5.9**-0.5)
        for name, loading, own in ("oral", 1, fields[1]), ("lung", delta**-2, fields[2]):
            risk = pm.Deterministic(
                f"{name}_risk", pt.exp(pm.Flat(f"{name}_level") + loading * fields[0] + own)
            )
            pm.Poisson(name, table[f"E_{name}"].to_numpy() * risk, observed=table[name])
    theirs, delta = fit_long(by_hand, 2), ours["copy_shared_loading"] ** -0.5
    assert_alike(
        [delta, ours["oral_area_mean"], ours["lung_area_mean"]],
        [theirs["delta"], theirs["oral_risk"], theirs["lung_risk"]],
    )
    share = ours["copy_shared"].var("area")
    share /= share + ours["lung_bym_ward"].var("area")
    for x in delta, share, theirs["delta"]:
        print(x.name, float(x.mean()), np.quantile(x, [0.025, 0.975]))
    assert float(delta.mean()) == pytest.approx(0.8658, abs=(1.419 - 0.5283) / 16)


def test_valencia_three_causes(reference_data):
    """INLAMSM's simulated counts, under an intrinsic multivariate CAR."""
    wide, edges = (
        pd.read_csv(reference_data(f"../analyses/valencia/{x}.csv"), dtype=dict.fromkeys(ids, str))
        for x, ids in [("table", ["CODMUNI"]), ("edges", ["a", "b"])]
    )
    graph = pml.Graph.from_edges(edges["a"], edges["b"], ids=wide["CODMUNI"])
    table = pd.wide_to_long(wide, ["Exp", "Obs"], "CODMUNI", "cause", sep=".", suffix=r"\w+")
    ours = fit_long(
        pml.models.regression(
            "Obs ~ 0 + cause + offset(log(Exp)) + correlated(cause, name='u'):icar(CODMUNI)",
            table,
            family="poisson",
            W=graph,
            priors={"beta": pm.Normal.dist(), "u_corr": pm.LKJCorr.dist(n=3, eta=1)},
        )
    )
    with pm.Model() as by_hand:
        chol = pm.LKJCholeskyCov("cov", n=3, eta=1, sd_dist=pm.HalfNormal.dist(shape=3))[0]
        eta = pm.Normal("beta", shape=3) + pml.MCAR("u", graph, chol=chol, scaled=True)
        expected, counts = (wide.filter(like=x).to_numpy() for x in ("Exp.", "Obs."))
        pm.Poisson("y", expected * pt.exp(eta), observed=counts)
    theirs = fit_long(by_hand, 2)
    corrs = [
        x.stack(pair=x.dims[2:]).isel(pair=[1, 2, 5]).drop_vars(["pair", *x.dims[2:]])
        for x in (ours["u_corr"], theirs["cov_corr"])
    ]
    print(
        [
            np.round([x.mean(["chain", "draw"]), *np.quantile(x, [0.025, 0.975], (0, 1))], 3)
            for x in corrs
        ]
    )
    assert_alike(
        [
            corrs[0],
            ours["u_sigma"],
            ours["beta"],
            ours["u"].transpose(..., "area", "cause")[..., ::10, :],
        ],
        [corrs[1], theirs["cov_stds"], theirs["beta"], theirs["u"][..., ::10, :]],
    )


def test_leukaemia_under_cox(reference_data):
    """After R-INLA's demonstration, against a Poisson model of times that are split by hand."""
    table, graph = read(reference_data, "leukaemia")
    right = "age + sex + rw2(wbc) + rw2(tpi) + bym2(district)"
    priors = {"intercept": pm.Normal.dist(0, 30), "beta": pm.Normal.dist(0, 30)}
    options = {"W": graph, "priors": priors}
    model = pml.models.regression(
        f"censored(time, right=cens == 0) ~ {right}", table, family="cox", **options
    )
    starts = np.array(model.coords["interval"])
    pieces = pd.DataFrame({"k": range(len(starts)), "start": starts, "end": [*starts[1:], np.inf]})
    split = table.merge(pieces, how="cross").query("time > start")
    split["at_risk"] = np.minimum(split["time"], split["end"]) - split["start"]
    split["died"] = split["cens"] * (split["time"] <= split["end"])
    by_hand = pml.models.regression(
        f"died ~ offset(log(at_risk)) + rw1(k) + {right}",
        split,
        family="poisson",
        trust="counts",
        **options,
    )
    ours, theirs = fit_long(model), fit_long(by_hand, 2)
    names = ["intercept", "beta", "rw2_wbc", "rw2_tpi", "bym2_district", "bym2_district_sigma"]
    assert_alike(
        [ours[name] for name in (*names, "baseline", "baseline_sigma")],
        [theirs[name] for name in (*names, "rw1_k", "rw1_k_sigma")],
    )
    for x in ours, theirs:
        for y in x["beta"][..., 0], x["beta"][..., 1], x["rw2_wbc_trend"], x["bym2_district_sigma"]:
            print(y.name, np.round([y.mean(), *np.quantile(y, [0.025, 0.975])], 4))
