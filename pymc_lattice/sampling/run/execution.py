"""Runs a job's chains on threads or on an executor, with a progress bar and Ctrl-C."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.theme import Theme

from pymc_lattice.sampling.run.job import Job, Output, run_remote_chain
from pymc_lattice.sampling.run.threads import limited_blas

_log = logging.getLogger("pymc.lattice")


def run_on_threads(job: Job, rngs: Sequence[np.random.Generator], cores: int, bar: Any) -> Output:
    """The kernels release the GIL, so threads run the chains side by side."""
    output, stop = job.allocate(len(rngs)), threading.Event()

    def run_chain(k: int) -> None:
        with limited_blas(job.request.blas_threads):
            job.run_chain(k, rngs[k], output, k, stop)

    with limited_blas(job.request.blas_threads), ThreadPoolExecutor(cores) as pool:
        try:
            futures = [pool.submit(run_chain, k) for k in range(len(rngs))]
            _follow(job, output, futures, bar, lambda chain, result: None)
        finally:
            stop.set()
    return output


def run_on_executor(
    job: Job, rngs: Sequence[np.random.Generator], executor: Executor, bar: Any
) -> Output:
    """Each chain is one task, which compiles the model where it runs."""
    output, request = job.allocate(len(rngs)), cloudpickle.dumps(job.request)

    def absorb(chain: int, result: Output) -> None:
        output.tuning.absorb(chain, result.tuning)
        output.draws.absorb(chain, result.draws)
        output.progress[chain] = result.progress[0]

    futures = [executor.submit(run_remote_chain, request, k, rng) for k, rng in enumerate(rngs)]
    _follow(job, output, futures, bar, absorb)
    return output


def progress_bar(shown: bool, theme: Theme | None) -> Progress:
    """A bar with one line for each chain."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(theme=theme)
    return Progress(*columns, console=console, disable=not shown, auto_refresh=False)


def _follow(
    job: Job,
    output: Output,
    futures: list[Future],
    bar: Progress,
    on_result: Callable[[int, Any], None],
) -> None:
    total, waiting = job.request.tune + job.request.draws, {f: k for k, f in enumerate(futures)}
    tasks = [bar.add_task(f"Chain {k}", total=total) for k in range(len(futures))]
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
