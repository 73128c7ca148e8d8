"""What is done to compile a general likelihood quickly must not change it."""

import os
import subprocess
import sys

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_lattice._compat import IS_PYMC_6
from pymc_lattice.linalg.pointers import address_of, call
from pymc_lattice.model_reader.general import _checked_by_row, _total
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.program import Program, vector_of

X = np.linspace(1, 2, 20)


@numba.njit
def result_of(address, constants):
    has_failed, (result,) = call(address, X, X, constants)
    return np.nan * X if has_failed else result.copy()


AT_ONE = """
import sys
import numpy as np
import pytensor
import pytensor.tensor as pt

x = pt.dvector()
for name in sys.argv[1:]:
    function = pytensor.function([x], getattr(pt, name)(x), mode="NUMBA")
    print(round(function(np.ones(1))[0], 2), len(function.vm.jit_fn.stats.cache_hits))
"""


# It guards the lower bound on PyTensor, and only the quick tests run there.
@(pytest.mark.slow if IS_PYMC_6 else lambda test: test)
def test_graphs_that_two_processes_cached_keep_their_own_code(tmp_path):
    env = os.environ | {"PYTHONHASHSEED": "0", "PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx="}
    values = [
        subprocess.check_output([sys.executable, "-c", AT_ONE, *names], env=env, text=True)
        for names in (["exp"], ["log"], ["exp", "log"])
    ]
    assert values == ["2.72 0\n", "0.0 0\n", "2.72 1\n0.0 1\n"]


def test_a_log_gamma_of_the_data_is_passed_in():
    program, x = Program(ModelGraph(pm.Model(), {}), {}), vector_of(len(X))
    output = x * pt.gammaln(program.rebuild(pt.constant(X)) + 1)
    (function,), constants = program.compile_packed([[x], []], [output])
    np.testing.assert_allclose(constants, special.gammaln(X + 1))
    np.testing.assert_allclose(
        result_of(address_of(function), constants), X * special.gammaln(X + 1)
    )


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
