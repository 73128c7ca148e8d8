"""A row with the weight 3 stands for three rows, and is checked and scored as they would be."""

import numpy as np
import pandas as pd

from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel
from pymc_lattice.linalg.jit import Vector

_MOST_COPIES = 5_000_000


def left_out_shares(observed: ObservedModel) -> Vector:
    """A row is left out in equal parts, each of a weight as near to 1 as can be."""
    return 1 / observed.weights.round().clip(1)


def scored_rows(observed: ObservedModel) -> np.ndarray:
    """The row of each of those parts."""
    return _repeated(observed, observed.weights.round().clip(1))


def checked_rows(observed: ObservedModel) -> np.ndarray:
    """The row of each residual or PIT. Fractions are carried on from row to row."""
    if observed.cells is not None:
        return observed.cells.first
    totals = np.cumsum(observed.weights / min(observed.weights.mean(), 1))
    return _repeated(observed, np.diff(np.floor(totals + 0.5), prepend=0))


def require_whole_weights(observed: ObservedModel) -> None:
    """The residuals of a fraction of a row have no known distribution."""
    if not np.allclose(observed.weights, observed.weights.round()):
        raise CannotCheck(
            f"The weights of {observed.name!r} are not whole numbers, so no data could be "
            "replicated as they are. Check the residuals of a fit without weights."
        )


def copy_labels(labels: pd.Index, rows: np.ndarray) -> list[str]:
    """Such as 7, 7 (2) and 7 (3)."""
    numbers = np.arange(len(rows)) - np.searchsorted(rows, rows) + 1
    return [f"{x} ({k})" if k > 1 else str(x) for x, k in zip(labels[rows], numbers, strict=True)]


def _repeated(observed: ObservedModel, counts: Vector) -> np.ndarray:
    if counts.sum() > max(_MOST_COPIES, len(counts)):
        raise CannotCheck(
            f"The weights of {observed.name!r} stand for {counts.sum():,.0f} rows, and checks take "
            f"up to {_MOST_COPIES:,}. Give counts of like rows as a binomial or Poisson response."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(int))
