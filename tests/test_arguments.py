"""No argument is silently ignored: it is honoured, refused, or warned of."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib import colormaps
from pymc.distributions.transforms import ordered
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.spectral import RationalSpectrum
from tests import dense

MAP, PATH, TORUS = dense.islands(), pml.Grid(4), pml.Grid((4, 5), boundary="torus")
RNG = np.random.default_rng(0)
Y = RNG.normal(size=10)
DRAWS = xr.DataArray(RNG.lognormal(size=(2, 20, 3)), dims=["chain", "draw", "area"], name="risk")
CAR = RationalSpectrum({(1, 0): 0.2, (0, 1): 0.1})
DISTRIBUTIONS = {
    pml.AR1: (4, 0.5),
    pml.AutoNormal: (MAP, 0.1),
    pml.AutoNormalCoefficients: (PATH,),
    pml.AutoPoisson: (PATH, 0.0, -0.1),
    pml.Autologistic: (PATH, 0.0, 0.1),
    pml.CAR: (MAP, 0.5),
    pml.CARMA: (TORUS, {(1, 0): 0.1}),
    pml.CARMACoefficients: (1, 0),
    pml.GMRF: ([(1, np.eye(3))],),
    pml.ICAR: (MAP,),
    pml.IGMRF: (PATH,),
    pml.Kronecker: (pml.ICAR.dist(PATH), pml.ICAR.dist(PATH)),
    pml.Leroux: (MAP, 0.5),
    pml.MCAR: (MAP, np.eye(2)),
    pml.Matern: (pml.Grid((4, 5)), 2.0),
    pml.PCMixing: (MAP,),
    pml.SAR: (MAP, 0.5, "lag"),
    pml.SpaceTime: (MAP, 3),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("cls", DISTRIBUTIONS, ids=lambda cls: cls.__name__)
def test_a_distribution_swallows_no_keyword(cls):
    args = DISTRIBUTIONS[cls]
    with pm.Model():
        with pytest.raises(TypeError, match="sigmas"):
            cls("x", *args, sigmas=2)
        with pytest.warns(UserWarning, match="rng has no effect"):
            cls("x", *args, rng=RNG)
    rng = pytensor.shared(np.random.default_rng(0))
    assert cls.dist(*args, size=2, rng=rng).owner.inputs[0] is rng


FLAGS = [
    *((cls, "constrained") for cls in (pml.ICAR, pml.IGMRF, pml.Leroux, pml.Kronecker, pml.MCAR)),
    *((cls, "scaled") for cls in (pml.ICAR, pml.IGMRF, pml.MCAR, pml.SpaceTime)),
    (pml.SpaceTime, "constrained"),
    (pml.AR1, "stationary"),
    (pml.PCMixing, "cut"),
    (pml.CAR, "centered"),
    (pml.CARMA, "centered"),
]


@pytest.mark.parametrize(
    ("cls", "flag"), FLAGS, ids=lambda value: getattr(value, "__name__", value)
)
def test_a_flag_is_true_false_or_the_default(cls, flag):
    def summary(**keywords):
        with pm.Model() as model:
            x = cls("x", *DISTRIBUTIONS[cls], **keywords)
        logp = dense.value(pm.logp(x, np.random.default_rng(0).random(x.type.shape)))
        return model.value_vars[0].name, float(logp)

    assert summary(**{flag: None}) == summary()
    with pytest.raises((TypeError, ValueError), match=f"{flag}.* True or False"):
        summary(**{flag: "False"})


@pytest.mark.parametrize("keyword", ["transform", "default_transform"])
def test_a_constraint_cannot_be_lost_with_its_transform(keyword):
    with pm.Model():
        with pytest.raises(ValueError, match=f"without its constraint. Leave out {keyword}"):
            pml.ICAR("x", MAP, **{keyword: None})
        with pytest.raises(ValueError, match="without its constraint"):
            pml.Leroux("x", MAP, 0.5, constrained=True, **{keyword: None})


def test_a_non_centred_bym2_has_the_same_covariance():
    with pm.Model() as model:
        effect = pml.BYM2("x", MAP, 2.0, 0.7, centered=False)
    graphs = [*model.replace_rvs_by_values([effect]), model.logp()]
    f = model.compile_fn(graphs, inputs=model.value_vars, mode=PYTHON_MODE)
    rank = model["x_spatial"].owner.op.precision.rank
    points = np.eye(rank + 10)
    results = [f({"x_spatial_noncentered__": z[:rank], "x_iid": z[rank:]}) for z in points]
    columns, logp = map(np.array, zip(*results, strict=True))
    spatial = np.linalg.pinv(pml.fields.precision_matrix(pml.ICAR.dist(MAP, True)).toarray())
    expected = 4 * (0.7 * spatial + 0.3 * np.eye(10))
    np.testing.assert_allclose(columns.T @ columns, expected, atol=1e-9)
    np.testing.assert_allclose(logp, stats.norm.logpdf(points).sum(axis=1))


def test_a_batch_is_drawn_from_the_generator_that_was_given():
    fields = [
        pml.CAR.dist(MAP, 0.5, size=2, rng=pytensor.shared(np.random.default_rng(seed)))
        for seed in (0, 0, 1)
    ]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        first, same, other = map(dense.value, fields)
    assert (first == same).all()
    assert (first != other).all()


def share_of_parts(**keywords):
    idata = inference_result({"posterior": xr.Dataset({"a": DRAWS, "b": DRAWS})})
    return pml.diagnostics.spatial_share(idata, parts=("a", "b"), **keywords)


def overview(**keywords):
    findings = pd.DataFrame({"passed": [True], "found": "", "advice": ""}, ["R-hat"])
    check = pml.diagnostics.FitCheck(findings, None)
    return pml.plots.plot_overview(DRAWS, check=check, **keywords)


def small_multiples(**keywords):
    counties = pml.datasets.nc_sids().data[:3]
    return pml.plots.small_multiples(counties[["BIR74"]], counties, ids=counties.index, **keywords)


def fit(**keywords):
    return pml.spectral.fit(CAR.simulate((16, 16), random_seed=0), 1, **keywords)


@pytest.mark.parametrize(
    ("call", "idle"),
    [
        (lambda **k: pml.CAR("x", MAP, 0.5, observed=Y, **k), {"centered": False}),
        (lambda **k: pml.CAR("x", MAP, 0.5, observed=Y, **k), {"initval": Y}),
        (lambda **k: pml.CAR("x", MAP, 0.5, observed=Y, **k), {"transform": ordered}),
        (lambda **k: pml.CAR("x", MAP, 0.5, centered=False, **k), {"default_transform": None}),
        (lambda **k: pml.CAR("x", MAP, 0.5, centered=False, **k), {"transform": None}),
        (lambda **k: pml.Autologistic("x", PATH, 0, 1, observed=[0] * 4, **k), {"initval": 1}),
        (lambda **k: pml.IGMRF("x", TORUS, order=1, **k), {"stencil": "mixed"}),
        (lambda **k: pml.SpaceTime("x", MAP, 4, "I", **k), {"order": 2}),
        (lambda **k: pml.SpaceTime("x", MAP, 4, "III", **k), {"order": 2}),
        (lambda **k: pml.CARMA("x", pml.Grid(9, boundary="torus", **k), {1: 0.1}), {"order": 2}),
        (lambda **k: pml.Graph(np.tri(3, k=-1), symmetrize=True, **k), {"directed": True}),
        (lambda **k: pml.spectral.approximate_car(CAR, 1, **k), {"max_lag": 5}),
        (lambda **k: fit(symmetry="complete", **k), {"start": CAR}),
        (fit, {"start": RationalSpectrum({(2, 0): 0.2})}),
        (lambda **k: pml.diagnostics.area_table(DRAWS, **k), {"var_name": "effect"}),
        (lambda **k: pml.diagnostics.hot_spots(DRAWS, **k), {"var_name": "effect"}),
        (share_of_parts, {"var_name": "a"}),
        (lambda **k: pml.plots.plot_graph(TORUS, **k), {"ids": TORUS.ids[::-1]}),
        (overview, {"ids": "FIPS"}),
        (small_multiples, {"by": "year"}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_an_argument_without_effect_is_warned_of(call, idle):
    with pm.Model(), pytest.warns(UserWarning, match="has no effect"):
        call(**idle)
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no effect")
        call()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, graph = tmp_path_factory.mktemp("graphs"), pml.Graph(PATH.adjacency)
    for name in "a.gal", "a.gwt", "a.graph", "a.mtx":
        graph.write(folder / name)
    (folder / "matrix.csv").write_text(",a,b\na,0,2\nb,2,0\n")
    (folder / "marked.csv").write_text("source,target\nKöln,Bonn\n", encoding="utf-8-sig")
    pml.datasets.nc_sids().data[:3].to_file(folder / "a.geojson")
    return folder


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        *((name, "header", False) for name in ("a.gal", "a.gwt", "a.graph", "a.mtx", "a.geojson")),
        ("a.geojson", "weights", True),
        *((name, "columns", (0, 1)) for name in ("a.gal", "a.geojson")),
        *((name, "layer", "areas") for name in ("a.gal", "a.geojson")),
        ("matrix.csv", "tolerance", 0),
        *(("a.geojson", option, True) for option in ("symmetrize", "drop_diagonal", "directed")),
        ("matrix.csv", "weights", "length"),
        ("marked.csv", "encoding", "cp1252"),
    ],
)
def test_an_option_that_a_file_cannot_use_is_warned_of(folder, name, option, value):
    with pytest.warns(UserWarning, match=f"{option}.* has no effect"):
        graph = pml.Graph.read(folder / name, **{option: value})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert graph == pml.Graph.read(folder / name, encoding="utf8")


def test_polygons_refuse_a_column_of_weights(folder):
    with pytest.raises(pml.GraphError, match="Leave out weights"):
        pml.Graph.read(folder / "a.geojson", weights="BIR74")


@pytest.mark.parametrize(("log", "limits"), [(False, (0.5, 4)), (True, (0.1, 1.5))])
def test_center_keeps_the_middle_colour_within_uneven_limits(log, limits):
    (picture,) = pml.plots.plot_field(np.ones((2, 2)), center=1, log=log, limits=limits).images
    assert picture.get_clim() == limits
    np.testing.assert_allclose(picture.to_rgba(1.0), colormaps["RdBu_r"](0.5), atol=0.02)


def test_a_whole_image_is_shown_through_the_mask_of_its_grid():
    grid = pml.Grid((7, 10), mask=dense.holes())
    (picture,) = pml.plots.plot_field(np.ones(grid.shape), grid).images
    np.testing.assert_array_equal(picture.get_array().mask, ~grid.mask)
