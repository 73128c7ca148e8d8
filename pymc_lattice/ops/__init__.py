"""PyTensor Ops over the numeric core."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter


class _LoadJaxSupport(GraphRewriter):
    """Runs only when a graph is compiled for JAX, so that importing this package never needs it."""

    def apply(self, fgraph: Any) -> None:
        from pymc_lattice.ops import jax_dispatch, jax_scalar  # noqa: F401


optdb.register("load_pymc_lattice_jax_support", _LoadJaxSupport(), "jax", position=0)
