"""CPU seconds of both engines, beside TMB's maximum likelihood with standard errors."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io, sparse
from scipy.sparse import csgraph

import pymc_lattice as pml
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.rates import ENOUGH, SEEDS, worst_ess
from case_studies.benchmarks.surveys import TIMED, Survey

SOURCES = Path(__file__).parent / "tmb_models"


def rscript(folder: Path, *arguments: str) -> str:
    done = subprocess.run(["Rscript", *arguments], cwd=folder, check=True, capture_output=True)
    return done.stdout.decode()


def has_tmb() -> bool:
    command = ["Rscript", "-e", "library(TMB)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def matrices(survey: Survey) -> dict[str, sparse.sparray]:
    rows, W = survey.table, survey.W
    if "area" in rows:
        R = csgraph.laplacian(W.adjacency) * float(W.scaling_factors[0])
        return dict.fromkeys(["M0", "M1", "M2", "A"], R)
    # 4 pi k Q = k^2 M0 + 2 k M1 + M2, with k = 8 / range^2.
    low, middle, high = (
        4 * np.pi * k * pml.fields.precision_matrix(pml.Matern.dist(W, (8 / k) ** 0.5, 1.0))
        for k in (100, 200, 300)
    )
    M0 = sparse.diags_array((low - 2 * middle + high).diagonal() / 2e4)
    M1 = (middle - low - 3e4 * M0) / 200
    M1 = M1.multiply(abs(M1) > 1e-7)
    P = sparse.coo_array(W.project(np.eye(W.n_nodes), rows[["sx", "sy"]]).T)
    columns = P.col + W.n_nodes * rows["year"].to_numpy()[P.row]
    A = sparse.coo_array(
        (P.data, (P.row, columns)), (len(rows), W.n_nodes * (rows["year"].max() + 1))
    )
    return {"M0": M0, "M1": M1, "M2": low - 1e4 * M0 - 200 * M1, "A": A}


def tmb_seconds(survey: Survey, folder: Path) -> float:
    survey.table.assign(family=survey.family).to_csv(folder / "table.csv", index=False)
    for name, matrix in matrices(survey).items():
        io.mmwrite(folder / f"{name}.mtx", sparse.coo_array(matrix), symmetry="general")
    return float(rscript(folder, str(SOURCES / "fit.R")).split()[0])


def our_seconds(survey: Survey, seed: int) -> float:
    """The median of three fits, as TMB's is. Building the model counts."""
    times = []
    for _ in range(3):
        start = time.process_time()
        idata = pml.approximate(model=survey.model(), random_seed=seed, quiet=True)
        times.append(time.process_time() - start)
        assert "approximation" in idata["posterior"].attrs
    return float(np.median(times))


def exact_seconds(survey: Survey, seed: int) -> float:
    """Those of the fewest draws, in steps of a half, that give enough in every scalar."""
    pml.sample(10, model=survey.model(), chains=2, cores=1, random_seed=0, quiet=True)
    for draws in 200, 300, 450, 675, 1000, 1500:
        start, model = time.process_time(), survey.model()
        idata = pml.sample(draws, model=model, chains=2, cores=1, random_seed=seed, quiet=True)
        seconds = time.process_time() - start
        if worst_ess(idata, [rv.name for rv in model.free_RVs if rv.ndim == 0]) >= ENOUGH:
            return seconds
    return np.inf


def main() -> None:
    if not has_tmb():
        print("Skipping TMB: it needs Rscript on the PATH, with the package TMB.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(SOURCES / "models.cpp", folder := Path(name))
        rscript(folder, "-e", 'TMB::compile("models.cpp", "-O2", framework="TMBad")')
        table("Problem", "`pml.approximate`", "`pml.sample`", "TMB")
        for label, make in TIMED.items():
            surveys = {seed: make(np.random.default_rng(seed)) for seed in SEEDS}
            times = np.array(
                [
                    (our_seconds(x, k), exact_seconds(x, k), tmb_seconds(x, folder))
                    for k, x in surveys.items()
                    if x
                ]
            )
            if len(times):
                (*ours, theirs), ratios = np.median(times, 0), np.median(times / times[:, 2:], 0)
                cells = (f"{x:.2f} s ({ratio:.2f})" for x, ratio in zip(ours, ratios, strict=False))
                row(label, *cells, f"{theirs:.2f} s")


if __name__ == "__main__":
    main()
