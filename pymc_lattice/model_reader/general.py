"""Compiles F, the terms without a tuned family, and its gradient, for the sampler's kernels."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_lattice.linalg.jit import Vector, fixed
from pymc_lattice.linalg.pointers import address_of
from pymc_lattice.model_reader.cut import Cut
from pymc_lattice.model_reader.graph import ModelGraph, conditions_of, op_name
from pymc_lattice.model_reader.program import Program, unchecked


class General(NamedTuple):
    """The addresses of F and of its gradient in η. Both take η, F's parameters and `constants`.

    With F comes the size of the terms that were added up, which sets its rounding error.
    """

    value: int = 0
    gradient: int = 0
    constants: Vector = fixed([])


def compile_general(graph: ModelGraph, cut: Cut) -> General:
    """The data are frozen at today's values."""
    program, eta, parameters, pieces = _rebuilt(graph, cut)
    value = pt.stack([_total(_checked_by_row(pieces)), _total(map(_magnitude, pieces))])
    slopes = pt.grad(unchecked(_total(pieces)), eta, disconnected_inputs="ignore")
    gradient = pt.concatenate([slope.ravel() for slope in slopes])
    functions, constants = program.compile_packed([eta, parameters], [value, gradient])
    return General(address_of(functions[0]), address_of(functions[1]), fixed(constants))


def compile_entries(graph: ModelGraph, cut: Cut) -> Callable[[Vector, Vector], Vector]:
    """From η and F's parameters to the terms of which F is the sum."""
    program, eta, parameters, pieces = _rebuilt(graph, cut)
    entries = pt.concatenate([piece.ravel() for piece in _checked_by_row(pieces)])
    (function,), constants = program.compile_packed([eta, parameters], [entries])

    def evaluate(eta: Vector, parameters: Vector) -> Vector:
        try:
            return function(eta, parameters, constants)[0]
        except (ArithmeticError, ValueError):  # some Op refuses this η
            return np.full(len(cut.couplings.entry_groups), np.nan)

    return evaluate


def _rebuilt(
    graph: ModelGraph, cut: Cut
) -> tuple[Program, list[Variable], list[Variable], list[Variable]]:
    """New inputs for η and for the parameters, and the pieces in terms of them."""
    program = Program(graph, {})
    eta = [pt.tensor(shape=graph.shape(var), dtype="float64") for var in cut.variables]
    parameters = [pt.tensor(shape=graph.shape(rv), dtype=rv.dtype) for rv in cut.parameters]
    offsets = np.split(cut.infinities, np.cumsum(list(map(graph.size, cut.variables)))[:-1])
    for var, own, offset in zip(cut.variables, eta, offsets, strict=True):
        constant = program.rebuild(pt.constant(offset.reshape(graph.shape(var))))
        program.replace(var, (own + constant if offset.any() else own).astype(var.dtype))
    for rv, own in zip(cut.parameters, parameters, strict=True):
        program.replace(rv, own)
    return program, eta, parameters, [program.rebuild(x).astype("float64") for x in cut.pieces]


def _total(pieces: Iterable[Variable]) -> Variable:
    return pt.add(*(x.sum() for x in pieces))


def _checked_by_row(pieces: Sequence[Variable]) -> list[Variable]:
    """The same total, with the outermost checks of the parameters inside the pieces' loops.

    One row of -inf does for all of them, and a loop of its own for each check is slow to compile.
    """
    bare, conditions = [], []
    for piece in pieces:
        while op_name(piece) == "CheckParameterValue":
            piece, *checks = piece.owner.inputs
            conditions += [pt.as_tensor(x) for check in checks for x in conditions_of(check)]
        bare.append(piece)
    shapes = [x.type.shape for x in bare]
    for condition in dict.fromkeys(conditions):
        own = condition.type.shape
        if own in shapes and None not in own:
            bare = [pt.switch(condition, x, -np.inf) if x.type.shape == own else x for x in bare]
        else:
            bare = [pt.switch(condition.all(), x, -np.inf) for x in bare]
    return bare


def _magnitude(density: Variable) -> Variable:
    """Far out in θ, as for a beta-binomial that is all but binomial, huge terms cancel to noise."""

    def of_terms(var: Variable) -> Variable:
        match op_name(var), var.owner.inputs if var.owner else ():
            case "Add" | "Sub" | "Neg", terms:
                return pt.add(*map(of_terms, terms))
            case "CheckParameterValue", (checked, *_):
                return of_terms(checked)
            case "Switch", (condition, *branches):
                return pt.switch(condition, *map(of_terms, branches))
        return abs(var)

    # Log-gammas cancel inside mixtures too. A large one is some 30 times its argument.
    arguments = [x.owner.inputs[0] for x in ancestors([density]) if op_name(x) == "GammaLn"]
    rows = None if None in density.type.shape else density.type.shape
    gammas = [30 * abs(x) if x.type.shape == rows else 30 * abs(x).mean() for x in arguments]
    return pt.add(of_terms(density), *gammas)
