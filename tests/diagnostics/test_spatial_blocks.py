import numpy as np
import pytest
from scipy import sparse

import pymc_lattice as pml
from pymc_lattice.diagnostics import spatial_blocks
from tests import dense

pytestmark = pytest.mark.usefixtures("with_and_without_metis")


def test_blocks_are_balanced_and_compact():
    graph = pml.datasets.germany_oral().graph
    blocks = spatial_blocks(graph, 6)
    assert blocks.value_counts().between(85, 96).all()
    a, b = graph.adjacency.nonzero()
    assert (blocks.values[a] != blocks.values[b]).mean() < 0.12
    assert blocks.equals(spatial_blocks(graph, 6))


LATTICES = {
    "islands": dense.islands(),
    "grid": pml.Grid((5, 6)),
    "one edge": pml.Graph.from_edges([2], [5], ids=range(7)),
    "star": pml.Graph.from_edges([0] * 11, range(1, 12)),
}


@pytest.mark.parametrize("lattice", LATTICES.values(), ids=LATTICES)
def test_there_are_as_many_blocks_as_were_asked_for(lattice):
    for n_blocks in range(2, lattice.n_nodes + 1):
        assert set(spatial_blocks(lattice, n_blocks)) == set(range(n_blocks))


def test_two_islands_of_one_size_are_the_two_blocks():
    shuffled = np.random.default_rng(0).permutation(40)
    W = sparse.block_diag([pml.Grid((4, 5)).adjacency] * 2, "csr")[shuffled][:, shuffled]
    island = shuffled // 20
    np.testing.assert_array_equal(spatial_blocks(W, 2), island != island[0])
