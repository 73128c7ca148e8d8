"""Tests of the residuals: their spread, their zeros, and their likeness in space and in time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse, special

from pymc_lattice._messages import listing, quote
from pymc_lattice.diagnostics.checks.calibration import of_pattern, of_spread
from pymc_lattice.diagnostics.checks.finding import Finding
from pymc_lattice.diagnostics.checks.moran import pattern_of, side_by_side
from pymc_lattice.diagnostics.checks.residuals import Residuals, at_some_draws
from pymc_lattice.diagnostics.checks.variogram import variogram_of
from pymc_lattice.diagnostics.rows.copies import checked_rows
from pymc_lattice.diagnostics.rows.layers import Layers
from pymc_lattice.diagnostics.rows.left_out import Fit, Integrated, are_counts, hides_zeros
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, where_possible
from pymc_lattice.diagnostics.rows.placement import Placement, require_sites
from pymc_lattice.diagnostics.rows.quantiles import mean_scores
from pymc_lattice.diagnostics.summaries.autocorrelation import morans_i, row_standardised
from pymc_lattice.linalg.jit import Vector

#: The checks share this equally, and each check's tests share its part.
FALSE_ALARMS = 0.05
_N_PROBES, _FEWEST_SITES = 3, 4

SPREAD, ZEROS, PATTERN = "residual spread", "excess zeros", "residual pattern"
VARIOGRAM, TREND, SERIAL = "residual variogram", "residual trend", "residual serial correlation"
WITHIN = "residual pattern within periods"
_TOO_LITTLE = "The data vary less than the likelihood says. Check for smoothed or repeated values."
_UNLIKE = (
    "Neighbours differ more than the model expects, as when cases are booked to the wrong side of "
    "a border. Check the data, or allow a negative rho with CAR."
)


class Test(NamedTuple):
    """A small p-value calls for the advice."""

    check: str
    p_value: float
    found: str
    advice: str


class _Evidence(NamedTuple):
    """What is known of some rows. The last three are from leave-one-out, if that can be had."""

    residuals: Residuals
    are_independent: bool
    scores: Vector | None
    is_zero: np.ndarray | None
    zero_chances: Vector | None

    def take(self, rows: np.ndarray) -> "_Evidence":
        others = (None if x is None else x[rows] for x in self[2:])
        return _Evidence(self.residuals.take(rows), self.are_independent, *others)

    def summed(self, groups: np.ndarray) -> "_Evidence":
        scores, weights = self.scores, self.residuals.weights.mean(axis=0)
        if scores is not None:
            scores = np.bincount(groups, weights * scores) / np.bincount(groups, weights**2) ** 0.5
        return _Evidence(self.residuals.summed(groups), self.are_independent, scores, None, None)


def residual_findings(
    places: Mapping[ObservedModel, Placement | str], fit: Fit, random_seed: Any
) -> tuple[list[Finding], xr.Dataset | None]:
    """The findings, and the result of `residual_moran` if there is one."""
    rng, tests = np.random.default_rng(random_seed), defaultdict[str, list[Test]](list)
    patterns, unplaced, undated = {}, [], []

    def check(observed: ObservedModel) -> None:
        residuals, draws = at_some_draws(observed, observed.draws(fit.idata), rng)
        evidence, own = _with_left_out(observed, residuals, fit), places[observed]
        try:
            patterns[observed] = pattern_of(
                observed, require_sites(observed, own), [residuals], draws
            )
        except CannotCheck as reason:
            unplaced.append(str(reason))
        if isinstance(own, Placement) and observed.cells is None and own.may_have_periods:
            undated.append(observed.name)
        name = f"{observed.name!r}: " * (len(places) > 1)
        own = own.of_residuals(observed) if isinstance(own, Placement) else Placement()
        by_part = _by_part if observed.cells is None else _by_cell
        for part, found in by_part(evidence, own):
            for test in found:
                words = (name + part + x for x in test[2:])
                tests[test.check].append(Test(*test[:2], *words))

    try:
        skipped = where_possible(check, list(places))[1]
    except CannotCheck as error:
        return [Finding("residuals", None, str(error))], None
    checks = PATTERN, SPREAD, ZEROS, VARIOGRAM, TREND, SERIAL, WITHIN
    findings = [
        _finding(tests[name], FALSE_ALARMS / len(tests)) for name in checks if name in tests
    ]
    if PATTERN not in tests:
        findings, unplaced = [Finding(PATTERN, None, " ".join(unplaced)), *findings], []
    if undated and TREND not in tests:
        found = f"Sites have several rows of {listing(undated)}. If times differ, pass periods=."
        findings.append(Finding(TREND, None, found))
    if ZEROS not in tests and any(map(hides_zeros, places)):
        findings.append(Finding(ZEROS, None, "Some counts are known only by a range that has 0."))
    if others := " ".join([*unplaced, skipped]).strip():
        findings.append(Finding("other residuals", None, others))
    return findings, side_by_side(patterns, len(places)) if patterns else None


def _finding(tests: list[Test], share: float) -> Finding:
    """The words are those of the worst test, and the p-value allows for their number."""
    check, p, found, advice = min(tests, key=lambda test: test.p_value)
    p = min(p * len(tests), 1)
    return Finding(
        check, p >= share, f"{found} (p {'< 0.001' if p < 1e-3 else f'= {p:.3f}'}).", advice
    )


def _with_left_out(observed: ObservedModel, residuals: Residuals, fit: Fit) -> _Evidence:
    """An effect for each row absorbs a misfit at any draw, but cannot when the row is left out."""
    evidence = _Evidence(residuals, observed.are_independent, *[None] * 3)
    rows, has_zeros = checked_rows(observed), are_counts(observed) and not hides_zeros(observed)
    y = observed.y.ravel()[rows]
    with suppress(CannotCheck), np.errstate(all="ignore"):
        left_out = fit.left_out(observed)
        if isinstance(left_out, Integrated) or has_zeros:
            probes = observed.probes(left_out.draws, _N_PROBES)
            found = [left_out.with_chances(point)[:, rows] for point in probes]
            if isinstance(left_out, Integrated):
                evidence = evidence._replace(
                    scores=np.mean([mean_scores(*x[1:3]) for x in found], 0)
                )
            if has_zeros and len(found[0]) > 3:
                evidence = evidence._replace(is_zero=y == 0, zero_chances=np.mean(found, 0)[3])
    return evidence


def _by_part(evidence: _Evidence, placement: Placement) -> Iterator[tuple[str, Iterator[Test]]]:
    """The tests of all rows, and then of each outcome's."""
    every = np.arange(evidence.residuals.observed.shape[1])
    yield "", _of_a_map(evidence, placement, every)
    for layers in placement.periods:
        yield "", _over_periods(evidence, placement, layers)
    if placement.points is not None:
        yield "", _by_distance(evidence, placement.points)
    for name, codes, labels, _ in placement.outcomes:
        advice = f"The level differs by {name}. Add a term for that."
        yield "", _spread(TREND, evidence.summed(codes), name, advice)
        for code, label in enumerate(labels):
            rows = np.flatnonzero(codes == code)
            yield f"{name} {quote(label)}: ", _of_a_map(evidence.take(rows), placement, rows)


def _by_cell(evidence: _Evidence, placement: Placement) -> Iterator[tuple[str, Iterator[Test]]]:
    """The tests of a point pattern."""
    clustered = (
        "The points cluster more than the model allows. Add matern(x, y) or a covariate, or refine "
        "the mesh."
    )
    regular = (
        "The points are more evenly spread than a Cox process can be, as when they compete for "
        "room. Its intervals are then too wide."
    )
    neighbours = placement.neighbours(np.arange(evidence.residuals.observed.shape[1]))
    yield "", _spread(SPREAD, evidence, "cell", clustered, regular)
    yield "", _likeness(PATTERN, evidence, neighbours, " of the cells", clustered)
    if placement.points is not None:
        yield "", _by_distance(evidence, placement.points)


def _of_a_map(evidence: _Evidence, placement: Placement, rows: np.ndarray) -> Iterator[Test]:
    advice = (
        "The data vary more than the model allows. Add an effect for each row, or use a likelihood "
        "with more spread, such as a negative binomial for counts."
    )
    yield from _spread(SPREAD, evidence, "row", advice, _TOO_LITTLE)
    if evidence.is_zero is not None and evidence.zero_chances is not None:
        yield _zeros(int(evidence.is_zero.sum()), evidence.zero_chances.clip(0, 1))
    if placement.sites is None:
        return
    _, first, groups = np.unique(placement.sites[rows], return_index=True, return_inverse=True)
    by_site = evidence.summed(groups)
    if len(first) < len(rows):
        advice = "Sites differ more than the model allows. Add an effect for each site."
        yield from _spread(SPREAD, by_site, "site", advice, _TOO_LITTLE)
    advice = (
        "Neighbours are still alike. Add a spatial effect or a covariate, or check the graph's ids."
    )
    yield from _likeness(PATTERN, by_site, placement.neighbours(rows[first]), "", advice, _UNLIKE)


def _over_periods(evidence: _Evidence, placement: Placement, layers: Layers) -> Iterator[Test]:
    name, codes, labels, _ = layers
    advice = f"The level changes with {name}. Add a term for that, such as rw1({name})."
    if len(labels) < len(codes):
        yield from _spread(TREND, evidence.summed(codes), name, advice)
    sites = 0 * codes if placement.sites is None else placement.sites
    cells, first, groups = np.unique(
        sites.astype(np.int64) * (len(labels) + 1) + codes, return_index=True, return_inverse=True
    )
    by_cell, earlier = evidence.summed(groups), np.flatnonzero(np.diff(cells) == 1)
    steps = sparse.csr_array((np.ones(len(earlier)), (earlier, earlier + 1)), (len(cells),) * 2)
    advice = (
        f"Add a term that changes smoothly with {name} at each site, as a product with ar1 does."
    )
    yield from _likeness(SERIAL, by_cell, steps + steps.T, f" from one {name} to the next", advice)
    if placement.sites is not None:
        order = np.argsort(codes[first], kind="stable")
        each = np.split(first[order], np.cumsum(np.bincount(codes[first]))[:-1])
        within = sparse.block_diag(list(map(placement.neighbours, each)), format="csr")
        advice = (
            f"The map changes with {name}. Add a product of a spatial term and a term in {name}."
        )
        by_period = by_cell.take(order)
        yield from _likeness(
            WITHIN, by_period, sparse.csr_array(within), f" within each {name}", advice
        )


def _by_distance(evidence: _Evidence, points: np.ndarray) -> Iterator[Test]:
    advice = (
        "Points at that distance are still alike. Add a field with such a range, or a covariate."
    )
    # The last band has too few independent pairs for a Normal p-value.
    table = variogram_of(evidence.residuals, points, evidence.are_independent).iloc[:-1]
    for band in table.itertuples():
        found = (
            f"At a distance of {band.distance:.3g}, the semivariance is {band.semivariance:.2f}, "
            f"against {band.lower:.2f} to {band.upper:.2f} in replicated data"
        )
        yield Test(VARIOGRAM, band.p_value, found, advice)


def _spread(
    check: str, evidence: _Evidence, unit: str, if_high: str, if_low: str = ""
) -> Iterator[Test]:
    own, new = (np.mean(x**2, axis=1) for x in evidence.residuals[:2])
    count = evidence.residuals.observed.shape[1]
    p = of_spread(own, new, count, are_independent=evidence.are_independent)
    found = f"By {unit}, the mean square is {own.mean():.2f}"
    found += f", against {new.mean():.2f} in replicated data"
    yield Test(check, p, found, if_high)
    if if_low:
        yield Test(check, 1 - p, found, if_low)


def _zeros(count: int, chances: Vector) -> Test:
    """By the binomial distribution with the mean and variance of the number of zeros."""
    mean = chances.sum() + 1e-12
    share = np.clip(chances @ chances / mean, 1e-9, 1 - 1e-9)
    p = special.betainc(count, max(mean / share - count + 1, 1e-9), share) if count else 1.0
    found = f"There are {count} zeros, where the other rows foretell {mean:.1f}"
    advice = (
        "Use a zero-inflated or negative binomial family, or check for gaps that were coded as 0."
    )
    return Test(ZEROS, float(p), found, advice)


def _likeness(
    check: str,
    evidence: _Evidence,
    adjacency: sparse.csr_array,
    where: str,
    if_high: str,
    if_low: str = "",
) -> Iterator[Test]:
    if adjacency.nnz < _FEWEST_SITES:
        return
    w, residuals = row_standardised(adjacency), evidence.residuals
    own, new = (morans_i(x, w) for x in residuals[:2])
    p = of_pattern(own, new, w, are_independent=evidence.are_independent)
    found = f"Moran's I{where} is {own.mean():z.2f}, against {new.mean():z.2f} in replicated data"
    yield Test(check, p, found, if_high)
    if if_low:
        yield Test(check, 1 - p, found, if_low)
    if evidence.scores is not None and np.ptp(evidence.scores) and not _competes(residuals, new, w):
        found = f"With each row left out, Moran's I{where} is {morans_i(evidence.scores, w):z.2f}"
        yield Test(check, _p_of_left_out(evidence.scores, w), found, if_high)


def _p_of_left_out(scores: Vector, w: sparse.csr_array) -> float:
    """A field that smooths makes these unlike, so independence is a cautious null hypothesis.

    The variance is over random signs, since the scores differ in their own.
    """
    x, both = scores - scores.mean(), (w + w.T) / 2
    return float(special.ndtr(-(x @ (both @ x)) / np.sqrt(2 * x**2 @ (both.power(2) @ x**2))))


def _competes(residuals: Residuals, replicated: Vector, w: sparse.csr_array) -> bool:
    """Whether the model's neighbours push each other apart, as they do under a negative rho."""
    deviations = residuals.observed - residuals.observed.mean(axis=0)
    gap = (morans_i(deviations, w) - replicated).mean()
    return not gap > -3 * replicated.std() * (2 / len(replicated)) ** 0.5
