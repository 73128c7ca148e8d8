"""Compares what was read from a model with the model's own log-density.

The reader takes an Op's inputs by position and its density from its class. A subclass, or another
version of PyMC, may mean something else by them.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_lattice._messages import listing
from pymc_lattice.likelihoods.table import by_family, is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.probes import OwnDensity, Probe, probes
from pymc_lattice.model_reader.residual_fields import residual_normaliser

# Of θ and of the predictors. The last is for the tails of vague priors.
_NEAR, _FAR = [(0.05, 0.05), (0.5, 1.0)], (0.2, 1000.0)
# Relative to the terms that were added up. PyTensor holds many constants in single precision.
_TOLERANCE = 1e-5


class Density(NamedTuple):
    """Entries of a log-density, and the sizes that set their rounding errors."""

    values: Any
    sizes: Any


class Agreement:
    """Raises `NotUnderstood` unless a reading and the model differ by a constant at all points."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._earlier: list[Density] = []

    def require(self, ours: Density, theirs: Any) -> None:
        """At one more point. Where ours is not finite, the samplers do not go."""
        is_comparable = np.isfinite(ours.values)
        error = np.where(is_comparable, theirs - ours.values, np.nan)
        differs = is_comparable & ~np.isfinite(error)
        for earlier in self._earlier:
            differs |= abs(error - earlier.values) > _TOLERANCE * (ours.sizes + earlier.sizes)
        if differs.any():
            raise NotUnderstood(f"{self._subject} was read as other than the model's own logp")
        self._earlier.append(Density(error, ours.sizes))


class Comparison:
    """Each method raises `NotUnderstood` for a misreading. None of them compiles the model."""

    def __init__(self, latent: LatentModel) -> None:
        self._latent, self.own = latent, OwnDensity(latent)

    def check_gaussian_terms(self) -> None:
        """The priors of the Gaussian unknowns, and all terms that depend on those."""
        latent = self._latent
        agreements = {
            term: Agreement(f"the density of {term.name!r}")
            for term in [*latent.unknowns, *latent.observed]
        }
        for k, probe in enumerate(probes(latent, [*_NEAR, _FAR])):
            with np.errstate(all="ignore"):
                try:
                    graph = self.own.graph_at(probe)
                    read = dict(_densities_as_read(latent, graph, is_far=k == len(_NEAR)))
                except (ArithmeticError, ValueError):  # θ is out of some Op's range
                    if not k:
                        raise
                    continue
                for term, ours in read.items():
                    theirs = self.own.of(term, graph)
                    agreements[term].require(ours, theirs if np.ndim(ours.values) else theirs.sum())

    def check_log_prior(self, compiled: Callable[[Vector], float]) -> None:
        """All other terms: hyperpriors, and Potentials and data on the hyperparameters."""
        latent, model = self._latent, self._latent.graph.model
        checked = {*latent.unknowns, *latent.observed, *latent.predictions}
        terms = [term for term in [*model.basic_RVs, *model.potentials] if term not in checked]
        agreement = Agreement(f"the density of {listing(term.name for term in terms)}")
        for probe in self.near():
            theirs, size = np.nan, 0.0
            with np.errstate(all="ignore"):
                with suppress(Exception):  # these terms may hold an Op that has no Python code
                    theirs, size = self.own.total(terms, self.own.graph_at(probe))
                if np.isfinite(theirs):  # only the compiled form is kept from underflow
                    agreement.require(Density(compiled(latent.theta(probe.point)), size), theirs)

    def near(self) -> Iterator[Probe]:
        """Points close to the initial one."""
        return probes(self._latent, _NEAR)


def _densities_as_read(
    latent: LatentModel, graph: ModelGraph, is_far: bool
) -> Iterator[tuple[Variable, Density]]:
    """From the arrays that the samplers are built of. A prior is one number."""
    products, x = latent.products.at(graph), latent.deviations(graph)
    rows = _observations(latent, products, x)
    for rv, unknown in latent.unknowns.items():
        prior, own = latent.priors[rv], latent.rows[rv]
        parts = [graph.value(prior.log_normaliser), -graph.value(prior.log_gain)]
        parts += _squares(latent, rv, products, x)
        size = unknown.size + np.abs(parts).sum() + rows.sizes[own].sum()
        yield rv, Density(np.sum(parts) + rows.values[own].sum(), size)
    for term in latent.observed:
        if term in latent.rows and (normaliser := residual_normaliser(term)) is not None:
            own, level = latent.rows[term], graph.value(normaliser)
            yield term, Density(level + rows.values[own].sum(), abs(level) + rows.sizes[own].sum())
        elif term in latent.rows:
            own, size = latent.rows[term], latent.graph.size(term)
            at = latent.observations.positions[own]
            values, sizes = (np.bincount(at, x[own], size) for x in rows)
            yield term, Density(np.where(sizes == 0, np.nan, values), sizes)
        elif latent.cut and not is_far:
            values = np.ravel(graph.value(latent.cut.densities[term])).astype(float)
            yield term, Density(values, 1 + abs(values))


def _observations(latent: LatentModel, products: Vector, x: Vector) -> Density:
    """Each tuned row's log-likelihood. NaN where the model's own link would have rounded."""
    rows = latent.observations
    eta = rows.predictor.value(products, x)
    d = rows.dispersion.at(products), rows.power.at(products)
    parts = [
        by_family("value", rows.family, rows.y, eta, *d),
        by_family("data_term", rows.family, rows.y, *d),
    ]
    parts.append(by_family("constant", rows.family, rows.y, *d) - parts[1])
    rounding = max(float(np.finfo(rv.dtype).eps) for rv in latent.unknowns)
    is_exact = is_gaussian(rows.family) | (abs(eta) < np.log(_TOLERANCE / 10 / rounding))
    values, sizes = np.where(is_exact, sum(parts), np.nan), 1 + sum(map(abs, parts))
    return Density(rows.weight * values, rows.weight * sizes)


def _squares(latent: LatentModel, rv: Variable, products: Vector, x: Vector) -> Iterator[float]:
    """``−xᵀ Q x / 2``, term by term."""
    unknown, prior = latent.unknowns[rv], latent.priors[rv]
    fields = x[unknown.start : unknown.start + unknown.size].reshape(-1, unknown.structure.n)
    for S, c in zip(unknown.structure.terms, prior.coefficients, strict=True):
        yield -c.at(products) @ (fields.T * (S @ fields.T)).sum(axis=0) / 2
    if prior.dense is not None:
        yield -np.einsum("fi,fij,fj", fields, prior.dense.at(products), fields) / 2
