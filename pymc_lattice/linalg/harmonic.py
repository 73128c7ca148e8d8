"""Orthonormal coordinates for the fields that a Laplacian stencil on a full rectangle can see.

The stencil's null vectors are ``(H b, b)``: any values b on the border, and their harmonic
extension inside. The columns of ``U = (I, −Hᵀ)ᵀ (I + H Hᵀ)^(−1/2)`` are orthonormal, and span the
complement. In sine waves, inside and along the sides, H has at most three entries a row. And
``(I + H Hᵀ)^(−1/2) = I − H F Hᵀ``, where F is only as large as the border.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from pymc_lattice.linalg.jit import Indices, Vector, fixed_indices, kernel
from pymc_lattice.linalg.products import CSR, as_csr, multiply
from pymc_lattice.linalg.transforms import Basis, fast_transform


class Parts(NamedTuple):
    """U, as kernels take it."""

    transform: tuple[Any, ...]  # the arguments of the sine transform inside
    inside: Indices
    border: Indices  # top, bottom, left and right without their ends, then the corners
    fold: CSR  # sums and differences of opposite sides; symmetric and orthogonal
    sines: CSR  # the transform along each side; likewise
    H: CSR
    H_transposed: CSR
    F: CSR


class HarmonicComplement:
    """U for the stencil with eigenvalues ``a + b − corner · a b``, where ``a = 2 − 2 cos ω``.

    `corner` is the stencil's weight on a diagonal neighbour.
    """

    def __init__(self, shape: tuple[int, ...], corner: float) -> None:
        self.shape, self.corner = shape, corner
        self._basis = Basis("sine", (shape[0] - 2, shape[1] - 2))
        self.n, self.rank = math.prod(shape), math.prod(self._basis.shape)

    @cached_property
    def log_volume(self) -> float:
        """``log det(I + HᵀH)``."""
        blocks = self._gram_blocks(self._extension())
        return float(sum(np.linalg.slogdet(np.eye(len(G)) + G)[1] for G in blocks))

    @property
    def log_determinant(self) -> float:
        """``log det(Δ Δᵀ)``, where Δ has a row of the stencil for each site inside."""
        return 2 * float(np.log(self._eigenvalues()).sum()) + self.log_volume

    @cached_property
    def parts(self) -> Parts:
        """What `expand` and `restrict` take before the values."""
        H, site = self._extension(), np.arange(self.n).reshape(self.shape)
        sides = site[[0, -1], 1:-1], site.T[[0, -1], 1:-1], site[[0, -1]][:, [0, -1]]
        pair, lengths = np.array([[1, 1], [1, -1]]) / np.sqrt(2), self._basis.shape[::-1]
        folds = [sparse.kron(pair, sparse.eye_array(m), format="csr") for m in lengths]
        sines = [sparse.csr_array(fft.dst(np.eye(m), 1, norm="ortho")) for m in lengths]
        sines = [sines[0], sines[0], sines[1], sines[1], sparse.eye_array(4)]
        F = sparse.block_diag(list(map(_correction, self._gram_blocks(H))), format="csr")
        places = np.argsort(np.concatenate(self._symmetry_classes()))
        return Parts(
            transform=self._basis.arguments(inverse=False),
            inside=fixed_indices(site[1:-1, 1:-1].ravel()),
            border=fixed_indices(np.concatenate(sides, axis=None)),
            fold=as_csr(sparse.block_diag([*folds, np.kron(pair, pair)])),
            sines=as_csr(sparse.block_diag(sines)),
            H=as_csr(H),
            H_transposed=as_csr(H.T),
            F=as_csr(F[places][:, places]),
        )

    def _along_axes(self) -> list[Vector]:
        return [4 * np.sin(w / 2) ** 2 for w in self._basis.frequencies]

    def _eigenvalues(self) -> Vector:
        a, b = self._along_axes()
        return a + b - self.corner * a * b

    def _extension(self) -> sparse.csr_array:
        """H. A wave that is even across the grid meets the sum of two sides; an odd, their gap."""
        (m1, m2), (a, b) = self._basis.shape, self._along_axes()
        p, q = np.ogrid[:m1, :m2]
        w1, w2 = self._basis.frequencies
        # Each wave's value next to the border, times the √2 of the fold.
        e1, e2 = 2 * np.sin(w1) / np.sqrt(m1 + 1), 2 * np.sin(w2) / np.sqrt(m2 + 1)
        pulls = [e1 * (1 - self.corner * b), e2 * (1 - self.corner * a), self.corner * e1 * e2]
        columns = [p % 2 * m2 + q, 2 * m2 + q % 2 * m1 + p, 2 * (m1 + m2 + p % 2) + q % 2]
        values = np.stack(pulls, axis=-1) / self._eigenvalues()[..., None]
        starts = 3 * np.arange(self.rank + 1, dtype=np.int32)
        H = sparse.csr_array(
            (values.ravel(), np.stack(columns, axis=-1, dtype=np.int32).ravel(), starts),
            (self.rank, self.n - self.rank),
        )
        H.eliminate_zeros()
        return H

    def _symmetry_classes(self) -> list[np.ndarray]:
        """The columns of H that are even or odd along each axis. No row meets two classes."""
        m1, m2 = self._basis.shape
        return [
            np.r_[i * m2 + np.arange(j, m2, 2), 2 * m2 + j * m1 + np.arange(i, m1, 2), corner]
            for corner, (i, j) in enumerate(np.ndindex(2, 2), start=2 * (m1 + m2))
        ]

    def _gram_blocks(self, H: sparse.csr_array) -> list[np.ndarray]:
        G = sparse.csr_array(H.T @ H)
        return [G[columns][:, columns].toarray() for columns in self._symmetry_classes()]

    def __reduce__(self) -> tuple[Any, ...]:
        # The parts would come back writable, and the kernels would be compiled again.
        return type(self), (self.shape, self.corner)


def _correction(G: np.ndarray) -> sparse.csr_array:
    """``F = (I − (I + G)^(−1/2)) G⁻¹``, in a form that needs no inverse of G."""
    values, vectors = np.linalg.eigh(G)
    roots = np.sqrt(1 + values)
    return sparse.csr_array(vectors / (roots * (1 + roots)) @ vectors.T)


@kernel
def expand(U: Parts, y: Vector) -> Vector:
    """``U y``. y is overwritten."""
    waves = _normalised(U, fast_transform(*U.transform, y))
    on_border = multiply(U.fold, multiply(U.sines, multiply(U.H_transposed, waves)))
    inside = fast_transform(*U.transform, waves)
    x = np.empty(len(inside) + len(on_border))
    for i in range(len(inside)):
        x[U.inside[i]] = inside[i]
    for i in range(len(on_border)):
        x[U.border[i]] = -on_border[i]
    return x


@kernel
def restrict(U: Parts, x: Vector) -> Vector:
    """``Uᵀ x``."""
    waves = fast_transform(*U.transform, x[U.inside])
    waves -= multiply(U.H, multiply(U.sines, multiply(U.fold, x[U.border])))
    return fast_transform(*U.transform, _normalised(U, waves))


@kernel
def _normalised(U: Parts, waves: Vector) -> Vector:
    """``(I + H Hᵀ)^(−1/2)`` times the waves, in place."""
    waves -= multiply(U.H, multiply(U.F, multiply(U.H_transposed, waves)))
    return waves
