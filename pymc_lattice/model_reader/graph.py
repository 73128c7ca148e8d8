"""A model's PyTensor graph: each variable's value at one point, and what it depends on."""

import copy
import threading
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor import constant
from pytensor.tensor.random.type import RandomType

from pymc_lattice._compat import OPS_THAT_MOVE_THEIR_FIRST_INPUT, indexing_op
from pymc_lattice.distributions.core.random_variable import GaussianFieldRV
from pymc_lattice.model_reader.errors import NotUnderstood

#: PyTensor builds and compiles graphs on one thread at a time.
COMPILE_LOCK = threading.RLock()

_SHAPED_BY_INPUT_SHAPES = {"CumOp", "Dot", "Einsum", "Elemwise", "Sum"}

# NumPy limits the operands of the ufunc that PyTensor would make for a long sum or product.
_MOST_OPERANDS = 30
_FOLDS = {"Add": np.add, "Mul": np.multiply}


def op_name(var: Variable) -> str:
    """The name of the Op that makes var; for an elementwise or batched one, of its core."""
    op = var.owner.op if var.owner else None
    return type(getattr(op, "core_op", op) if op_kind(var) != "Elemwise" else op.scalar_op).__name__  # type: ignore[union-attr]


def op_kind(var: Variable) -> str:
    """The name of the class of the Op that makes var."""
    return type(var.owner.op if var.owner else None).__name__


def moved_inputs(var: Variable) -> list[Variable]:
    """The inputs whose entries var's Op only selects or rearranges; empty for any other Op."""
    kind, node = op_kind(var), var.owner
    if kind in OPS_THAT_MOVE_THEIR_FIRST_INPUT:
        return node.inputs[:1]
    if "IncSubtensor" in kind and node.op.set_instead_of_inc:
        return node.inputs[:2]
    if kind == "Join":
        return [x for x in node.inputs if x.ndim]
    return list(node.inputs) if kind == "MakeVector" else []


def conditions_of(check: Variable) -> list[Variable]:
    """The arrays that must be true throughout for a check of parameters to pass."""
    if op_kind(check) in ("All", "MakeVector", "ScalarFromTensor"):
        return [x for part in check.owner.inputs for x in conditions_of(part)]
    return [check]


class ModelGraph:
    """The graph of a model, evaluated lazily and without compiling near its initial point.

    At the initial point itself, a misread predictor would often look right.
    """

    def __init__(
        self, model: pm.Model, initial_point: Mapping[str, np.ndarray], distance: float = 0.05
    ) -> None:
        if any(hasattr(var.type, "dims") for var in model.named_vars.values()):
            raise NotUnderstood("it has variables from pymc.dims")
        self.model, self.initial_point = model, initial_point
        #: Each random variable in terms of its value variable or its data.
        self.definitions = {rv: model.rvs_to_values[rv] for rv in model.basic_RVs}
        self._values: dict[Variable, Any] = {}
        self._sources: dict[Variable, frozenset[Variable]] = {}
        self._roots: set[Variable] = set()
        rng = np.random.default_rng(0)
        for rv in model.free_RVs:
            value_var, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            start = np.asarray(initial_point[value_var.name])
            jitter = distance * rng.normal(size=start.shape) * (start.dtype.kind == "f")
            self._values[value_var] = np.asarray(start + jitter, dtype=start.dtype)
            self._sources[rv] = self._sources[value_var] = frozenset([rv])
            self._roots |= {rv, value_var}
            if transform is not None:
                self.definitions[rv] = transform.backward(value_var, *rv.owner.inputs)
            if isinstance(rv.owner.op, GaussianFieldRV) and transform is not None:
                shape = (*start.shape[:-1], *rv.owner.op.precision.shape)
                self._values[rv] = distance * rng.normal(size=shape)  # spares a factorisation

    def moved_to(self, point: Mapping[str, np.ndarray]) -> "ModelGraph":
        """The same graph, exactly at another point of the value variables."""
        moved = copy.copy(self)
        moved._values = {var: point[var.name] for var in self._roots - self.definitions.keys()}
        return moved

    def assign(self, values: Mapping[Variable, Any]) -> None:
        """Give these variables values, before any that depend on them are asked for."""
        self._values.update(values)

    def value(self, var: Variable) -> Any:
        """The value of var at the point."""
        if var not in self._values:
            if var in self.definitions:
                self._values[var] = self.value(self.definitions[var])
            elif isinstance(var, Constant):
                self._values[var] = var.data
            elif isinstance(var, SharedVariable):
                self._values[var] = var.get_value()
            elif op_kind(var) == "CheckParameterValue":  # the point need not have a density
                self._values[var] = self.value(var.owner.inputs[0])
            else:
                results = run_node(var.owner, [self.value(x) for x in var.owner.inputs])
                self._values.update(zip(var.owner.outputs, results, strict=True))
        return self._values[var]

    def shape(self, var: Variable) -> tuple[int, ...]:
        """The shape of var at the point."""
        return np.shape(self.value(var))

    def size(self, var: Variable) -> int:
        """The number of values in var."""
        return int(np.size(self.value(var)))

    def positions(self, var: Variable) -> np.ndarray:
        """The flat position of each entry of var."""
        return np.arange(self.size(var)).reshape(self.shape(var))

    def origins(self, var: Variable, data: Sequence[Variable]) -> np.ndarray:
        """Where each entry of var is in `data`, the inputs that its Op moves, laid end to end.

        Such an Op shows where, when it is run on their positions.
        """
        if op_kind(var) == "MakeVector":
            return np.arange(len(data))
        starts = dict(zip(data, np.cumsum([0.0, *map(self.size, data)]), strict=False))
        inputs = [
            np.reshape(starts[x] + np.arange(self.size(x)), self.shape(x))
            if x in starts
            else self.value(x)
            for x in var.owner.inputs
        ]
        node = var.owner
        if var.dtype != "float64":  # which could not hold the positions
            node = node.op.make_node(
                *(x.astype("float64") if x in starts else x for x in node.inputs)
            )
        return np.asarray(run_node(node, inputs)[0]).astype(int)

    def incremented_places(self, var: Variable) -> np.ndarray:
        """For ``var = x[index].inc(y)``, the flat positions of ``x[index]``."""
        places = constant(self.positions(var))
        return np.asarray(self.value(indexing_op(var.owner.op)(places, *var.owner.inputs[2:])))

    def sources(self, *variables: Variable) -> frozenset[Variable]:
        """The nearest free random variables, and any generators, on which these values depend."""
        for var in variables:
            if var not in self._sources:
                self._sources[var] = self._find_sources(var)
        return frozenset().union(*(self._sources[var] for var in variables))

    def parents(self, term: Variable) -> frozenset[Variable]:
        """The free random variables in the parameters of a random variable, or in a Potential."""
        return (
            self.sources(*(term.owner.inputs if term in self.definitions else [term])) & self._roots
        )

    def refuse_stray_draws(self, *variables: Variable) -> None:
        """These values must follow from the model's variables alone."""
        if any(isinstance(x.type, RandomType) for x in self.sources(*variables)):
            raise NotUnderstood("its density uses a random draw that is not a model variable")

    def _find_sources(self, var: Variable) -> frozenset[Variable]:
        if var in self.definitions:
            return frozenset()
        if isinstance(var.type, RandomType):
            return frozenset([var])
        if var.owner is None:
            return frozenset()
        if op_kind(var) in ("Shape", "Shape_i") and self._has_fixed_shape(var.owner.inputs[0]):
            return frozenset()
        if op_name(var) == "Second" and not self.sources(var.owner.inputs[1]):  # as in zeros_like
            return (
                frozenset()
                if self._has_fixed_shape(var.owner.inputs[0])
                else self.sources(*var.owner.inputs)
            )
        return self.sources(*var.owner.inputs)

    def _has_fixed_shape(self, var: Variable) -> bool:
        if var in self._roots or not self.sources(var) or None not in var.type.shape:
            return True
        inputs = var.owner.inputs
        if {op_kind(var), op_name(var)} & _SHAPED_BY_INPUT_SHAPES:
            data = inputs
        else:
            data = inputs[:2] if "IncSubtensor" in op_kind(var) else moved_inputs(var)
        others = [x for x in inputs if x not in data]
        return bool(data) and not self.sources(*others) and all(map(self._has_fixed_shape, data))


def run_node(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one node, from its Op's Python code."""
    if len(inputs) > _MOST_OPERANDS and op_name(node.outputs[0]) in _FOLDS:
        dtype = node.outputs[0].dtype
        fold, terms = _FOLDS[op_name(node.outputs[0])], [np.asarray(x, dtype) for x in inputs]
        with np.errstate(all="ignore"):
            return [np.asarray(reduce(fold, terms))]
    if op_kind(node.outputs[0]) == "IfElse":  # which is lazy, and so has no `perform`
        condition, *branches = inputs
        return branches[: len(node.outputs)] if condition else branches[len(node.outputs) :]
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.prepare_node(node, None, None, "py")
        node.op.perform(node, list(inputs), outputs)
    return [cell[0] for cell in outputs]
