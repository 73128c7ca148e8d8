"""Time and peak memory to the first gradient on large lattices, each in a process of its own."""

import time

import numpy as np

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import best_time, in_fresh_process, report


def first_gradient(family: str, size: int) -> dict[str, float]:
    """Build a model with a random scale from a plain matrix or a grid, and take its gradient."""
    import pymc as pm

    W = problems.planar_weights(size) if size > 2000 else pml.Grid((size, size))
    start = time.perf_counter()
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        if family == "pm.ICAR":
            x = pm.ICAR("x", W=W.astype(np.int8).toarray(), sigma=sigma)  # it takes no sparse W
        elif family == "CAR":
            x = pml.CAR("x", W, pm.Uniform("alpha"), sigma=sigma)
        elif family == "BYM2":
            x = pml.BYM2("x", W, sigma, pm.Uniform("rho"))
        elif family == "ICAR":
            x = pml.ICAR("x", W, sigma=sigma)
        else:
            stencil, _, free = family.partition(", ")
            x = pml.IGMRF("x", W, stencil=stencil, sigma=sigma, constrained=not free)
        pm.Potential("data", -pm.math.sum((x - 1) ** 2))
    point, gradient = model.initial_point(), model.compile_fn(model.dlogp(), mode="NUMBA")
    assert np.isfinite(gradient(point)).all()
    seconds = time.perf_counter() - start
    edges = W.n_edges if isinstance(W, pml.Grid) else W.nnz / 2
    return {"seconds": seconds, "edge_seconds": best_time(lambda: gradient(point), 5) / edges}


def cost(run: dict[str, float]) -> str:
    return f"{run['seconds']:.1f} s, {run['peak_gb']:.2f} GB"


def maps() -> None:
    # The first run of each fills the caches.
    ours, theirs = (
        [in_fresh_process(first_gradient, f, 10_000) for _ in "12"][1] for f in ("ICAR", "pm.ICAR")
    )
    ratios = f"{ours['seconds'] / theirs['seconds']:.2f}, {ours['peak_gb'] / theirs['peak_gb']:.2f}"
    measure = "10,000-node ICAR, build and first gradient"
    report(measure, cost(ours), f"{cost(theirs)}, `pm.ICAR`", ratios, "≤ 0.5, ≤ 0.25")
    for family in "CAR", "BYM2":
        small, large = (in_fresh_process(first_gradient, family, n) for n in (10_000, 100_000))
        report(f"100,000-node {family}, build and first gradient", cost(large), target="< 1.5 GB")
        a, b = (run["edge_seconds"] * 1e9 for run in (large, small))
        measure = f"100,000-node {family}, gradient time per edge"
        report(measure, f"{a:.1f} ns", f"{b:.1f} ns at 10,000 nodes", f"{a / b:.2f}", "about 1")


def grids() -> None:
    for family in "ICAR", "thin_plate", "squared", "mixed", "laplacian", "laplacian, unconstrained":
        run = in_fresh_process(first_gradient, family, 1024)
        report(f"1024² {family}, build and first gradient", cost(run), target="< 2 GB")


def main() -> None:
    maps()
    grids()


if __name__ == "__main__":
    main()
