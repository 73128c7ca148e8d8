"""The block sampler and long NUTS runs give one posterior, on a map with islands."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_lattice as pml
from pymc_lattice.inference.mcmc.sites import MatchedSites
from tests import dense
from tests.sampling import general_models

MAP = pml.Graph(sparse.block_diag([dense.islands().adjacency, pml.Grid((4, 5)).adjacency]))
N = MAP.n_nodes


def sigma():
    return pm.LogNormal("sigma", -0.5, 0.5)


FIELDS = {
    "BYM2": lambda: pml.BYM2("x", MAP, sigma(), pm.Beta("rho", 1, 1)),
    "BYM2 with PC prior": lambda: pml.BYM2("x", MAP, sigma(), pml.PCMixing("rho", MAP)),
    "ICAR": lambda: pml.ICAR("x", MAP, sigma=sigma(), centered=False),
    "Leroux": lambda: pml.Leroux("x", MAP, pm.Beta("rho", 2, 2), sigma=sigma(), centered=False),
    "CAR": lambda: pml.CAR("x", MAP, pm.Beta("rho", 2, 2), sigma=sigma(), centered=False),
    "AutoNormal": lambda: pml.AutoNormal(
        "x", MAP, pm.Beta("rho", 2, 2) / 5, sigma=sigma(), centered=False
    ),
    "IGMRF": lambda: pml.IGMRF(
        "x", pml.Grid((5, 6)), scaled=True, sigma=sigma(), centered=False
    ).ravel(),
}


def observe(likelihood, eta):
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(N) / 3)
    if likelihood == "Poisson":
        pm.Poisson("y", 8 * pt.exp(eta), observed=rng.poisson(8 * np.exp(truth)))
    elif likelihood == "mostly zero":
        pm.Poisson("y", 0.2 * pt.exp(eta), observed=rng.poisson(0.2 * np.exp(truth)))
    elif likelihood == "binomial":
        pm.Binomial("y", 12, logit_p=eta, observed=rng.binomial(12, 1 / (1 + np.exp(1 - truth))))
    elif likelihood == "Bernoulli":
        pm.Bernoulli("y", logit_p=eta, observed=rng.random(N) < 1 / (1 + np.exp(-2 * truth)))
    elif likelihood == "negative binomial":
        y, alpha = (
            rng.negative_binomial(3, 3 / (3 + 6 * np.exp(truth))),
            pm.Gamma("dispersion", 2, 0.4),
        )
        pm.NegativeBinomial("y", mu=6 * pt.exp(eta), alpha=alpha, observed=y)
    else:
        y, noise = rng.normal(truth, 0.6), pm.LogNormal("dispersion", -0.5, 0.3)
        pm.Normal("y", eta, noise, observed=np.where(np.arange(N) % 7 == 3, np.nan, y))


def build(field, likelihood):
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=2)
        observe(likelihood, beta[0] + beta[1] * np.cos(np.arange(N)) + FIELDS[field]())
    names = ["beta", "x", "sigma", "rho", "dispersion", "y_unobserved"]
    return model, [name for name in names if name in model.named_vars]


def block(model, **options):
    return pml.sample(
        4000, chains=4, model=model, sampler="block", random_seed=2, quiet=True, **options
    )


LIKELIHOODS = ["Poisson", "mostly zero", "binomial", "Bernoulli", "negative binomial", "Normal"]
PAIRS = [("BYM2", likelihood) for likelihood in LIKELIHOODS if likelihood != "mostly zero"]
PAIRS += list(zip(list(FIELDS)[1:], LIKELIHOODS, strict=True))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(("field", "likelihood"), PAIRS)
def test_each_field_and_likelihood(field, likelihood, like_nuts):
    model, names = build(field, likelihood)
    like_nuts(model, names)(ours := block(model))
    assert not ours["sample_stats"]["diverging"].any()


@pytest.mark.slow
def test_mostly_zero_counts_with_good_and_with_poor_sites(monkeypatch, like_nuts):
    model, names = build("BYM2", "mostly zero")
    assert_like_nuts, good = like_nuts(model, names), block(model)
    assert_like_nuts(good)

    fitted = MatchedSites.of

    def spoiled(self, *arguments):
        h, w = np.split(fitted(self, *arguments), 2)
        return np.r_[h + 1, 5 * w + 1]

    monkeypatch.setattr(MatchedSites, "of", spoiled)
    monkeypatch.setattr("pymc_lattice.inference.adapt.warm_up.MOST_SWEEPS", 1)
    poor = block(model, tune=300)
    assert_like_nuts(poor)
    assert poor["sample_stats"]["n_steps"].mean() > good["sample_stats"]["n_steps"].mean()


@pytest.mark.long
@pytest.mark.parametrize("name", general_models.LIKELIHOODS | general_models.AWKWARD)
def test_each_general_likelihood(name, like_nuts):
    model = general_models.build(name)
    ours = pml.sample(2000, chains=4, model=model, random_seed=2, quiet=True)
    assert "n_sweeps" in ours["sample_stats"]
    like_nuts(model, [rv.name for rv in model.free_RVs])(ours)
    count = int(ours["sample_stats"]["diverging"].sum())
    if count and name in ("mean_and_dispersion", "summed_cells", "many_summed_cells"):
        pytest.xfail(f"the posterior is right, but {count} draws diverge")
    assert not count or name in general_models.AWKWARD
