"""Each observation's residual at each draw, and their sums over areas or periods."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse, stats

from pymc_lattice.diagnostics.draws import thinned
from pymc_lattice.diagnostics.rows.conditionals import Conditionals, RowConditionals
from pymc_lattice.diagnostics.rows.copies import checked_rows, require_whole_weights
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point
from pymc_lattice.diagnostics.rows.pattern_cells import PatternCells
from pymc_lattice.diagnostics.rows.quantiles import normal_scores, quantile_residuals
from pymc_lattice.diagnostics.rows.tuned import log_means, tuned_parameters
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.responses.residual_field import ResidualField, residual_field_of
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.ops.constants import PYTHON_MODE

_N_PROBES, _MOST_SLOW_DRAWS, _VALUES_AT_ONCE = 3, 400, 2**20
# A p-value allows for its Monte Carlo error, which is small with the most of these.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 20, 200, 10**7


class Residuals(NamedTuple):
    """By draw and checked row: of the data, of replicated data, and the rows' weights in a sum."""

    observed: np.ndarray
    replicated: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Residuals":
        """These rows."""
        return Residuals(*(x[:, rows] for x in self))

    def summed(self, groups: np.ndarray) -> "Residuals":
        """The standardised sum of each group, which are numbered from 0."""
        adding = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        sd = np.sqrt(adding @ np.square(self.weights).T).T
        observed, replicated = ((adding @ (self.weights * x).T).T / sd for x in self[:2])
        return Residuals(observed, replicated, sd)


def in_batches(
    observed: ObservedModel, draws: xr.Dataset, rng: np.random.Generator
) -> tuple[Iterator[Residuals], xr.Dataset]:
    """Those of all the draws, or of fewer if they are slow; and those draws."""
    require_whole_weights(observed)
    rows = checked_rows(observed)
    if observed.cells is not None:
        by_draw = _of_cells(observed, observed.cells, draws, rng)
    elif is_field(observed.rv):
        by_draw = _given_the_other_sites(observed, draws, rng)
    elif (own := residual_field_of(observed.rv)) is not None:
        by_draw = _given_the_other_cells(observed, own, draws, rng)
    else:
        quantiles = quantile_residuals(observed, observed.probes(draws, _N_PROBES), rng)
        draws = thinned(draws, _MOST_SLOW_DRAWS) if quantiles.is_slow else draws
        weights = _weights(observed)
        by_draw = ((*quantiles.at(point), weights(point)[rows]) for point in observed.points(draws))

    def batches() -> Iterator[Residuals]:
        while True:
            with np.errstate(all="ignore"):
                batch = list(islice(by_draw, 1 + _VALUES_AT_ONCE // len(rows)))
            if not batch:
                return
            residuals = Residuals(*map(np.array, zip(*batch, strict=True)))
            if not np.isfinite(residuals.observed).all():
                raise CannotCheck(
                    f"The residuals of {observed.name!r} are undefined at some draws."
                )
            yield residuals

    return batches(), draws


def at_some_draws(
    observed: ObservedModel, draws: xr.Dataset, rng: np.random.Generator
) -> tuple[Residuals, xr.Dataset]:
    """Those of enough draws for a check; and those draws."""
    count = np.clip(_MOST_VALUES // len(checked_rows(observed)), _FEWEST_DRAWS, _MOST_DRAWS)
    batches, draws = in_batches(observed, thinned(draws, count), rng)
    return Residuals(*map(np.vstack, zip(*batches, strict=True))), draws


def _weights(observed: ObservedModel) -> Callable[[Point], Vector]:
    """Roots of the information, if known. A row that expects almost no cases is mostly noise."""
    rv = observed.plain
    uncensored = rv.owner.inputs[0] if isinstance(rv.owner.op, pm.Censored) else rv
    if not (tuned := tuned_parameters(observed, uncensored)):
        return lambda point: np.ones(observed.y.size)
    family, parameters = tuned
    return lambda point: np.sqrt(np.nan_to_num(family.information(*parameters(point)))) + 1e-100


def _of_cells(
    observed: ObservedModel, cells: PatternCells, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[Vector, Vector, Vector]]:
    counts, predictor = cells.summed(observed.y), log_means(observed)
    for point in observed.points(draws):
        means = cells.summed(np.exp(predictor(point)))
        below, up_to = stats.poisson.cdf([counts - 1, counts], means)
        yield (
            normal_scores(below, up_to, rng),
            rng.normal(size=len(counts)),
            np.sqrt(means) + 1e-100,
        )


def _given_the_other_sites(
    observed: ObservedModel, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[Vector, Vector, Vector]]:
    conditionals = Conditionals(observed.rv)
    parameters = observed.compile(conditionals.expressions)
    for point, new in zip(observed.points(draws), observed.replicates(draws, rng), strict=True):
        values = parameters(point)
        pull, precision = conditionals.at(observed.y, values)
        new_pull = conditionals.at(new.reshape(observed.y.shape), values)[0]
        yield pull * precision**-0.5, new_pull * precision**-0.5, precision**-0.5


def _given_the_other_cells(
    observed: ObservedModel, own: ResidualField, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[Vector, Vector, Vector]]:
    """A replicate is a whole field, since new data would not match the draw's gaps."""
    conditionals = RowConditionals(own)
    parameters = observed.compile(conditionals.expressions)
    new_field = observed.function(own.field, mode=PYTHON_MODE, random_seed=rng.integers(2**32))
    for point in observed.points(draws):
        pull, precision = conditionals.at(observed.y, values := parameters(point))
        new_pull, sd = conditionals.of_field(new_field(point), values)[0], precision**-0.5
        yield pull * sd, new_pull * sd, sd
