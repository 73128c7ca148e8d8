"""A small variety trial, and its linear mixed model in dense NumPy."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pymc_lattice as pml

FORMULA = "yield ~ variety + row + iid(row) + iid(col) + ar1(row):ar1(col)"
FIELD = "ar1_row_ar1_col"
NAMES = [
    "iid_row_sigma",
    "iid_col_sigma",
    *(f"{FIELD}_{x}" for x in ("sigma", "rho_row", "rho_col")),
]


def plots():
    """Six rows of five plots, shuffled. Two are absent, and two have no yield."""
    rng = np.random.default_rng(0)
    row, col = np.indices((6, 5)).reshape(2, -1) + 1
    table = pd.DataFrame({"row": row, "col": col, "variety": rng.permutation(list("abc") * 10)})
    table["yield"] = 20 + (table["variety"] == "b") + np.sin(row + col / 2) + rng.normal(size=30)
    table.loc[[7, 8], "yield"] = np.nan
    return table.drop([0, 18]).sample(frac=1, random_state=0)


def without_nugget(table, formula=FORMULA, priors=(), **options):
    priors = {"noise_sigma": 0} | dict(priors)
    return pml.models.regression(formula, table, **{"family": "normal"} | options, priors=priors)


def design(table):
    """The intercept, the varieties after the first, and the slope in row."""
    varieties = pd.get_dummies(table["variety"], drop_first=True)
    return np.c_[np.ones(len(table)), varieties, table["row"]].astype(float)


def covariance(table, theta):
    """That of the yields given the coefficients. θ is in the order of NAMES."""
    of_rows, of_columns, sigma, rho_row, rho_col = theta
    i, j = (abs(np.subtract.outer(*[table[x].to_numpy()] * 2)) for x in ("row", "col"))
    return of_rows**2 * (i == 0) + of_columns**2 * (j == 0) + sigma**2 * rho_row**i * rho_col**j


class Fit(NamedTuple):
    """By generalised least squares. `log_reml` is the likelihood integrated over coefficients."""

    coefficients: np.ndarray
    covariance: np.ndarray
    log_reml: float


def least_squares(table, theta):
    table = table.dropna(subset="yield")
    X, V, y = design(table), covariance(table, theta), table["yield"].to_numpy(float)
    C = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    b = C @ X.T @ np.linalg.solve(V, y)
    volume = np.linalg.slogdet(2 * np.pi * C)[1] / 2
    return Fit(b, C, stats.multivariate_normal(X @ b, V).logpdf(y) + volume)


def variety_means(table, fit):
    """At the mean row of the plots with a yield; and the standard errors of their differences."""
    row = table.dropna(subset="yield")["row"].mean()
    L = design(pd.DataFrame({"variety": np.unique(table["variety"]), "row": row}))
    differences = L[:, None] - L
    squares = np.einsum("ijk,kl,ijl->ij", differences, fit.covariance, differences)
    return L @ fit.coefficients, np.sqrt(squares)
