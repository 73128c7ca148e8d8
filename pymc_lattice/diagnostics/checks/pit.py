"""Where each observation falls in its leave-one-out predictive distribution."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.rows.copies import checked_rows
from pymc_lattice.diagnostics.rows.left_out import Fit, LeftOut
from pymc_lattice.diagnostics.rows.observed import by_variable, observed_variables, where_possible
from pymc_lattice.diagnostics.rows.placement import row_labels

_MOST_COSTLY_DRAWS = 1000


def loo_pit(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    random_seed: Any = None,
) -> pd.Series:
    """The leave-one-out probability integral transform of each observation.

    It is the chance of a lower value, given all other observations. Under the right model it is
    uniform: a U shape means that predictions are too sure, and a hump that they are too vague. A
    count or a censored value gets a random place within its own probability.

    Parameters
    ----------
    idata, model, var_name
        As in `with_log_likelihood`, whose integrals and approximation it shares.
    random_seed : optional

    Returns
    -------
    Series
        By observation; for a formula, under its table's index, which a row with a weight repeats.
        With several observed variables, the index has the levels ``variable`` and ``observation``.
        `pymc_lattice.plots.plot_pit` shows it.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     pit = pml.diagnostics.loo_pit(pml.sample(random_seed=1), random_seed=1)
    """
    variables, fit = observed_variables(model, var_name), Fit(idata)
    rng = np.random.default_rng(random_seed)
    found, skipped = where_possible(lambda x: _of_one(fit.left_out(x), rng), variables)
    for message in filter(None, [skipped, *(fit.left_out(x).caveat for x in found)]):
        warn(message)
    return by_variable(found, len(variables))


def _of_one(left_out: LeftOut, rng: np.random.Generator) -> pd.Series:
    draws = left_out.some_draws(_MOST_COSTLY_DRAWS, 3)
    values = left_out.at_draws(lambda point: left_out.with_chances(point)[:3].ravel(), draws)
    logp, below, up_to = np.split(values, 3, axis=1)
    weights = np.exp(logp.min(axis=0) - logp)
    # Truncation keeps their variance finite (Ionides, 2008).
    weights = np.minimum(weights, weights.mean(axis=0) * len(weights) ** 0.5)
    rows = checked_rows(left_out.observed)
    below, up_to = (np.average(x, 0, weights).clip(0, 1)[rows] for x in (below, up_to))
    pit = below + rng.random(len(below)) * (up_to - below)
    return pd.Series(pit, row_labels(left_out.observed)[rows], name="loo_pit")
