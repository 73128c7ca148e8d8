"""A block sampler's run: its chains, wherever they execute."""

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.util import is_transformed_name
from threadpoolctl import threadpool_limits

from pymc_lattice.sampling.block.chain import STATS, Chain
from pymc_lattice.sampling.block.sampler import BlockSampler
from pymc_lattice.sampling.run.storage import Keep, Storage

# PyTensor builds and compiles graphs on one thread at a time.
COMPILE_LOCK = threading.RLock()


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


@dataclass(frozen=True)
class Output:
    """The stored tuning and draws of some chains, and how far each has come."""

    tuning: Storage
    draws: Storage
    progress: list[int]


class Job:
    """A request, compiled. Raises `NotUnderstood` if the block sampler cannot serve it."""

    def __init__(self, request: Request) -> None:
        self.request, model = request, request.model
        with COMPILE_LOCK:
            self._points = _initial_points(model, request.initvals)
            self.sampler = BlockSampler(model, self._points[0], request.target_accept)
            variables = _recorded_variables(model, request.var_names)
            latent, start = self.sampler.latent, time.perf_counter()
            self._values = self.sampler.functions.with_predictions(variables)
            theta, x = latent.theta(self._points[0]), np.zeros(latent.n_unknowns)
            example = self._values(theta, x, np.random.default_rng(0))
        self.compile_seconds = self.sampler.compile_seconds + time.perf_counter() - start
        self._shapes = {
            var.name: (np.shape(value), np.dtype(var.dtype))
            for var, value in zip(variables, example, strict=True)
        }

    def allocate(self, chains: int) -> Output:
        """Room for this many chains."""
        request = self.request
        tuning, draws = (
            Storage(self._shapes, STATS, chains, length, request.keep)
            for length in (request.tune * request.save_tuning, request.draws)
        )
        return Output(tuning, draws, [0] * chains)

    def run_chain(
        self, number: int, rng: np.random.Generator, output: Output, row: int, stop: threading.Event
    ) -> None:
        """Run one chain into a row of the output, until it ends or is told to stop."""
        request = self.request
        if stop.is_set():
            return
        chain = Chain(self.sampler, self.sampler.latent.theta(self._points[number]), rng)
        for i in range(request.tune + request.draws):
            if stop.is_set():
                return
            tuning = i < request.tune
            stats = chain.step(tuning=tuning)
            if request.save_tuning or not tuning:
                values = self._values(chain.theta, chain.unknowns(), rng)
                storage = output.tuning if tuning else output.draws
                storage.record(row, dict(zip(self._shapes, values, strict=True)), stats)
            output.progress[row] = i + 1


def run_remote_chain(pickled_request: bytes, number: int, rng: np.random.Generator) -> Output:
    """One chain on an executor's worker."""
    # More BLAS threads would change the rounding, and with it the draws.
    with threadpool_limits(1, "blas"):
        with COMPILE_LOCK:
            job = _worker_job(pickled_request)
        output = job.allocate(1)
        job.run_chain(number, rng, output, 0, threading.Event())
    return output


@lru_cache(maxsize=1)
def _worker_job(pickled_request: bytes) -> Job:
    return Job(cloudpickle.loads(pickled_request))


def _initial_points(model: pm.Model, initvals: Sequence[Any]) -> list[dict[str, np.ndarray]]:
    distinct = {id(overrides): overrides for overrides in initvals}
    points = {
        key: make_initial_point_fn(model=model, overrides=o)(0) for key, o in distinct.items()
    }
    return [points[id(overrides)] for overrides in initvals]


def _recorded_variables(model: pm.Model, names: Sequence[str] | None) -> list[Any]:
    variables = [var for var in model.unobserved_RVs if not is_transformed_name(var.name)]
    if names is None:
        return variables
    if unknown := set(names) - {var.name for var in variables}:
        raise ValueError(f"var_names has {sorted(unknown)}, which the model lacks. Remove them.")
    return [var for var in variables if var.name in names]
