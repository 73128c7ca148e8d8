"""What all chains start from: the approximate posterior of θ, a proposal, and the sites."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.adapt.anchoring import APART, Anchoring, Basin
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.explore.far_modes import is_alone
from pymc_lattice.inference.explore.kriging import far_apart
from pymc_lattice.inference.explore.mixture import Mixture, best_mixture
from pymc_lattice.inference.explore.summit import Summit, find_summit
from pymc_lattice.inference.explore.surrogate import draw_by_surrogate
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.inference.mcmc.crank_nicolson import CrankNicolson
from pymc_lattice.inference.mcmc.hamiltonian import Hamiltonian
from pymc_lattice.inference.mcmc.sites import whitener_of
from pymc_lattice.inference.problem import MANY_HYPERPARAMETERS, MOST_TO_SEARCH, Problem
from pymc_lattice.inference.search.survey import Explorer, Survey
from pymc_lattice.inference.search.tempering import search
from pymc_lattice.linalg.jit import Vector

_N_POINTS = 500
# By whether the shape is plain: the degrees of freedom, and the shares of the defence and of leaps.
_KINDS = {True: (16.0, 0.025, 0.02), False: (6.0, 0.1, 0.6)}
# The standard deviation of a log or a logit, under which the posterior has no skew to speak of.
_SHARP = 0.1
_MOST_ANCHORS, _MOST_STORED_VALUES = 50, 5_000_000


class Guide(NamedTuple):
    """It holds no address, so it can go to another process. Normal data have no basins."""

    survey: Survey
    has_searched: bool
    proposal: CrankNicolson | Hamiltonian
    basins: list[Basin]


def find_guide(
    problem: Problem,
    starts: Sequence[Vector],
    rng: np.random.Generator,
    explorer: Explorer | None = None,
) -> Guide:
    """By expectation propagation if θ plainly has one mode, and otherwise by a search.

    Starts that differ call for a search too, so there must not then be too many hyperparameters.
    """
    d, are_alike = len(problem.start), not np.ptp(starts, axis=0).any()
    atlas = None if problem.conditionals.spectral else problem.atlas()
    is_dear = problem.groups and not problem.groups.are_small and d <= MOST_TO_SEARCH
    ep = atlas if problem.has_sites and not is_dear else None
    with np.errstate(all="ignore"):
        points, summit, hamiltonian = None if d else np.zeros((1, 0)), None, None
        if ep and d and are_alike:
            summit = find_summit(ep, starts[0])
            points, hamiltonian = _by_ep(ep, summit, starts[0], rng)
        survey = search(problem, starts, rng, explorer) if points is None else _survey_of(points)
        if ep and points is None and not ep.marginal.is_exact:
            survey = _corrected(ep, summit, survey, rng)
        weights = np.full(len(survey.points), survey.worth / len(survey.points))
        is_exact, basins = not atlas or atlas.marginal.is_exact, []
        proposal = hamiltonian or fit_proposal(
            survey, survey.points, weights, rng, is_exact=is_exact
        )
        if atlas and not is_exact:
            chart = Chart.of(survey.points, weights)
            thetas = _spread_out(survey, chart, _n_anchors(atlas, d, has_searched=points is None))
            anchoring = Anchoring(atlas, problem.conditionals.secants, chart, survey.points, thetas)
            basins = anchoring.basins(may_match=bool(ep))
    return Guide(survey, points is None, proposal, basins)


def fit_proposal(
    survey: Survey,
    points: Vector,
    weights: Vector,
    rng: np.random.Generator,
    *,
    is_exact: bool = False,
    is_slow: bool = False,
) -> CrankNicolson:
    """The weights add up to the points' worth. The survey's wider fit guards their tails.

    A posterior that `is_exact` and sharp is all but Normal, so a plain fit to it has thin tails.
    A chain that `is_slow` shows that the shape is not plain, even if one component fits its bulk.
    """
    chart = Chart.of(points, weights)
    guide = chart.mixture(survey.mixture)
    fit = partial(best_mixture, chart.forward(points), weights, guide=guide, rng=rng)
    # Only within one component does a step cross the middle, so a second must be clearly better.
    fitted = fit(weights.sum() / 3) if points.size else guide
    defence = chart.mixture(survey.defence)
    is_near = (fitted.squared_distances(defence.centres) < APART**2).all()
    is_plain = bool(len(fitted) == 1 and survey.has_one_mode and is_near and not is_slow)
    fitted = fitted if is_plain else fit(weights.sum())
    degrees, share, leap_share = _KINDS[is_plain]
    degrees *= 4 if is_plain and is_exact and (points.std(axis=0) < _SHARP).all() else 1
    whole = Mixture.join([(1, fitted), (share / 4, guide), (share, defence)])
    return CrankNicolson(chart, replace(whole, degrees_of_freedom=degrees), leap_share, is_plain)


def _by_ep(
    atlas: Atlas, summit: Summit | None, start: Vector, rng: np.random.Generator
) -> tuple[Vector | None, Hamiltonian | None]:
    """Points from the posterior, unless that takes a search; and for many, their proposal."""
    d = len(start)
    if d <= MOST_TO_SEARCH and not (summit and is_alone(atlas.landscape, summit)):
        return None, None
    if d >= MANY_HYPERPARAMETERS:
        centre, root = summit[:2] if summit else (atlas.latest(start), np.eye(d) / 5)
        chart = Chart.straight(centre, np.linalg.norm(root, axis=1))
        proposal = Hamiltonian(chart, 0 * centre, root / chart.unit[:, None])
        return centre + rng.standard_normal((_N_POINTS, d)) @ root.T, proposal
    assert summit
    with suppress(Unreliable):
        return draw_by_surrogate(atlas, summit, _N_POINTS, rng), None
    return None, None


def _corrected(
    atlas: Atlas, summit: Summit | None, survey: Survey, rng: np.random.Generator
) -> Survey:
    """With expectation propagation's points in the place of Laplace's, if it can draw them."""
    main = survey.mixture.shares.argmax()
    centre, root = survey.mixture.centres[main], survey.mixture.roots[main]
    atlas.set_scale(centre, root)
    if survey.has_one_mode and len(centre) < MANY_HYPERPARAMETERS:
        gap = np.linalg.norm(np.linalg.solve(root, summit.centre - centre)) if summit else np.inf
        with suppress(Unreliable):
            summit = summit if gap < APART / 2 else find_summit(atlas, centre, root)
            points = summit and draw_by_surrogate(atlas, summit, _N_POINTS, rng)
            if points is not None:
                return survey._replace(points=points, worth=len(points))
    return survey


def _survey_of(points: Vector) -> Survey:
    gaps = points - (centre := points.mean(axis=0))
    fit = Mixture(np.ones(1), centre[None], (gaps.T @ gaps / len(gaps))[None])
    wide = replace(fit, scales=4 * fit.scales)
    return Survey(points, len(points), fit, wide, [np.zeros(0)] * len(centre))


def _n_anchors(atlas: Atlas, d: int, *, has_searched: bool) -> int:
    """As many as time and memory allow, but enough for a plane."""
    wanted = (3 + 3 * d if atlas.is_large else 6 + 5 * d) * (1 + has_searched)
    affordable = _MOST_STORED_VALUES // atlas.marginal.space.layout.n_weights
    return max(min(wanted, affordable, _MOST_ANCHORS), d + 2)


def _spread_out(survey: Survey, chart: Chart, count: int) -> Vector:
    """The main centre, and points that are each as far as possible from those before."""
    main = survey.mixture.centres[survey.mixture.shares.argmax()]
    points = survey.points[:: len(survey.points) // _N_POINTS or 1]
    thetas = np.vstack([main, survey.mixture.centres, survey.defence.centres, points])
    places = chart.forward(thetas) @ whitener_of(chart.forward(survey.points))
    return thetas[list(islice(far_apart(places, 0, least_square=0.1), count))]
