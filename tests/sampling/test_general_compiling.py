"""What is done to compile a general likelihood quickly must not change it."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_lattice.linalg.pointers import address_of, call
from pymc_lattice.model_reader.general import _checked_by_row, _total
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.program import Program, _jitted, _unwrapped, vector_of

X = np.linspace(1, 2, 20)


@numba.njit
def result_of(address, constants):
    has_failed, (result,) = call(address, X, X, constants)
    return np.nan * X if has_failed else result.copy()


def test_the_disk_cache_serves_the_same_graph_and_no_other():
    def compiled(scale):
        vectors = [vector_of(len(X)) for _ in range(3)]
        function = _unwrapped(_jitted(vectors, [scale * pt.exp(vectors[0])]))
        return function, address_of(function)

    scales = [2.0, 3.0, 2.0]
    functions, addresses = zip(*map(compiled, scales), strict=True)
    for scale, address in zip(scales, addresses, strict=True):
        np.testing.assert_allclose(result_of(address, X), scale * np.exp(X))
    assert functions[2].stats.cache_hits
    assert functions[2].py_func.__qualname__.startswith("unwrapped")


def test_a_log_gamma_of_the_data_is_passed_in():
    program, x = Program(ModelGraph(pm.Model(), {}), {}), vector_of(len(X))
    output = x * pt.gammaln(program.rebuild(pt.constant(X)) + 1)
    (address,), constants = program.compile_for_kernels([[x], []], [output])
    np.testing.assert_allclose(constants, special.gammaln(X + 1))
    np.testing.assert_allclose(result_of(address, constants), X * special.gammaln(X + 1))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("invalid", [None, *range(6)])
def test_any_invalid_parameter_gives_no_density(invalid):
    vector = vector_of(6)
    long, short, scale = vector[:3], vector[3:5], vector[5]
    check = pm.distributions.dist_math.check_parameters
    pieces = [check(pt.log(x * scale), long > 0, short > 0, scale > 0) for x in (long, short)]
    values = np.where(np.arange(6) == invalid, -2.0, 2.0)
    total = _total(_checked_by_row(pieces)).eval({vector: values}, mode="FAST_COMPILE")
    assert total == pytest.approx(5 * np.log(4) if invalid is None else -np.inf)
