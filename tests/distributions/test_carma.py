import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.exceptions import ImputationWarning
from scipy import ndimage, signal, special, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense

AR = {(1, 0): 0.25, (0, 1): 0.15, (1, -1): 0.06}
MA = {(0, 1): 0.2, (-1, -1): -0.1, (2, 1): 0.05}
TERMS = {
    1: ({(1,): 0.4, (2,): -0.1}, {1: 0.3}),
    2: (AR, MA),
    3: ({(1, 0, 0): 0.2, (0, 1, -1): 0.1, (0, 0, 1): 0.15}, {(1, -1, 1): 0.2, (0, 1, 0): -0.15}),
}
MASK = np.ones((5, 6), bool)
MASK[1, 2] = MASK[4, 3:] = False
WAVES = 2 * np.pi * np.moveaxis(np.indices((256, 256)), 0, -1) / 256


def torus(shape):
    return pml.Grid(shape, boundary="torus")


def covariance(shape, ar=AR, ma=MA):
    """``A⁻¹ B`` from shift matrices, with no Fourier transform."""
    n = np.prod(shape)
    identity = np.eye(n).reshape(*shape, n)

    def both_ways(terms):
        axes = tuple(range(len(shape)))
        one_way = sum((c * np.roll(identity, u, axes) for u, c in terms.items()), 0 * identity)
        return one_way.reshape(n, n) + one_way.reshape(n, n).T

    return np.linalg.solve(np.eye(n) - both_ways(ar), np.eye(n) + both_ways(ma))


def covariance_inside(shape, mask):
    sites = np.ravel_multi_index(np.nonzero(mask), shape)
    return covariance(shape)[np.ix_(sites, sites)]


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(1, 2, shape)


def evaluate(model, graph, point):
    return model.compile_fn(
        graph, inputs=model.value_vars, mode=PYTHON_MODE, on_unused_input="ignore"
    )(point)


@pytest.mark.parametrize(
    "shape",
    [(7,), (40,), (5, 5), (6, 6), (5, 8), (4, 19), (3, 3, 3), (4, 4, 4), (3, 4, 5)],
    ids=str,
)
def test_logp_on_a_torus_is_the_dense_normal(shape):
    (ar, ma), x = TERMS[len(shape)], noise(shape)
    for terms, mu in [((ar, ma), 0.7), ((ar, {}), noise(shape, 1)), (({}, ma), 0), (({}, {}), 1)]:
        field = pml.CARMA.dist(torus(shape), *terms, mu=mu, sigma=1.3)
        normal = stats.multivariate_normal(cov=1.3**2 * covariance(shape, *terms))
        assert dense.value(pm.logp(field, x)) == pytest.approx(
            normal.logpdf((x - mu).ravel()), abs=1e-8
        )


def test_logp_is_accurate_against_the_edge():
    ar, x = {(1, 0): 0.25 - 1e-7, (0, 1): 0.25}, noise((6, 17))
    Q = covariance(x.shape, {}, {u: -c for u, c in ar.items()})
    logp = dense.value(pm.logp(pml.CARMA.dist(torus(x.shape), ar), x))
    assert logp == pytest.approx(dense.logp(x, Q), abs=1e-7)


def test_batches_of_parameters_and_images():
    a, mu, x = np.array([0.1, -0.3, 0.3]), np.array([[1.0], [2.0]]), noise((2, 3, 4, 5))
    field = pml.CARMA.dist(torus((4, 5)), {(1, 0): a, (0, 1): 0.1}, MA, mu=mu[..., None, None])
    logp = dense.value(pm.logp(field, x))
    assert dense.value(field).shape == x.shape
    for i, j in np.ndindex(2, 3):
        normal = stats.multivariate_normal(cov=covariance((4, 5), {(1, 0): a[j], (0, 1): 0.1}))
        assert logp[i, j] == pytest.approx(normal.logpdf(x[i, j].ravel() - mu[i]))


@pytest.mark.parametrize("taper", [0, 0.7])
@pytest.mark.parametrize(
    ("likelihood", "mask"),
    [("whittle", None), ("debiased_whittle", None), ("debiased_whittle", MASK)],
    ids=["plain", "debiased", "masked"],
)
def test_whittle_likelihoods_against_dense_matrices(likelihood, taper, mask):
    grid, x = pml.Grid((5, 6), mask=mask), noise((5, 6))
    h = np.outer(*(signal.windows.tukey(m + 2, taper)[1:-1] for m in x.shape))
    h = (h if mask is None else h * mask).ravel()
    P = np.kron(np.fft.fft(np.eye(5)), np.fft.fft(np.eye(6)))
    if likelihood == "whittle":
        f = np.diag(P @ covariance((5, 6)) @ P.conj().T).real / 30
    else:
        G = covariance_inside((14, 16), np.ones((5, 6)))
        f = np.diag((P * h) @ G @ (P * h).conj().T).real / np.sum(h**2)
    options = {"likelihood": likelihood, "taper": taper, "padding": (9, 10), "sigma": 2}
    seen = slice(None) if mask is None else mask
    for mu in 0.4, noise((5, 6), 1):
        power = np.abs(P @ (h * (x - mu).ravel())) ** 2 / np.sum(h**2)
        expected = (
            -np.mean(np.log(8 * np.pi * f) + power / (4 * f)) * np.sum(h**2) ** 2 / np.sum(h**4) / 2
        )
        field = pml.CARMA.dist(grid, AR, MA, mu=mu[seen] if np.ndim(mu) else mu, **options)
        assert dense.value(pm.logp(field, x[seen])) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"likelihood": "debiased_whittle", "taper": 0.5}, {"likelihood": "whittle", "taper": 0.5}],
    ids=["exact", "debiased", "tapered"],
)
def test_gradients_by_finite_differences(options):
    v, grid = pt.vector(shape=(38,)), pml.Grid((5, 6), boundary="free" if options else "torus")
    ar, ma = ({u: v[k + j] for j, u in enumerate(terms)} for k, terms in ((0, AR), (3, MA)))
    field = pml.CARMA.dist(grid, ar, ma, mu=v[6], sigma=v[7], **options)
    logp = pm.logp(field, v[8:].reshape((5, 6)))
    point = np.r_[list(AR.values()), list(MA.values()), 0.3, 1.4, noise(30)]
    gradient = pytensor.function([v], pt.grad(logp, v), mode=PYTHON_MODE)(point)
    expected = dense.finite_differences(pytensor.function([v], logp, mode=PYTHON_MODE), point)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("grid", "options", "expected"),
    [
        (torus((4, 5)), {}, lambda: covariance((4, 5))),
        (
            pml.Grid((5, 6), mask=MASK),
            {"likelihood": "embedded", "padding": 8},
            lambda: covariance_inside((13, 14), MASK),
        ),
    ],
    ids=["torus", "masked"],
)
def test_draws_have_the_dense_covariance(grid, options, expected):
    field = pml.CARMA.dist(grid, AR, MA, mu=3, sigma=2, size=20_000, **options)
    draws = pm.draw(field, random_seed=1, mode=PYTHON_MODE).reshape(20_000, -1)
    white = np.linalg.solve(np.linalg.cholesky(4 * expected()), draws.T - 3)
    assert_allclose(white @ white.T / 20_000, np.eye(len(white)), atol=0.04)


def test_non_centred_coordinates_are_standard_normal():
    with pm.Model() as model:
        a = pm.Uniform("a", 0, 0.3, default_transform=None)
        x = pml.CARMA("x", torus((4, 5)), AR | {(1, 0): a}, MA, mu=1, sigma=2, centered=False)
    z = noise(20)
    graphs = [model.logp([x]), *model.replace_rvs_by_values([x])]
    logp, field = evaluate(model, graphs, {"a": 0.25, "x_noncentered__": z})
    residual = field.ravel() - 1
    assert logp == pytest.approx(stats.norm.logpdf(z).sum())
    assert residual @ np.linalg.solve(4 * covariance((4, 5)), residual) == pytest.approx(z @ z)


@pytest.mark.parametrize("mu", [0.5, noise(MASK.sum(), 2)], ids=["level", "by site"])
def test_embedded_data_have_the_marginal_law_of_the_torus(mu):
    y, grid = noise(MASK.sum()), pml.Grid((5, 6), mask=MASK)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("error", ImputationWarning)
        ar = AR | {(1, 0): pytensor.shared(AR[1, 0])}  # Fixed ones refuse so small a torus.
        field = pml.CARMA("y", grid, ar, MA, mu=mu, likelihood="embedded", padding=1, observed=y)
    graphs = [model.logp(), model.dlogp(), *model.replace_rvs_by_values([field])]
    f = model.compile_fn(graphs, inputs=model.value_vars, mode=PYTHON_MODE)
    k = 6 * 7 - len(y)
    logp, gradient, values = f({"y_torus_unobserved": np.zeros(k)})
    Q = np.array([gradient - f({"y_torus_unobserved": e})[1] for e in np.eye(k)])
    integral = gradient @ np.linalg.solve(Q, gradient) - np.linalg.slogdet(Q / (2 * np.pi))[1]
    marginal = stats.multivariate_normal(cov=covariance_inside((6, 7), MASK)).logpdf(y - mu)
    assert logp + integral / 2 == pytest.approx(marginal)
    assert_allclose(values, y)


def test_latent_embedded_field_is_a_corner_of_its_torus():
    with pm.Model(coords={"band": ["a", "b"]}) as model:
        options = {"likelihood": "embedded", "padding": (9, 7), "dims": ("band", "row", "column")}
        x = pml.CARMA("x", pml.Grid((3, 4)), AR, MA, centered=False, **options)
    part, whole = pm.draw([x, model["x_torus"]], random_seed=0, mode=PYTHON_MODE)
    assert whole.shape == (2, 12, 11)
    assert_allclose(part, whole[:, :3, :4])
    assert [v.name for v in model.value_vars] == ["x_torus_noncentered__"]
    assert model.named_vars_to_dims["x"] == ("band", "row", "column")


def test_too_little_padding_is_refused():
    with pytest.raises(ValueError, match=r"Opposite borders .* larger padding"):
        pml.CARMA.dist(pml.Grid((9, 9)), AR, likelihood="embedded", padding=1)


@pytest.mark.parametrize("likelihood", ["embedded", "debiased_whittle", "whittle"])
@pytest.mark.parametrize(
    ("shape", "ar"),
    [
        ((8, 8), {(1, 0): 0.2499, (0, 1): 0.2499}),
        ((3, 40), {(1, 0): -0.249, (0, 1): 0.2499}),
        ((6,), {(1,): 0.4999}),
        ((3, 3, 3), {(1, 0, 0): 0.166, (0, 1, 0): 0.166, (0, 0, 1): 0.166}),
    ],
    ids=["image", "strip", "series", "volume"],
)
def test_the_default_padding_gives_the_variance_of_the_infinite_lattice(shape, ar, likelihood):
    field = pml.CARMA.dist(pml.Grid(shape), ar, likelihood=likelihood)
    assert_allclose(pml.fields.variances(field), pml.spectral.RationalSpectrum(ar).variance, 0.02)


def test_the_default_padding_follows_a_batch_a_prior_and_the_long_side():
    def variance_on_its_torus(shape, a, at):
        field = pml.CARMA.dist(pml.Grid(shape), {(1, 0): a, (0, 1): a}, likelihood="embedded")
        w = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(m) for m in field.owner.op.precision.torus.shape)
        )
        return np.mean(1 / (1 - 2 * at * np.cos(w).sum(axis=0)))

    for shape, a, at in [
        ((8, 8), [0.1, 0.2499], 0.2499),
        ((8, 8), pm.Uniform.dist(0.2498, 0.24995), 0.2499),
        ((8, 8), pytensor.shared(0.2499), 0.2499),
        ((3, 60), pm.Flat.dist(), 0.249),
    ]:
        exact = 2 / np.pi * special.ellipk((4 * at) ** 2)
        assert variance_on_its_torus(shape, a, at) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("ar", "ma", "most"),
    [(AR, MA, 90), ({}, MA, 64), ({(0, 1): -0.45}, {}, 80)],
    ids=["CARMA", "moving average", "independent rows"],
)
def test_fixed_coefficients_are_embedded_by_their_range_and_not_by_doubling(ar, ma, most):
    field = pml.CARMA.dist(pml.Grid((60, 60)), ar, ma, likelihood="embedded")
    assert max(field.owner.op.precision.torus.shape) <= most
    A, B = (
        1 + sign * 2 * sum(c * np.cos(WAVES @ u) for u, c in terms.items())
        for sign, terms in ((-1, ar), (1, ma))
    )
    exact = np.fft.ifft2(B / A).real[:60, :60]
    found = pml.fields.correlations(field, (0, 0)).reshape(60, 60)
    assert_allclose(found, exact / exact[0, 0], atol=0.002)


def test_correlations_beyond_any_default_padding_are_refused():
    with pytest.raises(ValueError, match="padding="):
        pml.CARMA.dist(pml.Grid((8, 8)), {(1, 0): 0.25, (0, 1): 0.25 - 1e-9}, likelihood="embedded")


def test_plain_whittle_refuses_a_mask():
    grid = pml.Grid((5, 6), mask=MASK)
    with pm.Model(), pytest.raises(ValueError, match=r"4 masked sites .*debiased_whittle"):
        pml.CARMA("y", grid, AR, likelihood="whittle", observed=noise(26))


def test_debiased_whittle_tapers_an_image_whose_borders_leak():
    smooth = ndimage.gaussian_filter(noise((60, 60)), 2)[10:50, 10:50]
    for image, options, taper in [
        (smooth, {}, 0.2),
        (smooth, {"taper": 0}, 0),
        (noise((40, 40)), {}, 0),
    ]:
        with pm.Model():
            grid = pml.Grid(image.shape)
            y = pml.CARMA("y", grid, AR, likelihood="debiased_whittle", observed=image, **options)
        assert y.owner.op.precision.window.taper == taper


def test_field_summaries_on_a_torus():
    field, G = pml.CARMA.dist(torus((5, 6)), AR, MA, sigma=2), 4 * covariance((5, 6))
    assert_allclose(pml.fields.variances(field).ravel(), np.diag(G))
    assert_allclose(pml.fields.correlations(field, (1, 2)).ravel(), G[8] / G[8, 8])
    row, (weights, variance) = np.linalg.inv(G)[8], pml.fields.full_conditional(field, (1, 2))
    assert_allclose(weights.ravel(), np.eye(30)[8] - row / row[8], atol=1e-12)
    assert variance == pytest.approx(1 / row[8])
    with pytest.raises(ValueError, match="not sparse"):
        pml.fields.precision_matrix(field)


@pytest.mark.parametrize("likelihood", ["embedded", "debiased_whittle"])
def test_field_summaries_on_a_masked_grid(likelihood):
    field = pml.CARMA.dist(pml.Grid((5, 6), mask=MASK), AR, MA, likelihood=likelihood, padding=8)
    G = covariance_inside((13, 14), MASK)
    assert_allclose(pml.fields.variances(field), np.diag(G))
    assert_allclose(pml.fields.correlations(field, (1, 3)), G[8] / G[8, 8])
    with pytest.raises(NotImplementedError, match="only on a full torus"):
        pml.fields.full_conditional(field, (1, 3))


def test_missing_values_on_a_torus_are_imputed():
    x = noise((4, 5))
    holed = np.ma.masked_array(x, x > 3)
    with pm.Model() as model, pytest.warns(ImputationWarning):
        pml.CARMA("y", torus(x.shape), AR, MA, observed=holed)
    logp = evaluate(model, model.logp(), {"y_unobserved": x[x > 3]})
    assert logp == pytest.approx(
        stats.multivariate_normal(cov=covariance((4, 5))).logpdf(x.ravel())
    )


def test_integer_images_and_mutable_data_give_the_logp_of_floats():
    image = np.random.default_rng(0).integers(0, 256, (5, 6), dtype=np.uint8)
    normal = stats.multivariate_normal(np.full(30, 200), 900 * covariance((5, 6)))
    for observed in (lambda: image, lambda: pm.Data("image", image), lambda: image.astype(float)):
        with pm.Model() as model:
            pml.CARMA("y", torus((5, 6)), AR, MA, mu=200, sigma=30, observed=observed())
        assert evaluate(model, model.logp(), {}) == pytest.approx(normal.logpdf(image.ravel()))


def test_invalid_random_coefficients_have_no_density():
    a, b = pt.scalar(), pt.scalar()
    field = pml.CARMA.dist(torus(5), {1: a}, {1: b})
    with pm.Model(check_bounds=False):
        logp = pm.compile([a, b], pm.logp(field, noise(5)), mode="FAST_COMPILE")
    assert np.isfinite(logp(0.49, -0.49))
    # The last two are positive at the five Fourier frequencies, but not at π.
    for point in (0.5, 0), (0.6, -0.6), (np.nan, 0), (-0.55, 0), (0, 0.55):
        assert logp(*point) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"ar": {(1, 0): 0.3, (0, 1): 0.3}},
            r"A must be positive.* -0.2 at the frequency \(0, 0\)",
        ),
        (
            {"ar": {(1, 0): 0.25, (0, 1): -0.25}},
            r"A must be positive.* 0 at the frequency \(0, π\)",
        ),
        ({"ma": {(1, 0): 0.3, (0, 1): 0.3}}, r"B must be positive.* frequency \(π, π\)"),
        ({"ar": {(1, 0): [0.1, 0.6]}}, "A must be positive"),
        ({"ar": {(1, 0): pt.scalar()}, "ma": {(0, 1): -0.6}}, "B must be positive"),
        ({"ar": {(1, 0): np.nan}}, "ar coefficients must be finite"),
        ({"ar": {(1, -1): 0.1, (-1, 1): 0.1}}, "one lag with both signs"),
        ({"ma": {(0, 0): 0.1}}, "zero lag"),
        ({"ar": {(1, 0, 0): 0.1}}, "of dimension 3, but the field has dimension 2"),
        ({"ar": {(0.5, 0): 0.1}}, "tuple of integers"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"observed": np.full((5, 6), 7, np.uint8)}, "image is constant"),
        ({"observed": np.where(MASK, 1.0, np.nan)}, "image is constant"),
        ({"observed": np.where(MASK, 1.0, np.inf)}, "infinite"),
        ({"observed": noise((6, 5))}, r"observed gives shape \(6, 5\)"),
        ({"observed": noise((5, 6)), "centered": False}, "for latent fields"),
        ({"grid": pml.Grid((5, 6))}, "exact only on a full torus"),
        ({"grid": pml.Grid((5, 6), boundary="torus", mask=MASK)}, "exact only on a full torus"),
        ({"likelihood": "wittle"}, "likelihood must be one of"),
        ({"likelihood": "whittle"}, "not a distribution for a latent field"),
        ({"likelihood": "whittle", "observed": np.where(MASK, noise((5, 6)), np.nan)}, "4 missing"),
        ({"likelihood": "whittle", "observed": noise((5, 6)), "taper": 2}, "0 to 1"),
        ({"likelihood": "embedded", "observed": noise((6, 5))}, r"observed gives shape \(6, 5\)"),
        ({"taper": 0.5}, "taper needs a Whittle"),
        ({"padding": 3}, "no borders to pad"),
    ],
)
def test_bad_arguments_are_refused_when_the_model_is_built(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pml.CARMA("x", **{"grid": torus((5, 6)), **arguments})


def test_a_graph_and_the_density_of_part_of_a_torus_are_refused():
    with pytest.raises(TypeError, match=r"needs a pml\.Grid"):
        pml.CARMA.dist(dense.islands())
    with pytest.raises(NotImplementedError, match="no density of its own"):
        pm.logp(pml.CARMA.dist(pml.Grid(9), likelihood="embedded"), noise(9))
