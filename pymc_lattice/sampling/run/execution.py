"""Runs a job's chains on threads or on an executor, with a progress bar and Ctrl-C."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import partial
from threading import Event
from typing import Any

import cloudpickle
import numpy as np

from pymc_lattice.inference.adapt.guide import Guide, find_guide
from pymc_lattice.inference.search.survey import Explorer
from pymc_lattice.inference.search.tempering import grow
from pymc_lattice.sampling.run.display import Display
from pymc_lattice.sampling.run.job import Job, Output, explore_remotely, run_remote_chain
from pymc_lattice.sampling.run.threads import limited_blas, spare_thread

_log = logging.getLogger("pymc.lattice")


def run_on_threads(
    job: Job, rng: np.random.Generator, chains: int, cores: int, display: Display
) -> tuple[Guide, Output]:
    """The kernels release the GIL, so threads run the populations and the chains side by side."""
    (search_rng, *rngs), output, stop = rng.spawn(1 + chains), job.allocate(chains), Event()
    n_groups = job.problem.conditionals.n_groups

    def call(function: Callable[..., Any], *args: Any) -> Any:
        with limited_blas(job.request.blas_threads):
            return function(*args, stop)

    def run_group(guide: Guide, rows: list[int], stop: Event) -> None:
        has_spare = job.problem.conditionals.wants_spare and cores >= 2 * n_groups
        with spare_thread(job.request.blas_threads) if has_spare else nullcontext() as spare:
            job.run_chains(guide, {row: rngs[row] for row in rows}, output, spare, stop)

    with limited_blas(job.request.blas_threads), ThreadPoolExecutor(cores) as pool:
        try:
            explorer = partial(pool.map, partial(call, grow, job.problem))
            guide = _prepare(job, search_rng, explorer, display)
            groups = map(np.ndarray.tolist, np.array_split(range(chains), n_groups))
            futures = [pool.submit(call, run_group, guide, rows) for rows in groups]
            _follow(job, output, futures, display, lambda chain, result: None)
        finally:
            stop.set()
    return guide, output


def run_on_executor(
    job: Job, rng: np.random.Generator, chains: int, executor: Executor, display: Display
) -> tuple[Guide, Output]:
    """Each population and each chain is one task, which compiles the model where it runs."""
    (search_rng, *rngs), output = rng.spawn(1 + chains), job.allocate(chains)
    request = cloudpickle.dumps(job.request)

    def explorer(*arguments: Any) -> list[Any]:
        tasks = zip(*arguments, strict=True)
        futures = [executor.submit(explore_remotely, request, *task) for task in tasks]
        return [future.result() for future in futures]

    def absorb(chain: int, result: Output) -> None:
        output.tuning.absorb(chain, result.tuning)
        output.draws.absorb(chain, result.draws)
        output.progress[chain], output.reports[chain] = result.progress[0], result.reports[0]

    with limited_blas(job.request.blas_threads):
        guide = _prepare(job, search_rng, explorer, display)
    futures = [executor.submit(run_remote_chain, request, guide, own) for own in rngs]
    _follow(job, output, futures, display, absorb)
    return guide, output


def _prepare(job: Job, rng: np.random.Generator, explorer: Explorer, display: Display) -> Guide:
    with display.stage("Approximating the posterior"):
        return find_guide(job.problem, job.starts, rng, explorer)


def _follow(
    job: Job,
    output: Output,
    futures: list[Future],
    display: Display,
    on_result: Callable[[int, Any], None],
) -> None:
    total, waiting = job.request.tune + job.request.draws, {f: k for k, f in enumerate(futures)}
    try:
        with display.bars([f"Chain {k}" for k in range(len(output.progress))], total) as show:
            while waiting:
                for future in wait(waiting, 0.2, FIRST_EXCEPTION).done:
                    on_result(waiting.pop(future), future.result())
                show(output.progress)
    except KeyboardInterrupt:
        if not output.draws.lengths.any():
            raise
        _log.warning("Sampling was interrupted. Returning the draws so far.")
    finally:
        for future in waiting:
            future.cancel()
