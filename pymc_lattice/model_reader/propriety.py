"""Refuses a posterior that is improper along a flat direction of its Gaussian unknowns."""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from pymc_lattice._messages import listing
from pymc_lattice.likelihoods.table import by_family
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import ImproperPosterior, NotUnderstood
from pymc_lattice.model_reader.latent_model import LatentModel

# For columns of length 1. Its square is as small a pivot as double precision can hold.
_NEGLIGIBLE = 1e-7
_ROUNDING = 1e-11


def require_proper(latent: LatentModel) -> None:
    """Raise `ImproperPosterior` if the data do not hold some direction in which the prior is flat.

    The test is on the design alone, so the sizes of the data and of the priors play no part.
    """
    flat = {rv.name: unknown.flat_directions() for rv, unknown in latent.unknowns.items()}
    owners = np.repeat(list(flat), [columns.shape[1] for columns in flat.values()])
    if not len(owners):
        return
    rows = latent.observations
    best = by_family(
        "best_predictor", rows.family, rows.y, rows.dispersion.constants, rows.power.constants
    )
    # Of a general likelihood we cannot tell whether more is always better.
    best = np.r_[best, np.zeros(latent.predictor.shape[0] - len(best))]
    effects = latent.design()[:, :-1] @ sparse.block_diag(list(flat.values()), format="csr")
    effects = sparse.csr_array(effects)[~np.isnan(best)]
    best = best[~np.isnan(best)]
    lengths = np.sqrt((effects**2).sum(axis=0))
    effects = sparse.csr_array(effects @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)))

    def names(direction: Vector) -> str:
        return listing(dict.fromkeys(owners[abs(direction) > 1e-3 * abs(direction).max()]))

    if (direction := _null_vector(effects)) is not None:
        if np.linalg.norm(effects @ direction) > _ROUNDING:
            raise NotUnderstood(
                f"{names(direction)} are flat and nearly collinear, which centring the covariates "
                "would mend"
            )
        raise ImproperPosterior(
            f"The posterior is improper: {names(direction)} can move without changing the prior or "
            "the fit. Look for a flat intercept beside an unconstrained field, for covariates that "
            "repeat each other, or for a part without data. Use constrained=True, drop a term, or "
            "replace pm.Flat with pm.Normal."
        )
    is_open = np.isinf(best)
    if not is_open.any() or _null_vector(effects[~is_open]) is None:
        return
    gains = sparse.diags_array(np.sign(best[is_open])) @ effects[is_open]
    if (direction := _endless_gain(gains, effects[~is_open])) is not None:
        raise ImproperPosterior(
            f"The posterior is improper: the further {names(direction)} goes, the better the fit. "
            "Its prior is flat, and it acts on a group or a piece of the map with no cases, or "
            "with only cases. Replace pm.Flat with pm.Normal, or use constrained=True."
        )


def _null_vector(B: sparse.csr_array) -> Vector | None:
    """A v with ``B v = 0``, if there is one, by inverse iteration."""
    shifted = B.T @ B + _NEGLIGIBLE**2 * sparse.eye_array(B.shape[1])
    solver = splu(sparse.csc_array(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    v = np.random.default_rng(0).normal(size=B.shape[1])
    for _ in range(4):
        v = solver.solve(v)
        v /= np.linalg.norm(v)
    return v if np.linalg.norm(B @ v) < _NEGLIGIBLE else None


def _endless_gain(gains: sparse.csr_array, held: sparse.csr_array) -> Vector | None:
    """A v with ``held v = 0`` and ``gains v >= 0`` but not zero, if there is one."""
    # A total gain of 1 for each row keeps the solver's tolerance negligible.
    total = sparse.csr_array(gains.sum(axis=0)[None])
    found = optimize.linprog(
        np.zeros(gains.shape[1]),
        A_ub=-gains,
        b_ub=np.zeros(gains.shape[0]),
        A_eq=sparse.vstack([total, held]),
        b_eq=np.r_[gains.shape[0], np.zeros(held.shape[0])],
        bounds=(None, None),
    )
    return found.x if found.status == 0 else None
