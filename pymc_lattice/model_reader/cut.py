"""Cuts the terms without a tuned family where they stop being linear in the Gaussian unknowns.

The values at the cut are the predictors η. All that follows is one function F(η, θ).
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, walk

from pymc_lattice.model_reader.by_rows import split_by_rows
from pymc_lattice.model_reader.couplings import Couplings, find_couplings
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.model_reader.errors import NotLinear, NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph, op_kind, op_name
from pymc_lattice.model_reader.linear_form import OFFSET, LinearForm, Products
from pymc_lattice.model_reader.predictor import PredictorReader
from pymc_lattice.model_reader.unknowns import Unknown

_ROW_BY_ROW = ("Alloc", "DimShuffle", "Elemwise", "SpecifyShape")
# A predictor of this many unknowns makes a dense block of the precision.
_MOST_UNKNOWNS_IN_A_ROW = 1000


class Cut(NamedTuple):
    """F is the sum of all entries of `pieces`, and η is the flattened `variables`."""

    pieces: list[Variable]
    variables: list[Variable]
    #: η, without the offsets in `infinities`, such as the log of no exposure.
    predictor: LinearForm
    infinities: np.ndarray
    #: η at the graph's point, by the model's own arithmetic.
    check: np.ndarray
    couplings: Couplings
    #: The hyperparameters that F uses.
    parameters: list[Variable]
    #: Each term's log-density, before it was split into pieces.
    densities: dict[Variable, Variable]


def cut_terms(
    graph: ModelGraph,
    products: Products,
    unknowns: Mapping[Variable, Unknown],
    terms: Sequence[Variable],
    whole: Mapping[Variable, Variable],
) -> Cut:
    """The cut of these observed variables and Potentials.

    A variable in `whole` has that density for its one piece, and is cut before its parameters. Its
    distribution is then a function of η at any value, and not only at the data.
    """
    trial, kept = PredictorReader(graph, Products(graph), unknowns), whole.keys() & set(terms)
    too_late = set(ancestors([whole[rv] for rv in kept])) - set(ancestors(kept))

    @cache
    def is_linear(var: Variable) -> bool:
        if var in too_late:
            return False
        try:
            trial.linear(var)
        except NotLinear:
            if var in unknowns:  # its mean is not linear
                raise
            return False
        return True

    def carries(var: Variable) -> bool:
        return bool(unknowns.keys() & graph.sources(var))

    densities = {term: whole[term] if term in kept else _density(graph, term) for term in terms}
    pieces = [
        x
        for term, density in densities.items()
        for x in ([density] if term in kept else split_by_rows(graph, density, is_linear, carries))
    ]
    variables = _find_predictors(graph, pieces, is_linear, carries)
    if not variables:
        raise NotUnderstood("no observed variable depends on its Gaussian unknowns")
    reader = PredictorReader(graph, products, unknowns)
    form = LinearForm.concatenate([reader.linear(var) for var in variables])
    if np.diff(form.matrix.indptr).max() > _MOST_UNKNOWNS_IN_A_ROW:
        raise NotUnderstood(f"a predictor is a sum of over {_MOST_UNKNOWNS_IN_A_ROW:,} unknowns")
    rows, constants, columns, ids = form.entries()
    is_infinite = np.isinf(constants) & (columns == OFFSET) & (ids == 0)
    infinities = np.bincount(rows[is_infinite], constants[is_infinite], form.shape[0])
    finite = form.matrix.copy()
    finite.data[is_infinite] = 0

    def inputs(var: Variable) -> list[Variable]:
        is_end = var in variables or var in graph.definitions or not graph.sources(var)
        return [] if is_end else var.owner.inputs

    used = set(walk(pieces, inputs)) - unknowns.keys()
    return Cut(
        pieces=pieces,
        variables=variables,
        predictor=replace(form, matrix=finite),
        infinities=infinities.astype(float),
        check=np.concatenate([np.ravel(graph.value(var)) for var in variables]),
        couplings=find_couplings(graph, variables, pieces),
        parameters=[rv for rv in graph.model.free_RVs if rv in used],
        densities=densities,
    )


def _density(graph: ModelGraph, term: Variable) -> Variable:
    """A Potential itself, or an observed variable's log-density."""
    density = log_density(graph, term) if term in graph.definitions else term
    graph.refuse_stray_draws(density, graph.definitions.get(term, term))
    if any(has_a_random_shape(graph, var) for var in _upstream(graph, density)):
        raise NotUnderstood(f"the number of values in {term.name!r} depends on a random variable")
    return density


def has_a_random_shape(graph: ModelGraph, var: Variable) -> bool:
    """As ``x[x > 0]`` has. All shapes are frozen at the graph's point."""
    if var in graph.definitions or None not in getattr(var.type, "shape", ()):
        return False
    match op_kind(var), var.owner.inputs:
        case "ARange" | "Nonzero" | "Unique", deciders:
            pass
        case "Alloc" | "Repeat" | "Reshape" | "Subtensor", (_, *deciders):
            pass
        case "AdvancedSubtensor", (_, *index):
            deciders = [x for x in index if getattr(x, "dtype", "bool") == "bool" or not x.ndim]
        case _:
            return False
    return any(x in graph.definitions for x in _upstream(graph, *deciders, past_shapes=False))


def _upstream(graph: ModelGraph, *variables: Variable, past_shapes: bool = True) -> list[Variable]:
    """The values that are random, back to the model's variables."""

    def inputs(var: Variable) -> list[Variable]:
        is_end = var in graph.definitions or (op_kind(var).startswith("Shape") and not past_shapes)
        return [] if is_end or not graph.sources(var) else var.owner.inputs

    return list(filter(graph.sources, walk(variables, inputs)))


def _find_predictors(
    graph: ModelGraph,
    pieces: Sequence[Variable],
    is_linear: Callable[[Variable], bool],
    carries: Callable[[Variable], bool],
) -> list[Variable]:
    """The last linear values on the way to the pieces, without repeating a predictor."""

    def carriers(var: Variable) -> list[Variable]:
        inputs = [] if var in graph.definitions or var.owner is None else var.owner.inputs
        return list(filter(carries, inputs))

    n_uses = Counter(x for var in walk(pieces, carriers) for x in set(carriers(var)))

    def has_a_simpler_source(var: Variable) -> bool:
        """Whether var follows, row by row, from a smaller value or one with other uses."""
        if op_kind(var) not in _ROW_BY_ROW or len(carriers(var)) != 1:
            return False
        (source,) = carriers(var)
        is_simpler = n_uses[source] > 1 or graph.size(source) < graph.size(var)
        return is_simpler or has_a_simpler_source(source)

    @cache
    def undoes_a_link(var: Variable) -> bool:
        """The log of a mean is linear too, but would repeat the mean's own predictor."""
        return op_name(var) == "Log" or any(map(undoes_a_link, carriers(var)))

    @cache
    def is_predictor(var: Variable) -> bool:
        if not carries(var):
            return False
        return not has_a_simpler_source(var) and not undoes_a_link(var) and is_linear(var)

    visited = walk(pieces, lambda var: [] if is_predictor(var) else carriers(var))
    return list(filter(is_predictor, visited))
