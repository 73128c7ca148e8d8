"""What `sample` does with a model that the block sampler does not take."""

import contextlib
import logging
import multiprocessing
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods

from pymc_lattice import _compat
from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice._messages import warn
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.sampling.run import arguments, nutpie_nuts
from pymc_lattice.sampling.run.arguments import Options
from pymc_lattice.sampling.run.interruption import finished, no_draws_as_interruption
from pymc_lattice.sampling.run.keywords import PYMC_NUTS_ARGUMENTS, STEP_NAMES
from pymc_lattice.sampling.run.results import (
    Labeller,
    add_log_likelihood,
    reduced,
    unlabellable,
    with_text_coords,
)
from pymc_lattice.sampling.run.storage import Keep, Shapes, require_room, stored_bytes
from pymc_lattice.sampling.run.threads import limited_blas
from pymc_lattice.sampling.steps.discrete import discrete_steps

_log = logging.getLogger("pymc.lattice")

# Not worth giving up nutpie for.
_MINOR = {"jitter_max_retries", "keep_warning_stat", "mp_ctx", "n_init"}
_MINOR |= {"progressbar", "progressbar_theme"}
_FOLLOWED_BY_JAX = arguments.FOLLOWED - {"discard_tuned_samples", "progressbar_theme"}
_USE_PYMC = "Leave that out, or pass nuts_sampler='pymc'."


def choose_sampler(model: pm.Model, options: Options) -> tuple[str, Options]:
    """The `nuts_sampler` that serves this call, and the options that it follows."""
    options = dict(options)
    sampler = options.pop("nuts_sampler", None)
    with COMPILE_LOCK:
        if "step" not in options and (
            steps := discrete_steps(model, _compat.compile_options(options))
        ):
            options["step"] = steps
        given, assigned = assign_step_methods(model, options.get("step"))
    kinds = [*map(type, given), *assigned]
    is_nuts_alone = len(kinds) == 1 and issubclass(kinds[0], pm.NUTS)
    if sampler is None:
        needs_pymc = not is_nuts_alone or nutpie_nuts.unfollowed(options) - _MINOR
        sampler = "pymc" if needs_pymc else "nutpie"
    if sampler == "pymc":
        unused = {"nuts_sampler_kwargs"}
        if not options.get("return_inferencedata", True):
            unused.add("idata_kwargs")
        if given or not is_nuts_alone:
            unused |= {"init", "jitter_max_retries", "n_init"}
        else:
            unused |= STEP_NAMES - {"nuts"}
        if unknown := options.get("nuts", {}).keys() - PYMC_NUTS_ARGUMENTS:
            warn(f"PyMC's NUTS does not use {', '.join(sorted(unknown))}. Leave that out of nuts.")
            options["nuts"] = {k: v for k, v in options["nuts"].items() if k not in unknown}
        return sampler, arguments.without(options, unused, "In this call, PyMC", "Leave that out.")
    if not is_nuts_alone:
        raise ValueError(
            f"nuts_sampler={sampler!r} needs a model that NUTS alone can sample, but this one has "
            "discrete variables, no gradient or other steps. Leave nuts_sampler out."
        )
    if sampler == "nutpie":
        unused = nutpie_nuts.unfollowed(options)
        followed = arguments.without(options, unused, sampler, _USE_PYMC)
        # The keys that it can follow are still followed.
        return sampler, followed | {k: options[k] for k in unused & {"idata_kwargs"}}
    unused = options.keys() - _FOLLOWED_BY_JAX - {_compat.JAX_NUTS_OPTIONS}
    return sampler, arguments.without(options, unused, sampler, _USE_PYMC)


def sample_with(
    sampler: str, model: pm.Model, options: Options, keep: Keep, executor: Executor | None
) -> Any:
    """On an executor the fit is one task, so its draws are those of a local run."""
    shapes = _shapes(model, options)
    labeller = Labeller(model, options.get("idata_kwargs", {}), shapes, keep)
    if executor is None:
        return _sample(sampler, model, options, keep, shapes, labeller)
    call = sampler, model, options | {"progressbar": False}, keep, shapes, labeller
    return executor.submit(_sample_pickled, cloudpickle.dumps(call)).result()


def _sample_pickled(call: bytes) -> Any:
    with COMPILE_LOCK:
        unpickled = cloudpickle.loads(call)
    return _sample(*unpickled)


def _sample(
    sampler: str, model: pm.Model, options: Options, keep: Keep, shapes: Shapes, labeller: Labeller
) -> Any:
    _require_room(sampler, options, shapes, labeller.log_likelihood_bytes(model, options))
    if sampler == "nutpie":
        result = inference_result(nutpie_nuts.sample_with_nutpie(model, options, labeller))
    else:
        result = _sample_with_pymc(sampler, with_text_coords(model), options, shapes, labeller)
    if sampler == "pymc" and options.get("return_inferencedata", True):
        result = finished(result, options)
    if sampler in ("nutpie", "pymc"):
        add_log_likelihood(result, model, options)
    return result if keep == Keep() else inference_result(reduced(groups_of(result), keep))


def _sample_with_pymc(
    sampler: str, model: pm.Model, options: Options, shapes: Shapes, labeller: Labeller
) -> Any:
    idata_kwargs = dict(options.get("idata_kwargs", {}))
    dims = (idata_kwargs.get("dims") or {}) | labeller.dims
    idata_kwargs |= {"coords": labeller.coords, "dims": dims}
    if sampler == "pymc" and options["cores"] > 1 and multiprocessing.current_process().daemon:
        _log.info("The chains take turns, since this worker may not start processes.")
        options = options | {"cores": 1}
    # PyMC compiles and samples in one call, and sets its own limits on BLAS.
    with COMPILE_LOCK, limited_blas(None):
        if sampler == "pymc":
            idata_kwargs.pop("log_likelihood", None)  # where a failure would lose the draws
            _rehearse_labelling(model, idata_kwargs, shapes)
        with no_draws_as_interruption():
            return pm.sample(
                model=model, nuts_sampler=sampler, **options | {"idata_kwargs": idata_kwargs}
            )


def _require_room(sampler: str, options: Options, shapes: Shapes, extra_bytes: int) -> None:
    settings = arguments.nuts_settings(options)
    if "trace" in options or "zarr_store" in settings:
        return  # the draws may go to disk
    # These two hold the tuning draws until they end.
    tune = options.get("tune", 0) if sampler in ("nutpie", "pymc") else 0
    n_bytes = stored_bytes(shapes, options["chains"], options["draws"] + tune, Keep())
    require_room(
        n_bytes + extra_bytes,
        shapes,
        "Take fewer draws, or leave large variables out of var_names. thin_fields and "
        "field_moments save memory only under the block sampler.",
    )


def _rehearse_labelling(model: pm.Model, idata_kwargs: Mapping[str, Any], shapes: Shapes) -> None:
    """PyMC first reads `idata_kwargs` when it has finished."""
    one_draw = {name: np.broadcast_to(0.0, (1, *shape)) for name, (shape, _) in shapes.items()}
    given = {k: v for k, v in idata_kwargs.items() if k != "log_prior"}
    try:
        pm.to_inference_data(**{"model": model, "prior": one_draw} | given)
    except (TypeError, ValueError) as error:
        raise unlabellable(error) from error


def _shapes(model: pm.Model, options: Options) -> Shapes:
    """The recorded variables' shapes, as far as they can be found before sampling."""
    variables = arguments.recorded_variables(model, options.get("var_names"))
    shapes = {var: var.type.shape for var in variables if None not in var.type.shape}
    initvals = arguments.initvals_by_chain(options)[0]
    if others := [var for var in variables if var not in shapes]:
        # An Op may have no Python code. Any fault of the model is for the sampler to report.
        with COMPILE_LOCK, contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = model.compile_fn(
                model.replace_rvs_by_values(others),
                inputs=model.value_vars,
                mode="FAST_COMPILE",
                on_unused_input="ignore",
            )(make_initial_point_fn(model=model, overrides=initvals)(0))
            shapes |= dict(zip(others, map(np.shape, values), strict=True))
    return {var.name: (shape, np.dtype(var.dtype)) for var, shape in shapes.items()}
