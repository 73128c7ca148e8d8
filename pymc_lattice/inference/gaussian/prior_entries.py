"""The entries of the prior precision Q and the constraints C, for the P of a `Layout`.

P may be singular along the constraints. So each pinned site gets an extra unknown, a noisy copy
of it, which is eliminated after the multipliers. That keeps every pivot away from zero, and since
the copy integrates out, it changes no other distribution.

An unconstrained field is held as a constrained one plus a level, and a random walk as its first
value and the changes since. A large precision then never meets the level, which it would turn into
rounding noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.unknowns import Field, Unknown, WalkUnknown

_MOST_LEVELS_PER_SITE = 4


class Entries(NamedTuple):
    """Entries of a matrix, each of which is ``constant · products[id]``."""

    rows: np.ndarray
    columns: np.ndarray
    constants: np.ndarray
    ids: np.ndarray


def joined(parts: list[Entries]) -> Entries:
    """All of them, without the zeros."""
    entries = Entries(*(np.concatenate(part, axis=None) for part in zip(*parts, strict=True)))
    return Entries(*(part[entries.constants != 0] for part in entries))


def walk_basis(unknown: Unknown) -> sparse.csr_array:
    """The identity, except that a walk's first unknown adds to all of its values."""
    identity = sparse.eye_array(unknown.size, format="csr")
    if not isinstance(unknown, WalkUnknown):
        return identity
    rows = np.arange(unknown.size)
    firsts = rows - rows % unknown.shape[-1]
    return identity.maximum(sparse.csr_array((np.ones(len(rows)), (rows, firsts)), identity.shape))


def free_levels(unknown: Unknown) -> sparse.csr_array:
    """The free levels of a field, unless they would make the design dense."""
    if isinstance(unknown, Field):
        columns = unknown.flat_directions()
        if columns.nnz <= _MOST_LEVELS_PER_SITE * unknown.size:
            return columns
    return sparse.csr_array((unknown.size, 0))


def constraints(latent: LatentModel) -> tuple[sparse.csr_array, np.ndarray]:
    """C and its pins, which are in the order of the unknowns."""
    blocks, pins = [], [np.zeros(0, int)]
    for rv, unknown in latent.unknowns.items():
        null, n = unknown.structure.null_space, unknown.structure.n
        if not (unknown.n_constraints or free_levels(unknown).nnz):
            blocks.append(sparse.csr_array((0, unknown.size)))
            continue
        if null.basis is None:
            raise NotUnderstood(f"{rv.name!r} has too many dense constraints")
        blocks.append(unknown.in_each_field(null.basis).T)
        pins.append(
            np.add.outer(unknown.start + n * np.arange(unknown.n_fields), null.pins).ravel()
        )
    return sparse.csr_array(sparse.block_diag(blocks, format="csr")), np.concatenate(pins)


def own_entries(latent: LatentModel) -> Entries:
    """The lower triangle of Q."""
    parts = []
    for rv, unknown in latent.unknowns.items():
        starts = unknown.start + unknown.structure.n * np.arange(unknown.n_fields)[:, None]
        prior = latent.priors[rv]
        for term, c in zip(unknown.structure.terms, prior.coefficients, strict=True):
            S = sparse.tril(term, format="coo")
            ids = np.repeat(c.ids, S.nnz)
            parts.append(
                Entries(starts + S.row, starts + S.col, np.outer(c.constants, S.data), ids)
            )
        if prior.dense is not None:
            i, j = np.tril_indices(unknown.structure.n)
            parts.append(Entries(starts + i, starts + j, *(x[:, i, j] for x in prior.dense)))
    return joined(parts)


def copy_entries(latent: LatentModel, pins: np.ndarray, first: int) -> Entries:
    """Each pin's tie to its copy, whose precision is the mean of the diagonal of the field's."""
    parts = []
    for rv, unknown in latent.unknowns.items():
        own = np.flatnonzero((pins >= unknown.start) & (pins < unknown.start + unknown.size))
        site, copy, field = (
            pins[own],
            first + own,
            (pins[own] - unknown.start) // unknown.structure.n,
        )
        for term, c in zip(unknown.structure.terms, latent.priors[rv].coefficients, strict=True):
            scale, ids = term.diagonal().mean() * c.constants[field], c.ids[field]
            parts += [Entries(x, x, scale, ids) for x in (site, copy)]
            parts.append(Entries(copy, site, -scale, ids))
    return joined(parts)
