"""Results made from given draws, so that diagnostics can be tested without sampling."""

import arviz as az
import numpy as np
import xarray as xr

from pymc_lattice._compat import IS_PYMC_6, inference_result


def draws(values, *dims, **coords):
    values = np.asarray(values)
    dims = dims or [f"axis_{k}_of_{n}" for k, n in enumerate(values.shape[2:])]
    samples = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xr.DataArray(values, samples | coords, ("chain", "draw", *dims))


def result(group="posterior", **variables):
    arrays = {k: x if isinstance(x, xr.DataArray) else draws(x) for k, x in variables.items()}
    return inference_result({group: xr.Dataset(arrays)})


def through_netcdf(idata, folder):
    idata.to_netcdf(str(folder / "fit.nc"), engine="h5netcdf")
    return az.from_netcdf(str(folder / "fit.nc"))


def elpd(score):
    return float(score.elpd if IS_PYMC_6 else score.elpd_loo)
