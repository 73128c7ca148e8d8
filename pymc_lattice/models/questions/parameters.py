"""Tables of a model's coefficients and hyperparameters."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lattice.diagnostics.draws import draws_of
from pymc_lattice.diagnostics.summaries.areas import moments_and_interval
from pymc_lattice.diagnostics.summaries.mixing import mixing_table
from pymc_lattice.models.design import design_of
from pymc_lattice.models.fingerprint import require_same_model
from pymc_lattice.models.origin import origin_of
from pymc_lattice.models.questions.fit_draws import fitted_parameters
from pymc_lattice.ops.constants import fixed_value


def summary(idata: Any, model: pm.Model, *, prob: float = 0.95) -> pd.DataFrame:
    """One row for each coefficient and hyperparameter, in the units of the data.

    Parameters
    ----------
    idata, model
        As in `predict`.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.

    Returns
    -------
    DataFrame
        Indexed as `prior_table` is, without the parameters that were fixed. It has ``mean``,
        ``sd``, ``lower`` and ``upper``; then ``r_hat``, ``ess_bulk`` and ``ess_tail``. Unless the
        link is the identity, ``ratio``, ``ratio_lower`` and ``ratio_upper`` are the median and the
        interval of each coefficient's exponential: a ratio of rates, of odds or of hazards. The
        coefficients of a spline or a polynomial have none.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + I(10 * NWBIR74 / BIR74) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> table = pml.models.summary(pml.sample(model=model, random_seed=1), model)
    """
    design = design_of(model)
    require_same_model(idata, model)
    free = [name for name, x in fitted_parameters(idata, design).items() if fixed_value(x) is None]
    order = ["intercept", "beta", *(x for x in free if x not in design.family.defaults)]
    tables = []
    for name in sorted(free, key=[*order, *free].index):
        draws = draws_of(idata, name)
        table = pd.concat([moments_and_interval(draws, prob), mixing_table(draws)], axis=1)
        if name == "beta":
            table["median"] = draws.median(["chain", "draw"]).to_series()
            table = table.rename("beta[{}]".format)
        tables.append(table)
    if not tables:
        raise ValueError("Every parameter of the model is fixed. See prior_table.")
    table = pd.concat(tables).rename_axis("parameter")
    table = table[[not design.priors.get(name, "").startswith("fixed") for name in table.index]]
    if "median" in table and design.family.link != "identity":
        logs = table[table.index.isin(_log_ratios(model))]
        ends = {"ratio": "median", "ratio_lower": "lower", "ratio_upper": "upper"}
        for place, (name, end) in enumerate(ends.items(), 4):
            table.insert(place, name, np.exp(logs[end]))
    return table.drop(columns="median", errors="ignore")


def prior_table(model: pm.Model) -> pd.Series:
    """Each prior of a model in words, by the name under which ``priors=`` replaces it.

    Parameters
    ----------
    model : pymc.Model
        From `regression` or `disease_map`.

    Returns
    -------
    Series
        A Normal is given by its mean and standard deviation, and a Gamma by its shape and rate.
    """
    return pd.Series(design_of(model).priors, name="prior", dtype=object)


def _log_ratios(model: pm.Model) -> list[str]:
    """Not a basis's coefficients, nor those of a factor that takes the intercept's place."""
    covariates, origin = design_of(model).covariates, origin_of(model)
    X, names = covariates.matrix(origin.columns, origin.counted)[origin.counted], []
    for term in covariates.terms:
        own = covariates.columns_of(term)
        if not covariates.has_basis(term) and not (X[:, own].sum(axis=1) == 1).all():
            names += [f"beta[{covariates.labels[k]}]" for k in own]
    return names
