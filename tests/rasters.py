"""A small raster with oblong cells, and the other ways in which it may be laid out."""

import numpy as np
import xarray as xr

LAT, LON = 60.5 - 0.25 * np.arange(5), 10 + 0.1 * np.arange(5)
# It is square, so that no shape gives away a transpose.
FULL = xr.DataArray(np.arange(25.0).reshape(5, 5) ** 1.5, {"lat": LAT, "lon": LON}, name="heat")
HOLED = FULL.where(~np.isin(np.arange(25), [1, 2, 13]).reshape(5, 5))
TURNS = {
    "ascending": lambda x: x.sortby("lat"),
    "westward": lambda x: x.isel(lon=slice(None, None, -1)),
    "transposed": lambda x: x.transpose(..., "lon", "lat"),
    "renamed": lambda x: x.sortby("lat").rename(lat="y", lon="x").transpose(..., "x", "y"),
}


def draws_of(grid, raster, spread):
    """Two chains of three draws, as a sampler would label them, with this mean and spread."""
    steps = xr.DataArray([[-1, 0, 1], [1, -1, 0]], dims=("chain", "draw"))
    draws = (raster + steps * spread).transpose("chain", "draw", ...).rename("field")
    if grid.mask is None:
        return draws
    coords = {"chain": range(2), "draw": range(3), "field_dim_0": range(grid.n_nodes)}
    return xr.DataArray(draws.to_numpy()[..., grid.mask], coords, name="field")
