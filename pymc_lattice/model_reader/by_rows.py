"""Rewrites a log-density as elementwise arithmetic on vectors of rows, which compiles to one loop.

Rows are split by the constant masks, so that each branch runs on its own rows only. A censored
likelihood then pays for its distribution function on the censored rows, and that function's
underflow elsewhere cannot spoil the gradient. A sum over a few components is written out, and
the linear terms of a sum are gathered, so that they make one predictor. A total over rows, as a
`Potential` often is, is opened again.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import repeat

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import (
    ModelGraph,
    conditions_of,
    moved_inputs,
    op_kind,
    op_name,
)

_MOST_PIECES, _MOST_COMPONENTS = 4, 8
_COMBINATIONS: dict[str, Callable[..., Variable]] = {
    "Sum": pt.add,
    "Max": pt.maximum,
    "LogSumExp": pt.logaddexp,
}


def split_by_rows(
    graph: ModelGraph,
    term: Variable,
    is_linear: Callable[[Variable], bool],
    carries: Callable[[Variable], bool],
) -> list[Variable]:
    """Vectors whose entries add up to the term's. A value that `carries` holds an unknown."""
    parts = [rows for rows in _opened(graph, term, carries) if graph.size(rows)]
    values = np.concatenate([[], *map(graph.value, parts)], axis=None)
    with np.errstate(invalid="ignore"):  # an infinite total is left to the comparison with logp
        error = abs(values.sum() - np.sum(graph.value(term), dtype=float))
    if error > 1e-4 * (1 + abs(values).sum()):
        raise NotUnderstood("its likelihood could not be reproduced")
    return [x for rows in parts for x in _split(graph, rows, is_linear)]


def _opened(
    graph: ModelGraph, term: Variable, carries: Callable[[Variable], bool]
) -> list[Variable]:
    """Arrays with the term's total, from beneath its sums, inner products and scalar factors."""
    if term in graph.definitions or not carries(term) or not term.dtype.startswith("float"):
        return [term]
    name, inputs = op_name(term), term.owner.inputs
    opened = partial(_opened, graph, carries=carries)
    if name in ("Sum", "Identity") and inputs[0].dtype.startswith("float"):
        return opened(inputs[0])
    if graph.size(term) != 1:
        return [term]
    if name in ("Add", "Sub", "Neg"):
        signs = {"Add": repeat(1), "Sub": (1, -1), "Neg": (-1,)}[name]
        pairs = zip(signs, inputs, strict=False)
        return [
            x if sign > 0 else -x for sign, own in pairs for x in opened(own.astype(term.dtype))
        ]
    if name == "Dot":
        return [inputs[0].ravel() * inputs[1].ravel()]
    is_view = op_kind(term) in ("DimShuffle", "SpecifyShape") or name == "Cast"
    if is_view and inputs[0].dtype.startswith("float"):
        return opened(inputs[0])
    carriers, others = list(filter(carries, inputs)), [x for x in inputs if not carries(x)]
    if name == "Mul" and len(carriers) == 1:
        return [pt.mul(x, *map(pt.sum, others)) for x in opened(carriers[0])]
    if name == "TrueDiv" and carriers == inputs[:1]:
        return [x / others[0].sum() for x in opened(carriers[0])]
    return [term]


def _split(
    graph: ModelGraph, term: Variable, is_linear: Callable[[Variable], bool]
) -> list[Variable]:
    rows = np.arange(graph.size(term))
    whole, labels = _RowRewriter(graph, is_linear, [rows]), np.zeros(len(rows), int)
    whole.take(term, rows, 0)
    for mask in whole.masks:
        finer = np.unique(2 * labels + mask, return_inverse=True)[1]
        labels = finer if finer.max() < _MOST_PIECES else labels
    split = _RowRewriter(graph, is_linear, [np.flatnonzero(labels == k) for k in np.unique(labels)])
    results = [(split.take(term, rows, k), len(own)) for k, own in enumerate(split.pieces)]
    # A guard against any misreading. It allows for the model's own underflow, which we avoid.
    expected = np.ravel(graph.value(term)).astype(float)
    for (x, _), own in zip(results, split.pieces, strict=True):
        is_close = np.isclose(graph.value(x), expected[own], rtol=2e-3, atol=1e-6)
        if not is_close[np.isfinite(expected[own])].all():
            raise NotUnderstood("its likelihood could not be reproduced")
    return [x if x.ndim else x * count for x, count in results]


class _RowRewriter:
    """In each method, `at` holds the flat position in var that each of the term's rows reads."""

    def __init__(
        self, graph: ModelGraph, is_linear: Callable[[Variable], bool], pieces: list[np.ndarray]
    ) -> None:
        self._graph, self._is_linear, self.pieces = graph, is_linear, pieces
        self._taken: dict[tuple[Variable, bytes], Variable] = {}
        #: The constant conditions that were met, for each row.
        self.masks: list[np.ndarray] = []

    def take(self, var: Variable, at: np.ndarray, k: int) -> Variable:
        """var for the rows of piece k: a vector, or a scalar if they all read one entry."""
        graph, own = self._graph, at[self.pieces[k]]
        if (key := (var, own.tobytes())) not in self._taken:
            is_open = graph.sources(var) and var not in graph.definitions and graph.size(var) > 1
            # A copy of a predictor that other terms use would count as a second one.
            is_open = is_open and not (self._is_whole(var, own) and self._is_linear(var))
            taken = self._through(var, at, k) if is_open else None
            self._taken[key] = self._indexed(var, own) if taken is None else taken.astype(var.dtype)
        return self._taken[key]

    def _indexed(self, var: Variable, own: np.ndarray) -> Variable:
        if not np.ptp(own):
            return var[np.unravel_index(own[0], self._graph.shape(var))] if var.ndim else var
        return var.ravel() if self._is_whole(var, own) else var.ravel()[own]

    def _is_whole(self, var: Variable, own: np.ndarray) -> bool:
        return np.array_equal(own, np.arange(self._graph.size(var)))

    def _summands(self, var: Variable) -> list[Variable]:
        """The terms of a sum that is not linear as a whole."""
        is_sum = op_name(var) == "Add" and var.dtype.startswith("float")  # booleans add as "or"
        if var in self._graph.definitions or not is_sum or self._is_linear(var):
            return [var]
        return [x for term in var.owner.inputs for x in self._summands(term)]

    def _through(self, var: Variable, at: np.ndarray, k: int) -> Variable | None:
        """var's Op on the rows of its inputs, if it can be written so."""
        graph, kind, inputs, own = self._graph, op_kind(var), var.owner.inputs, self.pieces[k]

        def operand(x: Variable) -> Variable:
            places = np.broadcast_to(graph.positions(x), graph.shape(var))
            return self.take(x, places.ravel()[at], k)

        if op_name(var) == "Switch" and not graph.sources(inputs[0]):
            mask = np.broadcast_to(graph.value(inputs[0]), graph.shape(var)).ravel()[at] != 0
            self.masks.append(mask)
            if mask[own].all() == mask[own].any():
                return operand(inputs[1 if mask[own[0]] else 2])
        if op_name(var) == "Second":
            return operand(inputs[1])
        if op_name(var) == "Log1mexp" and (complement := _complement(operand(inputs[0]))):
            return complement[0]
        if len(terms := self._summands(var)) > 2:
            terms.sort(key=self._is_linear, reverse=True)
            return reduce(pt.add, (operand(x).astype(var.dtype) for x in terms))
        if kind == "Elemwise" and len(var.owner.outputs) == 1:
            return var.owner.op(*map(operand, inputs))
        if kind == "LogAddExp":  # whose Op holds the shapes of its inputs
            return pt.logaddexp(*map(operand, inputs))
        if kind == "CheckParameterValue":
            conditions = [x for check in inputs[1:] for x in conditions_of(check)]
            checks = [x for check in conditions for x in self._in_parts(check, var, at)]
            return var.owner.op(operand(inputs[0]), *map(pt.all, checks))
        if kind in _COMBINATIONS and (parts := self._components(inputs[0], var.owner.op.axis, at)):
            taken = (self.take(inputs[0], x, k).astype(var.dtype) for x in parts)
            return reduce(_COMBINATIONS[kind], taken)
        if (data := moved_inputs(var)) and not graph.sources(*set(inputs) - set(data)):
            starts = np.cumsum([0, *map(graph.size, data)])
            places = graph.origins(var, data).flat[at]
            which = np.searchsorted(starts, places, side="right") - 1
            self.masks += [which == j for j in range(1, len(data))]
            if not np.ptp(which[own]):
                j = which[own[0]]
                return self.take(
                    data[j], np.where(which == j, places, places[own[0]]) - starts[j], k
                )
        return None

    def _components(self, var: Variable, axis: object, at: np.ndarray) -> list[np.ndarray]:
        """The positions in var that a reduction over these axes combines; none if they are many."""
        places = self._graph.positions(var)
        axes = np.arange(var.ndim) if axis is None else np.atleast_1d(axis)  # type: ignore[call-overload]
        count = np.prod(np.take(places.shape, axes))
        if not 0 < count <= _MOST_COMPONENTS or count == places.size:
            return []
        return list(np.moveaxis(places, axes, range(len(axes))).reshape(count, -1)[:, at])

    def _in_parts(self, check: Variable, var: Variable, at: np.ndarray) -> Iterator[Variable]:
        """One condition on var, in parts. It looks at the rows of every piece."""
        shape, own = self._graph.shape(var), self._graph.shape(check)
        is_by_rows = own[: len(shape)] == shape and len(np.unique(at)) == self._graph.size(var)
        extra_axes = tuple(range(len(shape), len(own)))
        if is_by_rows and (
            parts := self._components(check, extra_axes, at) if extra_axes else [at]
        ):
            yield from (self.take(check, x, k) for x in parts for k in range(len(self.pieces)))
        else:
            yield check


def _complement(log_probability: Variable) -> list[Variable]:
    """The log of 1 - p, if p was found so itself. A survival function underflows on the way."""
    node = log_probability.owner
    if op_kind(log_probability) == "CheckParameterValue":
        return [node.op(x, *node.inputs[1:]) for x in _complement(node.inputs[0])]
    return node.inputs if op_name(log_probability) == "Log1mexp" else []
