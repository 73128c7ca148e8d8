"""Whole models from a table and a graph."""

from pymc_lattice.models.building.disease_mapping import disease_map
from pymc_lattice.models.building.regression_model import prior_table, regression
from pymc_lattice.models.questions.prediction import predict
from pymc_lattice.models.tables.standardisation import expected_counts

__all__ = ["disease_map", "expected_counts", "predict", "prior_table", "regression"]
