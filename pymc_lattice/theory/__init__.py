"""How conditional, simultaneous and joint descriptions of a field determine one another."""

from pymc_lattice.theory.conversions import (
    Autoregression,
    block_car_to_precision,
    car_to_precision,
    car_to_sar,
    precision_to_car,
    precision_to_sar,
    sar_to_car,
    sar_to_precision,
)
from pymc_lattice.theory.gibbs_field import GibbsField, brook_log_ratio

__all__ = [
    "Autoregression",
    "GibbsField",
    "block_car_to_precision",
    "brook_log_ratio",
    "car_to_precision",
    "car_to_sar",
    "precision_to_car",
    "precision_to_sar",
    "sar_to_car",
    "sar_to_precision",
]
