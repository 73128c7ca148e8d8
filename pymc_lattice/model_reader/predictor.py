"""Finds the linear predictor behind a likelihood's parameter."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice._compat import inlined_outputs
from pymc_lattice.model_reader.errors import NotLinear
from pymc_lattice.model_reader.graph import ModelGraph, moved_inputs, op_name
from pymc_lattice.model_reader.linear_form import LinearForm, Products, Weights
from pymc_lattice.model_reader.unknowns import Unknown

Reader = Callable[[Variable], LinearForm]

_POWERS = {"Reciprocal": -1.0, "Sqr": 2.0, "Sqrt": 0.5}
_LONGEST_RUNNING_SUM = 1000  # since its matrix is dense


class PredictorReader:
    """Gives an expression, its logarithm or its logit as a linear form, or raises `NotLinear`."""

    def __init__(
        self, graph: ModelGraph, products: Products, unknowns: Mapping[Variable, Unknown]
    ) -> None:
        self._graph, self._products, self._unknowns = graph, products, unknowns

    def linear(self, var: Variable) -> LinearForm:
        """var itself."""
        if not self._unknowns_in(var) and not self._hides(var, np.isinf, ("Add", "Sub", "Log")):
            return LinearForm.of_weights(self._products.weights(var))
        if (unknown := self._unknowns.get(var)) is not None:
            return self.linear(unknown.mean) + unknown.deviation_form(self._products)
        match op_name(var), var.owner.inputs:
            case "Add", terms:
                return reduce(operator.add, map(self.linear, terms))
            case "Sub", (a, b):
                return self.linear(a) + -self.linear(b)
            case "Neg", (a,):
                return -self.linear(a)
            case "Mul", factors:
                carrier, *others = self._carrier_first(factors)
                return reduce(self._times, others, self.linear(carrier))
            case "TrueDiv", (a, b) if not self._unknowns_in(b):
                return self._times(self.linear(a), 1 / b)
            case "Log", (a,):
                return self.log(a)
            case "Sum", (a,):
                axes = var.owner.op.axis
                return self.linear(a).sum(tuple(range(a.ndim) if axes is None else axes))
            case "Dot" | "StructuredDot", (a, b):
                return self._matrix_product(a, b, self._graph.shape(var))
            case "CumOp", (a,) if var.owner.op.mode == "add":
                return self._running_sum(a, var.owner.op.axis)
            case "Einsum", _:
                return self.linear(inlined_outputs(var.owner)[0])
            case name, (a, b, *index) if "IncSubtensor" in name and not moved_inputs(var):
                if not self._graph.sources(*index):
                    return self.linear(a) + self._increments(var, b)
        return self._rearranged(var, self.linear)

    def log(self, var: Variable) -> LinearForm:
        """The logarithm of var."""
        if self._uncertain_signs(var) > 1:  # two negative factors would be valid, yet have no logs
            raise NotLinear(self._unknowns_in(var), "is multiplied by several factors of any sign")
        return self._log(var)

    def logit(self, var: Variable) -> LinearForm:
        """The logit of var."""
        if not self._unknowns_in(var):
            return self.linear(pt.log(var) - pt.log1p(-var))
        match op_name(var), var.owner.inputs:
            case "Sigmoid", (a,):
                return self.linear(a)
            case "TrueDiv", (a, total) if op_name(total) == "Add" and len(total.owner.inputs) == 2:
                for part, rest in total.owner.inputs, total.owner.inputs[::-1]:
                    if self._are_equal(a, part):
                        return self.log(a) + -self.log(rest)
        return self._rearranged(var, self.logit)

    def _log(self, var: Variable) -> LinearForm:
        is_zero = partial(np.equal, 0)
        if not self._unknowns_in(var) and not self._hides(var, is_zero, ("Exp", "Mul", "TrueDiv")):
            return LinearForm.of_weights(self._products.weights(pt.log(var.astype("float64"))))
        match op_name(var), var.owner.inputs:
            case "Exp", (a,):
                return self.linear(a)
            case "Mul", factors:
                return reduce(operator.add, map(self._log, factors))
            case "TrueDiv", (a, b):
                return self._log(a) + -self._log(b)
            case "Pow", (a, power) if not self._unknowns_in(power):
                return self._times(self._log(a), power)
            case "Pow", (a, power) if not self._unknowns_in(a):
                return self._times(self.linear(power), pt.log(a.astype("float64")))
            case name, (a,) if name in _POWERS:
                return self._times(self._log(a), pt.constant(_POWERS[name]))
        return self._rearranged(var, self._log)

    def _hides(self, var: Variable, is_special: Callable[..., Any], ops: tuple[str, ...]) -> bool:
        """Whether var joins hyperparameters to a zero exposure, which must be taken apart."""
        if not self._graph.sources(var) or var in self._graph.definitions:
            return False
        is_open = op_name(var) in (*ops, "Identity") or bool(moved_inputs(var))
        return is_open and bool(is_special(self._graph.value(var)).any())

    def _running_sum(self, var: Variable, axis: int | None) -> LinearForm:
        form = self.linear(var)
        shape, axis = ((form.positions.size,), 0) if axis is None else (form.shape, axis)
        axis %= len(shape)
        if shape[axis] > _LONGEST_RUNNING_SUM:
            raise NotLinear(self._unknowns_in(var), "enters a likelihood through a long cumsum")
        before, after = (sparse.eye_array(math.prod(s)) for s in (shape[:axis], shape[axis + 1 :]))
        steps = sparse.kron(before, sparse.csr_array(np.tri(shape[axis])), format="csr")
        return form.mixed(sparse.kron(steps, after, format="csr"), shape)

    def _increments(self, var: Variable, added: Variable) -> LinearForm:
        """What ``var = x[index].inc(added)`` adds to x."""
        places, size = self._graph.incremented_places(var), self._graph.size(var)
        if getattr(var.owner.op, "ignore_duplicates", False) and np.bincount(places.flat).max() > 1:
            raise NotLinear(self._unknowns_in(var), "is added with ignore_duplicates=True")
        ends = places.ravel(), np.arange(places.size)
        scatter = sparse.csr_array((np.ones(places.size), ends), (size, places.size))
        return self.linear(added).broadcast_to(places.shape).mixed(scatter, self._graph.shape(var))

    def _rearranged(self, var: Variable, read: Reader) -> LinearForm:
        """var, if its Op only moves the entries of inputs that `read` can read."""
        node, name = var.owner, op_name(var)
        if name in ("Identity", "Second") or (name == "Cast" and var.dtype.startswith("float")):
            return read(node.inputs[-1]).broadcast_to(self._graph.shape(var))
        data = node.inputs[1:] if name == "Switch" else moved_inputs(var)
        if var in self._unknowns:
            raise NotLinear([var], "enters a likelihood without a log or logit link")
        if not data or self._graph.sources(*(x for x in node.inputs if x not in data)):
            raise NotLinear(self._unknowns_in(var), f"enters a likelihood through {name}")
        return LinearForm.concatenate(list(map(read, data))).take(self._graph.origins(var, data))

    def _matrix_product(self, a: Variable, b: Variable, shape: tuple[int, ...]) -> LinearForm:
        carrier, other = self._carrier_first([a, b])
        form, matrix = self.linear(carrier), self._graph.value(other)
        if len(shape) <= 2 and np.ndim(matrix) == 2 and not self._graph.sources(other):
            n_vectors = math.prod(form.shape[1:] if carrier is b else form.shape[:-1])
            matrix, unit = sparse.csr_array(matrix), sparse.eye_array(n_vectors)
            return form.mixed(
                sparse.kron(*((matrix, unit) if carrier is b else (unit, matrix.T))), shape
            )
        if sparse.issparse(matrix):
            raise NotLinear(self._unknowns_in(carrier), "is multiplied by a random sparse matrix")
        own_axis, other_axis = (-3, -1) if carrier is b else (-1, -3)
        weights = Weights(*(np.expand_dims(w, other_axis) for w in self._products.weights(other)))
        terms = form.take(np.expand_dims(form.positions, own_axis)).times(weights, self._products)
        return terms.sum((len(terms.shape) - 2,))

    def _times(self, form: LinearForm, factor: Variable) -> LinearForm:
        return form.times(self._products.weights(factor), self._products)

    def _carrier_first(self, factors: list[Variable]) -> list[Variable]:
        if sum(bool(self._unknowns_in(x)) for x in factors) > 1:
            raise NotLinear(self._unknowns_in(*factors), "enter a likelihood as a product")
        return sorted(factors, key=lambda x: not self._unknowns_in(x))

    def _unknowns_in(self, *variables: Variable) -> set[Variable]:
        return self._unknowns.keys() & self._graph.sources(*variables)

    def _are_equal(self, a: Variable, b: Variable) -> bool:
        if a is b:
            return True
        if not self._graph.sources(a, b):
            return np.array_equal(self._graph.value(a), self._graph.value(b))
        if a in self._graph.definitions or a.owner is None or b.owner is None:
            return False
        left, right = a.owner.inputs, b.owner.inputs
        is_alike = a.owner.op == b.owner.op and a.index == b.index and len(left) == len(right)
        return is_alike and all(map(self._are_equal, left, right))

    def _uncertain_signs(self, var: Variable) -> int:
        transform = self._graph.model.rvs_to_transforms.get(var)
        is_positive = op_name(var) == "Exp" or isinstance(
            transform, LogTransform | LogOddsTransform
        )
        if is_positive or not self._graph.sources(var):
            return 0
        if op_name(var) in ("Mul", "TrueDiv"):
            return sum(map(self._uncertain_signs, var.owner.inputs))
        if op_name(var) in ("Pow", *_POWERS) and self._unknowns_in(var):  # as a square, at worst
            return 2 * self._uncertain_signs(var.owner.inputs[0])
        data = var.owner.inputs[1:] if op_name(var) == "Switch" else moved_inputs(var)
        return max(map(self._uncertain_signs, data), default=1)
