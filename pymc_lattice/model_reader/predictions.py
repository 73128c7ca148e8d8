"""Finds and draws the free variables that nothing depends on, such as missing observations."""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import TruncationError
from pymc.logprob.abstract import MeasurableOp
from pytensor import In
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_lattice.model_reader.density import detached, is_part_of_data_with_gaps
from pymc_lattice.model_reader.graph import ModelGraph

_log = logging.getLogger("pymc.lattice")

# Elsewhere the draws may be missing, as in a CustomDist, or differ from the density, as in pm.CAR.
_MODULES_WITH_TRUSTED_DRAWS = (
    "pymc.distributions.censored",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
    "pymc.distributions.distribution",
    "pymc.distributions.mixture",
    "pymc.distributions.truncated",
    "pytensor.tensor.random.basic",
)


def find_predictions(graph: ModelGraph) -> list[Variable]:
    """The free variables that can be drawn last, since no density depends on them."""
    model = graph.model
    used = frozenset().union(*map(graph.parents, [*model.basic_RVs, *model.potentials]))

    def is_trusted(op: object) -> bool:
        is_known = type(op).__module__ in _MODULES_WITH_TRUSTED_DRAWS
        return is_known and not isinstance(op, pm.Flat | pm.HalfFlat)

    def can_be_drawn(rv: Variable) -> bool:
        if is_part_of_data_with_gaps(rv):
            parts = ancestors([detached(graph, rv.owner.inputs[0])[0]])
            ops = [x.owner.op for x in parts if x.owner and isinstance(x.owner.op, MeasurableOp)]
            return all(map(is_trusted, ops))
        # Any transform of imputed values is PyMC's own. A user's could change the distribution.
        is_plain = model.rvs_to_transforms[rv] is None or rv.name.endswith("_unobserved")
        return is_plain and isinstance(rv.owner.op, RandomVariable) and is_trusted(rv.owner.op)

    return [rv for rv in model.free_RVs if rv not in used and can_be_drawn(rv)]


class PredictionDrawer(ABC):
    """Draws one prediction, or raises a ValueError that says why it cannot."""

    #: What a call needs the values of.
    parameters: Sequence[Variable]

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        self._name, self._dtype, self._shape = rv.name, np.dtype(rv.dtype), graph.shape(rv)

    def __call__(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        try:
            return np.asarray(self._draw(parameters, rng), self._dtype)
        except (ValueError, OverflowError, TruncationError) as error:
            reason = str(error).partition("\n")[0]
            raise ValueError(
                f"{self._name!r} cannot be drawn ({reason}), since the posterior lets its "
                "parameters leave their range. Tighten the priors where there are no data, or pass "
                "sampler='nuts', which keeps them in range."
            ) from error

    @abstractmethod
    def _draw(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray: ...


def new_drawer(graph: ModelGraph, rv: Variable) -> PredictionDrawer:
    """For one of `find_predictions`."""
    return (_Composite if is_part_of_data_with_gaps(rv) else _Basic)(graph, rv)


class _Basic(PredictionDrawer):
    """A count beyond 9e18 becomes the largest integer. No other density depends on it."""

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        super().__init__(graph, rv)
        self._op, self.parameters = rv.owner.op, rv.owner.op.dist_params(rv.owner)
        self._size = self._shape[: len(self._shape) - self._op.ndim_supp]
        self._has_warned = False

    def _draw(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        try:
            return self._op.rng_fn(rng, *parameters, self._size)
        except ValueError as error:
            if not _is_too_large(error):
                raise
        values = self._one_by_one(parameters, rng)
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                f"Some values of {self._name!r} cannot be drawn, since they are too large for an "
                f"integer, and are recorded as {values.max()}. Tighten the priors where there are "
                "no data."
            )
        return values

    def _one_by_one(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        values = np.full(self._shape, np.iinfo(self._dtype).max, self._dtype)
        batches = [
            np.broadcast_to(x, (*self._size, *np.shape(x)[np.ndim(x) - ndim :]))
            for x, ndim in zip(parameters, self._op.ndims_params, strict=True)
        ]
        for at in np.ndindex(self._size):
            try:
                values[at] = self._op.rng_fn(rng, *(np.asarray(x[at]) for x in batches), ())
            except ValueError as error:
                if not _is_too_large(error):
                    raise
        return values


def _is_too_large(error: ValueError) -> bool:
    """NumPy raises the same class for a parameter that is out of range."""
    return "too large" in str(error)


class _Composite(PredictionDrawer):
    """For gaps in data whose distribution is made of others, such as a zero-inflated one."""

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        super().__init__(graph, rv)
        whole, stand_ins = detached(graph, rv.owner.inputs[0])
        shared = [x for x in graph_inputs([whole]) if isinstance(x.type, RandomType)]
        generators = [x.type() for x in shared]
        gaps = clone_replace(whole, dict(zip(shared, generators, strict=True)))
        gaps = gaps[graph.value(rv.owner.inputs[1])]
        inputs = [*stand_ins, *(In(x, mutable=True) for x in generators)]
        self._function = pytensor.function(inputs, gaps, on_unused_input="ignore")
        self.parameters, self._n_generators = list(stand_ins.values()), len(generators)
        self._lock = threading.Lock()

    def _draw(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        generators = map(np.random.default_rng, rng.integers(2**63, size=self._n_generators))
        with self._lock:
            return self._function(*parameters, *generators)
