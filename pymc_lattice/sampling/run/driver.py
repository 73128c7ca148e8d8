"""`sample`: chooses a sampler, runs it, and returns what `pm.sample` would."""

import logging
import time
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import pymc as pm
from pymc.util import get_random_generator

from pymc_lattice._compat import inference_result
from pymc_lattice._memory import available_cores
from pymc_lattice._messages import listing, warn
from pymc_lattice.inference.adapt.doubts import doubts
from pymc_lattice.inference.adapt.handicaps import handicap
from pymc_lattice.inference.adapt.runs import DEFAULT_TARGET_ACCEPT, DEFAULT_TUNE
from pymc_lattice.inference.gaussian.layout import coefficient_places
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.sampling.run import arguments
from pymc_lattice.sampling.run.arguments import Options
from pymc_lattice.sampling.run.convergence import warn_about_convergence
from pymc_lattice.sampling.run.display import Display
from pymc_lattice.sampling.run.execution import run_on_executor, run_on_threads
from pymc_lattice.sampling.run.job import Job, Request
from pymc_lattice.sampling.run.nuts import choose_sampler, sample_with
from pymc_lattice.sampling.run.partial import guarded, require_guardable
from pymc_lattice.sampling.run.results import Labeller, add_log_likelihood, provenance
from pymc_lattice.sampling.run.storage import Keep

_log = logging.getLogger("pymc.lattice")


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

    Both are exact Markov chain Monte Carlo; NUTS is the No-U-Turn Sampler. The block sampler
    applies when lattice fields and Normal variables enter any differentiable likelihood through
    linear predictors, and at most 80 other values are unknown. The choice and its reason are
    logged.

    Parameters
    ----------
    draws, chains, cores, random_seed, model
        As in :func:`pymc.sample`.
    tune : int, optional
        By default the block sampler takes 50 iterations, and goes on up to 1,300 until a chain
        shows that it mixes well. NUTS has PyMC's default.
    sampler : {"auto", "block", "nuts"}
        "block" raises an error, with the reason, where "auto" would use NUTS.
    thin_fields : int, optional
        Leave variables of 1,000 values or more out of ``posterior``, and keep every
        `thin_fields`-th draw of all variables in the group ``posterior_thinned``. Give that group,
        not the whole result, to :func:`pymc.sample_posterior_predictive`.
    field_moments : bool, default False
        Leave such variables out of ``posterior``, and keep each chain's mean and variance of them
        in the group ``posterior_moments``. With either option the block sampler's memory stays
        bounded; NUTS holds all draws until it ends.
    executor : concurrent.futures.Executor, optional
        Where the chains run, in place of `cores` threads. The draws are those of a local run.
    **kwargs
        Any other argument of :func:`pymc.sample`. One that the block sampler cannot follow, such
        as `step`, `nuts_sampler` or `callback`, hands the model to nutpie or PyMC. One that only
        sets up another sampler than the chosen one, such as `n_init`, gives a warning. One
        that no sampler knows is refused. The manual's page on sampling lists them all.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        As :func:`pymc.sample` does. After Ctrl-C, it holds the finished draws; if there are none,
        the KeyboardInterrupt is raised. A free variable that predictions need, and that
        `thin_fields`, `field_moments` or `var_names` left out, has a NaN in its place, so that
        :func:`pymc.sample_posterior_predictive` fails and does not use its prior.

    Raises
    ------
    ValueError
        If the block sampler finds that the posterior is improper, or if arguments are unknown or
        conflict.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     idata = pml.sample(random_seed=1)
    """
    model, keep = pm.modelcontext(model), Keep(thin_fields, field_moments)
    if sampler not in ("auto", "block", "nuts"):
        raise ValueError(f"sampler must be 'auto', 'block' or 'nuts', not {sampler!r}.")
    given = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    options = arguments.read_options(given | {"random_seed": random_seed} | kwargs, model, keep)
    require_guardable(model, options)
    options.setdefault("cores", min(4, available_cores()))
    options.setdefault("chains", max(2, options["cores"]))
    say = _log.debug if options.get("quiet") else _log.info
    theme = options.get("progressbar_theme")
    display = Display(arguments.shows_progress(options), None if isinstance(theme, str) else theme)

    try:
        if sampler == "nuts":
            raise NotUnderstood("NUTS was asked for")
        request = _request(model, options, keep, executor)
        with display.stage("Reading the model"):
            job = Job(request)
        if sampler == "auto" and (why := handicap(job.problem)):
            raise NotUnderstood(why)
    except NotUnderstood as reason:
        if sampler == "block":
            raise ValueError(
                f"The block sampler cannot sample this model: {reason}. Use NUTS."
            ) from reason.__cause__
        job, why_not = None, str(reason)

    if job is None:
        name, options = choose_sampler(model, options)
        in_words = "PyMC's step methods" if name == "pymc" else name
        say(f"Sampling with {in_words}, not the block sampler: {why_not}.")
        has_no_cores = name not in ("pymc", "nutpie")
    else:
        name, options = "block", _followed_by_block_sampler(job, options)
        say(_description(job))
        has_no_cores = executor is not None
    if has_no_cores and cores is not None and chains is not None:
        warn(f"cores is not used, since {'the executor' if job else name} places the chains.")

    if job is None:
        result = sample_with(name, model, options, keep, executor)
    else:
        result = _run(job, options, executor, display)
        say(f"Sampling took {result['posterior'].attrs['sampling_time']:.0f} seconds.")
    wants_checks = options.get("compute_convergence_checks", True) and not options.get("quiet")
    if wants_checks and name in ("block", "nutpie"):  # PyMC has checked the others
        warn_about_convergence(result)
    if (keep != Keep() or "var_names" in options) and options.get("return_inferencedata", True):
        return guarded(result, model)
    return result


def _request(model: pm.Model, options: Options, keep: Keep, executor: Executor | None) -> Request:
    others = options.keys() - arguments.FOLLOWED - arguments.FOR_NUTS_ONLY
    others |= options.get("idata_kwargs", {}).keys() - arguments.FOLLOWED_IDATA_KWARGS
    if others:
        raise NotUnderstood(f"{', '.join(sorted(others))} was given")
    return Request(
        model=model,
        draws=options["draws"],
        tune=options.get("tune", DEFAULT_TUNE),
        initvals=arguments.initvals_by_chain(options),
        var_names=options.get("var_names"),
        keep=keep,
        save_tuning=not options.get("discard_tuned_samples", True),
        target_accept=options.get("target_accept", DEFAULT_TARGET_ACCEPT),
        blas_threads=arguments.blas_threads(options, 1),
        tunes_as_needed="tune" not in options,
        sharing=(1, 1) if executor else (options["chains"], options["cores"]),
    )


def _followed_by_block_sampler(job: Job, options: Options) -> Options:
    remedy = "Leave that out, or pass sampler='nuts'."
    latent, values = job.problem.latent, job.request.model.rvs_to_values
    started = {getattr(key, "name", key) for chain in job.request.initvals for key in chain or ()}
    is_shared = len(set(map(id, job.request.initvals))) == 1
    used = coefficient_places(latent) if latent.cut and is_shared else ()
    unused = [rv for rv, unknown in latent.unknowns.items() if unknown.start not in used]
    if drawn := [
        rv.name for rv in (*unused, *latent.predictions) if {rv.name, values[rv].name} & started
    ]:
        warn(
            f"The block sampler does not use the initvals of {listing(drawn)}: it starts from the "
            f"hyperparameters alone. {remedy}"
        )
    # Its bar has one layout, and takes a theme only as an object.
    styles = {k for k in ("progressbar", "progressbar_theme") if isinstance(options.get(k), str)}
    return arguments.without(options, arguments.FOR_NUTS_ONLY | styles, "The block sampler", remedy)


def _run(job: Job, options: Mapping[str, Any], executor: Executor | None, display: Display) -> Any:
    model = job.request.model
    labeller = Labeller(model, options.get("idata_kwargs", {}), job.shapes, job.request.keep)
    job.require_room(options["chains"], labeller.log_likelihood_bytes(model, options))
    rng, chains = get_random_generator(options.get("random_seed")), options["chains"]
    start = time.perf_counter() - job.problem.compile_seconds
    if executor is None:
        guide, output = run_on_threads(job, rng, chains, options["cores"], display)
    else:
        guide, output = run_on_executor(job, rng, chains, executor, display)
    reports = list(output.reports.values())
    messages = list(doubts(job.problem, guide, reports))
    attrs = provenance() | {
        "sampling_time": time.perf_counter() - job.problem.compile_seconds - start,
        "compile_time": job.problem.compile_seconds,
        "tuning_steps": max(report.n_tuned for report in reports),
        "doubts": "\n".join(messages),
    }
    tuning = labeller.draws(output.tuning, "warmup_") if job.request.save_tuning else {}
    groups = labeller.draws(output.draws) | tuning | labeller.data
    result = inference_result({name: group.assign_attrs(attrs) for name, group in groups.items()})
    add_log_likelihood(result, model, options)
    for message in messages:
        warn(message)
    return result


def _description(job: Job) -> str:
    latent = job.problem.latent
    roles = {
        "Gaussian unknowns": latent.unknowns,
        "hyperparameters": latent.hyperparameters,
        "predictions": latent.predictions,
    }
    parts = [f"{role} {[rv.name for rv in rvs]}" for role, rvs in roles.items() if rvs]
    return f"Sampling with the block sampler, since the predictor is linear: {', '.join(parts)}."
