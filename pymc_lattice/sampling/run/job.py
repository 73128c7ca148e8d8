"""A block sampler's run: its chains, wherever they execute."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from threading import Event
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from pymc_lattice.inference.adapt.guide import Guide
from pymc_lattice.inference.adapt.runs import STATS, Report, Run
from pymc_lattice.inference.problem import MOST_TO_SEARCH, Problem
from pymc_lattice.inference.search.population import Population
from pymc_lattice.inference.search.tempering import grow
from pymc_lattice.lanes.lockstep import in_lockstep
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.functions import BatchedFunctions
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.sampling.run.arguments import recorded_variables
from pymc_lattice.sampling.run.storage import Keep, Storage, require_room, stored_bytes
from pymc_lattice.sampling.run.threads import limited_blas

# Draws become variables in batches, which suits NumPy.
_VALUES_AT_ONCE, _MOST_DRAWS_AT_ONCE = 300_000, 50
_ITERATIONS_WORTH_COMPILING = 800


@dataclass(frozen=True)
class Request:
    """All that a worker needs to run any of the chains."""

    model: pm.Model
    draws: int
    tune: int
    initvals: Sequence[Mapping[Any, Any] | None]
    var_names: Sequence[str] | None
    keep: Keep
    save_tuning: bool
    target_accept: float
    #: More than one can change the rounding of NumPy's long products, and with it the draws.
    blas_threads: int | None = 1
    #: Whether a chain may tune for longer than `tune`.
    tunes_as_needed: bool = False
    #: The chains and the cores of one process, which affect only the speed.
    sharing: tuple[int, int] = (1, 1)


@dataclass(frozen=True)
class Output:
    """The stored tuning and draws of some chains, and how far each has come."""

    tuning: Storage
    draws: Storage
    progress: list[int]
    reports: dict[int, Report] = field(default_factory=dict)


class Job:
    """A request, compiled. Raises `NotUnderstood` if the block sampler cannot serve it."""

    def __init__(self, request: Request) -> None:
        self.request, model = request, request.model
        with COMPILE_LOCK:
            points = _initial_points(model, request.initvals)
        with COMPILE_LOCK, failures_as_not_understood():
            is_long = request.tune + request.draws >= _ITERATIONS_WORTH_COMPILING
            self.problem = Problem(model, points[0], *request.sharing, compiles=is_long)
            variables, latent = recorded_variables(model, request.var_names), self.problem.latent
            self._values = BatchedFunctions(latent).with_predictions(variables)
            self.starts, x = list(map(latent.theta, points)), np.zeros((1, latent.n_unknowns))
            example = self._values(self.starts[0][None], x, np.random.default_rng(0))
        if len(self.starts[0]) > MOST_TO_SEARCH and np.ptp(self.starts, axis=0).any():
            raise NotUnderstood(
                f"over {MOST_TO_SEARCH} hyperparameters have initvals for each chain"
            )
        self.shapes = {
            var.name: (value.shape[1:], np.dtype(var.dtype))
            for var, value in zip(variables, example, strict=True)
        }
        size = x.size + sum(value.size for value in example)
        self._batch = int(np.clip(_VALUES_AT_ONCE // size, 1, _MOST_DRAWS_AT_ONCE))

    def require_room(self, chains: int, extra_bytes: int = 0) -> None:
        """Refuse draws that cannot fit in memory."""
        request = self.request
        n_bytes = sum(
            stored_bytes(self.shapes, chains, length, request.keep)
            for length in (request.tune * request.save_tuning, request.draws)
        )
        remedy = (
            "Keep less with thin_fields=, field_moments=True or var_names, or take fewer draws."
        )
        require_room(n_bytes + extra_bytes, self.shapes, remedy)

    def allocate(self, chains: int) -> Output:
        """Room for this many chains."""
        request = self.request
        tuning, draws = (
            Storage(self.shapes, STATS, chains, length, request.keep)
            for length in (request.tune * request.save_tuning, request.draws)
        )
        return Output(tuning, draws, [0] * chains)

    def run_chains(
        self,
        guide: Guide,
        rngs: Mapping[int, np.random.Generator],
        output: Output,
        spare: Executor | None,
        stop: Event,
    ) -> None:
        """Run chains in lockstep into these rows of the output, until they end or must stop."""
        if stop.is_set():
            return
        accept, own = self.request.target_accept, list(rngs.values())
        runs = Run.group(self.problem, guide, accept, own, spare)
        pairs = zip(runs, rngs.items(), strict=True)
        with np.errstate(all="ignore"):
            in_lockstep([self._run(run, *own, output, stop) for run, own in pairs])

    async def _run(
        self, run: Run, row: int, rng: np.random.Generator, output: Output, stop: Event
    ) -> None:
        request, waiting, (for_predictions,) = self.request, [], rng.spawn(1)
        await run.start()
        phases = (True, request.tune, output.tuning), (False, request.draws, output.draws)
        for tuning, count, storage in phases:
            if request.tunes_as_needed and not tuning:
                await run.tune_further(stop)
            for n_left in reversed(range(count)):
                if stop.is_set():
                    break
                await run.step(tuning=tuning)
                if request.save_tuning or not tuning:
                    waiting.append((run.point.theta, *await run.draw()))
                if len(waiting) == self._batch or not n_left:
                    self._record(waiting, storage, row, for_predictions)
                output.progress[row] += 1
            self._record(waiting, storage, row, for_predictions)
        output.reports[row] = run.report()

    def _record(self, draws: list, storage: Storage, row: int, rng: np.random.Generator) -> None:
        """Store and forget the draws."""
        if draws:
            thetas, x, stats = zip(*draws, strict=True)
            values = self._values(np.array(thetas), np.array(x) if x[1:] else x[0][None], rng)
            places = storage.lengths[row] + np.arange(len(draws))
            storage.record(
                row, places, dict(zip(self.shapes, values, strict=True)), zip(*stats, strict=True)
            )
            draws.clear()


def explore_remotely(
    pickled_request: bytes, theta: Vector, effort: int, rng: np.random.Generator
) -> Population:
    """One population on an executor's worker."""
    with _on_worker(pickled_request) as job:
        return grow(job.problem, theta, effort, rng)


def run_remote_chain(pickled_request: bytes, guide: Guide, rng: np.random.Generator) -> Output:
    """One chain on an executor's worker."""
    with _on_worker(pickled_request) as job:
        job.require_room(1)
        output = job.allocate(1)
        job.run_chains(guide, {0: rng}, output, None, Event())
    return output


@contextmanager
def _on_worker(pickled_request: bytes) -> Iterator[Job]:
    with COMPILE_LOCK, limited_blas(1):
        job = _worker_job(pickled_request)
    with limited_blas(job.request.blas_threads):
        yield job


@lru_cache(maxsize=1)
def _worker_job(pickled_request: bytes) -> Job:
    return Job(cloudpickle.loads(pickled_request))


def _initial_points(model: pm.Model, initvals: Sequence[Any]) -> list[dict[str, np.ndarray]]:
    distinct = {id(overrides): overrides for overrides in initvals}
    points = {key: initial_point(model, o) for key, o in distinct.items()}
    return [points[id(overrides)] for overrides in initvals]
