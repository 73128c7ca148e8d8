"""Tables of a model's coefficients and hyperparameters."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, draws_of
from pymc_lattice.diagnostics.summaries.areas import moments_and_interval
from pymc_lattice.diagnostics.summaries.mixing import mixing_table
from pymc_lattice.models.fingerprint import require_same_model
from pymc_lattice.models.origin import Part, origin_of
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
        link is the identity or the probit, ``ratio``, ``ratio_lower`` and ``ratio_upper`` are the
        median and the interval of each coefficient's exponential: a ratio of rates, of odds or of
        hazards. The coefficients of a spline or a polynomial have none. An anisotropy's angle is
        summarised round its mean direction, so its interval may pass 0 or π.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + I(10 * NWBIR74 / BIR74) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> table = pml.models.summary(pml.sample(model=model, random_seed=1), model)
    """
    origin = origin_of(model)
    require_same_model(idata, model)
    names = dict.fromkeys(name for part in origin.parts for name in _free_parameters(idata, part))
    if not names:
        raise ValueError("Every parameter of the model is fixed. See prior_table.")
    table = pd.concat(_rows_of(_unwrapped(draws_of(idata, x), model), prob) for x in names)
    table = table[[not origin.priors.get(name, "").startswith("fixed") for name in table.index]]
    with_ratios = [x for x in origin.parts if x.design.family.link.has_ratios]
    if any(f"{part.design.prefix}beta" in names for part in with_ratios):
        logs = table[table.index.isin([x for part in with_ratios for x in _log_ratios(part)])]
        ends = {"ratio": "median", "ratio_lower": "lower", "ratio_upper": "upper"}
        for place, (name, end) in enumerate(ends.items(), 4):
            table.insert(place, name, np.exp(logs[end]))
    return table.drop(columns="median").rename_axis("parameter")


def _free_parameters(idata: Any, part: Part) -> list[str]:
    """The coefficients, then the terms' parameters, and then the family's."""
    design, family = part.design, part.design.family
    first, last, fields = (
        [design.prefix + name for name in own]
        for own in (["intercept", "beta"], family.names, family.fields)
    )
    values = fitted_parameters(idata, design)
    free = [name for name, x in values.items() if fixed_value(x) is None and name not in fields]
    return sorted(free, key=lambda x: first.index(x) if x in first else 2 + (x in last))


def _unwrapped(draws: xr.DataArray, model: pm.Model) -> xr.DataArray:
    """An angle's draws, each within half a period of their mean direction. Others are as given."""
    variable = model.named_vars.get(draws.name)
    if variable is None or (period := getattr(variable.tag, "period", None)) is None:
        return draws
    turns = np.angle(np.exp(2j * np.pi * draws.values / period).mean()) / (2 * np.pi) % 1
    return draws - period * np.round(draws.values / period - turns)


def _rows_of(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """A matrix of correlations has one for each pair."""
    name = draws.name
    if draws.ndim == 4:
        labels, (i, j) = draws.get_index(draws.dims[2]), np.triu_indices(draws.shape[2], 1)
        pairs = [f"{a}, {b}" for a, b in zip(labels[i], labels[j], strict=True)]
        draws = xr.DataArray(draws.values[..., i, j], {"pair": pairs}, (*SAMPLE_DIMS, "pair"))
    table = pd.concat([moments_and_interval(draws, prob), mixing_table(draws)], axis=1)
    table["median"] = np.median(draws, axis=(0, 1))
    return table.rename(f"{name}[{{}}]".format) if draws.ndim > 2 else table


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
    return pd.Series(origin_of(model).priors, name="prior", dtype=object)


def _log_ratios(part: Part) -> list[str]:
    """Not a basis's coefficients, nor those of a factor that takes the intercept's place."""
    covariates = part.design.covariates
    X, names = covariates.matrix(part.columns, part.counted)[part.counted], []
    for term in covariates.terms:
        own = covariates.columns_of(term)
        if not covariates.has_basis(term) and not (X[:, own].sum(axis=1) == 1).all():
            names += [f"{part.design.prefix}beta[{covariates.labels[k]}]" for k in own]
    return names
