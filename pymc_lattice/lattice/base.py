"""What graphs, grids and meshes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.lattice.ids import match_ids
from pymc_lattice.linalg.laplacian import intrinsic_structure, is_alone
from pymc_lattice.linalg.structure import Structure

T = TypeVar("T")


class Lattice(ABC):
    """An immutable set of sites with neighbour weights."""

    # The attributes from which all others are computed.
    _definition: tuple[str, ...]
    # The index of the table whose rows became the sites, if there was one.
    _table_index: pd.Index | None = None

    @property
    @abstractmethod
    def ids(self) -> pd.Index:
        """The sites' ids, in the order of a field's values."""

    @property
    @abstractmethod
    def _weights(self) -> sparse.csr_array: ...

    @property
    def has_ids(self) -> bool:
        """Whether the sites were given ids. If not, `ids` holds row numbers."""
        return False

    @property
    def is_directed(self) -> bool:
        """Whether any weight differs from that of the reverse edge."""
        return False

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of one field on these sites."""
        return (self.n_nodes,)

    @property
    def n_nodes(self) -> int:
        """The number of sites."""
        return len(self.ids)

    @property
    def n_edges(self) -> int:
        """The number of pairs of neighbours (of one-way links, if directed)."""
        return self._weights.nnz // (1 if self.is_directed else 2)

    @property
    def adjacency(self) -> sparse.csr_array:
        """A copy of the weight matrix W."""
        return self._weights.copy()

    @property
    def component_labels(self) -> NDArray[np.intp]:
        """The number of each site's connected component, from 0 in order of appearance."""
        return self._component_labels.copy()

    @property
    def n_components(self) -> int:
        """The number of connected components, isolates included."""
        return int(self._component_labels.max()) + 1

    @property
    def isolates(self) -> pd.Index:
        """The ids of the sites that have no neighbour."""
        return self.ids[is_alone(self._component_labels)]

    @property
    def scaling_factors(self) -> NDArray[np.float64]:
        """The geometric mean of an ICAR's variances on each component; 1 for an isolate."""
        return self._scaling_factors.copy()

    def index(self, labels: Any) -> NDArray[np.intp]:
        """The row number of each label.

        Parameters
        ----------
        labels : sequence
            Ids in any order, with repeats if needed. An unknown one raises `GraphError`.
        """
        rows = match_ids(self.ids, labels)
        return rows[0] if np.isscalar(labels) else rows

    @cached_property
    def _component_labels(self) -> NDArray[np.intp]:
        return csgraph.connected_components(self._weights, directed=False)[1].astype(np.intp)

    @cached_property
    def _icar(self) -> Structure:
        return intrinsic_structure(self._weights, self._component_labels)

    @cached_property
    def _scaling_factors(self) -> NDArray[np.float64]:
        labels = self._component_labels
        log_variances = np.log(self._icar.variances(np.ones(1)))
        return np.exp(np.bincount(labels, log_variances) / np.bincount(labels))

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A {type(self).__name__} is immutable. Build a new one.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached is large, and some of it cannot go to another process.
        return {name: getattr(self, name) for name in self._definition}


def is_table_index(lattice: Lattice, index: pd.Index) -> bool:
    """Whether this is the index of the table that gave the sites, in the order it then had."""
    own = lattice._table_index
    return own is not None and index.name == own.name and index.equals(own)


def remembered(lattice: Lattice, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, computed once for this lattice and key."""
    memory = lattice.__dict__.setdefault("_memory", {})
    if key not in memory:
        memory[key] = build()
    return memory[key]
