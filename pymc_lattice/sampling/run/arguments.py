"""What each sampler does with each argument of `pm.sample`. None is dropped in silence."""

import inspect
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_lattice._compat import NUTS_SAMPLER_KWARGS_IS_NUTS
from pymc_lattice._messages import listing, warn
from pymc_lattice.sampling.run.keywords import require_known
from pymc_lattice.sampling.run.storage import Keep

Options = dict[str, Any]

#: The block sampler and nutpie follow these.
FOLLOWED = {
    *("blas_cores", "chains", "compute_convergence_checks", "cores", "discard_tuned_samples"),
    *("draws", "idata_kwargs", "initvals", "model", "progressbar", "progressbar_theme", "quiet"),
    *("random_seed", "target_accept", "tune", "var_names"),
}
#: These send the model to PyMC or nutpie, as do the options of a step method.
HANDED_OVER = {
    *("backend", "callback", "compile_kwargs", "nuts_sampler", "return_inferencedata", "step"),
    "trace",
}
#: These set up another sampler and leave the posterior as it is, so the block sampler warns.
FOR_NUTS_ONLY = {
    *("init", "jitter_max_retries", "keep_warning_stat", "mp_ctx", "n_init", "nuts"),
    "nuts_sampler_kwargs",
}
#: The keys of `idata_kwargs` that the block sampler and nutpie follow.
FOLLOWED_IDATA_KWARGS = {"coords", "dims", "log_likelihood"}

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pm.sample).parameters.items()
    # Their defaults here are not PyMC's.
    if name not in ("draws", "tune", "nuts_sampler")
}


def read_options(given: Mapping[str, Any], model: pm.Model, keep: Keep) -> Options:
    """The arguments that ask for something, checked, with one spelling of each."""
    require_known(given)
    options: Options = {
        name: dict(value) if isinstance(value, dict) else value  # PyMC writes into them
        for name, value in given.items()
        if not _is_default(name, value)
    }
    counts = {name: options.get(name) for name in ("draws", "tune", "chains", "cores")}
    for name, count in (counts | {"thin_fields": keep.every}).items():
        if count is not None and operator.index(count) < (least := int(name != "tune")):
            raise ValueError(f"{name} must be {least} or more, but is {count}.")
    if not isinstance(blas_cores := options.get("blas_cores"), int | None):
        raise ValueError(f"blas_cores must be an integer, 'auto' or None, not {blas_cores!r}.")
    _gather_nuts_options(options)
    _check_recorded(options, model, keep)
    return options


def without(
    options: Mapping[str, Any], unused: Iterable[str], sampler: str, remedy: str
) -> Options:
    """The options that a sampler follows, with a warning of any others."""
    if unused := sorted(options.keys() & set(unused)):
        warn(f"{sampler} does not use {', '.join(unused)}. {remedy}")
    return {name: value for name, value in options.items() if name not in unused}


def initvals_by_chain(options: Mapping[str, Any]) -> Sequence[Mapping[Any, Any] | None]:
    """Each chain's initial values."""
    initvals = options.get("initvals")
    if not isinstance(initvals, Sequence):
        return [initvals] * options["chains"]
    if len(initvals) != options["chains"]:
        raise ValueError("initvals must be one dict, or a list with one for each chain.")
    return initvals


def blas_threads(options: Mapping[str, Any], default: int | None) -> int | None:
    """Each chain's share of `blas_cores`. None is no limit."""
    if "blas_cores" not in options:
        return default
    total, at_once = options["blas_cores"], min(options["cores"], options["chains"])
    return None if total is None else max(1, total // at_once)


def nuts_settings(options: Mapping[str, Any]) -> Options:
    """A new dict of the settings for NUTS, under either of their names."""
    return options.get("nuts_sampler_kwargs", {}) | options.get("nuts", {})


def shows_progress(options: Mapping[str, Any]) -> bool:
    """Whether a progress bar is wanted."""
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def recorded_variables(model: pm.Model, names: Sequence[str] | None) -> list[Any]:
    """The variables that `var_names` selects."""
    return [var for var in model.unobserved_RVs if names is None or var.name in names]


def log_likelihood_variables(model: pm.Model, options: Mapping[str, Any]) -> list[Any]:
    """The observed variables whose log-likelihood is to be stored."""
    names = options.get("idata_kwargs", {}).get("log_likelihood") or []
    observed = {rv.name: rv for rv in model.observed_RVs}
    names = list(observed) if isinstance(names, int) else names
    if unknown := [name for name in names if name not in observed]:
        raise ValueError(
            f"log_likelihood lists {listing(unknown)}, but the observed variables are "
            f"{listing(observed)}. Pass True, or a list of those."
        )
    return [observed[name] for name in names]


def _is_default(name: str, value: Any) -> bool:
    if value is None:
        return name != "blas_cores"
    default = _DEFAULTS.get(name)
    return type(value) is type(default) and value == default


def _gather_nuts_options(options: Options) -> None:
    """PyMC takes `target_accept` in three places."""
    places = [options, options.get("nuts", {}), options.get("nuts_sampler_kwargs", {})]
    targets = {place.pop("target_accept") for place in places if "target_accept" in place}
    if len(targets) > 1:
        raise ValueError(f"target_accept is given as {listing(sorted(targets))}. Give it once.")
    for target in targets:
        if not 0 < target < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, but is {target}.")
        options["target_accept"] = target
    if NUTS_SAMPLER_KWARGS_IS_NUTS:
        options["nuts"] = options.pop("nuts_sampler_kwargs", {}) | options.get("nuts", {})
    for name in "nuts", "nuts_sampler_kwargs", "idata_kwargs", "compile_kwargs":
        if not options.get(name):
            options.pop(name, None)


def _check_recorded(options: Options, model: pm.Model, keep: Keep) -> None:
    if (names := options.get("var_names")) is not None:
        names = options["var_names"] = [names] if isinstance(names, str) else list(names)
        if unknown := set(names) - {var.name for var in model.unobserved_RVs}:
            raise ValueError(
                f"var_names has {sorted(unknown)}, which the model lacks or observes. Remove them."
            )
    if log_likelihood_variables(model, options) and (keep != Keep() or names is not None):
        raise ValueError(
            "The log-likelihood needs every draw of every free variable, so it cannot go with "
            "thin_fields, field_moments or var_names. Call pml.diagnostics.loo afterwards."
        )
    if keep != Keep() and not options.get("return_inferencedata", True):
        raise ValueError(
            "thin_fields and field_moments add groups to the result, so they cannot go with "
            "return_inferencedata=False. Leave that out."
        )
