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
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.theme import Theme

from pymc_lattice.sampling.block.search.survey import Explorer, Survey
from pymc_lattice.sampling.run.job import Job, Output, explore_remotely, run_remote_chain
from pymc_lattice.sampling.run.threads import limited_blas

_log = logging.getLogger("pymc.lattice")


def run_on_threads(
    job: Job, rng: np.random.Generator, chains: int, cores: int, bar: Any
) -> tuple[Survey, Output]:
    """The kernels release the GIL, so threads run the populations and the chains side by side."""
    (search_rng, *rngs), output, stop = rng.spawn(1 + chains), job.allocate(chains), Event()

    def call(function: Callable[..., Any], *args: Any) -> Any:
        with limited_blas(job.request.blas_threads):
            return function(*args, stop)

    with limited_blas(job.request.blas_threads), ThreadPoolExecutor(cores) as pool:
        try:
            explorer = partial(pool.map, partial(call, job.sampler.explore))
            survey = _search(job, search_rng, explorer, bar)
            groups = _groups(chains, cores, job.sampler.movers.width)
            spare = pool if cores >= 2 * chains else None
            futures = [
                pool.submit(call, job.run_chains, survey, {k: rngs[k] for k in own}, output, spare)
                for own in groups
            ]
            _follow(job, output, futures, bar, lambda chain, result: None)
        finally:
            stop.set()
    return survey, output


def run_on_executor(
    job: Job, rng: np.random.Generator, chains: int, executor: Executor, bar: Any
) -> tuple[Survey, Output]:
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
        survey = _search(job, search_rng, explorer, bar)
    futures = [executor.submit(run_remote_chain, request, survey, own) for own in rngs]
    _follow(job, output, futures, bar, absorb)
    return survey, output


def progress_bar(shown: bool, theme: Theme | None) -> Progress:
    """A bar with one line for each chain."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(theme=theme)
    return Progress(*columns, console=console, disable=not shown, auto_refresh=False)


def _groups(chains: int, cores: int, width: int) -> list[list[int]]:
    """The chains that run in lockstep. The draws do not depend on this."""
    n_groups = max(-(-chains // width), min(cores, chains))
    return [group.tolist() for group in np.array_split(np.arange(chains), n_groups)]


def _search(job: Job, rng: np.random.Generator, explorer: Explorer, bar: Progress) -> Survey:
    status = bar.console.status("Searching for the modes of the hyperparameters")
    with nullcontext() if bar.disable else status:
        return job.sampler.survey(job.starts, rng, explorer)


def _follow(
    job: Job,
    output: Output,
    futures: list[Future],
    bar: Progress,
    on_result: Callable[[int, Any], None],
) -> None:
    total, waiting = job.request.tune + job.request.draws, {f: k for k, f in enumerate(futures)}
    tasks = [bar.add_task(f"Chain {k}", total=total) for k in range(len(output.progress))]
    try:
        with bar:
            while waiting:
                for future in wait(waiting, 0.2, FIRST_EXCEPTION).done:
                    on_result(waiting.pop(future), future.result())
                for task, completed in zip(tasks, output.progress, strict=True):
                    bar.update(task, completed=completed)
                bar.refresh()
    except KeyboardInterrupt:
        if not output.draws.lengths.any():
            raise
        _log.warning("Sampling was interrupted. Returning the draws so far.")
    finally:
        for future in waiting:
            future.cancel()
