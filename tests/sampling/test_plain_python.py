"""Graphs written out as Python must give what PyTensor's own evaluation gives."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.reading import program
from pymc_lattice.reading.functions import ModelFunctions
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.latent_model import read_model
from pymc_lattice.reading.plain_python import in_plain_python

EDGES = [-np.inf, -800.0, -2.5, -1.0, 0.0, 0.3, 1.0, 2.0, 800.0, np.inf, np.nan]
ELEMENTWISE = {
    "arithmetic": lambda a, b: [a + b + 2, a - b, -a, a * b, a / b, a**2, a**b, 1 / a, abs(a)],
    "functions": lambda a, b: [
        f(a) for f in (pt.exp, pt.expm1, pt.log, pt.log1p, pt.sqrt, pt.tanh, pt.sigmoid)
    ],
    "softplus": lambda a, b: [pt.softplus(a)],
    "log gamma": lambda a, b: [pt.gammaln(abs(a))],
    "comparisons": lambda a, b: [a < b, a <= b, a > b, a >= b, pt.eq(a, b), pt.neq(a, b)],
    "logic": lambda a, b: [~(a > 0) & (b > 0), pt.isnan(a) | pt.isinf(b)],
    "truth as a number": lambda a, b: [pt.add(a, a > 0, b > 0), (a > 0).astype("float64")],
    "switch": lambda a, b: [pt.switch(a > 0, pt.log(a), -np.inf), pt.switch(a > b, 1, 0)],
}
SHAPED = {
    "views": lambda t, x: [x, x, x[2:20], x[::-2], x[5], x[:0], t, t[1], t[::-1]],
    "matrices": lambda t, x: [x.reshape((4, 6)).T * t[:, None][0], x[:4].reshape((2, 2)) + t[0]],
    "indexing": lambda t, x: [x[np.arange(40) % 7], t[np.arange(40) % 3], x[:12][3:6].set(t)],
    "joining": lambda t, x: [pt.concatenate([t, x, t]), pt.stack([t[2], x[9]]), pt.full(30, t[0])],
    "sums": lambda t, x: [x.sum(), t.sum(), x.reshape((4, 6)).sum(0), (t[:2] * t[:, None]).sum(1)],
    "all and any": lambda t, x: [(x > 0).all(), (x > 0).any(), (t > -9).all(), (t > 9).any()],
    "products": lambda t, x: [np.arange(48.0).reshape(2, 24) @ x, np.ones((20, 3)) @ t, x @ x],
    "twice": lambda t, x: [pt.exp(x), pt.exp(x), pt.exp(x)[:12]],
    "constants": lambda t, x: [pt.constant(np.arange(20)), pt.constant(2.0)],
}


def check(inputs, outputs, points):
    function = in_plain_python(inputs, outputs, {}, np.inf)
    reference = pytensor.function(inputs, outputs, mode=PYTHON_MODE, on_unused_input="ignore")
    for point in points:
        with np.errstate(all="ignore"):
            expected = reference(*point)
        found = function(*point)
        for a, b in zip(found, expected, strict=True):
            assert_allclose(a, b, rtol=1e-13, atol=1e-300, strict=True, err_msg=str(point))
        for a, b in itertools.combinations([*point, *found, *function(*point)], 2):
            assert not np.shares_memory(a, b)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("length", [1, 12])
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_elementwise_ops_at_their_bounds(name, length):
    a, b = program.vector_of(length), program.vector_of(length)
    points = [(np.full(length, u), np.full(length, v)) for u in EDGES for v in EDGES]
    # One at a time, since any one that overflows sends them all to NumPy.
    for output in ELEMENTWISE[name](a, b):
        check([a, b], [output], points)


@pytest.mark.parametrize("name", SHAPED)
def test_shapes(name):
    t, x, rng = program.vector_of(3), program.vector_of(24), np.random.default_rng(0)
    check([t, x], SHAPED[name](t, x), [(rng.normal(size=3), rng.normal(size=24))])


def test_a_failed_check_gives_no_density_and_far_tails_keep_their_digits():
    t = program.vector_of(2)
    outputs = [pm.logp(pm.Normal.dist(0, t[0]), 1.0), pt.log(pt.sigmoid(t[1]))]
    assert in_plain_python([t], outputs, {}, np.inf)(np.array([-1, -900.0])) == (-np.inf, -900)


def test_truth_values_add_up_as_numbers():
    x = program.vector_of(12)
    (total,) = in_plain_python([x], [pt.add(x > 0, x > 1, x)], {}, np.inf)(np.full(12, 2.0))
    assert (total == 4).all()


def test_what_it_cannot_write_or_afford_is_left_to_numba():
    x = program.vector_of(24)
    assert in_plain_python([x], [pt.sort(x)], {}, np.inf) is None
    assert in_plain_python([x], [x[: (x > 0).sum()]], {}, np.inf) is None
    assert in_plain_python([x], [pt.exp(x)], {}, 10) is None


def test_a_disease_map_needs_no_numba_function(monkeypatch):
    monkeypatch.delattr(program, "_jitted")
    data, graph = pml.datasets.germany_oral()
    model = pml.models.disease_map(data, graph, cases="cases", expected="expected")
    latent = read_model(ModelGraph(model, point := model.initial_point()))
    functions, theta = ModelFunctions(latent), latent.theta(point)
    assert np.isfinite(functions.pool(latent.log_prior() + latent.log_normaliser())(theta)).all()
    functions.of_unknowns(model.free_RVs + model.deterministics)(theta, np.zeros(latent.n_unknowns))
