"""`sample`: chooses a sampler, runs it, and returns what `pm.sample` would."""

import logging
import operator
import os
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import pymc as pm
from pymc.util import get_random_generator

from pymc_lattice._compat import inference_result
from pymc_lattice.reading.errors import NotUnderstood
from pymc_lattice.sampling.block.sampler import DEFAULT_TARGET_ACCEPT, DEFAULT_TUNE
from pymc_lattice.sampling.run.convergence import warn_about_convergence
from pymc_lattice.sampling.run.execution import progress_bar, run_on_executor, run_on_threads
from pymc_lattice.sampling.run.job import Job, Request
from pymc_lattice.sampling.run.nuts import can_use_nutpie, sample_with_pymc
from pymc_lattice.sampling.run.results import Labeller
from pymc_lattice.sampling.run.storage import Keep
from pymc_lattice.sampling.steps.discrete import discrete_steps

_log = logging.getLogger("pymc.lattice")

# The options of pm.sample that the block sampler follows, and those that only tune NUTS.
_FOLLOWED = {
    *("compute_convergence_checks", "discard_tuned_samples", "idata_kwargs", "initvals"),
    *("progressbar", "progressbar_theme", "quiet", "target_accept", "var_names"),
    *("chains", "cores", "draws", "random_seed", "tune"),
}
_FOR_NUTS_ONLY = {
    *("blas_cores", "init", "jitter_max_retries", "keep_warning_stat", "mp_ctx", "n_init"),
    *("nuts", "nuts_sampler_kwargs"),
}


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
    sampler: Literal["auto", "block", "nuts"] = "auto",
    thin_fields: int | None = None,
    field_moments: bool = False,
    executor: Executor | None = None,
    **kwargs: Any,
) -> Any:
    """Draw from the posterior with the block sampler where it applies, and otherwise with NUTS.

    The block sampler is exact MCMC. It applies when lattice fields and Normal variables enter a
    Poisson, binomial, Bernoulli, negative binomial or Normal likelihood through a linear
    predictor. The choice and its reason are logged.

    Parameters
    ----------
    draws, chains, cores, random_seed, model
        As in :func:`pymc.sample`.
    tune : int, optional
        By default 300 for the block sampler, and PyMC's default for NUTS.
    sampler : {"auto", "block", "nuts"}
        "block" raises an error, with the reason, where "auto" would use NUTS.
    thin_fields : int, optional
        Leave variables of 1,000 values or more out of ``posterior``, and keep every
        `thin_fields`-th draw of all variables in the group ``posterior_thinned``.
    field_moments : bool, default False
        Leave such variables out of ``posterior``, and keep each chain's mean and variance of them
        in the group ``posterior_moments``. With either option the block sampler's memory stays
        bounded; NUTS holds all draws until it ends.
    executor : concurrent.futures.Executor, optional
        Where the chains run, in place of `cores` threads. The draws are those of a local run.
    **kwargs
        Any other argument of :func:`pymc.sample`. One that the block sampler cannot follow, such
        as `step`, `nuts_sampler` or `callback`, hands the model to PyMC.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        As :func:`pymc.sample` does. After Ctrl-C, it holds the draws so far.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     idata = pml.sample(random_seed=1)
    """
    model, keep = pm.modelcontext(model), Keep(thin_fields, field_moments)
    if sampler not in ("auto", "block", "nuts"):
        raise ValueError(f"sampler must be 'auto', 'block' or 'nuts', not {sampler!r}.")
    counts = {"draws": draws, "chains": chains, "cores": cores, "thin_fields": thin_fields}
    for option, count in (counts | {"tune": tune}).items():
        if count is not None and operator.index(count) < (least := int(option != "tune")):
            raise ValueError(f"{option} must be {least} or more, but is {count}.")
    is_partial = keep != Keep() or kwargs.get("var_names") is not None
    if is_partial and (kwargs.get("idata_kwargs") or {}).get("log_likelihood"):
        raise ValueError(
            "The log-likelihood needs every draw of every free variable, so it cannot go with "
            "thin_fields, field_moments or var_names. Call pml.diagnostics.loo afterwards."
        )
    cores = cores or min(4, _available_cores())
    given = {"draws": draws, "tune": tune, "chains": chains or max(2, cores), "cores": cores}
    options = {k: v for k, v in (given | kwargs).items() if v is not None}
    options["random_seed"] = random_seed
    say = _log.debug if options.get("quiet") else _log.info

    try:
        if sampler == "nuts":
            raise NotUnderstood("NUTS was asked for")
        job = Job(_request(model, options, keep))
    except NotUnderstood as reason:
        if sampler == "block":
            raise ValueError(
                f"The block sampler cannot sample this model: {reason}. Use NUTS."
            ) from None
        if "step" not in options and (steps := discrete_steps(model)):
            options["step"] = steps
        if can_use_nutpie(model, options):
            options.setdefault("nuts_sampler", "nutpie")
        name = options.get("nuts_sampler", "PyMC's step methods")
        say(f"Sampling with {name}, not the block sampler: {reason}.")
        result, needs_checks = sample_with_pymc(model, options, keep, executor), name == "nutpie"
    else:
        say(_description(job))
        result, needs_checks = _run(job, options, executor), True
        say(f"Sampling took {result['posterior'].attrs['sampling_time']:.0f} seconds.")
    if (
        needs_checks
        and options.get("compute_convergence_checks", True)
        and not options.get("quiet")
    ):
        warn_about_convergence(result)
    return result


def _request(model: pm.Model, options: Mapping[str, Any], keep: Keep) -> Request:
    others = options.keys() - _FOLLOWED - _FOR_NUTS_ONLY
    others -= {"return_inferencedata"} if options.get("return_inferencedata") else set()
    others |= options.get("idata_kwargs", {}).keys() - {"coords", "dims", "log_likelihood"}
    if others:
        raise NotUnderstood(f"{', '.join(sorted(others))} was given")
    initvals = options.get("initvals")
    if not isinstance(initvals, Sequence):
        initvals = [initvals] * options["chains"]
    if len(initvals) != options["chains"]:
        raise ValueError("initvals must be one dict, or a list with one for each chain.")
    return Request(
        model=model,
        draws=options["draws"],
        tune=options.get("tune", DEFAULT_TUNE),
        initvals=initvals,
        var_names=options.get("var_names"),
        keep=keep,
        save_tuning=not options.get("discard_tuned_samples", True),
        target_accept=options.get("target_accept", DEFAULT_TARGET_ACCEPT),
    )


def _run(job: Job, options: Mapping[str, Any], executor: Executor | None) -> Any:
    rngs = get_random_generator(options["random_seed"]).spawn(options["chains"])
    is_shown = bool(options.get("progressbar", True)) and not options.get("quiet")
    bar, start = progress_bar(is_shown, options.get("progressbar_theme")), time.perf_counter()
    if executor is None:
        output = run_on_threads(job, rngs, options["cores"], bar)
    else:
        output = run_on_executor(job, rngs, executor, bar)
    attrs = {
        "sampling_time": time.perf_counter() - start,
        "compile_time": job.compile_seconds,
        "tuning_steps": job.request.tune,
    }
    model, idata_kwargs = job.request.model, options.get("idata_kwargs", {})
    labeller = Labeller(model, idata_kwargs, attrs)
    tuning = labeller.draws(output.tuning, "warmup_") if job.request.save_tuning else {}
    result = inference_result(labeller.draws(output.draws) | tuning | labeller.data())
    if names := idata_kwargs.get("log_likelihood"):
        names = None if names is True else names
        pm.compute_log_likelihood(result, var_names=names, model=model, progressbar=False)
    return result


def _description(job: Job) -> str:
    latent = job.sampler.latent
    roles = {
        "Gaussian unknowns": latent.unknowns,
        "hyperparameters": latent.hyperparameters,
        "predictions": latent.predictions,
    }
    parts = [f"{role} {[rv.name for rv in rvs]}" for role, rvs in roles.items() if rvs]
    return f"Sampling with the block sampler, since the predictor is linear: {', '.join(parts)}."


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
