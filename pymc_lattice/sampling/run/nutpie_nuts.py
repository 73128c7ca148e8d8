"""nutpie's NUTS, with the draws of `pm.sample`.

It is called directly, since `pm.sample` drops arguments on the way to it, and compiles and samples
in one call, during which no other thread could compile.
"""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice import _compat
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.sampling.run import arguments
from pymc_lattice.sampling.run.interruption import finished
from pymc_lattice.sampling.run.results import Labeller
from pymc_lattice.sampling.run.threads import limited_blas

# The keys of `nuts` that only PyMC's own NUTS knows.
_PYMC_NUTS_KEYS = {
    *("Emax", "adapt_step_size", "early_max_treedepth", "gamma", "is_cov", "k", "potential"),
    *("scaling", "step_rand", "step_scale", "t0"),
}
_FOLLOWED = {*arguments.FOLLOWED, "backend", "compile_kwargs", "nuts", "nuts_sampler_kwargs"}


def unfollowed(options: Mapping[str, Any]) -> set[str]:
    """The arguments that nutpie cannot follow."""
    idata_keys = options.get("idata_kwargs", {}).keys() - {"include_transformed"}
    has_own_bar = not _compat.NUTPIE_HAS_PYMC_PROGRESS_BAR
    cannot = {
        "initvals": not isinstance(options.get("initvals", {}), Mapping),
        "idata_kwargs": idata_keys - arguments.FOLLOWED_IDATA_KWARGS,
        "nuts": options.get("nuts", {}).keys() & _PYMC_NUTS_KEYS,
        "backend": _compat.nutpie_compile_options(options) is None,
        "compile_kwargs": _compat.nutpie_compile_options(options) is None,
        "progressbar": isinstance(options.get("progressbar"), str) and has_own_bar,
        "progressbar_theme": has_own_bar,
    }
    return {name for name in options if name not in _FOLLOWED or cannot.get(name)}


def sample_with_nutpie(
    model: pm.Model, options: Mapping[str, Any], labeller: Labeller
) -> dict[str, xr.Dataset]:
    """The groups of the result."""
    import nutpie

    settings = arguments.nuts_settings(options)
    if "max_treedepth" in settings:
        settings["maxdepth"] = settings.pop("max_treedepth")
    compiling = {key: settings.pop(key) for key in {"backend", "gradient_backend"} & {*settings}}
    compiled = _compile(model, options, compiling)
    tune = max(options.get("tune", _compat.NUTPIE_TUNE), 1)  # nutpie fails without tuning
    start = time.perf_counter()
    with (
        limited_blas(arguments.blas_threads(options, None)),
        _compat.nutpie_settings(options, arguments.shows_progress(options)) as of_this_stack,
    ):
        own = {name: options[name] for name in ("draws", "chains", "cores")}
        own |= {"tune": tune, "save_warmup": not options.get("discard_tuned_samples", True)}
        own |= {"target_accept": options.get("target_accept", 0.8)}
        result = nutpie.sample(compiled, **own | of_this_stack | settings)
    result = finished(result, own | settings)
    groups = _labelled(_compat.groups_of(result), labeller, options.get("var_names"))
    groups["posterior"].attrs |= {
        "sampling_time": time.perf_counter() - start,
        "tuning_steps": tune,
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
    }
    return groups | labeller.data


def _compile(model: pm.Model, options: Mapping[str, Any], extra: dict[str, Any]) -> Any:
    import nutpie

    given = {"var_names": options.get("var_names"), "initial_points": options.get("initvals")}
    given |= _compat.nutpie_compile_options(options) or {}
    with COMPILE_LOCK:
        compiled = nutpie.compile_pymc_model(model, **given | extra)
    # nutpie refuses some labels, and others only when it has finished. So it gets none.
    return dataclasses.replace(
        compiled,
        dims={name: dims for name, dims in compiled.dims.items() if name not in model.named_vars},
        _coords={
            dim: pd.RangeIndex(len(labels)) if dim in model.coords else labels
            for dim, labels in compiled.coords.items()
        },
    )


def _labelled(
    groups: Mapping[str, xr.Dataset], labeller: Labeller, names: list[str] | None
) -> dict[str, xr.Dataset]:
    labelled = {}
    for group, draws in groups.items():
        if group in ("posterior", "warmup_posterior"):
            # nutpie keeps every free variable.
            labelled[group] = labeller.relabelled(draws if names is None else draws[names])
        else:
            labels = {dim: labeller.coords[dim] for dim in labeller.coords if dim in draws.dims}
            labelled[group] = draws.assign_coords(labels)
    return labelled
