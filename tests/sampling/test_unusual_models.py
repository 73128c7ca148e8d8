"""Models at the limit of what the reader takes are read rightly or left to NUTS, never an error."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.graph import Apply, Op

import pymc_lattice as pml
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.sampling.run import driver
from tests.sampling.small_models import FIVE, SHORT

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

DATA, NOISE = FIVE - 2, 0.01


def model_with(predictor):
    with pm.Model() as model:
        x = pml.ICAR("x", pml.Grid(5))
        pm.Normal("y", predictor(x, pm.HalfNormal("s")), NOISE, observed=DATA)
    return model


def no_coefficients():
    return pm.Normal("beta", shape=0)


@pytest.mark.parametrize(
    ("predictor", "slope"),
    [
        (lambda x, s: x * s + np.zeros((5, 0)) @ no_coefficients(), lambda s: s),
        (lambda x, s: x * s + no_coefficients() @ np.zeros((0, 5)), lambda s: s),
        (lambda x, s: x * s + no_coefficients().sum(), lambda s: s),
        (lambda x, s: x * s + x[:0].sum(), lambda s: s),
        (lambda x, s: x * ifelse(s > 1, s, s**2), lambda s: np.where(s > 1, s, s**2)),
        (lambda x, s: pt.add(x * s, *[x / 40] * 40), lambda s: s + 1),
        (lambda x, s: pt.mul(x, s, *[np.float64(1.01)] * 40), lambda s: s * 1.01**40),
    ],
    ids=["no columns", "no rows", "no terms", "empty slice", "ifelse", "long sum", "long product"],
)
def test_an_unusual_predictor_fits_exact_data(without_compiling, brief_search, predictor, slope):
    posterior = pml.sample(model=model_with(predictor), sampler="block", **SHORT)["posterior"]
    fitted = posterior["x"].values * slope(posterior["s"].values)[..., None]
    assert abs(fitted - DATA).max() < 5 * NOISE


class WithoutPythonCode(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError("it runs only under JAX")


@pytest.fixture
def mock_nuts(without_compiling, monkeypatch):
    monkeypatch.setattr(driver, "choose_sampler", lambda model, options: ("pymc", options))
    monkeypatch.setattr(driver, "sample_with", lambda *args: "the draws of NUTS")


def test_what_cannot_be_read_falls_back(mock_nuts):
    with model_with(lambda x, s: x * WithoutPythonCode()(s)) as model:
        assert pml.sample(**SHORT) == "the draws of NUTS"
        for refusing in (
            lambda: pml.sample(sampler="block"),
            pml.BlockStep,
            lambda: pml.GibbsStep(model["x"]),
        ):
            with pytest.raises(ValueError, match=r"cannot sample this model: .*only under JAX"):
                refusing()


def test_a_likelihood_whose_ties_are_unknown_goes_to_nuts(mock_nuts, caplog):
    with model_with(lambda x, s: ifelse(s > 1, x, 2 * x)), caplog.at_level("INFO", "pymc"):
        assert pml.sample(**SHORT | {"quiet": False}) == "the draws of NUTS"
    assert "ties observations together through 'IfElse'" in caplog.text


def test_each_output_of_ifelse_has_its_value():
    model = model_with(lambda x, s: x)
    graph, s = ModelGraph(model, model.initial_point()), model["s"]
    for condition, factors in (s > 0, [1, 2]), (s < 0, [3, 4]):
        outputs = ifelse(condition, [s, 2 * s], [3 * s, 4 * s])
        assert [graph.value(x) for x in outputs] == [k * graph.value(s) for k in factors]


@pytest.mark.parametrize(
    "likelihood",
    [pm.Poisson, lambda name, mu, **kwargs: pm.NegativeBinomial(name, mu, 1e4, **kwargs)],
    ids=["Poisson", "negative binomial"],
)
def test_a_count_too_large_to_draw_does_not_end_the_run(without_compiling, caplog, likelihood):
    covariate = np.array([5, 5, 90, 12, 5])
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        x = pml.ICAR("x", pml.Grid(5), sigma=0.1)
        counts = np.ma.masked_less([150, 140, -1, -1, 160], 0)
        likelihood("y", pm.math.exp(pm.Normal("b") * covariate + x), observed=counts)
        posterior = pml.sample(sampler="block", **SHORT)["posterior"]
    y, mean = posterior["y_unobserved"].values, np.exp(12 * posterior["b"] + posterior["x"][..., 3])
    assert (y[..., 0] == np.iinfo("int64").max).all()
    np.testing.assert_allclose(y[..., 1], mean, rtol=0.05)
    assert caplog.text.count("'y_unobserved' cannot be drawn") == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_missing_value_whose_parameter_is_out_of_range_is_refused(without_compiling, sign):
    """The data put b near 3, so that the mean of the missing count is near 4 or -2."""
    with pm.Model():
        b = pm.Normal("b")
        pm.Normal("y", b + pml.ICAR("x", pml.Grid(5)), 0.01, observed=DATA + 3)
        pm.Poisson("missing", 1 + sign * b)
        if sign > 0:
            assert pml.sample(sampler="block", **SHORT)["posterior"]["missing"].max() < 20
        else:
            with pytest.raises(ValueError, match=r"'missing' cannot be drawn.*sampler='nuts'"):
                pml.sample(**SHORT)
