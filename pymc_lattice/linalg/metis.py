"""The calls to METIS, which is installed only on the platforms where pymetis has wheels."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse


def has_metis() -> bool:
    """Whether the other functions here can be called."""
    return find_spec("pymetis") is not None


def nested_dissection(links: sparse.csr_array) -> np.ndarray:
    """An order for elimination. `links` is symmetric, with an empty diagonal."""
    import pymetis

    return np.asarray(pymetis.nested_dissection(_graph(links))[0])


def metis_parts(links: sparse.csr_array, n_parts: int) -> np.ndarray:
    """Each row's part. Some parts may be empty."""
    import pymetis

    return np.asarray(pymetis.part_graph(n_parts, _graph(links), recursive=True)[1])


def _graph(links: sparse.csr_array) -> Any:
    import pymetis

    index_type = pymetis.zero_copy_dtype()
    return pymetis.CSRAdjacency(links.indptr.astype(index_type), links.indices.astype(index_type))
