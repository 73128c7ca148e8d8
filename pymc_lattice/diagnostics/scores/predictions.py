"""Scores of predictions that are given as draws."""

import numpy as np
import pandas as pd

from pymc_lattice.linalg.jit import Vector


def prediction_scores(y: Vector, draws: np.ndarray, prob: float) -> dict[str, Vector]:
    """For each value, from a column of draws. The CRPS is unbiased (Zamo and Naveau, 2018)."""
    ordered, n = np.sort(draws.astype(float), axis=0), len(draws)
    lower, upper = np.quantile(ordered, [(1 - prob) / 2, (1 + prob) / 2], 0, method="inverted_cdf")
    half_spread = (2 * np.arange(n) - n + 1) @ ordered / (n * (n - 1))
    return {
        "mean": ordered.mean(axis=0),
        "sd": ordered.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "crps": abs(ordered - y).mean(axis=0) - half_spread,
        "covered": np.where(np.isnan(lower), np.nan, (lower <= y) & (y <= upper)),
    }


def summary_of(table: pd.DataFrame, weights: Vector) -> dict[str, float]:
    """Over the rows that were held out. Their ``elpd`` has its weight already."""
    table = table.reindex(columns=["elpd", "observed", "mean", "crps", "covered"]).astype(float)

    def mean(values: pd.Series) -> float:
        return float((weights * values).sum(min_count=1) / (weights[values.notna()].sum() or 1))

    return {
        "elpd": float(table["elpd"].sum()),
        "rmse": mean((table["observed"] - table["mean"]) ** 2) ** 0.5,
        "crps": mean(table["crps"]),
        "coverage": mean(table["covered"]),
    }
