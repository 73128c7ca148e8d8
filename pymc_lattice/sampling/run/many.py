"""Many independent fits, such as an atlas of causes or years."""

import logging
import traceback
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from inspect import signature
from typing import Any

import cloudpickle
import pymc as pm
from pymc.util import get_random_generator

from pymc_lattice._messages import listing, warn
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.sampling.run.approximation import approximate
from pymc_lattice.sampling.run.driver import sample
from pymc_lattice.sampling.run.keywords import require_known

_log = logging.getLogger("pymc.lattice")

Models = Mapping[Hashable, pm.Model | Callable[[], pm.Model]]


def sample_many(
    models: Models,
    *,
    executor: Executor | None = None,
    random_seed: Any = None,
    **kwargs: Any,
) -> dict[Hashable, Any]:
    """Run `sample` on each of several models. One failed fit does not lose the others.

    Parameters
    ----------
    models : dict
        Models, or functions without arguments that build one. A function is called where the fit
        runs, so only its data travel.
    executor : concurrent.futures.Executor, optional
        Each fit is one task. By default the fits run here, one after another.
    random_seed : optional
        Each fit gets a stream of its own, by its position. The draws do not depend on `executor`.
    **kwargs
        Passed to `sample`. `chains` is 4 by default, and `cores` is 1 on an executor.

    Returns
    -------
    dict
        Each key's result, or the exception that ended its fit; a warning lists those keys. After
        Ctrl-C, it holds the fits so far.

    Raises
    ------
    ValueError
        Before any fit, if no sampler knows a keyword.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> models = {
    ...     "oral": pml.models.disease_map(data, graph, cases="cases", expected="expected"),
    ... }
    >>> fits = pml.sample_many(models, draws=200, random_seed=1)
    """
    require_known(kwargs)
    if "model" in kwargs:
        raise ValueError("sample_many takes its models from the first argument. Leave out model=.")
    defaults = (
        {"chains": 4} if executor is None else {"chains": 4, "cores": 1, "progressbar": False}
    )
    return _fit_each(sample, models, executor, random_seed, defaults | kwargs)


def approximate_many(
    models: Models, *, executor: Executor | None = None, random_seed: Any = None, **kwargs: Any
) -> dict[Hashable, Any]:
    """As `sample_many`, by `approximate`."""
    if others := kwargs.keys() - signature(approximate).parameters.keys():
        raise ValueError(f"pml.approximate takes no {listing(sorted(others))}. Leave that out.")
    return _fit_each(approximate, models, executor, random_seed, kwargs)


def _fit_each(
    method: Callable[..., Any],
    models: Models,
    executor: Executor | None,
    random_seed: Any,
    options: dict[str, Any],
) -> dict[Hashable, Any]:
    seeds = get_random_generator(random_seed).integers(2**30, size=len(models)).tolist()
    calls = {
        key: (model, options | {"random_seed": seed}, method)
        for (key, model), seed in zip(models.items(), seeds, strict=True)
    }
    results: dict[Hashable, Any] = {}
    futures = {}
    try:
        for key, call in calls.items():
            if executor is None:
                results[key] = _or_error(_fit, *call)
                if _was_cut_short(results[key], call[1]):
                    raise KeyboardInterrupt
            else:
                futures[key] = _or_error(_submit, executor, call)
        for key, future in futures.items():
            results[key] = future if isinstance(future, Exception) else _or_error(future.result)
    except KeyboardInterrupt:
        _log.warning("Sampling was interrupted. Returning the fits so far.")
        for key, future in futures.items():
            if not isinstance(future, Exception) and not future.cancel() and future.done():
                results[key] = _or_error(future.result)
    if failed := {key: error for key, error in results.items() if isinstance(error, Exception)}:
        reasons = "; ".join(
            f"{key!r}: {traceback.format_exception_only(e)[0].strip()}" for key, e in failed.items()
        )
        warn(f"{len(failed)} of {len(models)} fits failed. {reasons}")
    return results


def _or_error(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except Exception as error:
        return error


def _was_cut_short(result: Any, options: Mapping[str, Any]) -> bool:
    """`sample` answers Ctrl-C by returning fewer draws."""
    if not hasattr(result, "sample_stats"):  # an exception, or a MultiTrace
        return False
    sizes = result["sample_stats"].sizes
    return sizes["draw"] < options.get("draws", 1000) or sizes["chain"] < (
        options.get("chains") or 1
    )


def _submit(executor: Executor, call: tuple[Any, ...]) -> Any:
    return executor.submit(_fit_pickled, cloudpickle.dumps(call))


def _fit_pickled(call: bytes) -> Any:
    with COMPILE_LOCK:
        arguments = cloudpickle.loads(call)
    return _fit(*arguments)


def _fit(model: Any, options: Mapping[str, Any], method: Callable[..., Any]) -> Any:
    with COMPILE_LOCK:
        model = model if isinstance(model, pm.Model) else model()
    return method(model=model, **options)
