import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import pymc_lattice as pml
from pymc_lattice.linalg.ordering import fill_reducing_order


@pytest.mark.parametrize("side", [30, 150])
def test_a_shuffled_grid_gets_a_sparse_factor(with_and_without_metis, side):
    n = side**2
    shuffled = np.random.default_rng(0).permutation(n)
    Q = (5 * sparse.eye_array(n) - pml.Grid((side, side)).adjacency).tocsr()[shuffled][:, shuffled]
    order = fill_reducing_order(Q)
    assert sorted(order) == list(range(n))
    factor = splu(Q[order][:, order].tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0).L
    # A band ordering has side * n entries: 3 and 10 times n log2(n).
    assert factor.nnz < 2.2 * n * np.log2(n)
