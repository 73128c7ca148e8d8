"""The information criteria that published analyses report."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_lattice._compat import substituted
from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.imputation import distribution_of
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, observed_variables
from pymc_lattice.diagnostics.scores.leave_one_out import loo
from pymc_lattice.model_reader.graph import op_name

_LINEAR = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Identity", "Cast", "Second"}


def criteria(
    idata: Any, model: pm.Model | None = None, *, var_name: str | None = None
) -> pd.Series:
    """The deviance and Watanabe-Akaike information criteria [1]_ [2]_, and leave-one-out.

    The first two are for comparison with INLA, CARBayes and published tables. They are optimistic
    when each observation has an effect of its own, so choose between models by `loo`.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        One observed variable. By default, all.

    Returns
    -------
    Series
        ``dic`` and ``waic``, on the scale of the deviance, where lower is better; their effective
        numbers of parameters, ``p_d`` and ``p_waic``; and ``elpd_loo``, where higher is better.
        ``p_d`` is the mean deviance, less the deviance at the posterior means of the linear
        predictors and of the likelihood's other parameters.

    References
    ----------
    .. [1] Spiegelhalter, D. J., Best, N. G., Carlin, B. P. and van der Linde, A. (2002). Bayesian
       measures of model complexity and fit. Journal of the Royal Statistical Society B 64, 583-639.
    .. [2] Gelman, A., Hwang, J. and Vehtari, A. (2014). Understanding predictive information
       criteria for Bayesian models. Statistics and Computing 24, 997-1016.
    """
    parts = sum(_of_one(observed, idata) for observed in observed_variables(model, var_name))
    score = loo(idata, model, var_name=var_name)
    elpd = score.elpd if hasattr(score, "elpd") else score.elpd_loo
    return pd.Series([*np.asarray(parts), elpd], ["dic", "p_d", "waic", "p_waic", "elpd_loo"])


def _of_one(observed: ObservedModel, idata: Any) -> np.ndarray:
    """DIC, pD, WAIC and its number of parameters. Nothing is stored for each draw."""
    observed.require_rows()
    logp, predictors = pointwise_logp(observed), list(dict.fromkeys(_predictors(observed)))
    function = observed.compile([logp, *predictors])
    means: list[Any] = [0.0] * (1 + len(predictors))
    count, squares, log_total = 0, np.zeros(observed.y.shape), np.full(observed.y.shape, -np.inf)
    for count, point in enumerate(observed.points(observed.draws(idata)), start=1):
        values = function(point)
        squares += (values[0] - means[0]) ** 2 * (count - 1) / count
        log_total = np.logaddexp(log_total, values[0])
        means = [mean + (x - mean) / count for mean, x in zip(means, values, strict=True)]
    at_means = {
        x: x.type.make_constant(np.asarray(mean, x.dtype))
        for x, mean in zip(predictors, means[1:], strict=True)
    }
    weights, at_mean = observed.weights, observed.graph.value(substituted(logp, at_means))
    deviance, mean = (-2 * weights @ np.ravel(x) for x in (at_mean, means[0]))
    p_d, p_waic = mean - deviance, weights @ squares.ravel() / (count - 1)
    waic = -2 * (weights @ (log_total.ravel() - np.log(count)) - p_waic)
    return np.array([deviance + 2 * p_d, p_d, waic, p_waic])


def _predictors(observed: ObservedModel) -> Iterator[Variable]:
    """The likelihood's arguments, as they are before any link function."""
    graph, unknowns = observed.graph, frozenset(observed.unknowns)

    @cache
    def has_link(var: Variable) -> bool:
        if var in graph.definitions or not graph.sources(var) & unknowns:
            return False
        if any(map(has_link, var.owner.inputs)) or hasattr(var.owner.op, "ndim_supp"):
            return True
        is_link = isinstance(var.owner.op, Elemwise) and op_name(var) not in _LINEAR
        return is_link and graph.size(var) > 1

    def beneath(var: Variable) -> Iterator[Variable]:
        for x in var.owner.inputs:
            if not graph.sources(x) & unknowns:
                continue
            if has_link(x) or (x not in graph.definitions and graph.size(x) == 1):
                yield from beneath(x)
            elif x.dtype.startswith("float"):
                yield x
            else:
                raise CannotCheck(
                    "DIC is undefined: the likelihood has a discrete unknown. Use loo."
                )

    return beneath(distribution_of(observed.rv))
