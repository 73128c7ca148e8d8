"""A PyMC model, sorted into Gaussian unknowns, observations, hyperparameters and predictions."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.distributions.core.random_variable import NonCentered, is_field
from pymc_lattice.distributions.responses.residual_field import residual_field_of
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.model_reader.cut import Cut, cut_terms
from pymc_lattice.model_reader.density import is_part_of_data_with_gaps, log_density
from pymc_lattice.model_reader.errors import NotLinear, NotUnderstood
from pymc_lattice.model_reader.gaussian_priors import as_unknown
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.linear_form import LinearForm, Products, Weights
from pymc_lattice.model_reader.observations import (
    Observations,
    is_split,
    read_increments,
    read_observations,
    slow_term,
)
from pymc_lattice.model_reader.predictions import find_predictions
from pymc_lattice.model_reader.predictor import PredictorReader
from pymc_lattice.model_reader.residual_fields import read_squares, residual_normaliser
from pymc_lattice.model_reader.unknowns import LOG_ROOT_TWO_PI, Unknown

MOST_HYPERPARAMETERS = 80
# A Normal variable up to this size may count among them.
_LARGEST_SMALL_VARIABLE = 16


class LatentModel:
    """A model in which `gaussian`, given all else, meet the data through a linear predictor.

    `predictions` are free variables that nothing depends on, such as missing observations. Every
    remaining free variable is a hyperparameter; their value variables make up the vector θ.
    Terms without a tuned family go into the `cut`, or are refused unless `takes_any_term`.
    `whole` is as in `cut_terms`. With it, either all terms go into the cut or none, so that those
    with one predictor can be integrated together.
    """

    def __init__(
        self,
        graph: ModelGraph,
        gaussian: Sequence[Variable],
        predictions: Sequence[Variable],
        *,
        takes_any_term: bool = False,
        whole: Mapping[Variable, Variable] = {},
    ) -> None:
        self.graph, self.predictions, model = graph, list(predictions), graph.model
        self.hyperparameters = [rv for rv in model.free_RVs if rv not in {*gaussian, *predictions}]
        sizes = [graph.size(model.rvs_to_values[rv]) for rv in self.hyperparameters]
        ranges = map(range, accumulate(sizes, initial=0), accumulate(sizes))
        #: Where each hyperparameter is in θ.
        self.places = dict(zip(self.hyperparameters, ranges, strict=True))
        self.unknowns: dict[Variable, Unknown] = {}
        self.n_unknowns = 0
        for rv in gaussian:
            unknown = as_unknown(graph, rv, self.n_unknowns)
            if unknown is None:
                raise NotUnderstood(f"{rv.name!r} is not a Gaussian field with a sparse precision")
            self.unknowns[rv] = unknown
            self.n_unknowns += unknown.size
        self._refuse_other_uses()

        self.products = Products(graph)
        reader = PredictorReader(graph, self.products, self.unknowns)
        terms = [*model.observed_RVs, *model.potentials]
        #: The observed variables and Potentials that depend on the Gaussian unknowns.
        self.observed = [term for term in terms if self.unknowns.keys() & graph.parents(term)]
        if not self.observed:
            raise NotUnderstood("no observed variable depends on its Gaussian unknowns")
        general = [term for term in self.observed if takes_any_term and not self._is_tuned(term)]
        general = self.observed if whole and (general or any(map(is_split, whole))) else general
        tuned = [term for term in self.observed if term not in general]
        parts = {term: [self._rows(term, self.products, reader)] for term in tuned}
        self.cut = (
            cut_terms(graph, self.products, self.unknowns, general, whole) if general else None
        )
        parts |= {
            rv: [read_increments(graph, self.products, reader, *x) for x in unknown.increments]
            for rv, unknown in self.unknowns.items()
        }
        self.observations = Observations.concatenate([x for own in parts.values() for x in own])
        ends = list(accumulate(sum(len(x.y) for x in own) for own in parts.values()))
        #: The observations that each tuned term, and each unknown's increments, have become.
        self.rows = dict(zip(parts, map(slice, [0, *ends], ends), strict=True))
        #: The predictors of the observations, and then those of the cut.
        self.predictor = self.observations.predictor
        #: The values of the cut's parameters.
        self.parameters: list[Weights] = []
        if self.cut:
            self.predictor = LinearForm.concatenate([self.predictor, self.cut.predictor])
            self.parameters = [self.products.weights(rv.ravel()) for rv in self.cut.parameters]
            sizes = [graph.size(density) - 1 for density in whole.values()]
            self._refuse_small_predictors(self.cut, min([_LARGEST_SMALL_VARIABLE, *sizes]))
        self.priors = {rv: unknown.prior(self.products) for rv, unknown in self.unknowns.items()}
        self._check_predictor()

    def theta(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector θ at a point of the value variables."""
        names = [self.graph.model.rvs_to_values[rv].name for rv in self.hyperparameters]
        return np.concatenate([np.zeros(0), *(np.ravel(point[name]) for name in names)])

    def coordinates_behind(self, ids: np.ndarray) -> np.ndarray:
        """Those of θ on which these products may depend."""
        sources = self.graph.sources(*self.products.factors_of(ids))
        return np.array([k for rv, own in self.places.items() if rv in sources for k in own], int)

    def independent_blocks(self) -> list[np.ndarray]:
        """The coordinates of θ, in groups that no term joins, as those of a hurdle's two parts."""
        model, groups = self.graph.model, list[set[Variable]]()
        for term in (x for x in [*model.basic_RVs, *model.potentials] if x not in self.predictions):
            joined = {term, *self.graph.parents(term)}
            touched = [group for group in groups if group & joined]
            groups = [*(group for group in groups if not group & joined), joined.union(*touched)]
        found = [[k for rv, own in self.places.items() if rv in x for k in own] for x in groups]
        return [np.array(block) for block in found if block]

    def precision_ids(self) -> np.ndarray:
        """The products in the priors' precisions, and in the tuned rows' dispersions."""
        weights = [c for prior in self.priors.values() for c in prior.coefficients]
        weights += [prior.dense for prior in self.priors.values() if prior.dense is not None]
        return np.concatenate([w.ids for w in [*weights, self.observations.dispersion]], axis=None)

    def log_prior(self, densities: Mapping[Variable, Variable]) -> Variable:
        """The terms of the joint log-density that involve no Gaussian unknown.

        The `densities` of the random variables spare PyMC from deriving them again.
        """
        model = self.graph.model
        others = [t for t in (*model.observed_RVs, *model.potentials) if t not in self.observed]
        # PyMC's density of these would need the values in the gaps.
        with_gaps = list(filter(is_part_of_data_with_gaps, others))
        terms = [*self.hyperparameters, *(t for t in others if t not in with_gaps)]
        if not all(term in densities for term in terms):
            total = model.logp(terms, jacobian=True)
        else:
            total = sum((densities[term].sum() for term in terms), pt.zeros(()))
        return sum((log_density(self.graph, rv).sum() for rv in with_gaps), total)

    def log_normaliser(self) -> Variable:
        """The log-density of the Gaussian unknowns at their means, apart from any increments.

        With it come the families' slow terms.
        """
        tuned = [term for term in self.observed if term in self.rows]
        slow = [*(slow_term(self.graph, term) for term in tuned), *map(residual_normaliser, tuned)]
        own = (prior.log_normaliser for prior in self.priors.values())
        return sum([*own, *(term for term in slow if term is not None)])

    def log_jacobian(self) -> Variable:
        """What the change from the stored unknowns to PyMC's values adds to the log-density."""
        total, transforms = pt.zeros(()), self.graph.model.rvs_to_transforms
        for rv, unknown in self.unknowns.items():
            if isinstance(transforms[rv], NonCentered):
                rank = unknown.n_fields * unknown.structure.rank
                total -= self.priors[rv].log_normaliser + np.float64(rank * LOG_ROOT_TWO_PI)
            elif unknown.taps:
                total -= self.priors[rv].log_gain
        return total

    def design(self) -> sparse.csr_array:
        """At the graph's point, the matrix that takes the unknowns and a 1 to the predictor."""
        weights, form = self.products.at(self.graph), self.predictor
        shape = len(form.ids), self.n_unknowns + 1
        places = np.arange(shape[0]), form.columns % shape[1]
        return sparse.csr_array(form.matrix @ sparse.csr_array((weights[form.ids], places), shape))

    def deviations(self, graph: ModelGraph | None = None) -> np.ndarray:
        """The Gaussian unknowns at the point of a graph; by default, its own."""
        value = (graph or self.graph).value
        parts = [
            own.unfiltered(value(rv) - value(own.mean), *map(value, own.taps))
            for rv, own in self.unknowns.items()
        ]
        return np.concatenate(parts, axis=None)

    def _rows(self, term: Variable, products: Products, reader: PredictorReader) -> Observations:
        unknowns = self.unknowns.keys() & self.graph.parents(term)
        if term not in self.graph.definitions:
            raise NotLinear(unknowns, f"enters the Potential {term.name!r}")
        read = read_squares if residual_field_of(term) else read_observations
        return read(self.graph, products, reader, term, unknowns)

    def _is_tuned(self, term: Variable) -> bool:
        products = Products(self.graph)  # a failed reading must leave nothing in the pool
        try:
            self._rows(term, products, PredictorReader(self.graph, products, self.unknowns))
        except NotLinear:
            return False
        return True

    def _refuse_small_predictors(self, cut: Cut, largest: int) -> None:
        """A value such as a zero share meets every row, and may have several modes, as θ may."""
        for var in cut.variables:
            unknowns = self.unknowns.keys() & self.graph.sources(var)
            is_small = max(map(self.graph.size, [var, *unknowns])) <= largest
            if is_small and not any(map(is_field, unknowns)):
                raise NotLinear(unknowns, "enters a likelihood apart from any field")

    def _refuse_other_uses(self) -> None:
        graph = self.graph
        uses = [(f"the prior of {rv.name!r}", graph.parents(rv)) for rv in self.hyperparameters]
        uses += [
            (f"the precision of {rv.name!r}", graph.sources(*unknown.parameters))
            for rv, unknown in self.unknowns.items()
        ]
        for place, sources in uses:
            if culprits := self.unknowns.keys() & sources:
                raise NotLinear(culprits, f"enters {place}")

    def _check_predictor(self) -> None:
        """A guard against any misreading: our predictor must equal the model's own."""
        ours, expected = self.design() @ np.r_[self.deviations(), 1.0], self.observations.check
        # Far out, the model's own exponential or sigmoid has rounded.
        is_comparable = (abs(ours[: len(expected)]) < 15) | is_gaussian(self.observations.family)
        if self.cut:
            expected = np.r_[expected, self.cut.check]
            is_comparable = np.r_[is_comparable, self.cut.infinities == 0]
        if not np.isfinite(ours).all():
            raise NotUnderstood("its predictor is not finite at the initial point")
        if not np.allclose(ours[is_comparable], expected[is_comparable], rtol=1e-5, atol=1e-5):
            raise NotUnderstood("its predictor could not be reproduced")


def read_model(graph: ModelGraph) -> LatentModel:
    """The reading with the most Gaussian unknowns, with tuned families alone if there is one."""
    try:
        return _read_model(graph, takes_any_term=False)
    except NotUnderstood:
        return _read_model(graph, takes_any_term=True)


def _read_model(graph: ModelGraph, takes_any_term: bool) -> LatentModel:
    """A small Normal variable that is not used linearly becomes a hyperparameter."""
    model, predictions = graph.model, find_predictions(graph)
    gaussian = [rv for rv in model.free_RVs if rv not in predictions and as_unknown(graph, rv, 0)]
    reason, has_residual_field = "", any(map(residual_field_of, model.observed_RVs))
    while any(map(is_field, gaussian)) or (gaussian and has_residual_field):
        try:
            latent = LatentModel(graph, gaussian, predictions, takes_any_term=takes_any_term)
        except NotLinear as error:
            smallest = least_culprit(graph, error)
            if is_field(smallest) or graph.size(smallest) > _LARGEST_SMALL_VARIABLE:
                raise
            gaussian.remove(smallest)
            reason = f"; {error}"
            continue
        _check_hyperparameters(latent, reason)
        return latent
    raise NotUnderstood("it has no latent lattice field with a sparse precision")


def least_culprit(graph: ModelGraph, error: NotLinear) -> Variable:
    """The one that costs least to take out of the Gaussian unknowns."""
    return min(error.culprits, key=lambda rv: (is_field(rv), graph.size(rv)))


def _check_hyperparameters(latent: LatentModel, reason: str) -> None:
    sizes = {rv.name: len(place) for rv, place in latent.places.items()}
    for rv in latent.hyperparameters:
        if not rv.dtype.startswith("float"):
            raise NotUnderstood(f"{rv.name!r} is discrete")
    if sum(sizes.values()) > MOST_HYPERPARAMETERS:
        raise NotUnderstood(
            f"it has {sum(sizes.values())} unknowns that are not Gaussian and linear, most of them "
            f"in {max(sizes, key=sizes.__getitem__)!r}, and the limit is "
            f"{MOST_HYPERPARAMETERS}{reason}"
        )
