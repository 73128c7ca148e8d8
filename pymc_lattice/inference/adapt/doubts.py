"""Reasons to doubt a run that R-hat and the effective sample size could miss."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.inference.adapt.guide import Guide
from pymc_lattice.inference.adapt.runs import Report
from pymc_lattice.inference.problem import Problem
from pymc_lattice.inference.search.survey import Survey
from pymc_lattice.linalg.jit import Vector

_USE_NARROWER_PRIORS = "Use priors on the scale of the data, or compare with sampler='nuts'."
_MOST_INEXACT_SHARE = 0.01
_LEAST_SHARE, _FEWEST_ENTRIES = 0.02, 10
# Where independent draws would enter a mode this often, too few entries are no accident.
_EXPECTED_ENTRIES = 60


def doubts(problem: Problem, guide: Guide, reports: Sequence[Report] = ()) -> Iterator[str]:
    """One message for each."""
    survey, n_draws = guide.survey, sum(len(report.thetas) for report in reports)
    if not survey.is_confirmed:
        yield (
            "Independent searches of the hyperparameters disagree, so the draws may miss part of "
            f"the posterior. {_USE_NARROWER_PRIORS}"
        )
    if survey.may_be_cut_off or sum(r.n_inexact for r in reports) > _MOST_INEXACT_SHARE * n_draws:
        yield (
            "Part of the posterior may be missing: it has variances so unequal that rounding hides "
            "the smaller. Rescale the data, or use priors on their scale."
        )
    if slow := [report for report in reports if not report.is_tuned]:
        yield (
            f"Warm-up reached its limit of {slow[0].n_tuned:,} iterations, and {len(slow)} of "
            f"{len(reports)} chains still mix slowly. {_USE_NARROWER_PRIORS}"
        )
    names = [
        rv.name
        for rv, place in problem.latent.places.items()
        if reports and any(_is_seldom_crossed(survey, reports, i, n_draws) for i in place)
    ]
    if names := names + _with_several_modes(problem, guide, reports):
        yield (
            f"The posterior of {listing(names)} has several modes, and the chains seldom cross "
            f"between them, so their shares may be wrong. {_USE_NARROWER_PRIORS}"
        )


def _with_several_modes(problem: Problem, guide: Guide, reports: Sequence[Report]) -> list[str]:
    """The unknowns most to blame for each further mode, and for a fork that is seldom crossed."""
    if not guide.basins or not (guide.basins[1:] or len(guide.basins[0].sites.forks.rows)):
        return []
    layout, (first, *others) = problem.conditionals.layout, guide.basins
    A, forks = abs(layout.predictor(problem.pool(guide.survey.points[0]))[0]), first.sites.forks
    effects = [A.max(axis=0).toarray() * abs(own.mode.x - first.mode.x) for own in others]
    if reports and not others:
        is_due = _is_due(forks.shares, sum(len(report.thetas) for report in reports))
        is_seldom = sum(report.crossings for report in reports) < 2 * _FEWEST_ENTRIES
        effects = list(
            A[forks.rows[is_due & is_seldom][:1]].toarray() / np.maximum(A.sum(axis=0), 1e-100)
        )
    places = [(abs(layout.to_model) @ own).argmax() for own in effects]
    unknowns = problem.latent.unknowns.items()
    return [rv.name for rv, u in unknowns if any(0 <= k - u.start < u.size for k in places)]


def _is_due(shares: Vector, n_draws: int) -> np.ndarray:
    return (shares > _LEAST_SHARE) & (n_draws * shares * (1 - shares) > _EXPECTED_ENTRIES)


def _is_seldom_crossed(survey: Survey, reports: Sequence[Report], i: int, n_draws: int) -> bool:
    modes = np.searchsorted(survey.valleys[i], survey.points[:, i])
    shares = np.bincount(modes, minlength=len(survey.valleys[i]) + 1) / len(modes)
    is_due = _is_due(shares, n_draws)
    paths = [np.searchsorted(survey.valleys[i], report.thetas[:, i]) for report in reports]
    entered = np.concatenate([own[1:][np.diff(own) != 0] for own in paths])
    return bool((is_due & (np.bincount(entered, minlength=len(shares)) < _FEWEST_ENTRIES)).any())
