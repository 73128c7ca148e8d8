"""Each observation's distribution given the others, and given what a draw holds fixed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import thinned
from pymc_lattice.diagnostics.rows.cavities import Cavities, Lines
from pymc_lattice.diagnostics.rows.conditionals import conditional_logp, conditionals_of
from pymc_lattice.diagnostics.rows.copies import left_out_shares
from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.imputation import distribution_of
from pymc_lattice.diagnostics.rows.interpolation import MOST_COORDINATES, at_all_draws
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point, unconstrained
from pymc_lattice.diagnostics.rows.quantiles import distribution_function
from pymc_lattice.diagnostics.rows.row_marginals import RowMarginals
from pymc_lattice.diagnostics.rows.trapezoid import OfShifts, Trapezoid
from pymc_lattice.diagnostics.rows.tuned import tuned_chances, tuned_logp, tuned_parameters
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.responses.residual_field import residual_field_of
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.gaussian.likelihood import dispersions_by_row
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.graph import COMPILE_LOCK, op_kind

_N_PROBES, _FEWEST_DRAWS, _MOST_VALUES = 8, 200, 50_000_000
_TOLERABLE_SHARE_UNSETTLED = 0.01

#: For one draw: the chances of a lower value, of one no higher, and perhaps of a zero.
Chances = Callable[[Point], Sequence[Vector]]


def are_counts(observed: ObservedModel) -> bool:
    """Censored ones too, but not binary data."""
    rv = distribution_of(observed.rv)
    plain = rv.owner.inputs[0] if op_kind(rv).startswith("Censored") else rv
    return "int" in plain.dtype and observed.y.min() >= 0 and observed.y.max() > 1


def hides_zeros(observed: ObservedModel) -> bool:
    """Whether some counts are known only by a range from zero, as suppressed ones may be."""
    if not op_kind(observed.plain).startswith("Coarsened"):
        return False
    lower, upper = map(observed.graph.value, observed.plain.owner.inputs[2:4])
    return bool(((lower == 0) & (upper > 0)).any())


def _chances_of(observed: ObservedModel, probes: Sequence[Point]) -> Chances:
    interval = distribution_function(observed, probes)
    if not are_counts(observed) or observed.y.all():
        return interval
    zeros = pt.constant(np.zeros_like(observed.y))
    of_zero = observed.compile([pt.exp(pointwise_logp(observed, zeros)).ravel()])
    return lambda point: (*interval(point), *of_zero(point))


class LeftOut:
    """Given all the unknowns. `caveat` says why that may not do."""

    method = "plain"
    #: Whether most draws are interpolated between a few.
    is_kriged = False

    def __init__(self, observed: ObservedModel, draws: xr.Dataset, caveat: str = "") -> None:
        self.observed, self.draws, self.caveat = observed, draws, caveat
        self._tuned = tuned_parameters(observed)

    def logp(self, point: Point) -> Vector:
        """The log-density of each observation, or of one part of it if it has a weight."""
        return self.observed.weights * left_out_shares(self.observed) * self.plain_logp(point)

    def plain_logp(self, point: Point) -> Vector:
        """Each observation's log-density, without its weight."""
        if self._tuned:
            return tuned_logp(self._tuned[0], self.observed.y.ravel(), *self._tuned[1](point))
        return self._logp(point)[0]

    def with_chances(self, point: Point) -> np.ndarray:
        """`logp`, above the chances of a lower value, of one no higher, and if known of a zero."""
        if self._tuned:
            chances = tuned_chances(self._tuned[0], self.observed.y.ravel(), *self._tuned[1](point))
            return np.vstack([self.logp(point), chances])
        return np.array([self.logp(point), *self._chances(point)])

    def at_draws(self, function: Callable[[Point], Vector], draws: xr.Dataset) -> np.ndarray:
        """A method's values at each of these draws."""
        self.observed.require_memory_for(draws)
        with np.errstate(all="ignore"):
            return np.array([function(point) for point in self.observed.points(draws)])

    def some_draws(self, most_if_costly: int, values_in_a_row: int = 1) -> xr.Dataset:
        """All of them, unless they would take long or need much memory."""
        fitting = max(_MOST_VALUES // (values_in_a_row * self.observed.y.size), _FEWEST_DRAWS)
        return thinned(self.draws, fitting if self.is_kriged else min(fitting, most_if_costly))

    @cached_property
    def _logp(self) -> Callable[[Point], Sequence[Vector]]:
        return self.observed.compile([pointwise_logp(self.observed).ravel()])

    @cached_property
    def _chances(self) -> Chances:
        return _chances_of(self.observed, self.observed.probes(self.draws, 3))


class GivenTheOtherSites(LeftOut):
    """For an observed Gaussian field."""

    method = "conditional"

    def __init__(self, observed: ObservedModel, draws: xr.Dataset) -> None:
        super().__init__(observed, draws)
        self._conditionals = conditionals_of(observed.rv)
        self._parameters = observed.compile(self._conditionals.expressions)

    def logp(self, point: Point) -> Vector:
        return conditional_logp(*self._gap_and_precision(point))

    def with_chances(self, point: Point) -> np.ndarray:
        gap, precision = self._gap_and_precision(point)
        return np.array(
            [conditional_logp(gap, precision), *[special.ndtr(gap * precision**0.5)] * 2]
        )

    def _gap_and_precision(self, point: Point) -> tuple[Vector, Vector]:
        pull, precision = self._conditionals.at(self.observed.y, self._parameters(point))
        return pull / np.where(precision > 0, precision, 1), precision


class GivenTheOtherRows(GivenTheOtherSites):
    """For data without a nugget. All the Gaussian unknowns are integrated out, exactly."""

    def __init__(self, observed: ObservedModel, draws: xr.Dataset) -> None:
        LeftOut.__init__(self, observed, draws)
        self._marginals = RowMarginals(observed)
        latent = self._marginals.latent
        self.method = f"integrated over {', '.join(x.name for x in latent.unknowns)}"
        self.is_kriged = len(latent.theta(observed.graph.initial_point)) <= MOST_COORDINATES

    def at_draws(self, function: Callable[[Point], Vector], draws: xr.Dataset) -> np.ndarray:
        if self.is_kriged:
            return _kriged(self.observed, self._marginals.latent.hyperparameters, function, draws)
        return super().at_draws(function, draws)

    def _gap_and_precision(self, point: Point) -> tuple[Vector, Vector]:
        return self._marginals.at(point)


def _kriged(
    observed: ObservedModel, held: Any, function: Callable[[Point], Vector], draws: xr.Dataset
) -> np.ndarray:
    """As `LeftOut.at_draws`, for a function of the variables that are `held` alone."""
    observed.require_memory_for(draws)
    with np.errstate(all="ignore"):
        coordinates = unconstrained(observed.graph, held, draws)
        return at_all_draws(lambda k: function(observed.point(draws, k)), coordinates)


class Integrated(LeftOut):
    """With each observation's predictor integrated over its cavity."""

    def __init__(self, observed: ObservedModel, draws: xr.Dataset, cavities: Cavities) -> None:
        super().__init__(observed, draws)
        self.cavities, latent, rv = cavities, cavities.latent, observed.rv
        names = [x.name for x in latent.unknowns if x in observed.graph.parents(rv)]
        self.method = f"integrated over {', '.join(names)}"
        if cavities.is_approximate:
            self.method += ", approximately, by expectation propagation"
        n_held = sum(map(observed.graph.size, latent.hyperparameters))
        self.is_kriged = cavities.is_marginal and n_held <= MOST_COORDINATES
        self._is_tuned = rv in latent.rows
        if self._is_tuned:
            #: The observations that have a predictor.
            self.positions = latent.observations.positions[latent.rows[rv]]
            self._rows = np.argsort(cavities.layout.row_order)[latent.rows[rv]]
            clusters = cavities.clusters[self._rows]
        else:
            assert latent.cut
            pieces, labels = latent.cut.pieces, latent.cut.couplings.entry_groups
            labels = np.where(labels < 0, -1, cavities.clusters[cavities.n_tuned + labels])
            start = sum(map(observed.graph.size, pieces[: pieces.index(latent.cut.densities[rv])]))
            self._own = np.arange(start, start + observed.y.size)
            self.positions = np.flatnonzero(labels[self._own] >= 0)
            scored = self._own[self.positions]
            others = np.setdiff1d(np.flatnonzero(np.isin(labels, labels[scored])), scored)
            self._terms = np.r_[scored, others]
            clusters = labels[self._terms]
        self._moved, numbers = np.unique(clusters, return_inverse=True)
        shares = left_out_shares(observed)[self.positions]
        self._numbers, self._rule = numbers, Trapezoid(numbers, len(shares), shares)

    def logp(self, point: Point) -> Vector:
        return self._integrate(point, with_chances=False)[0]

    def with_chances(self, point: Point) -> np.ndarray:
        return self._integrate(point, with_chances=True)

    def at_draws(self, function: Callable[[Point], Vector], draws: xr.Dataset) -> np.ndarray:
        observed, held = self.observed, self.cavities.latent.hyperparameters
        if self.is_kriged:
            values = _kriged(observed, held, function, draws)
        else:
            values = super().at_draws(function, draws)
        if (share := self._rule.n_unsettled / self._rule.n_integrals) > _TOLERABLE_SHARE_UNSETTLED:
            raise CannotCheck(
                f"{share:.0%} of the integrals for {observed.name!r} did not converge, since its "
                "likelihood has jumps or very narrow peaks. Score it by refitting, with block_cv."
            )
        return values

    def _integrate(self, point: Point, *, with_chances: bool) -> np.ndarray:
        lines = self.cavities.at(point)
        logp, chances, found = (self._tuned_rows if self._is_tuned else self._other_rows)(
            point, lines, with_chances
        )
        moments = lines.mean[self._moved], lines.sd[self._moved]
        integrals = self._rule(logp, *moments, chances if with_chances else None)
        found[: len(integrals), self.positions] = integrals
        return found[: len(integrals)]

    def _tuned_rows(
        self, point: Point, lines: Lines, with_chances: bool
    ) -> tuple[OfShifts, OfShifts, np.ndarray]:
        """The integrands, and the results of the rows that have no predictor."""
        assert self._tuned
        family, data, rows = self._tuned[0], self.cavities.layout.data, self._rows[:, None]
        d = [x[rows] for x in dispersions_by_row(data, lines.dispersion)[: 1 + family.has_power]]
        constant = family.constant(data.y[rows], *d)

        def eta(shifts: np.ndarray) -> np.ndarray:
            return lines.origin[rows] + lines.direction[rows] * shifts[self._numbers]

        def logp(shifts: np.ndarray) -> np.ndarray:
            return data.weight[rows] * (family.value(data.y[rows], eta(shifts), *d) + constant)

        def chances(shifts: np.ndarray) -> np.ndarray:
            return tuned_chances(
                family, self.observed.y.flat[self.positions][:, None], eta(shifts), *d
            )

        # Without exposure, a zero is certain.
        rest = np.repeat([[0.0], [0], [1], [1]], self.observed.y.size, axis=1)
        return logp, chances, rest

    def _other_rows(
        self, point: Point, lines: Lines, with_chances: bool
    ) -> tuple[OfShifts, OfShifts, np.ndarray]:
        cavities, first = self.cavities, self.cavities.n_tuned
        clusters = cavities.clusters[cavities.groups]
        parameters = lines.dispersion[cavities.layout.data.first_parameter :]

        def predictors(shifts: np.ndarray) -> np.ndarray:
            every = np.zeros((shifts.shape[1], len(lines.mean)))
            every[:, self._moved] = shifts.T
            return (lines.origin + lines.direction * every[:, clusters])[:, first:]

        def terms(eta: Vector) -> Vector:
            return cavities.entries(np.ascontiguousarray(eta), parameters)

        def logp(shifts: np.ndarray) -> np.ndarray:
            return np.array([terms(eta)[self._terms] for eta in predictors(shifts)]).T

        def chances(shifts: np.ndarray) -> np.ndarray:
            each = [self._chances(self._with(point, eta)) for eta in predictors(shifts)]
            return np.moveaxis(np.array(each), 0, 2)[:, self.positions]

        eta = lines.origin[first:]
        rest = [
            terms(eta)[self._own] * left_out_shares(self.observed),
            *(self._chances(self._with(point, eta)) if with_chances else ()),
        ]
        return logp, chances, np.array(rest)

    def _with(self, point: Point, eta: Vector) -> Point:
        """The point, with values for the cut's predictors."""
        cut, graph = self.cavities.latent.cut, self.observed.graph
        assert cut
        parts = np.split(eta + cut.infinities, np.cumsum(list(map(graph.size, cut.variables)))[:-1])
        pairs = zip(cut.variables, parts, strict=True)
        return point | {var: x.reshape(graph.shape(var)).astype(var.dtype) for var, x in pairs}

    @cached_property
    def _chances(self) -> Chances:
        cavities, points = self.cavities, self.observed.probes(self.draws, 3)
        assert cavities.latent.cut
        probes = [self._with(x, cavities.at(x).origin[cavities.n_tuned :]) for x in points]
        return _chances_of(self.observed.given(cavities.latent.cut.variables), probes)


class Fit:
    """A model's observed variables and a sampler's result. The cavities are found once for all."""

    def __init__(self, idata: Any) -> None:
        self.idata, self._found = idata, dict[ObservedModel, LeftOut]()
        self._cavities: Cavities | str | None = None

    def left_out(self, observed: ObservedModel) -> LeftOut:
        """With as much integrated out as can be."""
        observed.require_rows()
        if observed not in self._found:
            self._found[observed] = self._best(observed, observed.draws(self.idata))
        return self._found[observed]

    def _best(self, observed: ObservedModel, draws: xr.Dataset) -> LeftOut:
        if residual_field_of(observed.rv):
            with suppress(NotUnderstood), COMPILE_LOCK, failures_as_not_understood():
                return GivenTheOtherRows(observed, draws)
        if is_field(observed.rv) or residual_field_of(observed.rv):
            return GivenTheOtherSites(observed, draws)
        if self._cavities is None:
            try:
                with COMPILE_LOCK, failures_as_not_understood(), np.errstate(all="ignore"):
                    self._cavities = Cavities.best(observed, observed.probes(draws, _N_PROBES))
            except (NotUnderstood, Unreliable) as error:
                self._cavities = str(error)
        cavities, reason = self._cavities, "it is not linear there, or has no sparse precision"
        fields = {rv for rv in observed.graph.parents(observed.rv) if is_field(rv)}
        if (
            isinstance(cavities, Cavities)
            and observed.rv in cavities.latent.observed
            and (not fields or fields & cavities.latent.unknowns.keys())
        ):
            return Integrated(observed, draws, cavities)
        names = listing(sorted(rv.name for rv in fields))
        caveat = (
            f"{names} could not be integrated out of {observed.name!r}: "
            f"{cavities if isinstance(cavities, str) else reason}. So this is the plain "
            "log-likelihood, on which leave-one-out often fails. Check the Pareto k values, or "
            "refit with block_cv."
        )
        return LeftOut(observed, draws, caveat if fields else "")
