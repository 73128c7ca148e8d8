"""Evaluates a model's expressions at many points at once, in NumPy, with nothing to compile.

Each value that depends on the inputs gets a first axis for the points. No rewrite guards it from
underflow, as a compiled function's does.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import reduce
from pkgutil import resolve_name

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.model_reader.cut import has_a_random_shape
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import (
    COMPILE_LOCK,
    ModelGraph,
    moved_inputs,
    op_kind,
    op_name,
    run_node,
)
from pymc_lattice.ops.base import KernelOp

Step = Callable[..., np.ndarray]

_FOLDS = {"Add": np.add, "Mul": np.multiply}
_REDUCTIONS = {"Sum": np.add, "Prod": np.multiply, "All": np.logical_and, "Any": np.logical_or}


class RandomShape(NotUnderstood):
    """A value's shape differs between points, as that of ``x[x > 0]`` does."""


class Batched:
    """``inputs -> outputs``. Inputs that the outputs do not need may be left off the end."""

    def __init__(
        self,
        graph: ModelGraph,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
    ) -> None:
        self._graph = graph
        self._slots = {var: k for k, var in enumerate(inputs)}
        self._values: list = [None] * len(inputs)
        self._varying, self._dtypes = set(self._slots.values()), [var.dtype for var in inputs]
        self._steps: list[tuple[Step, list[int], int]] = []
        #: About the microseconds that one point takes, if the arrays are small.
        self.cost = 0
        self._outputs = list(map(self._slot, outputs))
        #: The most values that any step makes for one point.
        self.largest = max(
            (graph.size(x) for x, k in self._slots.items() if k in self._varying), default=1
        )
        last_uses = {k: n for n, (_, sources, _) in enumerate(self._steps) for k in sources}
        self._spent: list[list[int]] = [[] for _ in self._steps]
        for k in last_uses.keys() - set(self._outputs):
            self._spent[last_uses[k]].append(k)

    def __call__(self, count: int, *inputs: np.ndarray) -> list[np.ndarray]:
        """The outputs at so many points."""
        values = self._values.copy()
        values[: len(inputs)] = map(np.asarray, inputs, self._dtypes)
        with np.errstate(all="ignore"):
            for (step, sources, target), spent in zip(self._steps, self._spent, strict=True):
                values[target] = step(*[values[k] for k in sources])
                for k in spent:
                    values[k] = None
        return [
            values[k]
            if k in self._varying
            else np.broadcast_to(values[k], (count, *np.shape(values[k])))
            for k in self._outputs
        ]

    def _slot(self, var: Variable) -> int:
        if var not in self._slots:
            self._slots[var] = self._new_slot(var)
        return self._slots[var]

    def _new_slot(self, var: Variable) -> int:
        if var in self._graph.definitions:
            return self._slot(self._graph.definitions[var])
        if not self._graph.sources(var):
            self._values.append(self._graph.value(var))
            return len(self._values) - 1
        if var.owner is None:
            raise NotUnderstood("its density uses a random draw that is not a model variable")
        if has_a_random_shape(self._graph, var):
            raise RandomShape
        sources = list(map(self._slot, var.owner.inputs))
        step = self._step(var, [k in self._varying for k in sources])
        self._values.append(None)
        self._varying.add(target := len(self._values) - 1)
        self._steps.append((step, sources, target))
        self.cost += 2
        return target

    def _step(self, var: Variable, varies: list[bool]) -> Step:
        node, name, kind = var.owner, op_name(var), op_kind(var)
        if kind in ("ScalarFromTensor", "TensorFromScalar") or name == "Identity":
            return lambda x: x
        if kind == "CheckParameterValue":
            shape = (-1, *[1] * var.ndim)
            return lambda x, *ok: np.where(
                np.reshape(reduce(np.logical_and, ok), shape), x, -np.inf
            )
        if kind == "Elemwise" and (function := _elementwise(var)):
            return function
        if kind in _REDUCTIONS:
            axes = range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis
            return lambda x: _REDUCTIONS[kind].reduce(x, tuple(a + 1 for a in axes), var.dtype)
        data = moved_inputs(var)
        if data and not self._graph.sources(*(x for x in node.inputs if x not in data)):
            return self._moving(var, data, varies)
        self.cost += 20
        return _point_by_point(var, varies)

    def _moving(self, var: Variable, data: list[Variable], varies: list[bool]) -> Step:
        origins, shape = self._graph.origins(var, data).ravel(), self._graph.shape(var)
        own = [var.owner.inputs.index(x) for x in data]
        if len(data) == 1:
            if np.array_equal(origins, np.arange(self._graph.size(data[0]))):
                return lambda *x: x[own[0]].reshape(len(x[own[0]]), *shape)
            return lambda *x: _flat(x[own[0]]).take(origins, 1).reshape(len(x[own[0]]), *shape)

        def joined(*x: np.ndarray) -> np.ndarray:
            count = len(x[varies.index(True)])
            parts = [_flat(x[k]) if varies[k] else np.tile(np.ravel(x[k]), (count, 1)) for k in own]
            return np.hstack(parts).take(origins, 1).reshape(count, *shape).astype(var.dtype)

        return joined


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), math.prod(x.shape[1:]))


def _elementwise(var: Variable) -> Step | None:
    """PyTensor gives all operands the same number of axes, so they broadcast as they are."""
    name, dtype = op_name(var), var.dtype
    if name in _FOLDS:
        return lambda *x: reduce(lambda a, b: _FOLDS[name](a, b, dtype=dtype), x)
    if name == "Cast":
        return lambda x: x.astype(dtype)
    if name == "Second":
        return lambda a, b: np.broadcast_arrays(a, b)[1]
    if name == "Softplus":
        return lambda x: np.logaddexp(0, x)
    spec = getattr(var.owner.op.scalar_op, "nfunc_spec", None)
    if not spec or spec[1:] != (len(var.owner.inputs), 1):
        return None
    function = resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    if dtype.startswith("float") and any(x.dtype != dtype for x in var.owner.inputs):
        return lambda *x: function(*(np.asarray(own, dtype) for own in x))
    return lambda *x: function(*x).astype(dtype, copy=False)


def _point_by_point(var: Variable, varies: list[bool]) -> Step:
    # PyTensor's own Ops may keep a workspace between calls.
    lock = nullcontext() if isinstance(var.owner.op, KernelOp) else COMPILE_LOCK

    def at(values: Sequence[np.ndarray], k: int) -> np.ndarray:
        inputs = [np.array(x[k]) if own else x for x, own in zip(values, varies, strict=True)]
        with lock:
            return run_node(var.owner, inputs)[var.index]

    return lambda *x: np.array([at(x, k) for k in range(len(x[varies.index(True)]))])
