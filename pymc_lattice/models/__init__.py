"""Whole models from a table and a graph, and the questions that their fits answer."""

from pymc_lattice.models.building.disease_mapping import disease_map
from pymc_lattice.models.building.point_process import point_process
from pymc_lattice.models.building.regression_model import regression
from pymc_lattice.models.questions.aggregation import aggregate
from pymc_lattice.models.questions.marginal_means import MarginalMeans, marginal_means
from pymc_lattice.models.questions.parameters import prior_table, summary
from pymc_lattice.models.questions.prediction import predict
from pymc_lattice.models.questions.risks import relative_risks
from pymc_lattice.models.tables.standardisation import expected_counts

__all__ = [
    "MarginalMeans",
    "aggregate",
    "disease_map",
    "expected_counts",
    "marginal_means",
    "point_process",
    "predict",
    "prior_table",
    "regression",
    "relative_risks",
    "summary",
]
