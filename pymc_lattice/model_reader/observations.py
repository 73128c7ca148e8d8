"""The observed variables whose parameter is a link of a linear predictor."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.likelihoods import normal
from pymc_lattice.likelihoods.table import TUNED_FAMILIES, family_of
from pymc_lattice.model_reader.errors import NotLinear, NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.likelihood import parameters_of, read_likelihood
from pymc_lattice.model_reader.linear_form import OFFSET, LinearForm, Products, Weights
from pymc_lattice.model_reader.predictor import PredictorReader


class Observations(NamedTuple):
    """One row per observation. Its family says what the predictor and the dispersion are."""

    family: np.ndarray
    y: np.ndarray
    dispersion: Weights
    predictor: LinearForm
    #: The predictor at the graph's point, by the model's own arithmetic.
    check: np.ndarray
    #: Each row's flat position in its variable. A row that says nothing is left out.
    positions: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """All rows of the parts."""
        nothing = Weights.zeros(0)
        floats, integers = nothing
        empty = cls(integers, floats, nothing, LinearForm.of_weights(nothing), floats, integers)
        family, y, dispersions, predictors, *others = zip(*(parts or [empty]), strict=True)
        dispersion = Weights(*map(np.concatenate, zip(*dispersions, strict=True)))
        predictor = LinearForm.concatenate(predictors)
        return cls(np.hstack(family), np.hstack(y), dispersion, predictor, *map(np.hstack, others))


def read_observations(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    rv: Variable,
    unknowns: set[Variable],
) -> Observations:
    """The rows of an observed variable that depends on these Gaussian unknowns."""
    if (row := family_of(rv)) is None:
        raise NotLinear(unknowns, f"enters {rv.name!r}, whose likelihood it does not support")
    family, y = TUNED_FAMILIES[row], np.asarray(graph.value(rv), float)
    terms, dispersion = parameters_of(rv, row)
    if family.fixed_dispersion and graph.sources(dispersion):
        raise NotLinear(unknowns, f"enters {rv.name!r}, whose {family.fixed_dispersion} is random")
    if culprits := unknowns & graph.sources(dispersion):
        raise NotLinear(culprits, f"enters the dispersion of {rv.name!r}")
    forms = [(getattr(reader, link)(x), sign) for link, x, sign in terms]
    form = reduce(operator.add, (f if sign > 0 else -f for f, sign in forms)).broadcast_to(y.shape)
    check = graph.value(read_likelihood(rv, y.shape).predictor)  # type: ignore[union-attr]
    weights, y = products.weights(dispersion).flat(y.shape), y.ravel()
    if not family.allows(y, weights.constants).all():
        raise NotUnderstood(f"{rv.name!r} has data that its likelihood cannot give")
    # No exposure and no cases says nothing.
    rows, values, columns, ids = form.entries()
    is_empty = np.zeros(len(y), bool)
    is_empty[rows[(values == -np.inf) & (columns == OFFSET) & (ids == 0)]] = not family.is_gaussian
    kept = np.flatnonzero(~is_empty | (y != 0))
    weights = Weights(*(part[kept] for part in weights))
    families = np.full(len(kept), row)
    return Observations(families, y[kept], weights, form.take(kept), check[kept], kept)


def read_increments(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    increment: Variable,
    sigma: Variable,
) -> Observations:
    """A series' prior, as Normal observations that its increments are zero."""
    form, n = reader.linear(increment), graph.size(increment)
    weights = products.weights(normal.precision_from(sigma)).flat(form.shape)
    family, check = (
        np.full(n, TUNED_FAMILIES.index(normal.FAMILY)),
        np.ravel(graph.value(increment)),
    )
    return Observations(family, np.zeros(n), weights, form.take(np.arange(n)), check, np.arange(n))
