"""Finds the predictors that meet in one observation, such as a mean and a dispersion.

The sampler gives them a joint curvature. A missed coupling costs speed, and never the answer.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.model_reader.graph import ModelGraph, moved_inputs, op_kind, op_name

_NONE = -1


class Couplings(NamedTuple):
    """Each predictor's group, and the names of any Ops that the search could not see through."""

    groups: np.ndarray
    opaque_ops: list[str]
    #: The group behind each entry of the outputs, or -1.
    entry_groups: np.ndarray


def find_couplings(
    graph: ModelGraph, predictors: Sequence[Variable], outputs: Sequence[Variable]
) -> Couplings:
    """Follow, for each value between the predictors and the outputs, one predictor behind it."""
    starts = np.cumsum([0, *map(graph.size, predictors)])
    own = dict(zip(predictors, starts, strict=False))
    links, opaque = [np.zeros((2, 0), int)], list[str]()

    def merged(size: int, targets: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Join the labels that go to one target, and give it one of them."""
        targets, labels = targets[labels != _NONE], labels[labels != _NONE]
        result = np.full(size, _NONE)
        result[targets] = labels
        links.append(np.array([labels, result[targets]]))
        return result

    @cache
    def follow(var: Variable) -> np.ndarray:
        shape, size = graph.shape(var), graph.size(var)
        places, nothing = graph.positions(var), np.full(shape, _NONE)
        if var in own:
            return own[var] + places
        is_real = getattr(var, "dtype", "").startswith("float")
        if var in graph.definitions or not graph.sources(var) or not is_real:
            return nothing
        inputs = [x for x in var.owner.inputs if graph.sources(x) and (follow(x) != _NONE).any()]
        # A total, such as a field's mean, ties all predictors together, but only weakly.
        if not inputs or (size == 1 and max(map(graph.size, inputs)) > 1):
            return nothing
        if data := moved_inputs(var):
            return np.concatenate(list(map(follow, data)), axis=None)[graph.origins(var, data)]
        routes = [_route(graph, var, x, places) for x in inputs]
        if None in routes:
            opaque.append(op_name(var))
            return nothing
        pairs = [(r[0], follow(x).ravel()[r[1]]) for r, x in zip(routes, inputs, strict=True) if r]
        return merged(size, *np.hstack(pairs)).reshape(shape)

    behind = np.concatenate(list(map(follow, outputs)), axis=None)
    first, second = np.hstack(links)
    ties = sparse.coo_array((np.ones(len(first)), (first, second)), (starts[-1], starts[-1]))
    groups = csgraph.connected_components(ties, directed=False)[1]
    return Couplings(groups, sorted(set(opaque)), np.r_[groups, _NONE][behind])


def _route(
    graph: ModelGraph, var: Variable, source: Variable, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The flat positions in var and in its input that each path joins; None if unknown."""
    node, kind = var.owner, op_kind(var)
    origins = graph.positions(source)
    if "IncSubtensor" in kind and source is node.inputs[1]:
        places = graph.incremented_places(var)
    elif op_name(var) in ("Dot", "StructuredDot"):
        a, b = node.inputs
        other = a if source is b else b
        if graph.sources(other) or places.ndim != 2 or origins.ndim != 2:
            return None
        i, j = sparse.coo_array(graph.value(other)).coords
        places, origins = (places[i], origins[j]) if source is b else (places.T[j], origins.T[i])
    elif len(node.inputs) == 1 and hasattr(node.op, "axis") and places.ndim < origins.ndim:
        places = np.expand_dims(places, node.op.axis)
    elif "Softmax" in kind:
        ends = places, places.min(axis=node.op.axis, keepdims=True)
        places, origins = np.stack(np.broadcast_arrays(*ends)), origins[None]
    elif not ("IncSubtensor" in kind or kind in ("Elemwise", "CheckParameterValue", "LogAddExp")):
        return None
    places, origins = np.broadcast_arrays(places, origins)
    return places.ravel(), origins.ravel()
