"""The mean, standard deviation and draws of an image, as a labelled result."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console

from pymc_lattice._memory import available_cores, require_memory
from pymc_lattice._progress import Bars
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.images import Image
from pymc_lattice.spectral.kriging import Kriging
from pymc_lattice.spectral.lags import whole_number

#: Sites of the torus, summed over the solves.
_WORK_FOR_EXACT_VARIANCES, _WORK_IN_A_BATCH = 2**23, 2**17
_MOST_THREADS = 4


class Jobs(Bars):
    """Runs jobs in threads, with a bar for each kind."""

    def __init__(self, cores: int | None, progressbar: bool) -> None:
        super().__init__(console=Console(quiet=not progressbar), disable=not progressbar)
        usual = min(available_cores(), _MOST_THREADS)
        self._threads = usual if cores is None else whole_number(cores, "cores", 1)

    def each(self, label: str, job: Callable[[Any], Any], inputs: Sequence[Any]) -> Iterator[Any]:
        """The results in order. Few wait at a time, to save memory and to stop promptly."""
        task, waiting = self.add_task(label, total=len(inputs)), deque[Future]()
        with ThreadPoolExecutor(self._threads) as pool:
            for k, x in enumerate(inputs, 1):
                waiting.append(pool.submit(job, x))
                while len(waiting) >= (self._threads if k < len(inputs) else 1):
                    result = waiting.popleft().result()
                    self.advance(task)
                    yield result


def prediction(
    solve: Callable[[], Kriging],
    image: Image,
    n_draws: int,
    n_simulations: int,
    random_seed: Any,
    cores: int | None,
    progressbar: bool,
) -> xr.Dataset:
    """See `SpectralFit.predict`."""
    size = whole_number(n_draws, "draws", 0), *image.seen.shape
    count = max(whole_number(n_simulations, "n_simulations", 1), n_draws)
    require_memory(8 * math.prod(size), f"An array of shape {size}", "Take fewer draws at once.")
    draws, variance, simulated = np.empty(size), np.zeros(size[1:]), np.zeros(size[1:])
    with Jobs(cores, progressbar) as jobs:
        (kriging,) = jobs.each("Kriging", lambda _: solve(), [None])
        is_known = image.seen & (not kriging.nugget)
        cells, sites = np.flatnonzero(~is_known), math.prod(kriging.torus)
        is_exact = len(cells) <= max(count, _WORK_FOR_EXACT_VARIANCES // sites)
        if is_exact and len(cells):
            step = max(_WORK_IN_A_BATCH // sites, 1)
            batches = [cells[k : k + step] for k in range(0, len(cells), step)]
            found = list(jobs.each("Variances", kriging.variances, batches))
            variance.flat[cells] = np.concatenate(found)
        if rngs := np.random.default_rng(random_seed).spawn(n_draws if is_exact else count):
            for k, (error, square) in enumerate(jobs.each("Simulating", kriging.errors, rngs)):
                draws[k : k + 1] = np.where(is_known, image.values, kriging.mean + error)
                simulated += square
    mean = np.where(is_known, image.values, kriging.mean)
    sd = np.where(is_known, 0.0, np.sqrt(variance if is_exact else simulated / count))
    result = {"mean": _like(image, mean), "sd": _like(image, sd)}
    result["sd"].attrs["relative_error"] = 0.0 if is_exact else (2 * count) ** -0.5
    if n_draws:
        result["draws"] = _like(image, draws)
    return xr.Dataset(result)


def _like(image: Image, values: Vector) -> xr.DataArray:
    """With the image's coordinates, units and reference system."""
    raster = image.raster
    if values.ndim > raster.ndim:
        raster = raster.expand_dims(draw=np.arange(len(values)))
    result = raster.copy(deep=False, data=values)
    result.attrs = {k: v for k, v in raster.attrs.items() if k != "long_name"}
    result.encoding = dict(image.raster.encoding)
    return result
