"""Time and memory of `aggregate` on a large raster."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import pymc_lattice as pml
from case_studies.benchmarks import points
from case_studies.benchmarks.harness import in_fresh_process, row, table

SIDE, DRAWS = 1000, 1000


def add_up() -> dict[str, float]:
    """A surface and a covariate, by a hundred districts."""
    survey, axis = points.survey(1500), np.linspace(0, 1, SIDE)
    rows = pd.DataFrame(survey.points, columns=["x", "y"]).assign(cases=survey.cases)
    rows["height"] = np.sin(6 * rows["x"] * rows["y"])
    model = pml.models.regression("cases ~ height + matern(x, y)", rows, family="poisson")
    idata = pml.sample(DRAWS // 2, model=model, chains=2, random_seed=1, quiet=True)
    raster = xr.Dataset(coords={"y": axis, "x": axis})
    raster["height"] = np.sin(6 * raster["y"] * raster["x"])
    raster["district"] = 10 * (9.99 * raster["y"]).astype(int) + (9.99 * raster["x"]).astype(int)
    start = time.perf_counter()
    totals = pml.models.aggregate(idata, model, raster, by="district", weights=SIDE**-2)
    assert totals.notnull().all()
    return {"seconds": time.perf_counter() - start}


def main() -> None:
    table("Cells", "Draws", "`aggregate`", "Memory")
    found = in_fresh_process(add_up)
    row(f"{SIDE**2:,}", f"{DRAWS:,}", f"{found['seconds']:.0f} s", f"{found['peak_gb']:.1f} GB")


if __name__ == "__main__":
    main()
