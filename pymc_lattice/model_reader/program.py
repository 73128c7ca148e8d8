"""Compiles parts of a model's graph into functions that threads can share."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import compile as compile_pymc
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph import Constant, Variable, clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_lattice._compat import substituted
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph, op_name

# Larger arrays are passed as arguments, so that new data reuse the compiled code on disk.
_MOST_EMBEDDED_VALUES = 16

Compiled = Callable[..., Sequence[np.ndarray]]


class Program:
    """Rebuilds expressions on new inputs. Data and shapes are frozen at today's values."""

    def __init__(self, graph: ModelGraph, replacements: Mapping[Variable, Variable]) -> None:
        self._graph = graph
        self._rebuilt = dict(replacements)
        self._arrays: dict[Variable, np.ndarray] = {}

    def replace(self, var: Variable, by: Variable) -> None:
        """Use `by` wherever var stands."""
        self._rebuilt[var] = by

    def rebuild(self, var: Variable) -> Variable:
        """var in terms of the replacements."""
        if var not in self._rebuilt:
            if isinstance(var.type, RandomType):
                raise NotUnderstood("its density uses a random draw that is not a model variable")
            if not self._graph.sources(var):
                self._rebuilt[var] = self._frozen(var)
            elif var in self._graph.definitions:
                self._rebuilt[var] = self.rebuild(self._graph.definitions[var])
            else:
                inputs = [self.rebuild(x) for x in var.owner.inputs]
                node = var.owner.clone_with_new_inputs(inputs, strict=False)
                self._rebuilt.update(zip(var.owner.outputs, node.outputs, strict=True))
        return self._rebuilt[var]

    def compile(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Compiled:
        """The numba function of these inputs. It keeps no state between calls."""
        return self._compile(inputs, [self.rebuild(var) for var in outputs])

    def compile_gradient(self, x: Variable, weights: Variable, vector: Variable) -> Compiled:
        """From x and the weights to the gradient of the vector's weighted sum."""
        total = unchecked((weights * self.rebuild(vector)).sum())
        return self._compile([x, weights], [pt.grad(total, x, disconnected_inputs="ignore")])

    def _compile(self, inputs: Sequence[Variable], rebuilt: Sequence[Variable]) -> Compiled:
        frozen = [var for var in graph_inputs(rebuilt) if var in self._arrays]
        jitted, arrays = _jitted([*inputs, *frozen], rebuilt), [self._arrays[x] for x in frozen]
        return lambda *values: jitted(*values, *arrays)

    def compile_packed(
        self, groups: Sequence[Sequence[Variable]], rebuilt: Sequence[Variable]
    ) -> tuple[list[Compiled], np.ndarray]:
        """A function for each of these vectors, and their last argument.

        Each group of inputs is packed into one argument, and the frozen arrays into a last one.
        So every model has the same signature.
        """
        known = self._log_gammas_of_data(rebuilt)
        rebuilt = [substituted(var, known) for var in rebuilt]
        frozen = [var for var in graph_inputs(rebuilt) if var in self._arrays]
        arguments = []
        unpacked: dict[Variable, Variable] = {}
        for group in [*groups, frozen]:
            vector, pieces = _packed(group)
            arguments.append(vector)
            unpacked.update(zip(group, pieces, strict=True))
        outputs = clone_replace(rebuilt, unpacked)
        functions = [_jitted(arguments, [var]) for var in outputs]
        return functions, np.concatenate([[], *map(self._arrays.get, frozen)], axis=None)

    def _log_gammas_of_data(self, outputs: Sequence[Variable]) -> dict[Variable, Variable]:
        """A gradient can bring new ones, and they are slow both to compile and to run."""
        found = {}
        for var in (x for x in ancestors(outputs) if op_name(x) == "GammaLn"):
            inputs = [x for x in graph_inputs([var]) if not isinstance(x, Constant)]
            if inputs and all(x in self._arrays for x in inputs):
                data = {x: pt.constant(self._arrays[x]) for x in inputs}
                found[var] = self._frozen(substituted(var, data))
        return found

    def _frozen(self, var: Variable) -> Variable:
        value = self._graph.value(var)
        if not isinstance(var.type, TensorType):
            return var if isinstance(var, Constant) else var.type.make_constant(value)
        value = np.array(value, dtype=var.dtype, order="C")
        if value.size <= _MOST_EMBEDDED_VALUES:
            return pt.constant(value)
        argument = pt.tensor(dtype=var.dtype, shape=value.shape)
        self._arrays[argument] = value
        return argument


def _jitted(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Compiled:
    return compile_pymc(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn


def unchecked(total: Variable) -> Variable:
    """A density that is ready for a gradient. That only steers proposals, so it needs no checks."""
    rewrite = in2out(local_remove_check_parameter)
    bare = rewrite_graph(clone_replace(total), include=(), custom_rewrite=rewrite, clone=False)
    return rewrite_pregrad(bare)


def piece(vector: TensorVariable, start: int, shape: tuple[int, ...], dtype: Any) -> TensorVariable:
    """The array of this shape that is stored in the vector from `start`."""
    if not shape:
        return vector[start].astype(dtype)
    flat = vector[start : start + int(np.prod(shape))]
    return pt.specify_shape(flat if len(shape) == 1 else flat.reshape(shape), shape).astype(dtype)


def vector_of(length: int) -> TensorVariable:
    """With its length known, no `piece` needs a check, which takes numba seconds to compile."""
    return pt.tensor(dtype="float64", shape=(length,))


def _packed(group: Sequence[Variable]) -> tuple[TensorVariable, list[TensorVariable]]:
    """One vector that holds all these arrays, and each of them as a piece of it."""
    *starts, length = accumulate((math.prod(var.type.shape) for var in group), initial=0)
    vector = vector_of(length)
    return vector, [
        piece(vector, start, var.type.shape, var.dtype)
        for start, var in zip(starts, group, strict=True)
    ]
