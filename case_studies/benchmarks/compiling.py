"""How much longer a likelihood without tuned code compiles than the Poisson does."""

import os
import tempfile

import numpy as np

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, report
from case_studies.benchmarks.likelihoods import LIKELIHOODS
from case_studies.benchmarks.models import bym2, poisson


def compile_seconds(name: str) -> dict[str, float]:
    model = bym2(problems.germany(), observe=LIKELIHOODS.get(name, poisson))
    idata = pml.sample(1, tune=1, chains=1, model=model, sampler="block", quiet=True)
    return {"seconds": idata["posterior"].attrs["compile_time"]}


def cold_and_warm(name: str) -> np.ndarray:
    """With an empty PyTensor cache, and then with what that run left in it."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        return np.array([in_fresh_process(compile_seconds, name, env=env)["seconds"] for _ in "cw"])


def main() -> None:
    rounds = [[cold_and_warm(name) for name in ["Poisson", *LIKELIHOODS]] for _ in range(3)]
    tuned, *others = np.median(rounds, axis=0)
    for name, own in zip(LIKELIHOODS, others, strict=True):
        report(
            f"{name}, compiling, cold and cached",
            "{:.1f} s, {:.1f} s".format(*own),
            "{:.1f} s, {:.1f} s, Poisson".format(*tuned),
            "{:+.1f} s, {:+.1f} s".format(*own - tuned),
            "≤ +5 s",
        )


if __name__ == "__main__":
    main()
