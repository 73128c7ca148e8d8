"""A model whose own logp is not what the reader makes of it is never sampled as it was read."""

import dataclasses

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.abstract import _logprob

import pymc_lattice as pml
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.likelihoods import table
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import LatentModel, read_model
from pymc_lattice.sampling.run import driver
from tests.sampling.small_models import FIVE, path

pytestmark = pytest.mark.usefixtures("without_compiling", "brief_search")

PATH = pml.Grid(5)


def redefined(family, logp):
    """The family, with a subclass of its Op that has this log-density."""
    op = type("OtherRV", (type(family.rv_op),), {})()
    other = type("Other", (family,), {"rv_op": op})
    _logprob.register(type(op))(lambda op, values, rng, size, *args, **_: logp(*values, *args))
    return other


def like(family, *more):
    return lambda value, *args: pm.logp(family.dist(*more, *args), value)


Laplace = redefined(pm.Normal, like(pm.Laplace))
HeavyTailed = redefined(pm.Normal, lambda x, mu, s: pm.logp(pm.StudentT.dist(30, mu, sigma=s), x))
ByVariance = redefined(pm.Normal, lambda x, mu, v: like(pm.Normal)(x, mu, pt.sqrt(v)))
Unnormalised = redefined(pm.Normal, lambda x, mu, s: -(((x - mu) / s) ** 2) / 2)
Positive = redefined(pm.Normal, lambda x, *p: pt.switch(x > 0, like(pm.Normal)(x, *p), -np.inf))
NoZeros = redefined(pm.Poisson, lambda y, mu: like(pm.Poisson)(y, mu) - pt.log1mexp(-mu))
Proper = redefined(pm.Flat, lambda x: -(x**2))


def counts(eta=0.0, family=pm.Poisson, **field):
    family("y", pt.exp(eta + pml.ICAR("x", PATH, **field)), observed=FIVE + 1)


def compare(build):
    with pm.Model() as model:
        build()
    Comparison(read_model(ModelGraph(model, initial_point(model, None)))).check_gaussian_terms()


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: counts(Laplace("a")), "a"),
        (lambda: counts(HeavyTailed("a", 0, 1000)), "a"),
        (lambda: counts(ByVariance("a", 0, 4)), "a"),
        (lambda: counts(Unnormalised("a", 0, pm.HalfNormal("s"), shape=5)), "a"),
        (lambda: counts(Positive("a", shape=5)), "a"),
        (lambda: counts(Proper("a"), constrained=False), "a"),
        (lambda: counts(pm.GaussianRandomWalk("a", init_dist=Laplace.dist(), steps=4)), "a"),
        (lambda: counts(family=NoZeros), "y"),
        (lambda: counts(pm.Normal("b") * 1e6 * (FIVE + 1) / 5, NoZeros), "y"),
        (lambda: Laplace("y", pml.ICAR("x", PATH), 1, observed=FIVE), "y"),
    ],
)
def test_a_subclass_with_another_logp_is_refused(build, name):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=f"density of '{name}' was read as other.*Use NUTS"):
            pml.sample(sampler="block")


def test_a_misread_model_goes_to_nuts_with_the_reason(monkeypatch, caplog):
    monkeypatch.setattr(driver, "choose_sampler", lambda model, options: ("nutpie", options))
    monkeypatch.setattr(driver, "sample_with", lambda *args: "the draws of NUTS")
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        counts(Laplace("a"))
        assert pml.sample(compute_convergence_checks=False) == "the draws of NUTS"
        with pytest.raises(ValueError, match="density of 'a'"):
            pml.BlockStep()
    assert "not the block sampler: the density of 'a' was read as other" in caplog.text


def test_inputs_in_another_order_are_noticed(monkeypatch):
    def build():
        counts(pm.Normal("a", 2, 3))

    compare(build)
    normal = type(pm.Normal.rv_op)
    monkeypatch.setattr(normal, "dist_params", lambda op, node: node.inputs[2:][::-1])
    with pytest.raises(NotUnderstood, match="density of 'a'"):
        compare(build)


def test_a_dispersion_with_another_meaning_is_noticed(monkeypatch):
    normal, *others = table.TUNED_FAMILIES
    by_precision = dataclasses.replace(
        normal, parameters=lambda mu, tau: normal.parameters(mu, tau**-0.5)
    )
    monkeypatch.setattr(
        "pymc_lattice.model_reader.likelihood.TUNED_FAMILIES", (by_precision, *others)
    )
    with pytest.raises(ValueError, match="density of 'y'"):
        pml.sample(model=path(), sampler="block")


def test_a_field_whose_terms_are_not_its_density_is_noticed(monkeypatch):
    form = SparsePrecision.quadratic_form
    monkeypatch.setattr(SparsePrecision, "quadratic_form", lambda *args: 1.01 * form(*args))
    with pytest.raises(NotUnderstood, match="density of 'x'"):
        compare(counts)


def test_a_misread_general_likelihood_is_noticed(monkeypatch):
    monkeypatch.setattr(
        "pymc_lattice.model_reader.cut.log_density", lambda *args: 2 * log_density(*args)
    )
    with pytest.raises(NotUnderstood, match="density of 'y'"):
        compare(lambda: pm.Gumbel("y", pml.ICAR("x", PATH), 1, observed=FIVE))


@pytest.mark.parametrize("kept", ["s", "penalty"])
def test_a_dropped_hyperprior_or_potential_is_noticed(monkeypatch, kept):
    with pm.Model() as model:
        counts(sigma=pm.HalfNormal("s"))
        pm.Potential("penalty", -model["s"])
    monkeypatch.setattr(LatentModel, "log_prior", lambda *_: model.logp([model[kept]]))
    with pytest.raises(ValueError, match="density of 's', 'penalty'"):
        pml.sample(model=model, sampler="block")


ByRate = redefined(pm.Gamma, like(pm.Gamma))  # whose Op holds a scale


@pytest.mark.parametrize(
    ("prior", "noise", "subject"),
    [(ByRate, pm.Normal, "conditional of 'tau'"), (pm.Gamma, Laplace, "density of 'y'")],
)
def test_the_gibbs_step_refuses_what_only_looks_conjugate(prior, noise, subject):
    with pm.Model():
        tau = prior("tau", 2, 3)
        x = pml.ICAR("x", PATH, tau=tau)
        noise("y", x, 0.5, observed=FIVE)
        with pytest.raises(ValueError, match=f"GibbsStep cannot sample this model: the {subject}"):
            pml.GibbsStep([x, tau])


def extreme_but_ordinary():
    x = pml.ICAR("x", PATH, sigma=pm.HalfNormal("s"))
    eta = pm.Normal("a", -8, 1000) + pm.Normal("b", 0, 1e-4) * (2000 + FIVE) + x
    pm.Poisson("huge", 1e12 * pt.exp(eta), observed=10**9 + FIVE)
    pm.Binomial("sure", 30_000, logit_p=eta + 12 * FIVE - 15, observed=7000 * FIVE)
    pm.NegativeBinomial("all but Poisson", pt.exp(eta + 8), 1e8, observed=FIVE)
    pm.Normal("precise", eta + 1000, 1e-3, observed=(992 + FIVE).astype("float32"))
    counts_of_a_subclass = redefined(pm.Poisson, lambda y, mu: y * pt.log(mu) - mu)
    counts_of_a_subclass("without its constant", pt.exp(eta), observed=FIVE)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_rounding_and_constants_raise_no_alarm(precision):
    with pytensor.config.change_flags(floatX=precision), pm.Model() as model:
        extreme_but_ordinary()
        latent = read_model(ModelGraph(model, initial_point(model, None)))
        Comparison(latent).check_gaussian_terms()
    assert latent.cut is None
