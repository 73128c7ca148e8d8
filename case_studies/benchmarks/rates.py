"""Effective draws a second, with warm-up and without compiling: the median over seeds."""

import time
from collections.abc import Sequence
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_lattice as pml

SEEDS = (1, 2, 3)
RUN = {"draws": 2000, "chains": 2, "cores": 2}
#: For the samplers that cannot choose the length of their own warm-up.
TUNE = {"tune": 300}
ENOUGH = 400


def worst_ess(idata: Any, names: list[str]) -> float:
    """The smallest bulk effective sample size among all values of these variables."""
    ess = az.ess(idata, var_names=names)
    return min(float(ess[name].min()) for name in names)


def timed_sample(model: pm.Model, seed: int, **options: Any) -> tuple[Any, float]:
    """The draws of `pml.sample`, and its seconds. Reading the model and labelling draws count."""
    start = time.perf_counter()
    idata = pml.sample(model=model, random_seed=seed, quiet=True, **options)
    seconds, attrs = time.perf_counter() - start, idata["posterior"].attrs
    return idata, attrs["sampling_time"] if "step" in options else seconds - attrs["compile_time"]


def timed_nutpie(compiled: Any, seed: int, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    idata = nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **options)
    return idata, time.perf_counter() - start


def sample_rate(
    model: pm.Model, names: list[str], seeds: Sequence[int] = SEEDS, **options: Any
) -> float:
    timed_sample(model, 0, **RUN | options | {"draws": 10, "tune": 50})  # loads the kernels
    runs = (timed_sample(model, seed, **RUN | options) for seed in seeds)
    return float(np.median([worst_ess(idata, names) / seconds for idata, seconds in runs]))


def nutpie_rate(
    model: pm.Model, names: list[str], seeds: Sequence[int] = SEEDS, **options: Any
) -> float:
    compiled = nutpie.compile_pymc_model(model)
    runs = (timed_nutpie(compiled, seed, **RUN | TUNE | options) for seed in seeds)
    return float(np.median([worst_ess(idata, names) / seconds for idata, seconds in runs]))
