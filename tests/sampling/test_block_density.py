"""The density that the block sampler accepts by is PyMC's own, whatever the model looks like."""

from functools import cache, partial, update_wrapper

import numba
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.exceptions import ImputationWarning
from scipy import optimize, sparse, stats

import pymc_lattice as pml
from pymc_lattice._compat import IS_PYMC_6
from pymc_lattice.distributions.responses.piecewise_hazard import PiecewiseHazardRV
from pymc_lattice.distributions.responses.tweedie import TweedieRV
from pymc_lattice.distributions.responses.weighted import weighted
from pymc_lattice.inference.gaussian import likelihood
from pymc_lattice.inference.laplace.secants import slopes
from pymc_lattice.inference.problem import LOG_JACOBIAN, Problem
from pymc_lattice.inference.spectral.field import SpectralField
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.linalg import analysis
from pymc_lattice.model_reader import by_rows
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.functions import ModelFunctions
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import read_model
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense
from tests.sampling.fixed_normals import fix_normals
from tests.sampling.general_models import LIKELIHOODS

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

RNG = np.random.default_rng(0)
MAP, GRID = dense.islands(), pml.Grid((4, 5))
COUNTS, EXPOSURE = np.array([0, 3, 0, 7, 1, 0, 2, 5, 0, 1]), RNG.uniform(1, 4, 10)
X, IMAGE = RNG.normal(size=(10, 2)), RNG.normal(size=GRID.shape)
ROWS = np.array([1, 1, 3, 4, 2, 6, 7, 7, 1, 6])  # the path of three has no data


def scale(name="sigma", **kwargs):
    return pm.HalfNormal(name, **kwargs)


def bym2_poisson():
    effect = pml.BYM2("effect", MAP, scale(), pml.PCMixing("rho", MAP), dims="area")
    eta = pm.Flat("intercept") + X @ pm.Normal("beta", 0.3, [1, 2]) + effect[ROWS]
    risk = pm.Deterministic("risk", pt.exp(eta))
    pm.Poisson("y", np.where(np.arange(10) == 0, 0, EXPOSURE) * risk, observed=COUNTS)


def leroux_binomial():
    x = pml.Leroux("x", MAP, pm.Uniform("rho"), mu=pm.Normal("mu"), sigma=scale(), centered=False)
    pm.Binomial("y", n=COUNTS + np.arange(10), logit_p=x, observed=COUNTS)


def zero_sum_leroux():
    x = pml.Leroux("x", MAP, pm.Uniform("rho"), constrained=True, sigma=scale())
    pm.Poisson("y", pt.exp(pm.Flat("a") + x[ROWS]), observed=COUNTS)


def zero_sum_factor():
    areas = pml.Leroux.dist(pml.Grid(5), pm.Uniform("rho"), constrained=True)
    x = pml.Kronecker("x", pml.ICAR.dist(pml.Grid(4)), areas, sigma=scale())
    pm.Normal("y", x, 0.5, observed=IMAGE)


def interaction(order, constrained=True):
    x = pml.SpaceTime("x", MAP, 4, "IV", order, sigma=scale(), constrained=constrained)
    pm.Poisson("y", pt.exp(pm.Normal("a") + x), observed=np.tile(COUNTS + 1, (4, 1)))


def type_four():
    interaction(1)


def type_four_of_second_order():
    interaction(2)


def type_four_with_free_levels():
    interaction(1, constrained=False)


def transform_with_a_zero_sum():
    x = pml.Leroux("x", GRID, pm.Uniform("rho"), constrained=True, sigma=scale())
    pm.Normal("y", pm.Flat("a") + x, scale("noise"), observed=IMAGE)


def car_bernoulli():
    log_tau = pm.Normal("log_tau")
    x = pml.CAR("x", MAP, pm.Uniform("alpha", -1, 1), tau=pt.exp(log_tau))
    pm.Bernoulli("y", 1 / (1 + pt.exp(-x - pm.Normal("a"))), observed=COUNTS > 0)


def icar_negative_binomial():
    x = pml.ICAR("x", MAP, sigma=scale(), mu=pt.dot(X, pm.Normal("beta", shape=2)))
    exposure = pm.Data("exposure", EXPOSURE)
    pm.NegativeBinomial("y", mu=pt.exp(x + pt.log(exposure)), alpha=scale("alpha"), observed=COUNTS)


def varying_slope_and_two_likelihoods():
    fields = pml.ICAR("fields", MAP, sigma=scale(shape=2), scaled=True)
    groups = pm.Normal("groups", pm.Normal("mean"), scale("spread"), shape=3)
    eta = fields[0] + fields[1] * X[:, 0] - groups[ROWS % 3] / 2
    pm.Poisson("y", scale("rate") * pt.exp(eta) / 3, observed=COUNTS)
    pm.Normal("z", pm.Normal("loading") * fields[0, ::2], scale("noise"), observed=X[:5, 1])


def potentials_and_other_data():
    sigma, shift = scale(), pm.Normal("shift")
    pm.Potential("penalty", -((sigma - shift) ** 4))
    pm.StudentT("side", nu=3, mu=shift, observed=[0.2, 1.5])
    x = pml.ICAR("x", MAP, sigma=sigma, constrained=False)
    pm.Poisson("y", pt.exp(x + shift), observed=COUNTS + 1)


def correlated_fields():
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    fields = root @ pml.ICAR("x", MAP, shape=(2, 10))
    pm.Poisson(
        "y", pt.exp(fields.T + pm.Normal("a", shape=2)), observed=np.c_[COUNTS, COUNTS[::-1]]
    )


def rearrangements():
    x = pml.IGMRF("x", GRID, sigma=scale())
    rows = pt.concatenate([x.sum(axis=0), x.mean(axis=1), pt.stack([x[0, 0], pm.Normal("a")])])
    mean = pt.zeros(12)[1:].set(rows) + x.reshape((-1,))[:12] * x.shape[0]
    mixing = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.tri(12)))
    pm.Normal(
        "y", pytensor.sparse.dot(mixing, mean[:, None])[:, 0], 0.5, observed=IMAGE.ravel()[:12]
    )


def missing_counts():
    x = pml.AutoNormal("x", MAP, pm.Uniform("phi", 0, 0.2))
    pm.Poisson("y", pt.exp(x), observed=np.ma.masked_equal(COUNTS, 1))


def missing_pixels():
    x = pml.IGMRF("x", GRID, stencil="laplacian", sigma=scale(), mu=pm.Normal("mu"))
    pm.Normal("y", x, scale("noise"), observed=np.where(IMAGE > 1, np.nan, IMAGE))


def many_constraints():
    grid = pml.Grid((7, 10), mask=dense.holes())
    x = pml.IGMRF("x", grid, sigma=scale()) + pml.IGMRF("w", grid, stencil="mixed", sigma=0.3)
    pm.Normal("y", x[::2], 0.5, observed=np.sin(np.arange(grid.n_nodes))[::2])


def general_precision():
    R = dense.laplacian(MAP.adjacency.toarray())
    x = pml.GMRF("x", [(scale("a"), R), (scale("b"), R @ R), (1.0, np.eye(10))])
    pm.Normal("y", x, EXPOSURE * scale(), observed=X[:, 0])


def zero_sum_effects():
    a = pm.ZeroSumNormal("a", scale(shape=(2, 1)), shape=(2, 5))
    b = pm.ZeroSumNormal("b", scale("s"), shape=(4, 3), n_zerosum_axes=2)
    pm.Poisson("y", pt.exp(pml.ICAR("x", MAP) + a.ravel() + b.ravel()[:10]), observed=COUNTS)


def random_walks():
    first = pm.Normal.dist(1, scale("first"))
    walks = pm.GaussianRandomWalk(
        "walks", pm.Normal("drift"), scale(shape=2), init_dist=first, shape=(2, 20)
    )
    free = pm.GaussianRandomWalk("free", 0.2, 0.5, init_dist=pm.Flat.dist(), steps=4)
    mean = pml.ICAR("x", GRID) + (walks[0] - walks[1]).reshape((4, 5)) + free
    pm.Normal("y", mean, 0.7, observed=IMAGE)


def autoregressions():
    first = pm.Normal.dist(0.5, [1, 2])
    rho = pm.Normal("rho", 0.2, 0.3, shape=3)
    a = pm.AR("a", rho, scale(), init_dist=first, constant=True, shape=20)
    b = pm.AR("b", [[0.5], [-0.8]], 0.3, init_dist=pm.Normal.dist(), shape=(2, 5))
    pm.Poisson("y", pt.exp(pml.ICAR("x", MAP) + a[::2] + b.ravel()), observed=COUNTS)


def multivariate_normals():
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    pairs = pm.MvNormal("pairs", pm.Normal("mean", shape=2), chol=root, shape=(10, 2))
    K = np.exp(-abs(np.subtract.outer(*[np.arange(20)] * 2)) / 3)
    smooth = pm.MvNormal("smooth", 1, tau=scale() * K)[::2] + pm.MvNormal("fixed", 0, K[:10, :10])
    pm.Poisson("y", pt.exp(pml.ICAR("x", MAP) + (pairs * X).sum(1) + smooth), observed=COUNTS)


def free_levels():
    x = pml.ICAR("x", MAP, sigma=scale(shape=2), constrained=False)
    planes = pml.IGMRF("planes", GRID, sigma=scale("s"), constrained=False)
    pm.Normal("y", x, scale("noise"), observed=X.T)
    pm.Poisson("z", pt.exp(planes), observed=np.arange(20).reshape(4, 5) % 3)


def transform_denoising():
    x = pml.ICAR("x", GRID, tau=pm.Gamma("tau", 1, 1), constrained=False)
    pm.Normal("y", x, 0.7, observed=IMAGE)


def transform_with_covariates():
    x = pml.ICAR("x", GRID, axis_weights=scale("weights", shape=2))
    trend = pm.Flat("a") + pm.Normal("b", 1, scale("s")) * np.cos(IMAGE) + scale("c") * IMAGE**2
    pm.Normal("y", 2 * scale() * x + trend + 1, scale("noise"), observed=IMAGE)


def transform_on_a_torus():
    x = pml.Leroux("x", pml.Grid((4, 5), boundary="torus"), pm.Uniform("rho"), mu=pm.Normal("mu"))
    pm.Normal("y", x, tau=pm.Gamma("noise", 2, 1), observed=IMAGE)


def no_hyperparameters():
    pm.Normal("y", pml.IGMRF("x", GRID, stencil="mixed").T, 0.7, observed=IMAGE.T)


MODELS = [
    *(bym2_poisson, leroux_binomial, car_bernoulli, icar_negative_binomial, missing_counts),
    *(varying_slope_and_two_likelihoods, potentials_and_other_data, correlated_fields),
    *(rearrangements, missing_pixels, many_constraints, general_precision, no_hyperparameters),
    *(zero_sum_effects, random_walks, autoregressions, multivariate_normals, free_levels),
    *(transform_denoising, transform_with_covariates, transform_on_a_torus),
    *(zero_sum_leroux, zero_sum_factor, transform_with_a_zero_sum),
    *(type_four, type_four_of_second_order, type_four_with_free_levels),
]


def masks_and_increments():
    x, a = pml.ICAR("x", MAP, sigma=scale()), pm.Normal("a", shape=3)
    eta = pt.where(COUNTS > 1, x, a[0] - x)[ROWS].inc(x / 3)[:3].inc(a)
    pm.Poisson("y", pt.where(ROWS > 2, pt.exp(eta), scale("rate")), observed=COUNTS)


def sums_by_einsum_and_cumsum():
    x, beta = pml.ICAR("x", GRID, sigma=scale()), pm.Normal("beta", shape=(2, 5))
    mean = x.cumsum(axis=1) + pt.einsum("ik,kj->ij", X[:4], beta) + x.cumsum().reshape((4, 5))
    pm.Normal("y", mean + pt.einsum("ij,j->i", x, scale("s", shape=5))[:, None], observed=IMAGE)


def powers_of_a_risk():
    risk = pt.exp(pml.ICAR("x", MAP, sigma=scale()))
    mean = risk ** scale("power") * pt.sqrt(2 * risk) / risk**2 * 2 ** pm.Normal("a")
    pm.Poisson("y", mean, observed=COUNTS)


def zero_exposure_in_any_order():
    x, rate, exposure = pml.ICAR("x", MAP), scale("rate"), EXPOSURE * (COUNTS > 0)
    pm.Poisson("first", rate * exposure * pt.exp(x), observed=COUNTS)
    pm.Poisson("indexed", pt.exp(x) * (exposure / rate)[::-1], observed=COUNTS[::-1])
    pm.Poisson("offset", pt.exp(pt.log(exposure) - rate + x), observed=COUNTS)
    pm.Poisson("logged", pt.exp(pt.log(rate * exposure) + x), observed=COUNTS)
    if IS_PYMC_6:  # PyMC 5 refuses a mean of zero here
        pm.NegativeBinomial("spread", rate * exposure * pt.exp(x), 3, observed=COUNTS)


MODELS += [masks_and_increments, sums_by_einsum_and_cumsum, powers_of_a_risk]
MODELS += [zero_exposure_in_any_order]


def tweedie_beside_weighted_families():
    x, weights = pml.ICAR("x", MAP, sigma=scale()), np.arange(10) / 3
    eta, power = pm.Normal("intercept") + x, pm.Uniform("power", 1.1, 1.9)
    families = {
        "tweedie": (TweedieRV.rv_op(eta, scale("phi"), power), COUNTS * EXPOSURE),
        "fixed": (TweedieRV.rv_op(x, 2.0, 1.3), COUNTS * EXPOSURE),
        "normal": (pm.Normal.dist(eta, scale("noise")), EXPOSURE),
        "counts": (pm.NegativeBinomial.dist(pt.exp(eta), scale("alpha")), COUNTS),
    }
    for name, (plain, y) in families.items():
        pm.modelcontext(None).register_rv(weighted(plain, weights), name, observed=y)


def piecewise_hazard():
    eta = pm.Normal("intercept") + pml.ICAR("x", MAP, sigma=scale())
    limits, baseline = np.where(COUNTS, np.inf, EXPOSURE), pm.Normal("baseline", shape=3)
    times = PiecewiseHazardRV.rv_op(eta, baseline, [0, 1.5, 3], COUNTS / 8, limits)
    pm.modelcontext(None).register_rv(times, "times", observed=EXPOSURE)


MODELS += [tweedie_beside_weighted_families, piecewise_hazard]


def carma_on_a_masked_grid():
    ar, ma = pml.CARMACoefficients("theta", 1, 1)
    grid = pml.Grid((3, 4), mask=np.arange(12).reshape(3, 4) % 7 != 1)
    borders = {"likelihood": "embedded", "padding": 1, "centered": False}
    mu = X @ pm.Normal("beta", shape=2)
    poisson(pml.CARMA("x", grid, ar, ma, mu=mu, sigma=scale(), **borders))


def batch_of_moving_averages():
    ma = {1: pm.Uniform("b", -0.3, 0.3, shape=2), 2: 0.1}
    x = pml.CARMA("x", pml.Grid(5, boundary="torus"), ma=ma, sigma=scale(), shape=(2, 5))
    poisson(x.ravel() + pml.ICAR("w", MAP))


def transform_of_a_carma():
    ar, ma = pml.CARMACoefficients("theta", 1, 2, symmetry="reflection")
    x = pml.CARMA("x", pml.Grid(IMAGE.shape, boundary="torus"), ar, ma, mu=pm.Normal("mu"))
    pm.Normal("y", scale("gain") * x, scale("noise"), observed=IMAGE)


def carma_with_a_weight_of_its_own():
    b = pm.Uniform("b", -0.4, 0.4)
    x = pml.CARMA("x", pml.Grid(10, boundary="torus"), {1: 0.3}, {1: b})
    pm.Normal("y", x + (b > 0.2) * x[::-1], observed=EXPOSURE)


MODELS += [carma_on_a_masked_grid, batch_of_moving_averages, transform_of_a_carma]
MODELS += [carma_with_a_weight_of_its_own]


def tweedie_beside_a_general_likelihood():
    x = pml.ICAR("x", MAP, sigma=scale())
    amounts = TweedieRV.rv_op(x, scale("phi"), pm.Uniform("power", 1.1, 1.9))
    pm.modelcontext(None).register_rv(amounts, "y", observed=COUNTS * EXPOSURE)
    errors = weighted(pm.StudentT.dist(4, mu=x, sigma=scale("noise")), EXPOSURE)
    pm.modelcontext(None).register_rv(errors, "z", observed=X[:, 0])


def poisson(eta):
    pm.Poisson("y", pt.exp(eta), observed=COUNTS)


def on_a_field(name, use):
    def build():
        use(pml.ICAR("x", MAP, sigma=scale()))

    build.__name__ = name
    return build


def no_exposure(x):
    mean = pt.exp(pt.log(EXPOSURE * (COUNTS > 0)) + pm.Normal("a") + x)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), mean, observed=COUNTS)


def categories(x):
    scores = x[:, None] * np.arange(3) + pml.ICAR("w", MAP, shape=(3, 10)).T
    pm.Categorical("y", logit_p=scores, observed=COUNTS % 3)


def signs(x):
    mean = pm.Laplace("a", 3, 1) * pt.exp(x) * pm.Laplace("b", 3, 1)
    pm.Poisson("y", mean, observed=COUNTS)


def table_of_values(x):
    mean = x[:, None] + pm.Normal("a", shape=2)
    pm.Censored("y", pm.Logistic.dist(mean, scale("s", shape=2)), -0.5, None, observed=X.clip(-0.5))


def beside_a_walk(x):
    walk = pm.GaussianRandomWalk("walk", sigma=scale("s"), init_dist=pm.Normal.dist(), steps=9)
    pm.Gumbel("y", x + walk, 2, observed=COUNTS)
    pm.NegativeBinomial("z", pt.exp(x), scale("alpha"), observed=COUNTS)


def gaps(x):
    rate, is_missing = pt.exp(pm.Normal("a") + x), ROWS % 4 == 0
    counts, amounts = (np.where(is_missing, np.nan, y) for y in (COUNTS, EXPOSURE))
    with pytest.warns(ImputationWarning):
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=counts)
        pm.Gamma("amount", 2, rate, observed=amounts)


def gaps_beside_the_field(x):
    with pytest.warns(ImputationWarning):
        counts = np.where(ROWS % 4 == 0, np.nan, COUNTS)
        pm.ZeroInflatedPoisson("z", pm.Beta("psi", 2, 2), 3, observed=counts)
    poisson(pt.tanh(x))


def small_types(x):
    flags, steps = X[:, 0] > -1, (x[:, None] > [-2, -1, 0]).sum(axis=1)
    pair, both = pt.stack([x[0] > -9, x[1] > 9, x[2] > 9]), pt.concatenate([x[:7] > 9, x[7:] > -9])
    mean = 100 + pt.exp(x) + 50 + flags + flags + steps + pair[ROWS % 3] + both
    pm.Poisson("y", mean / 50, observed=COUNTS)


def log_gammas_of_other_shapes(x):
    pm.Gumbel("y", x + pt.gammaln(scale("s", shape=12)).sum() * pt.tanh(x), 1, observed=COUNTS)


ODD_USES = {
    **{
        f.__name__: f
        for f in (gaps, gaps_beside_the_field, small_types, log_gammas_of_other_shapes)
    },
    "carma": lambda x: poisson(
        pt.tanh(x + pml.CARMA("w", pml.Grid(10, boundary="torus"), ma={1: pm.Beta("b", 2, 2) / 2}))
    ),
    "nonlinear": lambda x: poisson(pt.tanh(x)),
    "product": lambda x: poisson(x * pml.ICAR("w", MAP)),
    "background": lambda x: pm.Poisson("y", 3 + pt.exp(x), observed=COUNTS),
    "mean_is_variance": lambda x: pm.Normal("y", x, pt.exp(x), observed=COUNTS),
    "scaled": lambda x: pm.Normal("y", x, observed=COUNTS, total_size=100),
    "nothing_censored": lambda x: pm.Censored("y", pm.Normal.dist(x), -1, None, observed=COUNTS),
    "one_value": lambda x: pm.StudentT("y", nu=3, mu=x[:4].sum(), observed=0.3),
    "shared_mean": lambda x: pm.StudentT("y", nu=3, mu=x[2], observed=X[:, 0]),
    "random_mask": lambda x: poisson(pt.where(scale("s") > X[:, 0], x, -2 * x)),
    "observed_field": lambda x: pml.CAR("y", MAP, 0.5, mu=x, observed=X[:, 0]),
    **{f.__name__: f for f in (no_exposure, categories, signs, table_of_values, beside_a_walk)},
}
GENERAL = [on_a_field(*pair) for pair in ODD_USES.items()]
GENERAL += [tweedie_beside_a_general_likelihood]
GENERAL += [update_wrapper(partial(f, np.random.default_rng(0)), f) for f in LIKELIHOODS.values()]
MODELS += [x for x in GENERAL if x.__name__ in ("gamma", "log_normal")]
GENERAL = [x for x in GENERAL if x not in MODELS]


def lane_of(problem):
    return problem.conditionals.lanes([np.random.default_rng(0)])[0]


def read(build):
    with pm.Model() as model:
        build()
    return model, Problem(model, initial_point(model, None))


@pytest.mark.parametrize("build", MODELS + GENERAL)
def test_density_is_the_posterior_over_the_gaussian_proposal(build, monkeypatch):
    """With v = v0 + J z, logp(θ, z) − log N(z) must be log p(θ, v) − log N(v; v0, J Jᵀ) + const."""
    model, problem = read(build)
    latent, lane, rng = problem.latent, lane_of(problem), np.random.default_rng(1)
    assert isinstance(lane, SpectralField) == build.__name__.startswith("transform")
    assert (latent.cut is None) == (build in MODELS)
    is_spectral = isinstance(lane, SpectralField)
    is_exact = is_spectral or lane.is_exact
    rvs = [*latent.unknowns, *latent.hyperparameters]
    names = [model.rvs_to_values[rv].name for rv in rvs]
    values = ModelFunctions(latent).value_variables(rvs)
    logp = model.compile_logp([*rvs, *model.observed_RVs, *model.potentials], mode=PYTHON_MODE)
    initial, pool = latent.graph.initial_point, cache(lambda *theta: problem.pool(np.array(theta)))
    start = latent.theta(initial)
    mode = problem.conditionals.laplace().mode_at(pool(*start))
    n = latent.n_unknowns if is_spectral else len(lane.layout.plan.order)
    used = np.delete(np.arange(n), [] if is_spectral else lane.layout.multipliers.rows)

    @cache
    def sites(*theta):
        if is_exact:
            return np.zeros(0)
        return problem.conditionals.secants(pool(*theta), mode.eta, np.full(len(mode.eta), 0.1))

    def at(theta, z):
        if not is_exact:
            lane.space.at.z[:, 0] = z
        fix_normals(monkeypatch, z)
        state = alone(lane.offer(pool(*theta), sites(*theta)))
        x, joint = alone(lane.draw(state, np.random.default_rng(0)))
        point = [np.array(value) for value in values(theta, x, None)]
        v = np.concatenate(point[: len(latent.unknowns)], axis=None)
        lp, point = joint + pool(*theta)[LOG_JACOBIAN], dict(zip(names, point, strict=True))
        return state.logp + (0 if is_exact else z @ z / 2), v, point, lp

    constants = []
    for _ in range(3):
        theta, z = start + rng.normal(0, 0.5, len(start)), np.zeros(n)
        v0 = at(theta, z)[1]
        J = np.transpose([at(theta, unit)[1] - v0 for unit in np.eye(n)[used]])
        z[used] = rng.normal(size=len(used))
        ours, v, point, lp = at(theta, z)
        expected = logp(dict(initial) | point)
        assert lp == pytest.approx(expected, abs=1e-5)
        proposal = stats.multivariate_normal(v0, J @ J.T).logpdf(v)
        constants.append(ours - (expected - proposal))
    assert np.isfinite(constants).all()
    assert np.ptp(constants) < 1e-6


@pytest.mark.parametrize("build", [bym2_poisson, type_four, zero_sum_factor, GENERAL[-1]])
def test_density_with_the_dense_panels_of_a_large_factor(build, monkeypatch):
    monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(analysis, "_TALLEST_TWIG", 5)
    assert lane_of(read(build)[1]).space.width == 1
    test_density_is_the_posterior_over_the_gaussian_proposal(build, monkeypatch)


@pytest.mark.parametrize("build", [leroux_binomial, varying_slope_and_two_likelihoods, free_levels])
def test_unknowns_can_be_held_under_other_sites(build):
    problem, rng = read(build)[1], np.random.default_rng(0)
    lane, pool = lane_of(problem), problem.pool(problem.start)
    mode = problem.conditionals.laplace().mode_at(pool)
    state = alone(lane.hold(problem.pool(problem.start + 0.3), 2 * mode.sites, mode.x, rng))
    np.testing.assert_allclose(
        alone(lane.draw(state, rng)).x, lane.layout.to_model @ mode.x, atol=1e-9
    )


@numba.njit
def _likelihood_and_slopes(layout, work, given, at):
    likelihood.log_likelihood(layout.data, work, given.dispersion, at.eta, at.joint, at.cancelled)
    likelihood.put_slopes(layout.data, work, given.dispersion, at.eta)


def log_likelihood(lane, dispersion, eta):
    """Also leaves the slopes in the workspace."""
    space, work = lane.space, lane.space._work
    space.given.dispersion[:, 0], space.at.eta[: len(eta), 0] = dispersion, eta
    work.is_active[0, 0] = work.kick[0, 0] = 1
    _likelihood_and_slopes(space.frame, work, space.given, space.at)
    return space.at.joint[0, 0]


@pytest.mark.parametrize(
    "name", ["censored_survival", "ordered", "mixture", "mismeasured_covariate", "summed_cells"]
)
def test_slopes_by_finite_differences(name):
    problem = read(partial(LIKELIHOODS[name], np.random.default_rng(0)))[1]
    lane, n = lane_of(problem), problem.latent.predictor.shape[0]
    data, eta = lane.layout.data, np.cos(np.arange(n))
    dispersion = lane.layout.dispersions(problem.pool(problem.start))
    expected = optimize.approx_fprime(eta, partial(log_likelihood, lane, dispersion))
    np.testing.assert_allclose(slopes(data, dispersion, eta), expected, atol=1e-3)
    np.testing.assert_allclose(lane.space._work.slope[:n, 0], expected, atol=1e-3)


def test_a_density_that_has_cancelled_to_noise_is_not_trusted():
    """At a size of e⁴⁰ a beta-binomial's log-gammas differ by less than their rounding error."""
    problem = read(partial(LIKELIHOODS["beta_binomial"], np.random.default_rng(0)))[1]
    pools = list(problem.pools(np.array([[-0.7, size] for size in (3, 15, 40)])))
    heights = [state.logp for state in problem.conditionals.laplace().marginals(pools, -np.inf)]
    assert np.isfinite(heights).tolist() == [True, True, False]


def test_a_survival_function_does_not_underflow():
    def build():
        times = pm.Weibull.dist(1, pt.exp(-pml.ICAR("x", MAP)))
        pm.Censored("y", times, lower=None, upper=2000.0, observed=np.full(10, 2000.0))

    lane = lane_of(read(build)[1])
    assert log_likelihood(lane, np.zeros(0), np.zeros(10)) == pytest.approx(-20000)


@pytest.mark.parametrize(("slope", "is_logit"), [(2, True), (3, False)])
def test_odds_written_out_twice_are_a_logit_only_if_they_are_the_same(slope, is_logit):
    with pm.Model() as model:
        x = pml.ICAR("x", MAP)
        pm.Bernoulli("y", pt.exp(2 * x - 9) / (1 + pt.exp(slope * x - 9)), observed=COUNTS > 0)
    latent = read_model(ModelGraph(model, initial_point(model, None)))
    assert (latent.cut is None) == is_logit


def test_linear_terms_make_one_predictor_in_any_order():
    def build():
        share = pt.sigmoid(pm.Normal("c") + pml.ICAR("w", MAP))
        pm.Normal("measured", share, 0.1, observed=EXPOSURE / 9)
        poisson(pm.Normal("a") + pm.Normal("b") * (share - share.mean()) + pml.ICAR("x", MAP))

    latent = read(build)[1].latent
    assert [rv.name for rv in latent.hyperparameters] == ["b"]
    assert latent.predictor.shape == (20,)


WEIGHTS = np.linspace(0.1, 1, 10)
TOTALS = {
    "sums": lambda eta: eta[ROWS].sum() - (WEIGHTS * pt.exp(eta)).sum(),
    "inner product": lambda eta: -pt.dot(WEIGHTS, pt.exp(eta)) + pt.sum(eta[ROWS]),
    "empty part": lambda eta: pt.sum(eta - pt.exp(eta)) + pt.sum(eta[:0] - pt.exp(eta[0])),
    "scaled mean": lambda eta: 3 - scale("s") * pt.mean(pt.exp(eta)) + eta[ROWS].sum() / 2,
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_potential_that_sums_over_rows_is_read_by_rows(name, monkeypatch):
    def build():
        pm.Potential("points", TOTALS[name](pm.Normal("a") + pml.ICAR("x", MAP, sigma=scale())))

    problem = read(build)[1]
    assert problem.has_sites
    assert np.diff(problem.latent.predictor.matrix.indptr).max() == 2
    test_density_is_the_posterior_over_the_gaussian_proposal(build, monkeypatch)


def test_normal_variables_become_hyperparameters_only_where_they_must():
    latent = read(varying_slope_and_two_likelihoods)[1].latent
    assert [rv.name for rv in latent.unknowns] == ["fields", "mean", "groups"]
    assert "loading" in [rv.name for rv in latent.hyperparameters]


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (lambda x: poisson(x + pm.StudentT("t", 3, shape=(10, 11)).sum(1)), "most of them in 't'"),
        (lambda x: poisson(x * pm.Bernoulli("on", 0.5)), "'on' is discrete"),
        (lambda x: poisson(x + pm.Laplace("l", x[0], 1)), "enters the prior of 'l'"),
        (lambda x: poisson(x + pm.Normal.dist()), "not a model variable"),
        (lambda x: poisson(pt.tanh(x) + pm.Normal.dist()), "not a model variable"),
        (lambda x: poisson(pm.Normal("e", pt.tanh(x), shape=(2, 10))[0]), "through Tanh"),
        (
            lambda x: pm.Normal(
                "y", x[:4], observed=pm.Minibatch(X[:, 0], batch_size=4), total_size=10
            ),
            "not a model variable",
        ),
        (lambda x: pm.Potential("p", -(x[x > 0] ** 2).sum()), "number of values in 'p'"),
        (lambda x: pm.Potential("p", -(x[X[:, 0] < scale("s")] ** 2)), "number of values in 'p'"),
        (lambda x: pm.Potential("p", -(x[: x.argmax()] ** 2)), "number of values in 'p'"),
        (lambda x: None, "no observed variable"),
    ],
)
def test_what_is_not_understood_is_refused_with_the_reason(use, reason):
    with pytest.raises(NotUnderstood, match=reason):
        read(lambda: use(pml.ICAR("x", MAP)))


def test_a_misread_likelihood_is_refused(monkeypatch):
    monkeypatch.setitem(by_rows._COMBINATIONS, "Sum", pt.maximum)
    with pytest.raises(NotUnderstood, match="likelihood could not be reproduced"):
        read(
            lambda: pm.Poisson(
                "y", pt.exp(pml.ICAR("x", MAP, shape=(2, 10))).sum(0), observed=COUNTS
            )
        )


def test_an_areas_sum_over_time_does_not_fill_a_row_of_the_factor():
    def build():
        x = pml.SpaceTime("x", pml.Grid((12, 12)), 6, sigma=scale())
        pm.Poisson("y", pt.exp(x), observed=np.ones((6, 12, 12)))

    layout = read(build)[1].conditionals.layout
    # Left to the end, each would have an entry for every earlier multiplier and many sites.
    assert np.median(np.diff(layout.multipliers.starts)) < len(layout.multipliers.rows) / 2
