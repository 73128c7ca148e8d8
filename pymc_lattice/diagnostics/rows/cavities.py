"""What all other observations say of each one's predictor, given the hyperparameters.

That is the cavity of expectation propagation, which approximates the other observations by their
sites (Vehtari and co-authors, 2016). Where the sites cannot be trusted, the other predictors are
pinned to their values in the draw instead. Holding an unknown fixed is always exact, and only makes
the importance weights less steady. So whatever is not Gaussian and linear is held fixed too.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple

import numba
import numpy as np
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.densities import checked_by_row, pointwise_logp
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point
from pymc_lattice.inference.ep.groups import TIED, Approximation, Groups
from pymc_lattice.inference.ep.marginal import Marginal
from pymc_lattice.inference.ep.peaks import require_one_peak
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.gaussian.layout import Layout, lay_out
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.workspace import Workspace, as_frame
from pymc_lattice.lanes.factor import has_lanes
from pymc_lattice.linalg.analysis import ranges
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.pointers import address_of
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.errors import NotLinear, NotUnderstood
from pymc_lattice.model_reader.gaussian_priors import as_unknown
from pymc_lattice.model_reader.general import General, compile_entries
from pymc_lattice.model_reader.latent_model import LatentModel, least_culprit
from pymc_lattice.model_reader.observations import is_split

# A pin's precision, over that of its predictor in the posterior.
_PIN = 1e4
# Of a cavity's precision, over the posterior's. Below the first it is lost in rounding.
_LEAST_PRECISION, _IMPROPER = 1e-12, -1e-6
# The same, for a Normal row to keep its weight: a floor, and a share of its signal over its noise.
_SHARP, _ROUNDING = 1e-6, 1e-13
_BLUNTING, _MOST_BLUNTINGS = 0.01, 5
# Of a site's weight, over the posterior's precision. A log-concave likelihood gives none below 0.
_LEAST_WEIGHT = -0.02
_MOST_PAIRS = 5_000_000


class Lines(NamedTuple):
    """Each cluster's predictors are ``origin + shift * direction``, for a Normal shift."""

    origin: Vector
    direction: Vector
    #: These two are by cluster.
    mean: Vector
    sd: Vector
    #: As `Layout.dispersions`.
    dispersion: Vector


class Cavities:
    """For all observed variables of a model. Raises `NotUnderstood` or `Unreliable`.

    Predictors that meet in one observation form a group. It is integrated along the one direction
    of which its data say most. Lone predictors that differ only by an offset, as an area's rows do,
    form one cluster, and enter each other's integrals exactly. The `probes` are a few draws.
    """

    def __init__(
        self, observed: ObservedModel, probes: Sequence[Point], held: Collection[Variable] = ()
    ) -> None:
        self.latent = latent = _read(observed, set(held))
        Comparison(latent).check_gaussian_terms()
        cut, self.n_tuned = latent.cut, len(latent.observations.y)
        #: The group of each predictor.
        self.groups = np.r_[: self.n_tuned, self.n_tuned + cut.couplings.groups if cut else []]
        self.groups = self.groups.astype(int)
        layout = lay_out(latent, _pairs_within(self.groups), np.zeros((0, 2), int))
        self._n, general = len(self.groups), None
        self._has_data = np.ones(self._n, bool)
        if cut:
            self._has_data[self.n_tuned :] = np.isin(
                cut.couplings.groups, cut.couplings.entry_groups
            )
            layout = layout._replace(data=layout.data._replace(general=_no_terms()))
            #: From the cut's predictors and parameters to its terms.
            self.entries = compile_entries(latent.graph, cut)
            general = Groups(layout, cut, lambda _: self.entries)
            general.require_separate(
                cut.check, layout.dispersion.values(latent.products.at(latent.graph))
            )
        self.layout, self._marginal = layout, marginal_of(layout, general)
        #: The cluster of each group.
        self.clusters = self._find_clusters()
        placing = [x for own in latent.unknowns.values() for x in (own.mean, *own.taps)]
        self._values = observed.uncompiled([*placing, *latent.products.variables])

        pools, etas = zip(*map(self._pool_and_predictors, probes), strict=True)
        centre, spread = np.mean(etas, axis=0), np.std(etas, axis=0)
        self._spread = np.where(spread > 1e-9 * (1 + abs(centre)), spread, 1.0)
        self._axes = self._most_informed_axes(pools, etas)
        self._sites = self._start(pools, centre) if not general or general.are_small else None
        #: Whether the other observations are approximated by sites.
        self.is_approximate = self._sites is not None and not layout.is_exact
        #: Whether the result depends on the hyperparameters alone.
        self.is_marginal = self._sites is not None and not len(layout.couplings)

    @classmethod
    def best(cls, observed: ObservedModel, probes: Sequence[Point]) -> "Cavities":
        """Pins on an area's other rows would fix its effect, unless they are all one cluster.

        So without sites, whatever tells those rows apart is held, such as coefficients.
        """
        whole = cls(observed, probes)
        held = whole._splitting_unknowns() if whole._sites is None else []
        return cls(observed, probes, held) if held else whole

    def at(self, point: Point) -> Lines:
        """Those of one draw, in the layout's order of the predictors."""
        pool, eta = self._pool_and_predictors(point)
        for q in self._approximations(pool, eta):
            lines, precision = self._steady_lines(pool, eta, q)
            if (precision > _IMPROPER).all():
                break
        if not np.isfinite(precision + lines.mean).all():
            raise CannotCheck(
                "At some draws, the precision of the Gaussian unknowns is singular to rounding, so "
                "they cannot be integrated out. Score the model by refitting, with block_cv."
            )
        return lines

    def _pool_and_predictors(self, point: Point) -> tuple[Vector, Vector]:
        latent, values = self.latent, iter(self._values(point))
        stored = [
            own.unfiltered(point[rv] - next(values), *(next(values) for _ in own.taps))
            for rv, own in latent.unknowns.items()
        ]
        x, pool = np.concatenate(stored, axis=None), np.concatenate([[0.0], *values], axis=None)
        eta = latent.predictor.value(self.layout.products(pool), x)
        return pool, eta[self.layout.row_order]

    def _find_clusters(self) -> np.ndarray:
        """Predictors are the same if they agree at random values. Tuned variables stay apart."""
        latent, form, rng = self.latent, self.latent.predictor, np.random.default_rng(0)
        x, products = rng.random(latent.n_unknowns), rng.random(len(latent.products))
        keys = np.zeros((2, self._n))
        keys[0] = form.value(products, x, with_offsets=False).round(13)
        for k, rows in enumerate(latent.rows.values(), 1):
            keys[1, rows] = k
        keys = keys[:, self.layout.row_order]
        is_alone = np.bincount(self.groups)[self.groups] == 1
        keys = np.where(is_alone, keys, [self.groups, np.full(self._n, -1)])
        first = np.unique(self.groups, return_index=True)[1]
        return np.unique(keys[:, first], axis=1, return_inverse=True)[1].ravel()

    def _splitting_unknowns(self) -> list[Variable]:
        """Those that differ among predictors which the largest unknown enters alike."""
        latent, rng = self.latent, np.random.default_rng(0)
        sizes = [latent.graph.size(rv) for rv in latent.unknowns]
        x, products = rng.random(latent.n_unknowns), rng.random(len(latent.products))
        owner = np.repeat(range(len(sizes)), sizes)
        parts = [
            latent.predictor.value(products, x * (owner == k), with_offsets=False).round(13)
            for k in range(len(sizes))
        ]
        rows = np.flatnonzero(largest := parts[np.argmax(sizes)])
        _, first, alike = np.unique(largest[rows], return_index=True, return_inverse=True)
        pairs = zip(latent.unknowns, parts, strict=True)
        return [rv for rv, part in pairs if (part[rows] != part[rows[first]][alike]).any()]

    def _pins(self, eta: Vector, strength: float) -> Sites:
        """A predictor without data, as under an imputed value, is left free."""
        w = strength * self._has_data / self._spread**2
        return np.r_[w * eta, w, np.zeros(len(self.layout.couplings))]

    def _start(self, pools: Sequence[Vector], centre: Vector) -> Sites | None:
        """Sites from which to start any run, unless they fail or curve upwards at some pool."""
        sites = self._pins(centre, 1.0)
        with suppress(Unreliable):
            for pool in pools if self._marginal.groups else pools[:1]:
                (found,) = self._marginal(pool[None], [sites], with_gradient=False)
                q = self._marginal.approximation(0)
                if not found.is_converged or (q.w * q.covariances)[: self._n].min() < _LEAST_WEIGHT:
                    return None
                require_one_peak(self._marginal, found)
                sites = found.sites
            return sites
        return None

    def _approximations(self, pool: Vector, eta: Vector) -> Iterator[Approximation]:
        """That of any sites, and then that of pins."""
        if self._sites is not None and self.layout.is_exact:
            yield self._marginal.under(pool, self._sites)
        elif self._sites is not None:
            (found,) = self._marginal(pool[None], [self._sites], with_gradient=False)
            if found.is_converged:
                yield self._marginal.approximation(0)
        yield self._marginal.under(pool, self._pins(eta, _PIN))

    def _steady_lines(self, pool: Vector, eta: Vector, q: Approximation) -> tuple[Lines, Vector]:
        """Where a Normal row has all but no noise, its cavity is the difference of equal numbers.

        A cavity does not depend on the row's own noise, and hardly on that of others when it is so
        small. So those rows are given more, and the cavities are carried back to the first lines.
        """
        lines, precision = blunt = self._lines(pool, eta, q)
        clusters, is_normal = self.clusters[self.groups], np.zeros(self._n, bool)
        is_normal[: self.n_tuned] = self.layout.data.is_exact
        for _ in range(_MOST_BLUNTINGS if is_normal.any() else 0):
            least = _SHARP + _ROUNDING * q.w * self.layout.data.y.var()
            if not (is_sharp := is_normal & (blunt[1][clusters] < least)).any():
                break
            sites = np.r_[q.h, q.w] * np.tile(np.where(is_sharp, _BLUNTING, 1), 2)
            blunt = self._lines(pool, eta, q := self._with_free_sites.under(pool, sites))
        if blunt[0] is lines:
            return lines, precision
        (other, precision), first = blunt, np.unique(clusters, return_index=True)[1]
        unit = np.where(lines.direction > 0, lines.direction, np.inf)[first]
        ratio = np.where(unit < np.inf, other.direction[first] / unit, 1)
        mean = (other.origin - lines.origin)[first] / unit + ratio * other.mean
        return lines._replace(mean=mean, sd=ratio * other.sd), precision

    @cached_property
    def _with_free_sites(self) -> Marginal:
        """Its Normal rows take the sites that they are given."""
        data = self.layout.data._replace(is_exact=0 * self.layout.data.is_exact)
        return marginal_of(self.layout._replace(data=data), None)

    def _lines(self, pool: Vector, eta: Vector, q: Approximation) -> tuple[Lines, Vector]:
        """A unit of shift is a standard deviation of q."""
        total = partial(_totals, self.groups)
        direction = self._times(q.covariances, self._axes)
        variance = total(self._axes * direction)
        unit = np.where(variance <= 0, 0.0, variance**-0.5)[self.groups]
        direction *= unit
        origin = eta + direction * unit * total(self._axes * (q.mean - eta))[self.groups]
        total = partial(_totals, self.clusters[self.groups])
        precision = 1 - total(direction * self._times(q.w, direction))
        pull = -total(direction * (q.h - self._times(q.w, origin)))
        spread = np.maximum(precision, _LEAST_PRECISION) ** -0.5
        dispersion = self.layout.dispersions(pool)
        return Lines(origin, direction, pull * spread**2, spread, dispersion), precision

    def _times(self, matrix: Vector, x: Vector) -> Vector:
        """The matrix has a value for each predictor, and then one for each coupled pair."""
        (i, j), n = self.layout.couplings.T.astype(int), self._n
        coupled = np.tile(matrix[n:], 2) * x[np.r_[j, i]]
        return matrix[:n] * x + np.bincount(np.r_[i, j], coupled, n)

    def _most_informed_axes(self, pools: Sequence[Vector], etas: Sequence[Vector]) -> Vector:
        """In each group, the direction in which its log-likelihood is steepest at the probes."""
        if not len(self.layout.couplings):
            return np.ones(self._n)
        assert self.latent.cut
        first, labels = self.n_tuned, self.latent.cut.couplings.entry_groups + 1
        groups, steps = self.groups[first:] - first, 1e-4 * self._spread[first:]
        order = np.argsort(groups, kind="stable")
        turns = np.empty_like(groups)
        turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        slopes = np.zeros((len(pools), len(groups)))
        for slope, pool, eta in zip(slopes, pools, etas, strict=True):
            parameters = self.layout.dispersions(pool)[self.layout.data.first_parameter :]
            level = self.entries(eta[first:], parameters)
            for turn in range(turns.max() + 1):
                is_moved = turns == turn
                rises = self.entries(eta[first:] + steps * is_moved, parameters) - level
                slope[is_moved] = np.bincount(labels, rises, groups.max() + 2)[1:][groups[is_moved]]
        axes, slopes = np.ones(len(groups)), np.nan_to_num(slopes, posinf=0, neginf=0)
        for _ in range(10):  # the power method
            axes = np.sum([x * np.bincount(groups, x * axes)[groups] for x in slopes], 0) + 1e-100
            axes /= np.bincount(groups, abs(axes))[groups]
        return np.r_[np.ones(first), axes / self._spread[first:]]


def _read(observed: ObservedModel, held: set[Variable]) -> LatentModel:
    """With as many other Gaussian unknowns as possible, and any number of hyperparameters."""
    graph, whole = observed.graph, {}
    for rv in graph.model.observed_RVs:
        try:
            own = ObservedModel(graph, rv)
            density = checked_by_row(graph, pointwise_logp(own)).ravel()
            whole[rv] = density if own.plain is rv else own.weights * density
        except CannotCheck:
            held |= graph.parents(rv)
        if is_split(rv):  # given the baseline hazard, a subject has one predictor
            held |= graph.sources(own.plain.owner.inputs[3])
    found = (as_unknown(graph, rv, 0) for rv in observed.unknowns if rv not in held)
    gaussian = [own.rv for own in found if own and own.is_worth_factoring]
    unused = [rv for rv in graph.model.free_RVs if rv not in observed.unknowns]
    while gaussian:
        try:
            return LatentModel(graph, gaussian, unused, takes_any_term=True, whole=whole)
        except NotLinear as error:
            gaussian.remove(least_culprit(graph, error))
    raise NotUnderstood("no Gaussian unknown with a sparse precision enters it linearly")


def marginal_of(layout: Layout, groups: Groups | None) -> Marginal:
    """A pool serves as its own θ."""
    width = 2 if has_lanes(layout.plan) else 1
    space = Workspace(layout, as_frame(layout), width, [np.random.default_rng(0)], None)
    return Marginal(space, np.asarray, groups, 0.0)


def _totals(labels: np.ndarray, values: Vector) -> Vector:
    return np.bincount(labels, values).astype(float)


def _pairs_within(groups: np.ndarray) -> np.ndarray:
    order = np.argsort(groups, kind="stable")
    places = np.arange(len(order))
    counts = np.searchsorted(groups[order], groups[order], side="right") - places - 1
    if counts.sum() > _MOST_PAIRS:
        raise Unreliable(TIED)
    return np.column_stack([np.repeat(order, counts), order[ranges(places + 1, counts)]])


@cache
def _no_terms() -> General:
    """The kernels are asked only for moments, so they need not evaluate the likelihood."""
    address = address_of(numba.njit(lambda eta, parameters, constants: (np.zeros(2),)))
    return General(address, address)
