"""Arrays that are linear in the Gaussian unknowns, with weights that depend on hyperparameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.linalg.jit import Indices, Vector, brief_kernel, fixed_indices
from pymc_lattice.model_reader.graph import ModelGraph

# The column of the constant 1, which carries the offsets.
OFFSET = -1


class Weights(NamedTuple):
    """An array whose entries are ``constants * products[ids]``."""

    constants: np.ndarray
    ids: np.ndarray

    @classmethod
    def zeros(cls, size: int) -> "Weights":
        """A vector of zeros."""
        return cls(np.zeros(size), np.zeros(size, int))

    def at(self, products: Vector) -> Vector:
        """The array."""
        return self.constants * products[self.ids]

    def flat(self, shape: tuple[int, ...]) -> "Weights":
        """These weights, broadcast to a shape and flattened."""
        return Weights(*(np.broadcast_to(part, shape).ravel() for part in self))

    def along_last_axis(self, batch: tuple[int, ...]) -> list["Weights"]:
        """For each place on that axis, the `flat` weights of the batch."""
        places = range(self.ids.shape[-1])
        return [Weights(*(part[..., k] for part in self)).flat(batch) for k in places]


class Products:
    """Numbers the products of hyperparameter expressions that a model's weights need.

    The pool holds the log-prior, and then the entries of each of `variables`. Product 0 is 1, and
    product k is product ``left[k]`` times entry ``right[k]`` of the pool.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self._graph = graph
        self.variables: dict[Variable, int] = {}
        self.left, self.right = np.zeros((2, 1), int)
        self.pool_size = 1

    def __len__(self) -> int:
        return len(self.left)

    def weights(self, var: Variable) -> Weights:
        """An expression that holds no Gaussian unknown."""
        shape = self._graph.shape(var)
        if not self._graph.sources(var):
            return Weights(np.asarray(self._graph.value(var), float), np.zeros(shape, int))
        size = math.prod(shape)
        if var not in self.variables:
            self.variables[var] = len(self)
            self._append(np.zeros(size, int), self.pool_size + np.arange(size))
            self.pool_size += size
        return Weights(np.ones(shape), self.variables[var] + np.arange(size).reshape(shape))

    def times(self, ids: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The ids of the products `ids` times `factors`, which are ids given by `weights`."""
        if not ids.any() or not factors.any():
            return ids + factors
        pairs, inverse = np.unique(ids * len(self) + factors, return_inverse=True)
        left, factors = np.divmod(pairs, len(self))
        return self._append(left, self.right[factors])[inverse]

    def at(self, graph: ModelGraph) -> np.ndarray:
        """The products at a graph's point, without compiling."""
        pool = np.concatenate([[0.0], *(np.ravel(graph.value(var)) for var in self.variables)])
        factors, left = np.r_[1.0, pool[self.right[1:]]], self.left
        products = factors
        while left.any():
            products, left = products * factors[left], self.left[left]
        return products

    def factors_of(self, ids: np.ndarray) -> list[Variable]:
        """The variables that have an entry in any of these products."""
        is_used = np.zeros(self.pool_size, bool)
        while len(ids := np.unique(ids[ids > 0])):
            is_used[self.right[ids]], ids = True, self.left[ids]
        entries = {x: self.right[k : k + self._graph.size(x)] for x, k in self.variables.items()}
        return [var for var, own in entries.items() if is_used[own].any()]

    def evaluator(self) -> Callable[[np.ndarray], np.ndarray]:
        """``pool -> products``, for the products so far."""
        return partial(_expand, fixed_indices(self.left), fixed_indices(self.right))

    def pullback(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From a pool and a gradient in its products, to that in the pool. Entry 0 gets a 1."""
        return partial(_pull_back, fixed_indices(self.left), fixed_indices(self.right))

    def _append(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        self.left, self.right = np.r_[self.left, left], np.r_[self.right, right]
        return np.arange(len(self) - len(left), len(self))


@brief_kernel
def _expand(left: Indices, right: Indices, pool: Vector) -> Vector:
    products = np.empty(len(left))
    products[0] = 1.0
    for k in range(1, len(left)):
        products[k] = products[left[k]] * pool[right[k]]
    return products


@brief_kernel
def _pull_back(left: Indices, right: Indices, pool: Vector, gradient: Vector) -> Vector:
    products, total, found = _expand(left, right, pool), gradient.copy(), np.zeros(len(pool))
    for k in range(len(left) - 1, 0, -1):
        total[left[k]] += total[k] * pool[right[k]]
        found[right[k]] += total[k] * products[left[k]]
    found[0] = 1.0
    return found


@dataclass(frozen=True)
class LinearForm:
    """An array whose flat entry i is ``Σ_s matrix[i, s] · products[ids[s]] · x[columns[s]]``."""

    shape: tuple[int, ...]
    matrix: sparse.csr_array
    columns: np.ndarray
    ids: np.ndarray

    @classmethod
    def of_unknowns(cls, start: int, shape: tuple[int, ...]) -> "LinearForm":
        """The unknowns that are stored from `start`."""
        n = math.prod(shape)
        return cls(shape, sparse.eye_array(n, format="csr"), start + np.arange(n), np.zeros(n, int))

    @classmethod
    def of_weights(cls, weights: Weights) -> "LinearForm":
        """An array that holds no unknown."""
        rows = np.arange(weights.ids.size)
        values, ids = weights.flat(weights.ids.shape)
        return cls._of_entries(weights.ids.shape, rows, values, np.full(len(rows), OFFSET), ids)

    @classmethod
    def concatenate(cls, forms: Sequence["LinearForm"]) -> "LinearForm":
        """The flattened forms, one after another."""
        matrix = sparse.csr_array(sparse.block_diag([form.matrix for form in forms], format="csr"))
        columns, ids = np.hstack([(form.columns, form.ids) for form in forms])
        return cls(matrix.shape[:1], matrix, columns, ids)

    @property
    def positions(self) -> np.ndarray:
        """The flat position of each entry."""
        return np.arange(self.matrix.shape[0]).reshape(self.shape)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, constants, columns and product ids of all terms."""
        M = self.matrix.tocoo()
        return M.row.astype(int), M.data, self.columns[M.col], self.ids[M.col]

    def value(self, products: Vector, x: Vector, *, with_offsets: bool = True) -> Vector:
        """The flat entries, for these products and unknowns."""
        return self.matrix @ (products[self.ids] * np.append(x, with_offsets)[self.columns])

    def take(self, positions: np.ndarray) -> "LinearForm":
        """The entries at these flat positions."""
        return replace(self, shape=positions.shape, matrix=self.matrix[positions.ravel()])

    def broadcast_to(self, shape: tuple[int, ...]) -> "LinearForm":
        """As NumPy's."""
        return self if shape == self.shape else self.take(np.broadcast_to(self.positions, shape))

    def mixed(self, by: sparse.sparray, shape: tuple[int, ...]) -> "LinearForm":
        """A sparse matrix times the flattened form."""
        return replace(self, shape=shape, matrix=sparse.csr_array(by @ self.matrix))

    def sum(self, axes: tuple[int, ...]) -> "LinearForm":
        """As NumPy's."""
        shape = tuple(np.delete(self.shape, axes).astype(int).tolist())
        totals = np.expand_dims(np.arange(math.prod(shape)).reshape(shape), axes)
        rows, n = np.broadcast_to(totals, self.shape).ravel(), self.matrix.shape[0]
        return self.mixed(
            sparse.csr_array((np.ones(n), (rows, np.arange(n))), (totals.size, n)), shape
        )

    def times(self, weights: Weights, products: Products) -> "LinearForm":
        """The elementwise product."""
        shape = np.broadcast_shapes(self.shape, weights.ids.shape)
        rows, values, columns, ids = self.broadcast_to(shape).entries()
        constants, factors = weights.flat(shape)
        ids = products.times(ids, factors[rows])
        with np.errstate(invalid="ignore"):  # the log of a zero exposure, times zero
            values = values * constants[rows]
        return self._of_entries(shape, rows, values, columns, ids)

    def __add__(self, other: "LinearForm") -> "LinearForm":
        shape = np.broadcast_shapes(self.shape, other.shape)
        matrix = sparse.hstack([form.broadcast_to(shape).matrix for form in (self, other)], "csr")
        columns, ids = np.r_[self.columns, other.columns], np.r_[self.ids, other.ids]
        return LinearForm(shape, sparse.csr_array(matrix), columns, ids)

    def __neg__(self) -> "LinearForm":
        return replace(self, matrix=-self.matrix)

    @classmethod
    def _of_entries(
        cls,
        shape: tuple[int, ...],
        rows: np.ndarray,
        values: np.ndarray,
        columns: np.ndarray,
        ids: np.ndarray,
    ) -> "LinearForm":
        kept, n_ids = values != 0, ids.max(initial=0) + 1
        symbols, inverse = np.unique((columns * n_ids + ids)[kept], return_inverse=True)
        size = math.prod(shape), len(symbols)
        matrix = sparse.csr_array((values[kept], (rows[kept], inverse)), size)
        return cls(shape, matrix, *np.divmod(symbols, n_ids))
