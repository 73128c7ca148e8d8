"""What makes a matrix a valid set of neighbour weights."""

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice.lattice.errors import GraphError, listing, quote

_SYMMETRY_TOLERANCE = 1e-12


def clean_weights(
    W: sparse.csr_array, ids: pd.Index, *, symmetrize: bool, drop_diagonal: bool, directed: bool
) -> sparse.csr_array:
    """Check `W`, and return it with sorted indices and no stored zeros."""
    W.sum_duplicates()
    _refuse_entries(W, ~np.isfinite(W.data), ids, "NaN or infinite", "Use 0 for non-neighbours.")
    _refuse_entries(W, W.data < 0, ids, "negative", "Weights must be 0 or more.")
    if W.diagonal().any():
        if not drop_diagonal:
            raise GraphError(
                f"W has self-loops: {listing(ids[W.diagonal() != 0])} are their own neighbours. "
                "Use pml.Graph(W, drop_diagonal=True) to ignore the diagonal."
            )
        W = W - sparse.diags_array(W.diagonal())
    W.eliminate_zeros()
    if W.nnz == 0:
        raise GraphError(
            "W is all zero: no site has a neighbour. Check how it was built; for independent "
            "effects use pm.Normal."
        )
    if symmetrize or not directed:
        if not symmetrize:
            require_symmetric(W, ids)
        W = W.maximum(W.T).tocsr()
    W.sort_indices()
    return W


def asymmetric_pairs(W: sparse.csr_array) -> sparse.coo_array:
    """The entries that exceed their mirror image by more than rounding."""
    return sparse.coo_array(W * (1 - _SYMMETRY_TOLERANCE) > W.T)


def require_symmetric(W: sparse.csr_array, ids: pd.Index) -> None:
    """Refuse an asymmetric `W`, with the likely cause."""
    pairs = asymmetric_pairs(W)
    if pairs.nnz == 0:
        return
    i, j = pairs.row[0], pairs.col[0]
    a, b = quote(ids[i]), quote(ids[j])
    if W[j, i] == 0:
        example = f"{a} lists {b} but not the reverse ({pairs.nnz} such pairs)"
    else:
        example = (
            f"{a} gives {b} weight {W[i, j]:g} but gets {W[j, i]:g} back ({pairs.nnz} such pairs)"
        )
    totals = W.sum(axis=1)
    if sparse.tril(W).nnz == 0 or sparse.triu(W).nnz == 0:
        raise GraphError(
            f"W is triangular, so it is not symmetric: {example}. "
            "Use pml.Graph(W, symmetrize=True) to mirror it."
        )
    if np.allclose(totals[totals > 0], 1, atol=1e-4) and W.data.min() < 1:
        raise GraphError(
            f"W is not symmetric, and looks row-standardised: {example}. Pass the weights from "
            "before standardising (for 0/1 neighbours, W > 0): the models divide by row sums "
            "themselves where they need to."
        )
    raise GraphError(
        f"W is not symmetric: {example}. Use pml.Graph(W, symmetrize=True) to keep the larger "
        "weight of each pair. Only pml.SAR takes directed weights."
    )


def _refuse_entries(
    W: sparse.csr_array, bad: np.ndarray, ids: pd.Index, kind: str, remedy: str
) -> None:
    if bad.any():
        entries = W.tocoo()
        first = np.flatnonzero(bad)[0]
        raise GraphError(
            f"W has {kind} weights: {entries.data[first]:g} from {quote(ids[entries.row[first]])} "
            f"to {quote(ids[entries.col[first]])} ({bad.sum()} in all). {remedy}"
        )
