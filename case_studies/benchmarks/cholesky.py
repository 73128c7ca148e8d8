"""One numeric factorisation on one thread, beside qdldl, CHOLMOD and SuperLU."""

import cvxopt
import cvxopt.cholmod
import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, report
from case_studies.benchmarks.problems import new_york
from pymc_lattice.linalg.cholesky import SparseCholesky


def peer_times(A: sparse.csr_array) -> dict[str, float]:
    """Each library's time to factor again, with its analysis done where it allows that."""
    upper = sparse.csc_matrix(sparse.triu(A))
    solver = qdldl.Solver(upper, upper=True)
    lower = sparse.tril(A)
    matrix = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    factor = cvxopt.cholmod.symbolic(matrix)
    columns = A.tocsc()
    return {
        "qdldl": best_time(lambda: solver.update(upper, upper=True)),
        "CHOLMOD": best_time(lambda: cvxopt.cholmod.numeric(matrix, factor)),
        "SuperLU": best_time(lambda: splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=0), 2),
    }


def compare(name: str, R: sparse.sparray) -> None:
    A = sparse.csr_array(R + sparse.eye_array(R.shape[0]))
    cholesky = SparseCholesky([A])
    ours = best_time(lambda: cholesky.factor(np.ones(1)))
    peer, theirs = min(peer_times(A).items(), key=lambda item: item[1])
    cells = f"{ours * 1e3:.3g} ms", f"{theirs * 1e3:.3g} ms ({peer})", f"{ours / theirs:.2f}"
    report(f"Cholesky, {name}", *cells, "≤ 1.5")


def main() -> None:
    def laplacian(side: int) -> sparse.sparray:
        return csgraph.laplacian(pml.Grid((side, side)).adjacency)

    with threadpool_limits(1):
        if (problem := new_york()) is not None:
            compare("New York", csgraph.laplacian(problem.graph.adjacency))
        compare("100×100 grid", laplacian(100))
        compare("316×316 grid", laplacian(316))
        compare("128×128, second order", laplacian(128) @ laplacian(128))


if __name__ == "__main__":
    main()
