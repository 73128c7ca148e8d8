"""Whole-process time to 400 effective draws, with empty and with filled caches."""

import os
import tempfile
from typing import Any

import numpy as np

from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import in_fresh_process, report

ENOUGH = 400
MAPS = {"Germany": problems.germany, "New York": problems.new_york}


def fit(name: str, icar: str, draws: int, seed: int, measure: bool = False) -> dict[str, float]:
    """What a user's script does. The effective sample size is measured in a separate run."""
    import pymc as pm

    import pymc_lattice as pml
    from case_studies.benchmarks.models import BYM2_SCALARS, RUN, bym2, worst_ess

    options: dict[str, Any] = RUN | {"draws": draws, "random_seed": seed, "quiet": True}
    with bym2(MAPS[name](), icar):
        idata = (
            pml.sample(**options) if icar == "pml" else pm.sample(nuts_sampler="nutpie", **options)
        )
    return {"ess": worst_ess(idata, BYM2_SCALARS)} if measure else {}


def seconds(name: str, icar: str) -> np.ndarray:
    """Cold and warm, for the number of draws that a long pilot run says is enough."""
    draws, times = (
        round(4000 * ENOUGH / in_fresh_process(fit, name, icar, 4000, 0, True)["ess"]),
        [],
    )
    for seed in 1, 2, 3:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            runs = (
                in_fresh_process(fit, name, icar, draws, seed, env=os.environ | caches)
                for _ in "12"
            )
            times.append([run["process_seconds"] for run in runs])
    return np.median(times, axis=0)


def main() -> None:
    for name in (name for name, load in MAPS.items() if load()):
        pairs = zip(seconds(name, "pml"), seconds(name, "pm.ICAR"), strict=True)
        for state, target, (ours, theirs) in zip(("cold", "warm"), (1, 0.5), pairs, strict=True):
            measure = f"{name}, whole process to {ENOUGH} effective draws, {state}"
            peer = f"{theirs:.1f} s, `pm.ICAR`"
            report(measure, f"{ours:.1f} s", peer, f"{ours / theirs:.2f}", f"≤ {target}")


if __name__ == "__main__":
    main()
