"""Effective draws a second: our samplers and distributions beside plain PyMC under nutpie."""

import itertools
import time
from typing import Any

import numpy as np
import pymc as pm
from scipy import fft

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import best_time, report
from case_studies.benchmarks.models import (
    BYM2_SCALARS,
    BYM2_VARIABLES,
    RUN,
    SEEDS,
    bym2,
    denoising,
    nutpie_rate,
    worst_ess,
)


def sample_rate(model: pm.Model, names: list[str], **options: Any) -> float:
    """As `nutpie_rate`, through `pml.sample`. Reading the model and labelling the draws count."""
    options = RUN | options | {"model": model, "quiet": True}
    pml.sample(**options | {"draws": 10})  # loads the kernels
    rates = []
    for seed in SEEDS:
        start = time.perf_counter()
        idata = pml.sample(random_seed=seed, **options)
        seconds, attrs = time.perf_counter() - start, idata["posterior"].attrs
        seconds = attrs["sampling_time"] if "step" in options else seconds - attrs["compile_time"]
        rates.append(worst_ess(idata, names) / seconds)
    return float(np.median(rates))


def compare(measure: str, ours: float, peer: str, theirs: float, target: str = "") -> None:
    report(measure, f"{ours:,.0f} /s", f"{theirs:,.1f} /s, {peer}", f"{ours / theirs:.1f}×", target)


def disease_maps() -> None:
    cases = {
        "New York": (problems.new_york, 15),
        "Germany": (problems.germany, 8),
        "US counties": (problems.us_counties, 15),
    }
    for name, (load, target) in cases.items():
        if (counts := load()) is None:
            continue
        ours, measure = sample_rate(bym2(counts), BYM2_VARIABLES), f"{name} BYM2, `pml.sample`"
        builtin = nutpie_rate(bym2(counts, "pm.ICAR"), BYM2_VARIABLES)
        compare(measure, ours, "`pm.ICAR`", builtin, f"≥ {target}×")
        tuned = nutpie_rate(bym2(counts, "edge list"), BYM2_VARIABLES)
        compare(measure, ours, "edge list", tuned, f"≥ {target}×")
        if name == "New York":
            nuts = nutpie_rate(bym2(counts), BYM2_VARIABLES)
            compare(f"{name} BYM2 under nutpie", nuts, "`pm.ICAR`", builtin, "≥ 1×")


def one_core() -> None:
    """8,000 draws, as the chains that suit each sampler best."""
    if (counts := problems.new_york()) is None:
        return
    ours = sample_rate(bym2(counts), BYM2_SCALARS, draws=1000, chains=8, cores=1)
    theirs = nutpie_rate(bym2(counts, "pm.ICAR"), BYM2_SCALARS, draws=4000, cores=1)
    compare("New York BYM2, 8,000 draws on one core", ours, "`pm.ICAR`", theirs, "≥ 30×")


def enough_draws() -> None:
    """The shortest of a few runs that gives an effective size of 400, at the default tuning."""
    if (counts := problems.new_york()) is None:
        return
    model, times = bym2(counts), []
    for seed in SEEDS:
        for draws in itertools.count(350, 50):
            start = time.perf_counter()
            idata = pml.sample(draws, chains=2, cores=2, model=model, random_seed=seed, quiet=True)
            seconds = time.perf_counter() - start - idata["posterior"].attrs["compile_time"]
            if worst_ess(idata, BYM2_SCALARS) >= 400:
                break
        times.append(seconds)
    report("New York BYM2, to an ESS of 400", f"{np.median(times):.2f} s")


def images() -> None:
    image, names = problems.noisy_camera(), ["tau"]
    model, theirs = denoising(image), nutpie_rate(denoising(image, plain=True), names)
    compare("128² denoising, `pml.sample`", sample_rate(model, names), "by hand", theirs, "≥ 60×")
    step = pml.GibbsStep(model.free_RVs, model=model)
    gibbs = sample_rate(model, names, step=step, compute_convergence_checks=False)
    compare("128² denoising, `GibbsStep`", gibbs, "by hand", theirs, "≥ 5×")

    point, rng = model.initial_point(), np.random.default_rng(0)
    step = pml.GibbsStep(model.free_RVs, sweeps=1, model=model)
    sweep = best_time(lambda: step.step(point), 200)
    floor = best_time(lambda: (fft.idctn(fft.dctn(image)), rng.standard_normal(image.size)), 200)
    peer = f"{floor * 1e3:.2f} ms, two DCTs and n normals"
    report("128² Gibbs sweep", f"{sweep * 1e3:.2f} ms", peer, f"{sweep / floor:.2f}", "≤ 3")


def main() -> None:
    one_core()
    enough_draws()
    disease_maps()
    images()


if __name__ == "__main__":
    main()
