"""Windows, rasters and simulated point patterns."""

import geopandas as gpd
import numpy as np
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

SQUARE = shapely.box(0, 0, 1, 1)
# A triangle with a hole, and an island.
WINDOW = shapely.MultiPolygon(
    [
        shapely.Polygon([(0, 0), (0.9, 0), (0, 0.9)], [shapely.box(0.1, 0.1, 0.33, 0.3).exterior]),
        shapely.box(0.7, 0.75, 1, 1),
    ]
)
AREA = 0.9**2 / 2 - 0.23 * 0.2 + 0.3 * 0.25


def raster(values, name=None, bounds=(0, 0, 1, 1), crs=None):
    """From the north-west, as rioxarray opens one."""
    (west, south, east, north), (rows, columns) = bounds, np.shape(values)
    x = west + (east - west) * (np.arange(columns) + 0.5) / columns
    y = north - (north - south) * (np.arange(rows) + 0.5) / rows
    made = xr.DataArray([values], {"band": [1], "y": y, "x": x}, name=name)
    return made if crs is None else made.rio.write_crs(crs)


def looked_up(values, xy):
    """In a raster of the unit square."""
    rows, columns = np.shape(values)
    return values[((1 - xy[:, 1]) * rows).astype(int), (xy[:, 0] * columns).astype(int)]


def scattered(count, window=WINDOW, seed=0):
    xy = np.random.default_rng(seed).random((20 * count, 2))
    return xy[shapely.contains_xy(window, xy)][:count]


def on_map(xy, crs):
    return gpd.GeoSeries.from_xy(*np.transpose(xy), crs=crs)


def matern_image(side, range_, sigma, rng):
    """The continuous field at the centres of a raster's cells, by a dense factor."""
    ticks = (np.arange(side) + 0.5) / side
    xy = np.reshape(np.meshgrid(ticks, ticks), (2, -1)).T
    t = np.sqrt(8) / range_ * cdist(xy, xy) + 1e-12
    return sigma * (np.linalg.cholesky(t * special.k1(t)) @ rng.normal(size=side**2)).reshape(
        side, -1
    )


def simulated(log_intensity, rng, window=SQUARE):
    """A Poisson process, by thinning. The intensity is a raster of the unit square."""
    highest = log_intensity.max()
    xy = rng.random((rng.poisson(np.exp(highest)), 2))
    xy = xy[np.log(rng.random(len(xy))) < looked_up(log_intensity, xy) - highest]
    return xy[shapely.contains_xy(window, xy)]
