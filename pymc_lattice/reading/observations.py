"""The observed variables whose parameter is a link of a linear predictor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.reading.errors import NotLinear, NotUnderstood
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.linear_form import OFFSET, LinearForm, Products, Weights
from pymc_lattice.reading.predictor import PredictorReader
from pymc_lattice.reading.unknowns import precision_from

NORMAL, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(4)


class Observations(NamedTuple):
    """One row an observation.

    The predictor is the mean, the log of the mean for counts, or the logit. The dispersion is the
    precision, 1, the number of trials, or the negative binomial's alpha.
    """

    family: np.ndarray
    y: np.ndarray
    dispersion: Weights
    predictor: LinearForm
    #: The predictor at the graph's point, by the model's own arithmetic.
    check: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """All rows of the parts."""
        family, y, dispersions, predictors, check = zip(*parts, strict=True)
        dispersion = Weights(*map(np.concatenate, zip(*dispersions, strict=True)))
        predictor = LinearForm.concatenate(predictors)
        return cls(np.hstack(family), np.hstack(y), dispersion, predictor, np.hstack(check))


def read_observations(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    rv: Variable,
    unknowns: set[Variable],
) -> Observations:
    """The rows of an observed variable that depends on these Gaussian unknowns."""
    op, y = rv.owner.op, np.asarray(graph.value(rv), float)
    params = op.dist_params(rv.owner) if hasattr(op, "dist_params") else []
    if isinstance(op, pm.Normal):
        family, dispersion = NORMAL, precision_from(params[1])
        read, check = lambda: reader.linear(params[0]), graph.value(params[0])
    elif isinstance(op, pm.Poisson):
        family, dispersion = POISSON, pt.constant(1.0)
        read, check = lambda: reader.log(params[0]), graph.value(pt.log(params[0]))
    elif isinstance(op, pm.Binomial | pm.Bernoulli):
        family, dispersion = BINOMIAL, params[0] if len(params) == 2 else pt.constant(1.0)
        read, check = lambda: reader.logit(params[-1]), special.logit(graph.value(params[-1]))
        if graph.sources(dispersion):
            raise NotUnderstood(f"the number of trials of {rv.name!r} is random")
    elif isinstance(op, pm.NegativeBinomial):
        family, dispersion, log_alpha = (
            NEGATIVE_BINOMIAL,
            params[0],
            pt.log(params[0].astype(float)),
        )
        read = lambda: reader.linear(log_alpha) + -reader.logit(params[1])  # noqa: E731
        check = graph.value(log_alpha) - special.logit(graph.value(params[1]))
    else:
        raise NotLinear(unknowns, f"enters {rv.name!r}, whose likelihood is not a supported one")
    if culprits := unknowns & graph.sources(dispersion):
        raise NotLinear(culprits, f"enters the dispersion of {rv.name!r}")
    form = read().broadcast_to(y.shape)
    weights, y, check = (
        products.weights(dispersion).flat(y.shape),
        y.ravel(),
        np.broadcast_to(check, y.shape).ravel(),
    )

    most = weights.constants if family == BINOMIAL else np.inf
    if not (np.isfinite(y) & ((family == NORMAL) | ((y >= 0) & (y <= most)))).all():
        raise NotUnderstood(f"{rv.name!r} has data that its likelihood cannot give")
    # No exposure and no cases says nothing.
    rows, values, columns, ids = form.entries()
    is_empty = np.zeros(len(y), bool)
    is_empty[rows[(values == -np.inf) & (columns == OFFSET) & (ids == 0)]] = family != NORMAL
    kept = np.flatnonzero(~is_empty | (y != 0))
    weights = Weights(*(part[kept] for part in weights))
    return Observations(np.full(len(kept), family), y[kept], weights, form.take(kept), check[kept])
