"""Whole models from a table and a graph."""

from pymc_lattice.models.disease_mapping import disease_map
from pymc_lattice.models.prediction import predict
from pymc_lattice.models.regression_model import prior_table, regression
from pymc_lattice.models.standardisation import expected_counts

__all__ = ["disease_map", "expected_counts", "predict", "prior_table", "regression"]
