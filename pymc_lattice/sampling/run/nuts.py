"""What `sample` does with a model that the block sampler does not take."""

from concurrent.futures import Executor
from typing import Any

import cloudpickle
import pymc as pm

from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice.sampling.run.job import COMPILE_LOCK
from pymc_lattice.sampling.run.results import reduced
from pymc_lattice.sampling.run.storage import Keep


def can_use_nutpie(model: pm.Model, options: dict[str, Any]) -> bool:
    """Whether nutpie can serve this call of `pm.sample`."""
    return not (
        model.discrete_value_vars
        or any(options.get(name) is not None for name in ("step", "trace", "callback", "initvals"))
        or options.get("init", "auto") != "auto"
        or not options.get("return_inferencedata", True)
    )


def sample_with_pymc(
    model: pm.Model, options: dict[str, Any], keep: Keep, executor: Executor | None
) -> Any:
    """`pm.sample`. On an executor it is one task, so its draws are those of a local run."""
    if executor is not None:
        call = cloudpickle.dumps((model, options | {"progressbar": False}, keep, None))
        return executor.submit(_sample_pickled, call).result()
    with COMPILE_LOCK:
        result = pm.sample(model=model, **options)
    if keep == Keep():
        return result
    groups = groups_of(result)
    return inference_result(groups | reduced(groups["posterior"], keep))


def _sample_pickled(call: bytes) -> Any:
    return sample_with_pymc(*cloudpickle.loads(call))
