"""A Matérn field's barrier and anisotropy, against dense algebra and the continuous process."""

import geopandas as gpd
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import shapely
from scipy import integrate, linalg, stats
from scipy.spatial import Delaunay

import pymc_lattice as pml
from pymc_lattice.models.effects.base import ZeroSumField
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import coasts, dense, meshes

MESH, LAND = coasts.squares(0.25, 0.5), shapely.box(0, -9, 0.25, 0.25)
X = np.sin(np.arange(25.0))
STRIP, WEST = shapely.box(0, -9, 0.25, 9), shapely.box(-9, -9, 0, 9)


def precision(range_, sigma=1.0, ratio=1.0, angle=0.0, fraction=0.1):
    def fraction_at(x, y):
        return fraction if 0 < x < 0.25 and y < 0.25 else 1.0

    return coasts.precision(MESH, range_, sigma, ratio, angle, fraction_at)


def log_density(Q, x=X):
    return stats.multivariate_normal(cov=np.linalg.inv(Q)).logpdf(x)


@pytest.mark.parametrize("fraction", [None, 0.3])
@pytest.mark.parametrize("anisotropy", [None, "fixed", "random"])
def test_logp_and_its_gradient(fraction, anisotropy):
    at = np.array([0.8, 2.5, 0.4] if anisotropy else [0.8, 1, 0])
    theta = pytensor.shared(at)
    pair = {None: None, "fixed": at[1:], "random": (theta[1], theta[2])}[anisotropy]
    land = {"barrier": LAND, "barrier_fraction": fraction} if fraction else {}
    logp = pm.logp(pml.Matern.dist(MESH, theta[0], 0.7, anisotropy=pair, **land), X)

    def expected(values):
        return log_density(precision(values[0], 0.7, *values[1:], fraction or 1))

    assert dense.value(logp) == pytest.approx(expected(at), rel=1e-9)
    free = slice(3 if anisotropy == "random" else 1)
    slopes = dense.finite_differences(expected, at)
    assert dense.value(pt.grad(logp, theta))[free] == pytest.approx(slopes[free], rel=1e-5)


@pytest.mark.parametrize("at", [[0, 0], [1e-9, 0], [-0.6, 0.3], [0.6, -0.3]])
def test_an_unknown_anisotropy_is_smooth_even_at_a_ratio_of_1(at):
    with pm.Model() as model:
        unknown = pml.Anisotropy("a", 0.4)
        pml.Matern("x", MESH, 0.8, barrier=LAND, anisotropy=unknown)

    def shape(vector):
        return np.exp(np.hypot(*vector)), np.arctan2(*vector[::-1]) / 2 % np.pi

    def expected(vector):
        return (
            log_density(precision(0.8, 1, *shape(vector))) + stats.norm(0, 0.4).logpdf(vector).sum()
        )

    at = np.array(at, float)
    logp, value = model.logp(), model.rvs_to_values[model["a"]]
    found = pytensor.function(model.value_vars, [logp, pt.grad(logp, value)], mode=PYTHON_MODE)
    height, slopes = found(at, X)
    assert height == pytest.approx(expected(at), rel=1e-9)
    assert slopes == pytest.approx(dense.finite_differences(expected, at), rel=1e-4)
    shown = pytensor.function([model["a"]], [model["a_ratio"], model["a_angle"]], mode=PYTHON_MODE)
    ratio, angle = shown(at)
    assert ratio == pytest.approx(shape(at)[0]) and 0 <= angle <= np.pi
    assert np.sin(angle - shape(at)[1]) == pytest.approx(0, abs=1e-9)


def test_draws_have_the_covariance():
    field = pml.Matern.dist(MESH, 0.8, 0.5, barrier=LAND, anisotropy=([3, 1.5], 2), size=(1500, 2))
    x = pm.draw(field, random_seed=0, mode=PYTHON_MODE)
    for k, ratio in enumerate([3, 1.5]):
        Q = precision(0.8, 0.5, ratio, 2)
        z = x[:, k] @ np.linalg.cholesky(Q)
        assert abs(z.T @ z / 1500 - np.eye(25)).max() < 5.5 / np.sqrt(1500)
        # The block sampler reads these terms, and not the root that the density and draws use.
        for given in ratio, pytensor.shared(float(ratio)):
            single = pml.Matern.dist(MESH, 0.8, 0.5, barrier=LAND, anisotropy=(given, 2))
            assert pml.fields.precision_matrix(single).toarray() == pytest.approx(Q, abs=1e-9)


@pytest.mark.parametrize(
    "arguments",
    [
        {"barrier": shapely.box(0.4, -1, 0.62, 0.8), "barrier_fraction": 1},
        {"anisotropy": (1, 0.7)},
        {"anisotropy": (pytensor.shared(1.0), 0.7)},
    ],
)
def test_a_fraction_or_a_ratio_of_1_is_the_plain_field(arguments):
    mesh = meshes.jittered(5)
    field, Q = pml.Matern.dist(mesh, 0.6, **arguments), meshes.precision(mesh, 0.6)
    assert pml.fields.precision_matrix(field).toarray() == pytest.approx(Q, abs=1e-11)
    assert dense.value(pm.logp(field, X)) == pytest.approx(log_density(Q), rel=1e-11)


def test_a_product_and_a_zero_sum():
    field = pml.Matern.dist(MESH, 0.8, barrier=LAND, anisotropy=(pytensor.shared(2.0), 1))
    product = pml.Kronecker.dist(pml.AR1.dist(2, 0.6), field)
    Q = np.kron(np.linalg.inv([[1, 0.6], [0.6, 1]]), precision(0.8, 1, 2, 1))
    x = np.cos(np.arange(50.0))
    x -= x.mean()
    assert pml.fields.precision_matrix(product).toarray() == pytest.approx(Q, abs=1e-9)
    assert dense.value(pm.logp(product, x.reshape(2, 25))) == pytest.approx(log_density(Q, x))
    N = linalg.null_space(np.ones((1, 50)))
    logp = pm.logp(ZeroSumField.dist(product), x.reshape(2, 25))
    assert dense.value(logp) == pytest.approx(log_density(N.T @ Q @ N, x @ N))


@pytest.mark.slow
def test_an_anisotropy_converges_to_the_continuous_process():
    points, errors = np.random.default_rng(0).random((60, 2)), []
    straightened = points @ coasts.rotation(0.5) * [3**-0.5, 3**0.5]
    exact = meshes.correlation(straightened, straightened, 1.0)
    # The margin's triangles do not shrink with max_edge, so they are kept away.
    fine = shapely.box(-0.7, -0.7, 1.7, 1.7)
    for sides in 5, 10, 20:
        mesh = pml.Mesh.from_points(points, max_edge=3**-0.5 / sides, margin=2.6, boundary=fine)
        errors.append(abs(coasts.covariances(mesh, points, anisotropy=(3, 0.5)) - exact).max())
    assert errors[-1] < 0.03 and (np.diff(np.log(errors)) < np.log(0.65)).all()


SEA = np.array([[0, 0], [0, 0.5], [0.25, 0], [0.5, 0.25]])


def beside_a_straight_shore(a, b, fraction):
    """The covariance of two points at sea, by a Fourier transform along the shore at x = 0."""
    apart, out = abs(a[0] - b[0]), a[0] + b[0]

    def spectrum(w):
        p, q = np.sqrt(8 + w**2), np.sqrt(8 / fraction**2 + w**2)
        R = (p - fraction**2 * q) / (p + fraction**2 * q)
        reflected = R * (out + 1 / p) + (R**2 - 1) / (2 * p) + (fraction * (1 + R)) ** 2 / (2 * q)
        return 8 / p**2 * ((apart + 1 / p) * np.exp(-p * apart) + reflected * np.exp(-p * out))

    return integrate.quad(spectrum, 0, 1000, weight="cos", wvar=a[1] - b[1], limit=200)[0]


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.001, 0.1, 0.5])
def test_a_barrier_converges_to_the_continuous_process(fraction):
    exact = np.array([[beside_a_straight_shore(a, b, fraction) for a in SEA] for b in SEA])
    if fraction == 0.001:  # the method of images
        images = meshes.correlation(SEA, SEA, 1) + meshes.correlation(SEA, SEA * [-1, 1], 1)
        assert exact == pytest.approx(images, abs=0.005)
    land = {"barrier": WEST, "barrier_fraction": fraction}
    errors = [
        abs(coasts.covariances(coasts.squares(1 / sides), SEA, **land) / exact - 1).max()
        for sides in (8, 16, 32)
    ]
    assert errors[-1] < 0.1 and (np.diff(np.log(errors)) < np.log(0.65)).all()


@pytest.mark.parametrize("sides", [4, 8, 16])
def test_a_strip_a_quarter_of_the_range_wide_stops_the_correlation(sides):
    points = [[0, 0], [0.25, 0], [-1, 0]]
    covariance = coasts.covariances(coasts.squares(1 / sides), points, barrier=STRIP)
    assert 0 < coasts.as_correlations(covariance)[0, 1] < 0.05
    assert covariance[2, 2] ** 0.5 == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("west", [0.03, -0.02, 0.1])
def test_a_strip_that_fills_no_triangle_still_blocks(west):
    mesh, points = coasts.squares(0.125), [[-0.125, 0], [0.25, 0]]
    strip = shapely.box(west, -9, west + 0.04, 9)
    found = coasts.as_correlations(coasts.covariances(mesh, points, barrier=strip))[0, 1]
    assert meshes.correlation(points, points, 1)[0, 1] > 0.5
    xy = np.reshape(np.meshgrid(np.r_[-16:17] / 8, np.r_[-16:17] / 8), (2, -1)).T
    shores = np.c_[np.repeat([west, west + 0.04], 33), np.tile(np.r_[-16:17] / 8, 2)]
    following = pml.Mesh(xy := np.r_[xy, shores], Delaunay(xy).simplices)
    resolved = coasts.as_correlations(coasts.covariances(following, points, barrier=strip))[0, 1]
    assert found < 1.2 * resolved < 0.2


def test_slivers_of_land_do_not_close_a_strait():
    def field(half_width):
        land = shapely.box(-0.25, -9, 0.25, 9) - shapely.box(-9, -half_width, 9, half_width)
        return pml.Matern.dist(coasts.squares(0.25, 1), 1.0, barrier=land)

    exact, rough = (pml.fields.precision_matrix(field(x)).toarray() for x in (0.25, 0.22))
    assert rough == pytest.approx(exact)


def test_a_barrier_is_converted_to_the_reference_system_of_the_mesh():
    origin = [5e5, 6e6]
    mesh = pml.Mesh(
        gpd.GeoSeries.from_xy(*(origin + 1e3 * MESH.vertices).T, crs=32633), MESH.triangles
    )
    land = gpd.GeoSeries([shapely.transform(LAND, lambda xy: origin + 1e3 * xy)], crs=32633)
    field = pml.Matern.dist(mesh, 800.0, barrier=land.to_crs(4326))
    assert pml.fields.precision_matrix(field).toarray() == pytest.approx(precision(0.8), abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"barrier": shapely.box(500, 500, 900, 900)}, "covers none.*units"),
        ({"barrier": shapely.box(0.1, 0.01, 0.11, 0.02)}, "covers none.*smaller than a triangle"),
        ({"barrier": shapely.box(-500, -500, 900, 900)}, "covers all"),
        ({"barrier": shapely.LineString([(0, 0), (1, 1)])}, "encloses nothing"),
        ({"barrier_fraction": 0.2}, "without barrier"),
        *(({"barrier": LAND, "barrier_fraction": x}, "fixed number") for x in (0, 2, pt.scalar())),
        *(({"anisotropy": x}, "a pair") for x in (True, 2.0, (2, 0, 1), pt.vector(), "ab")),
        *(({"anisotropy": (x, pt.scalar())}, "at least 1") for x in (0.5, np.nan, np.inf)),
        ({"anisotropy": (2, 45)}, "radians"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pml.Matern.dist(MESH, 1.0, **arguments)


def test_a_grid_is_refused():
    for arguments in {"barrier": LAND}, {"anisotropy": (2, 0)}:
        with pytest.raises(ValueError, match="need a mesh"):
            pml.Matern.dist(pml.Grid((4, 4)), 2.0, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("n_islands", "median", "highest"), [(25, 1.1, 1.7), (120, 1.5, 3.1)])
def test_the_standard_deviation_among_islands_is_as_the_manual_says(n_islands, median, highest):
    rng = np.random.default_rng(0)
    land = shapely.union_all(
        shapely.buffer(shapely.points(rng.uniform(-1.5, 1.5, (n_islands, 2))), 0.15)
    )
    points = rng.uniform(-1, 1, (600, 2))
    points = points[~shapely.contains_xy(land, *points.T)]
    sd = coasts.covariances(coasts.squares(1 / 20), points, barrier=land).diagonal() ** 0.5
    assert [np.median(sd), sd.max()] == pytest.approx([median, highest], abs=0.05)
