"""`approximate`: draws by expectation propagation, or from the exact sampler where that fails."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_lattice._compat import inference_result
from pymc_lattice._messages import warn
from pymc_lattice.inference.ep.groups import TIED
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.draws import Drawer, Draws
from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.exact.scores import Shift, check_hyperparameters
from pymc_lattice.inference.exact.sharing import neighbouring_draws
from pymc_lattice.inference.explore.atlas import MOST_LANES
from pymc_lattice.inference.explore.hyperparameters import draw_hyperparameters
from pymc_lattice.inference.explore.importance import Outline
from pymc_lattice.inference.problem import MOST_TO_SEARCH, Problem
from pymc_lattice.inference.search.tempering import search
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.functions import BatchedFunctions
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.sampling.run import arguments
from pymc_lattice.sampling.run.display import Display
from pymc_lattice.sampling.run.driver import sample
from pymc_lattice.sampling.run.partial import guarded
from pymc_lattice.sampling.run.results import Labeller, provenance
from pymc_lattice.sampling.run.storage import Keep, Storage, require_room, stored_bytes
from pymc_lattice.sampling.run.threads import limited_blas

_log = logging.getLogger("pymc.lattice")

METHOD = "expectation propagation"
_STATS: dict[str, type] = {"n_steps": int}
# The checks need this many, however few are kept.
_FEWEST_DRAWS = 400
# After each draw's two paths: at first, and if those have changed the moments.
_EXACT_MOVES = 0, 3
# From this size, the exact sampler's fast transform beats a sparse factor by far.
_LARGE_GRID = 40_000


def approximate(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    field_moments: bool = False,
    progressbar: bool = True,
    quiet: bool = False,
) -> Any:
    """Draw from an approximation of the posterior, by expectation propagation.

    It is quicker than :func:`sample` on large problems, and takes the block sampler's
    models. It tests itself by exact moves. Where it fails a test or does not apply, it warns, and
    returns the draws of :func:`sample` instead.

    Parameters
    ----------
    draws : int, default 1000
    model, random_seed, var_names, field_moments, progressbar, quiet
        As in :func:`sample`. `quiet` does not hide the warning.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The groups of :func:`sample`, with one chain of independent draws. Each has the attribute
        ``approximation``. After a hand-over there are several exact chains of `draws` each, and the
        attribute ``handed_over`` holds the reason.

    Raises
    ------
    ValueError
        If the model is not a latent Gaussian model, or its posterior is improper.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     idata = pml.approximate(random_seed=1)
    """
    model, keep = pm.modelcontext(model), Keep(None, field_moments)
    given: arguments.Options = {"var_names": var_names, "progressbar": progressbar, "quiet": quiet}
    options = arguments.read_options(given | {"draws": draws}, model, keep)
    display, rng = (
        Display(arguments.shows_progress(options), None),
        get_random_generator(random_seed),
    )
    try:
        with limited_blas(1), np.errstate(all="ignore"):
            result = _approximate(model, options, keep, rng, display)
    except NotUnderstood as error:
        raise ValueError(
            f"pml.approximate cannot take this model: {error}. Use pml.sample."
        ) from error.__cause__
    except Unreliable as error:
        reason = str(error)
    else:
        if not quiet:
            seconds = result["posterior"].attrs["sampling_time"]
            _log.info(f"Approximated the posterior by {METHOD} in {seconds:.1f} seconds.")
        return guarded(result, model) if field_moments or var_names is not None else result
    warn(f"The approximation is not used, since {reason}. The draws are those of pml.sample.")
    result = sample(
        draws, model=model, random_seed=random_seed, field_moments=field_moments, **given
    )
    result["posterior"].attrs["handed_over"] = reason
    return result


def _approximate(
    model: pm.Model,
    options: arguments.Options,
    keep: Keep,
    rng: np.random.Generator,
    display: Display,
) -> Any:
    with display.stage("Reading the model"):
        with COMPILE_LOCK:
            problem = Problem(model, initial_point(model, None), MOST_LANES, 1, _LARGE_GRID)
        recorder = _Recorder(problem, options, keep, rng)
    if problem.conditionals.spectral:
        raise Unreliable("exact draws are quicker for Normal data on a large grid")
    if len(problem.start) > MOST_TO_SEARCH:
        raise Unreliable(f"the model has over {MOST_TO_SEARCH} hyperparameters")
    if not problem.has_sites:
        raise Unreliable(TIED)
    start = time.perf_counter()
    with display.stage("Approximating the posterior of the hyperparameters"):
        atlas, outline = problem.atlas(), partial(_outline, problem, rng)
        count = max(options["draws"], _FEWEST_DRAWS)
        thetas, has_one_summit = draw_hyperparameters(atlas, problem.start, outline, count, rng)
    chains, shift = Chains(atlas.marginal, rng), Shift(0.0, 0.0)
    if not atlas.marginal.is_exact:
        with display.stage("Testing the approximation by exact moves"):
            shift = check_hyperparameters(atlas, chains, thetas)
    sharing = np.array_split(np.arange(count), count if thetas.size else chains.n_thetas)
    if has_one_summit:
        sharing = neighbouring_draws(atlas, chains, thetas)
    for n_exact_moves in _EXACT_MOVES:
        drawer = Drawer(atlas, chains, n_exact_moves)
        with display.bars(["Approximate draws"], count) as show:
            recorder.record(thetas, drawer.draws(thetas, sharing), show)
        if drawer.is_sound(thetas):
            break
    attrs = provenance() | {
        "sampling_time": time.perf_counter() - start,
        "approximation": METHOD,
        "hyperparameter_shift": shift.size,
        "hyperparameter_shift_se": shift.error,
    }
    return inference_result({name: x.assign_attrs(attrs) for name, x in recorder.groups().items()})


def _outline(problem: Problem, rng: np.random.Generator) -> Outline:
    survey = search(problem, [problem.start], rng)
    if not survey.is_confirmed or survey.may_be_cut_off:
        raise Unreliable("the search for the modes of the hyperparameters left doubts")
    return Outline(survey.mixture, survey.defence)


class _Recorder:
    """Turns draws into the model's variables. It refuses, before any work, what it cannot keep."""

    def __init__(
        self,
        problem: Problem,
        options: arguments.Options,
        keep: Keep,
        rng: np.random.Generator,
    ) -> None:
        latent, model = problem.latent, problem.latent.graph.model
        variables = arguments.recorded_variables(model, options.get("var_names"))
        with COMPILE_LOCK, failures_as_not_understood():
            self._values = BatchedFunctions(latent).with_predictions(variables)
            example = self._values(problem.start[None], np.zeros((1, latent.n_unknowns)), rng)
        pairs = zip(variables, example, strict=True)
        self._shapes = shapes = {v.name: (x.shape[1:], np.dtype(v.dtype)) for v, x in pairs}
        self._count, self._keep, self._rng = options["draws"], keep, rng
        self._labeller = Labeller(model, {}, shapes, keep)
        remedy = "Keep less with field_moments=True or var_names, or take fewer draws."
        require_room(stored_bytes(shapes, 1, self._count, keep), shapes, remedy)

    def record(
        self, thetas: Vector, batches: Iterable[Draws], show: Callable[[list[int]], None]
    ) -> None:
        """In the place of any earlier draws."""
        self._storage, done = Storage(self._shapes, _STATS, 1, self._count, self._keep), 0
        for batch in batches:
            rows, x, n_steps = (part[batch.rows < self._count] for part in batch)
            if len(rows):
                values = self._values(thetas[rows], x, self._rng)
                self._storage.record(
                    0, rows, dict(zip(self._shapes, values, strict=True)), (n_steps,)
                )
            show([done := done + len(batch.rows)])

    def groups(self) -> dict[str, xr.Dataset]:
        """Those of the result."""
        return self._labeller.draws(self._storage) | self._labeller.data
