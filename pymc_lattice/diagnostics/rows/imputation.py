"""PyMC splits data with gaps into an observed and an imputed variable. This undoes the split."""

import numpy as np
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_lattice._compat import substituted
from pymc_lattice.distributions.responses.weighted import unweighted
from pymc_lattice.model_reader.graph import ModelGraph

_OBSERVED, _IMPUTED = "_observed", "_unobserved"


def as_given(graph: ModelGraph, rv: Variable) -> tuple[str, np.ndarray]:
    """The name that the user gave an observed variable, and which of its values have data."""
    if (imputed := imputed_with(graph, rv)) is None:
        return rv.name, np.ones(graph.shape(rv), bool)
    name = rv.name.removesuffix(_OBSERVED)
    marks = {
        part: part.type.make_constant(np.full(graph.shape(part), part is rv, part.dtype))
        for part in (rv, imputed)
    }
    return name, graph.value(substituted(graph.model[name], marks)) == 1


def imputed_with(graph: ModelGraph, rv: Variable) -> Variable | None:
    """The free variable that fills the gaps in rv's data."""
    name, model = rv.name.removesuffix(_OBSERVED), graph.model
    joined, imputed = model.named_vars.get(name), model.named_vars.get(name + _IMPUTED)
    is_split = joined in model.deterministics and imputed in model.free_RVs
    return imputed if is_split and {rv, imputed} <= _nearest(graph, joined) else None


def unused_imputations(graph: ModelGraph) -> list[Variable]:
    """The imputed variables on which no other density depends."""
    model = graph.model
    used = frozenset().union(*map(graph.parents, [*model.basic_RVs, *model.potentials]))
    imputed = (imputed_with(graph, rv) for rv in model.observed_RVs)
    return [rv for rv in imputed if rv is not None and rv not in used]


def distribution_of(rv: Variable) -> Variable:
    """rv without any weights, or the whole distribution where PyMC could not cut rv out of it."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else unweighted(rv)[0]


def _nearest(graph: ModelGraph, var: Variable) -> set[Variable]:
    return set(ancestors([var], blockers=list(graph.definitions)))
