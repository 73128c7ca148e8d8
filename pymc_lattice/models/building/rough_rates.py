"""A quick estimate of how a table's rates differ among its strata, with no field of areas."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pymc_lattice.models.design import Design
from pymc_lattice.models.tables.columns import Columns, Mask

#: Gives `strata_matrix`, which few tables need.
Strata = Callable[[], sparse.csr_array]

# With fewer rows for each coefficient, the fit would follow the counts themselves.
_ROWS_FOR_A_VALUE = 5
_STEPS = 4


def strata_matrix(design: Design, columns: Columns, counted: Mask) -> sparse.csr_array:
    """The covariates, and the weights of each small term. An empty cell counts as typical."""
    X = design.covariates.matrix(columns, counted)
    parts = [
        sparse.csr_array(np.nan_to_num((X - X[counted].mean(0)) / X[counted].std(0).clip(1e-300)))
    ]
    for term in design.terms:
        size = int(np.prod([len(effect.labels) for effect in term.effects]))
        if not design.is_on_map(term) and _ROWS_FOR_A_VALUE * size <= counted.sum():
            at, weight = term.places(columns, counted)
            entries = np.nan_to_num(weight).ravel(), (np.indices(at.shape)[0].ravel(), at.ravel())
            parts.append(sparse.csr_array(entries, shape=(len(at), size)))
    return sparse.hstack(parts, format="csr")


def rate_ratios(
    Z: sparse.csr_array, used: NDArray[np.intp], y: NDArray[np.float64], mean: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For every row of Z, its rate over the common one, by which the `used` rows have this `mean`.

    It is a Poisson regression by iteratively reweighted least squares, with a ridge of 1.
    """
    if not Z.shape[1] or _ROWS_FOR_A_VALUE * Z.shape[1] > len(y):
        return np.ones(Z.shape[0])
    Z = sparse.hstack([np.ones((Z.shape[0], 1)), Z], format="csr")
    eta = np.log((y + 0.5) / mean)
    for _ in range(_STEPS):
        root = np.sqrt(fitted := mean * np.exp(eta))
        beta = lsqr(sparse.diags_array(root) @ Z[used], root * (eta + y / fitted - 1), damp=1)[0]
        eta = Z[used] @ beta
    return np.exp((Z @ beta).clip(eta.min(), eta.max()))
