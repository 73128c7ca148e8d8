"""The Ops under JAX. Imported when the first graph is compiled for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.compile.mode import JAX
from pytensor.graph import Apply, FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from pymc_lattice.ops.base import KernelOp
from pymc_lattice.ops.sparse import QuadraticForm, SparseProduct


@jax_funcify.register(KernelOp)
def _host_callback(op: KernelOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    """The kernel runs on the host, and JAX differentiates it by the Op's own pullback."""

    @jax.custom_vjp
    def call(*inputs: Any) -> Any:
        result = jax.ShapeDtypeStruct(op.output_shape, jnp.float64)
        return jax.pure_callback(op.compute, result, *inputs, vmap_method="sequential")

    def forward(*inputs: Any) -> tuple[Any, Any]:
        output = call(*inputs)
        return output, (inputs, output)

    def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
        inputs = [x.type() for x in node.inputs]
        output, gradient = node.outputs[0].type(), node.outputs[0].type()
        graph = FunctionGraph(
            [*inputs, output, gradient], op.pullback(inputs, [output], [gradient])
        )
        JAX.optimizer.rewrite(graph)
        return tuple(jax_funcify(graph)(*saved[0], saved[1], cotangent))

    call.defvjp(forward, backward)
    return call


@jax_funcify.register(SparseProduct)
def _sparse_product(op: SparseProduct, **kwargs: Any) -> Callable[..., Any]:
    M = op.matrix.tocoo()
    return lambda x: jax.ops.segment_sum(
        M.data * jnp.asarray(x)[M.col], M.row, M.shape[0], indices_are_sorted=True
    )


@jax_funcify.register(QuadraticForm)
def _quadratic_form(op: QuadraticForm, **kwargs: Any) -> Callable[..., Any]:
    return jnp.vdot
