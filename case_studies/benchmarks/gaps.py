"""Filling an image's gaps: the clouds of Heaton and co-authors, and the growth with size."""

import sys
import time
import warnings

import numpy as np
import pymc as pm
import xarray as xr
from scipy import ndimage, stats

import pymc_lattice as pml
from case_studies.benchmarks.harness import in_fresh_process, row, table
from case_studies.benchmarks.problems import reference_folder

IMAGE = "../analyses/modis/image.npz"
SIDES, SIMULATIONS = (250, 500, 1000, 2000), 10


def by_spectrum(image: xr.DataArray) -> xr.Dataset:
    best = pml.spectral.select_order(image, random_seed=1, progressbar=False)
    print(best.comparison.round(3), file=sys.stderr)
    return best.predict(image, random_seed=1, progressbar=False).assign_attrs(p=best.p, q=best.q)


def by_matern(image: xr.DataArray) -> xr.Dataset:
    grid, seen = pml.Grid.from_xarray(image, nodata="keep"), image.notnull().to_numpy()
    with pm.Model():
        # P(range < 5 km) = 0.05, and P(sigma > 15 degrees) = 0.05.
        reach, sigma = pm.InverseGamma("range", 1, 15), pm.Exponential("sigma", 0.2)
        field = pml.Matern("field", grid, reach, sigma)
        level, noise = pm.Normal("level", 45, 20), pm.HalfNormal("noise")
        pm.Normal("seen", level + field[seen], noise, observed=image.to_numpy()[seen])
        draws = pml.approximate(200, random_seed=1, quiet=True)["posterior"]
    assert not draws.attrs.get("handed_over"), "the approximation was handed over"
    values, samples = draws["level"] + draws["field"], ("chain", "draw")
    variance = values.var(samples) + (draws["noise"] ** 2).mean()
    return xr.Dataset({"mean": values.mean(samples), "sd": np.sqrt(variance)})


METHODS = {"`select_order`, `predict`": by_spectrum, "`Matern`, `pml.approximate`": by_matern}


def modis(name: str, path: str) -> dict[str, float]:
    """A method sees only the training cells."""
    with np.load(path) as file:
        whole = xr.DataArray(file["temperature"], {"lat": file["lat"], "lon": file["lon"]})
        seen = file["seen"]
    found = METHODS[name](whole.where(seen))
    is_test = ~seen & whole.notnull().to_numpy()
    error, sd = (x.to_numpy()[is_test] for x in (whole - found["mean"], found["sd"]))
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    scores = abs(error).mean(), np.sqrt(np.mean(error**2)), crps.mean(), np.mean(abs(z) < 1.96)
    return dict(zip(["mae", "rmse", "crps", "coverage"], scores, strict=True)) | found.attrs


def growth(side: int) -> dict[str, float]:
    """Clouds of one size hide 30% of a field whose correlations reach beyond the image."""
    spectrum = pml.spectral.RationalSpectrum({(1, 0): 0.249999}, {(1, 0): 0.2}, symmetry="complete")
    rng = np.random.default_rng(1)
    clouds = ndimage.gaussian_filter(rng.normal(size=(side, side)), 8)
    image = spectrum.simulate((side, side), padding=250, random_seed=rng)
    image[clouds > np.quantile(clouds, 0.7)] = np.nan
    with warnings.catch_warnings(action="ignore"):  # It may be intrinsic.
        fit = pml.spectral.fit(image[:250, :250], 1, 1)
    start = time.perf_counter()
    fit.predict(image, n_simulations=SIMULATIONS, random_seed=1, progressbar=False)
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    table("Image", "Time", "For each million cells", "Memory")
    for side in SIDES:
        found = in_fresh_process(growth, side)
        times = (f"{x:.1f} s" for x in (found["seconds"], found["seconds"] / side**2 * 1e6))
        row(f"{side:,} × {side:,}", *times, f"{found['peak_gb']:.2f} GB")
    if folder := reference_folder(IMAGE):
        table("Method", "MAE", "RMSE", "CRPS", "Coverage", "Time", "Memory")
        for name in METHODS:
            found = in_fresh_process(modis, name, str(folder / "image.npz"))
            row(
                name + (f", CARMA({found['p']}, {found['q']})" if "p" in found else ""),
                *(f"{found[score]:.3f}" for score in ("mae", "rmse", "crps", "coverage")),
                f"{found['process_seconds']:.0f} s",
                f"{found['peak_gb']:.2f} GB",
            )
