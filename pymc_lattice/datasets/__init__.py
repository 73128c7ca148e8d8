"""Public data sets that ship with the package. Their credits are in ``data/CREDITS.md``."""

from pymc_lattice.datasets.loaders import (
    AreaData,
    baltimore,
    columbus,
    germany_oral,
    hopkins_forest,
    mercer_hall_wheat,
    nc_sids,
    us_counties,
)

__all__ = [
    "AreaData",
    "baltimore",
    "columbus",
    "germany_oral",
    "hopkins_forest",
    "mercer_hall_wheat",
    "nc_sids",
    "us_counties",
]
