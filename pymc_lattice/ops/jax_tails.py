"""`LogTail` under JAX. Imported when the first graph is compiled for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from pymc_lattice.ops.incomplete_beta import BY_A, BY_B, BY_R, log_tails
from pymc_lattice.ops.tails import TailPart


@jax.custom_jvp
def _on_host(*inputs: Any) -> Any:
    arrays = jnp.broadcast_arrays(*inputs)
    result = jax.ShapeDtypeStruct(arrays[0].shape, jnp.float64)
    return jax.pure_callback(log_tails, result, *arrays, vmap_method="broadcast_all")


@_on_host.defjvp
def _derivative(inputs: Any, tangents: Any) -> tuple[Any, Any]:
    slopes = (_on_host(float(part), *inputs[1:]) for part in (BY_R, BY_A, BY_B))
    return _on_host(*inputs), sum(x * dx for x, dx in zip(slopes, tangents[2:], strict=True))


@jax_funcify.register(TailPart)
def _tail_part(op: TailPart, **kwargs: Any) -> Callable[..., Any]:
    return _on_host
