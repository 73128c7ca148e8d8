import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_lattice as pml
from pymc_lattice.linalg.cholesky import SparseCholesky
from pymc_lattice.linalg.small_cholesky import SmallCholesky, quickest_to_start
from tests.linalg.test_cholesky import WEIGHTS, terms_of

BUILD = """
import pymc as pm
from numba.core import event

import pymc_lattice as pml

data, germany = pml.datasets.germany_oral()
with event.install_recorder("numba:compile") as recorder:
    pml.models.disease_map(data, germany, cases="cases", expected="expected")
    for graph in germany, pml.Graph(pml.Grid((40, 50)).adjacency):
        with pm.Model():
            pml.BYM2("bym2", graph, pm.HalfNormal("sigma"), pml.PCMixing("rho", graph))
            pml.CAR("car", graph, 0.9)
            pml.Leroux("leroux", graph, pm.Uniform("share"))
print(sorted({e.data["dispatcher"].py_func.__name__ for _, e in recorder.buffer}))
"""


@pytest.mark.parametrize("name", WEIGHTS)
def test_results_equal_dense(name):
    terms = terms_of(WEIGHTS[name])
    cholesky = pickle.loads(pickle.dumps(SmallCholesky(terms)))
    coefficients = np.array([[1.3, -1.1], [2.0, 0.0]])
    for c, L in zip(coefficients, list(map(cholesky.factor, coefficients)), strict=True):
        A = (c[0] * terms[0] + c[1] * terms[1]).toarray()
        inverse, b = np.linalg.inv(A), np.random.default_rng(0).normal(size=len(A))
        assert_allclose(cholesky.log_determinant(c), np.linalg.slogdet(A)[1], atol=1e-9)
        assert_allclose(cholesky.solve(L, b), inverse @ b, atol=1e-11)
        assert_allclose(cholesky.inverse_diagonal(L), np.diag(inverse), rtol=1e-11)


@pytest.mark.parametrize("c", [(1.0, -1.5), (np.nan, 0.0), (-1.0, 0.0), (0.0, 0.0), (np.inf, 1.0)])
def test_failure_is_reported_as_nan_and_leaves_no_trace(c):
    D, W = terms_of(WEIGHTS["small factor"])
    cholesky = SmallCholesky([D, W])
    L = cholesky.factor(np.array(c))
    assert np.isnan(cholesky.log_determinant(np.array(c)))
    assert np.isnan(cholesky.solve(L, np.ones(cholesky.n))).all()
    assert np.isnan(cholesky.inverse_diagonal(L)).all()
    assert_allclose(cholesky.log_determinant(np.ones(2)), np.linalg.slogdet((D + W).toarray())[1])


@pytest.mark.parametrize("W", [pml.Grid((110, 110)).adjacency, 1 - np.eye(450)])
def test_a_large_factor_keeps_the_kernels(W):
    cholesky = SparseCholesky(terms_of(sparse.csr_array(W)))
    assert quickest_to_start(cholesky) is cholesky


@pytest.mark.slow
def test_building_a_model_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    run = subprocess.run([sys.executable, "-c", BUILD], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr
