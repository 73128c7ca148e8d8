"""Models without a tuned likelihood, written as a user would, on a map with islands."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special

import pymc_lattice as pml
from tests import dense

MAP = pml.Graph(sparse.block_diag([dense.islands().adjacency, pml.Grid((4, 5)).adjacency]))
N = MAP.n_nodes
ROWS = np.arange(2 * N) % N
TRUTH, COVARIATE = 0.8 * np.sin(ROWS / 3), np.cos(np.arange(2 * N))
RATE, SHARE = 6 * np.exp(TRUTH), special.expit(TRUTH)


def field(name="x"):
    return pml.ICAR(name, MAP, sigma=pm.LogNormal(f"{name}_sigma", -0.7, 0.4), centered=False)


def predictor():
    return pm.Normal("a") + pm.Normal("b") * COVARIATE + field()[ROWS]


def positive(name, median):
    return pm.LogNormal(name, np.log(median), 0.4)


def censored_counts(rng):
    counts = pm.Poisson.dist(6 * pt.exp(predictor()))
    pm.Censored("y", counts, lower=3, upper=12, observed=rng.poisson(RATE).clip(3, 12))


def censored_survival(rng):
    shape, end = positive("shape", 1.5), rng.uniform(0.5, 3, 2 * N)
    times = pm.Weibull.dist(shape, pt.exp(-predictor() / shape))
    y = np.minimum(rng.weibull(1.5, 2 * N) * np.exp(-TRUTH / 1.5), end)
    pm.Censored("y", times, lower=None, upper=end, observed=y)


def truncated(rng):
    values = pm.Normal.dist(predictor(), positive("noise", 0.5))
    pm.Truncated("y", values, lower=-1, observed=abs(rng.normal(TRUTH, 0.5) + 1) - 1)


def zero_inflated(rng):
    exposure = np.where(np.arange(2 * N) == 4, 0, 6)
    y = rng.poisson(exposure * np.exp(TRUTH)) * (rng.random(2 * N) < 0.7)
    mean = pt.exp(pt.log(exposure + 1e-9) + predictor())
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), mean, observed=y)


def hurdle(rng):
    y = rng.poisson(RATE / 3) * (rng.random(2 * N) < 0.7)
    pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), 2 * pt.exp(predictor()), observed=y)


def beta_binomial(rng):
    p, size = pt.sigmoid(predictor()), positive("size", 20)
    y = rng.binomial(30, rng.beta(20 * SHARE, 20 * (1 - SHARE)))
    pm.BetaBinomial("y", n=30, alpha=size * p, beta=size * (1 - p), observed=y)


def student_t(rng):
    y = TRUTH + 0.3 * rng.standard_t(3, 2 * N)
    pm.StudentT("y", nu=positive("nu", 4), mu=predictor(), sigma=positive("noise", 0.3), observed=y)


def gamma(rng):
    shape = positive("shape", 5)
    pm.Gamma("y", shape, shape / pt.exp(predictor()), observed=rng.gamma(5, np.exp(TRUTH) / 5))


def beta(rng):
    y = rng.beta(15 * SHARE, 15 * (1 - SHARE))
    pm.Beta("y", mu=pt.sigmoid(predictor()), nu=positive("size", 15), observed=y)


def log_normal(rng):
    pm.LogNormal("y", predictor(), positive("noise", 0.4), observed=rng.lognormal(TRUTH, 0.4))


def weibull(rng):
    y = rng.weibull(2, 2 * N) * np.exp(TRUTH)
    pm.Weibull("y", positive("shape", 2), pt.exp(predictor()), observed=y)


def ordered(rng):
    cuts = pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
    y = np.digitize(TRUTH + rng.logistic(size=2 * N), [-1, 0, 1])
    pm.OrderedLogistic("y", eta=predictor(), cutpoints=cuts, observed=y, compute_p=False)


def mixture(rng):
    mean, outliers = predictor(), pm.Beta("outliers", 2, 10)
    parts = [pm.Normal.dist(mean, positive("noise", 0.3)), pm.Normal.dist(mean, 2)]
    y = rng.normal(TRUTH, np.where(rng.random(2 * N) < 0.15, 2, 0.3))
    pm.Mixture("y", pt.stack([1 - outliers, outliers]), parts, observed=y)


def custom_density(rng):
    def logp(value, mean, scale):
        return -pt.log(np.pi * scale * pt.cosh((value - mean) / scale))

    y = rng.logistic(TRUTH, 0.3)
    pm.CustomDist("y", predictor(), positive("noise", 0.3), logp=logp, observed=y)


def custom_graph(rng):
    def shifted(mean, size):
        return 1 + pt.exp(pm.Logistic.dist(mean, 0.3, size=size))

    pm.CustomDist("y", predictor(), dist=shifted, observed=1 + np.exp(rng.logistic(TRUTH, 0.3)))


def probit(rng):
    pm.Binomial("y", 10, pm.math.invprobit(predictor()), observed=rng.binomial(10, SHARE))


def cloglog(rng):
    pm.Bernoulli("y", 1 - pt.exp(-pt.exp(predictor())), observed=rng.random(2 * N) < SHARE)


def imperfect_test(rng):
    prevalence, sensitivity = pt.sigmoid(predictor()), pm.Beta("sensitivity", 90, 10)
    p = sensitivity * prevalence + 0.05 * (1 - prevalence)
    pm.Binomial("y", 40, p, observed=rng.binomial(40, 0.05 + 0.85 * SHARE))


def mean_and_dispersion(rng):
    spread = pt.exp(pm.Normal("c", -1, 0.5) + field("w")[ROWS])
    pm.Normal("y", predictor(), spread, observed=rng.normal(TRUTH, 0.5 * np.exp(TRUTH / 2)))


def mean_and_zero_share(rng):
    y = rng.poisson(RATE / 3) * (rng.random(2 * N) < special.expit(1 + TRUTH))
    psi = pt.sigmoid(pm.Normal("c", 1) + field("w")[ROWS])
    pm.ZeroInflatedPoisson("y", psi, 2 * pt.exp(predictor()), observed=y)


def mismeasured_covariate(rng):
    share = pt.sigmoid(pm.Normal("c") + field("w"))
    true_share = special.expit(np.cos(np.arange(N) / 2))
    pm.Normal("measured", share, 0.05, observed=rng.normal(true_share, 0.05))
    mean = 6 * pt.exp(predictor() + pm.Normal("slope", 0, 2) * (share - share.mean())[ROWS])
    pm.Poisson("y", mean, observed=rng.poisson(RATE * np.exp(true_share[ROWS] - 0.5)))


def summed_cells(rng):
    cells = 6 * pt.exp(pm.Normal("a") + field())
    areas = np.repeat(np.arange(7), [1, 2, 3, 4, 5, 7, 8])
    y = rng.poisson(np.bincount(areas, RATE[:N]))
    pm.Poisson("y", pt.zeros(7)[areas].inc(cells), observed=y)
    pm.Poisson("z", (areas % 2 == np.c_[0:2]).astype(float) @ cells / 9, observed=[9, 14])


def many_summed_cells(rng):
    areas, sites = np.repeat(np.arange(4), [2, 12, 36, 50]), np.arange(100) * N // 100
    people, covariate = rng.gamma(1, 2, 100) * (np.arange(100) != 60), rng.normal(size=100)
    cells = people * pt.exp(pm.Normal("a") + pm.Normal("b", 0, 0.3) * covariate + field()[sites])
    y = rng.poisson(np.bincount(areas, people * np.exp(TRUTH[sites])))
    pm.Poisson("y", pt.zeros(4)[areas].inc(cells), observed=y)


def potential(rng):
    x = field()
    pm.Potential("penalty", -(x**4).sum() - 0.1 * pt.logsumexp(x) ** 2)
    pm.Poisson("y", 6 * pt.exp(pm.Normal("a") + x[ROWS]), observed=rng.poisson(RATE))


def likelihood_as_a_potential(rng):
    counts, y = pm.Poisson.dist(6 * pt.exp(predictor())), rng.poisson(RATE)
    pm.Potential("y", pt.where(y < 5, pm.logcdf(counts, 4), pm.logp(counts, y)))


LIKELIHOODS = {
    model.__name__: model
    for model in (
        *(censored_counts, censored_survival, truncated, zero_inflated, hurdle, beta_binomial),
        *(student_t, gamma, beta, log_normal, weibull, ordered, mixture, custom_density),
        *(custom_graph, probit, cloglog, imperfect_test, mean_and_dispersion, mean_and_zero_share),
        *(mismeasured_covariate, summed_cells, many_summed_cells),
        *(potential, likelihood_as_a_potential),
    )
}


def large_units(rng):
    x = pml.ICAR("x", MAP, sigma=positive("sigma", 5e4), centered=False)
    y, nu = 1e5 * (5 + TRUTH + 0.3 * rng.standard_t(3, 2 * N)), pm.Gamma("nu", 2, 0.1)
    mean = pm.Normal("a", 0, 1e6) + x[ROWS]
    pm.StudentT("y", nu=nu, mu=mean, sigma=pm.HalfCauchy("noise", 1e5), observed=y)


def all_but_binomial(rng):
    p, size = pt.sigmoid(predictor()), pm.HalfNormal("spread") ** -2
    pm.BetaBinomial(
        "y", n=30, alpha=size * p, beta=size * (1 - p), observed=rng.binomial(30, SHARE)
    )


def flat_priors(rng):
    y = 1000 * rng.weibull(2, 2 * N) * np.exp(TRUTH)
    pm.Weibull("y", pm.HalfFlat("shape"), pt.exp(pm.Flat("a") + field()[ROWS]), observed=y)


def wall(rng):
    x = field()
    pm.Potential("wall", pt.switch(x[12] > 0, -np.inf, 0))
    pm.Poisson("y", 6 * pt.exp(pm.Normal("a") + x[ROWS]), observed=rng.poisson(RATE))


def kink(rng):
    y = rng.normal(TRUTH, 0.3)
    pm.AsymmetricLaplace("y", mu=predictor(), b=positive("rate", 3), q=0.8, observed=y)


def outliers(rng):
    y = TRUTH + 0.1 * rng.standard_cauchy(2 * N)
    pm.Cauchy("y", predictor(), positive("noise", 0.1), observed=y)


def categories(rng):
    scores = pt.stack([np.zeros(N), pm.Normal("a") + field(), pm.Normal("c") + field("w")], axis=1)
    y = rng.multinomial(20, special.softmax(np.c_[0 * TRUTH, TRUTH, COVARIATE][:N], axis=1))
    pm.Multinomial("y", 20, pt.special.softmax(scores, axis=1), observed=y)


AWKWARD = {
    model.__name__: model
    for model in (large_units, all_but_binomial, flat_priors, wall, kink, outliers, categories)
}


def build(name):
    with pm.Model() as model:
        (LIKELIHOODS | AWKWARD)[name](np.random.default_rng(0))
    return model
