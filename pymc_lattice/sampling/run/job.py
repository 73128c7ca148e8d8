"""A block sampler's run: its chains, wherever they execute."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat
from threading import Event
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from pymc_lattice.lanes.lockstep import in_lockstep
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import failures_as_not_understood
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.sampling.block.chain import STATS, Chain
from pymc_lattice.sampling.block.history import Report
from pymc_lattice.sampling.block.sampler import BlockSampler
from pymc_lattice.sampling.block.search.population import Population
from pymc_lattice.sampling.block.search.survey import Survey
from pymc_lattice.sampling.run.arguments import recorded_variables
from pymc_lattice.sampling.run.storage import Keep, Storage, require_room, stored_bytes
from pymc_lattice.sampling.run.threads import COMPILE_LOCK, limited_blas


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
            self.sampler = BlockSampler(model, points[0], request.target_accept, *request.sharing)
            variables = recorded_variables(model, request.var_names)
            latent, start = self.sampler.latent, time.perf_counter()
            self._values = self.sampler.functions.with_predictions(variables)
            self.starts, x = list(map(latent.theta, points)), np.zeros(latent.n_unknowns)
            example = self._values(self.starts[0], x, np.random.default_rng(0))
        self.compile_seconds = self.sampler.compile_seconds + time.perf_counter() - start
        self.shapes = {
            var.name: (np.shape(value), np.dtype(var.dtype))
            for var, value in zip(variables, example, strict=True)
        }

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
        survey: Survey,
        rngs: Mapping[int, np.random.Generator],
        output: Output,
        spare: Executor | None,
        stop: Event,
    ) -> None:
        """Run chains in lockstep into these rows of the output, until they end or must stop."""
        if stop.is_set():
            return
        movers = self.sampler.movers.new(list(rngs.values()), spare)
        chains = map(Chain, repeat(self.sampler), movers, repeat(survey), rngs.values())
        in_lockstep(
            [
                self._run(*pair, output, stop)
                for pair in zip(list(chains), rngs.items(), strict=True)
            ]
        )

    async def _run(
        self, chain: Chain, own: tuple[int, np.random.Generator], output: Output, stop: Event
    ) -> None:
        request, (row, rng) = self.request, own
        for i in range(request.tune + request.draws):
            if request.tunes_as_needed and i == request.tune:
                await chain.tune_further(stop)
            if stop.is_set():
                break
            tuning = i < request.tune
            await chain.step(tuning=tuning)
            if request.save_tuning or not tuning:
                x, stats = await chain.draw()
                values = dict(zip(self.shapes, self._values(chain.theta, x, rng), strict=True))
                (output.tuning if tuning else output.draws).record(row, values, stats)
            output.progress[row] = i + 1
        output.reports[row] = chain.report()


def explore_remotely(
    pickled_request: bytes, theta: Vector, effort: int, rng: np.random.Generator
) -> Population:
    """One population on an executor's worker."""
    with _on_worker(pickled_request) as job:
        return job.sampler.explore(theta, effort, rng)


def run_remote_chain(pickled_request: bytes, survey: Survey, rng: np.random.Generator) -> Output:
    """One chain on an executor's worker."""
    with _on_worker(pickled_request) as job:
        job.require_room(1)
        output = job.allocate(1)
        job.run_chains(survey, {0: rng}, output, None, Event())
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
