"""A `PartOp` under JAX. Imported when the first graph is compiled for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from pymc_lattice.ops.scalar import PartOp


@jax_funcify.register(PartOp)
def _part(op: PartOp, **kwargs: Any) -> Callable[..., Any]:
    @jax.custom_jvp
    def on_host(*inputs: Any) -> Any:
        arrays = jnp.broadcast_arrays(*inputs)
        result = jax.ShapeDtypeStruct(arrays[0].shape, jnp.float64)
        return jax.pure_callback(op.on_arrays, result, *arrays, vmap_method="broadcast_all")

    @on_host.defjvp
    def derivative(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        changes = (on_host(float(k), *inputs[1:]) * dx for k, dx in enumerate(tangents[2:], 1))
        return on_host(*inputs), sum(changes)

    return on_host
