"""Whole-process time to 400 effective draws on New York, with empty and with filled caches."""

import os
import tempfile
from typing import Any

from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, report

ENOUGH = 400


def fit(icar: str, draws: int, seed: int, measure: bool = False) -> dict[str, float]:
    """What a user's script does. The effective sample size is measured in a separate run."""
    import pymc as pm

    import pymc_lattice as pml
    from case_studies.benchmarks.models import BYM2_VARIABLES, RUN, bym2, worst_ess

    options: dict[str, Any] = RUN | {"draws": draws, "random_seed": seed, "quiet": True}
    with bym2(problems.new_york(), icar):
        idata = (
            pml.sample(**options) if icar == "pml" else pm.sample(nuts_sampler="nutpie", **options)
        )
    return {"ess": worst_ess(idata, BYM2_VARIABLES)} if measure else {}


def seconds(icar: str) -> tuple[float, float]:
    """Cold and warm, for the number of draws that a long pilot run says is enough."""
    draws = round(4000 * ENOUGH / in_fresh_process(fit, icar, 4000, 0, True)["ess"])
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        cold, *warm = (in_fresh_process(fit, icar, draws, seed, env=env) for seed in range(4))
    return cold["process_seconds"], sorted(run["process_seconds"] for run in warm)[1]


def main() -> None:
    if problems.new_york() is None:
        return
    for state, target, ours, theirs in zip(
        ("cold", "warm"), ("", "≤ 0.5"), seconds("pml"), seconds("pm.ICAR"), strict=True
    ):
        measure = f"New York, whole process to {ENOUGH} effective draws, {state}"
        report(
            measure, f"{ours:.1f} s", f"{theirs:.1f} s, `pm.ICAR`", f"{ours / theirs:.2f}", target
        )


if __name__ == "__main__":
    main()
