"""Other likelihoods, an image, points and many outcomes, each beside its peer under nutpie."""

import pymc_lattice as pml
from case_studies.benchmarks import points, problems
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.likelihoods import LIKELIHOODS, binary
from case_studies.benchmarks.models import BYM2_SCALARS, bym2, denoising, ten_outcomes
from case_studies.benchmarks.rates import TUNE, nutpie_rate, sample_rate


def compare(name: str, ours: float, peer: str, theirs: float) -> None:
    row(name, f"{ours:,.0f}", f"{theirs:,.1f} ({ours / theirs:.1f}×)", peer)


def likelihoods() -> None:
    models = {"Binary data": bym2(problems.germany(), observe=binary)}
    if counts := problems.new_york():
        models |= {name: bym2(counts, observe=own) for name, own in LIKELIHOODS.items()}
    for name, model in models.items():
        names = BYM2_SCALARS + ["extra"] * ("extra" in model.named_vars)
        ours = sample_rate(model, names, sampler="block")
        compare(name, ours, "the same model", nutpie_rate(model, names))


def images() -> None:
    image, names = problems.noisy_camera(), ["tau"]
    model, theirs = denoising(image), nutpie_rate(denoising(image, plain=True), names)
    compare("Denoising 128 × 128 pixels", sample_rate(model, names), "ICAR by hand", theirs)
    step = pml.GibbsStep(model.free_RVs, model=model)
    gibbs = sample_rate(model, names, step=step, compute_convergence_checks=False, **TUNE)
    compare("The same with `GibbsStep`", gibbs, "ICAR by hand", theirs)


def counts_at_points() -> None:
    (ours, our_error), (theirs, their_error) = points.beside_hsgp()
    name = f"1,500 counts at points (error {our_error:.3f})"
    compare(name, ours, f"`HSGP` (error {their_error:.3f})", theirs)


def outcomes() -> None:
    model, names = ten_outcomes(), ["cov", "intercept"]
    compare(
        "Ten outcomes in 49 areas",
        sample_rate(model, names),
        "the same model",
        nutpie_rate(model, names),
    )


def main() -> None:
    table("Model", "`pml.sample`", "nutpie", "What nutpie samples")
    images()
    counts_at_points()
    likelihoods()
    outcomes()


if __name__ == "__main__":
    main()
