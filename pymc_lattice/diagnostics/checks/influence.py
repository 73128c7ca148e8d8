"""Whether leave-one-out can be trusted, by the Pareto k of its importance weights."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.checks.finding import UNDECIDED, Finding, joined
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS
from pymc_lattice.diagnostics.rows.left_out import Fit, LeftOut
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, where_possible
from pymc_lattice.diagnostics.rows.placement import row_labels
from pymc_lattice.diagnostics.scores.leave_one_out import scored, untied
from pymc_lattice.distributions.responses.residual_field import residual_field_of

LEAVE_ONE_OUT = "leave-one-out"
_HIGHEST_LIMIT, _FEWEST_DRAWS = 0.7, 100
# Half of these still reach the highest limit.
_MOST_COSTLY_DRAWS = 4400
_ADVICE = (
    "Each is an outlier, or says much about a hyperparameter. Check their data, and compare models "
    "by {}."
)


def influence_findings(variables: Sequence[ObservedModel], fit: Fit) -> list[Finding]:
    """One for the variables that can be left out, and one for any others."""
    try:
        found, skipped = where_possible(lambda x: _influence(fit.left_out(x)), variables)
    except CannotCheck as error:
        return [Finding(LEAVE_ONE_OUT, None, str(error))]
    parts = {repr(observed.name): own for observed, own in found.items()}
    others = [Finding(f"other {LEAVE_ONE_OUT}", None, skipped)] * bool(skipped)
    return [joined(parts, names_them=len(variables) > 1), *others]


def pareto_limit(n_draws: int) -> float:
    """ArviZ's: above it, so many draws are too few (Vehtari and co-authors, 2024)."""
    return min(1 - 1 / math.log10(max(n_draws, 10)), _HIGHEST_LIMIT)


def judged(highest: float, n_draws: int) -> bool | None:
    """None where more draws could cure the highest k, or could show that it was chance."""
    limit = pareto_limit(n_draws)
    if highest > min(_HIGHEST_LIMIT + 1.5 * (_HIGHEST_LIMIT - limit), 1):
        return False
    return True if highest <= limit and n_draws >= _FEWEST_DRAWS else None


def _influence(left_out: LeftOut) -> Finding:
    values = left_out.at_draws(left_out.logp, draws := left_out.some_draws(_MOST_COSTLY_DRAWS))
    labels, count = row_labels(left_out.observed), len(values)
    # Nearly equal weights are steady, whatever the shape of their tail.
    is_uneven = ~(np.exp(values.min(axis=0) - values).mean(axis=0) > 0.5)
    k = pd.Series(_pareto_k(values[:, is_uneven], draws.sizes["chain"]), labels[is_uneven], float)
    high = k[~(k <= pareto_limit(count))].fillna(np.inf).sort_values(ascending=False)
    found = (
        f"Pareto k exceeds {pareto_limit(count):.2f} for {len(high)} of {len(labels)} observations"
    )
    found += (
        f": {labels.name or ('position' if labels.nlevels == 1 else 'row')} {listing(high.index)}."
        if len(high)
        else "."
    )
    # Without its own effect integrated out, a high k says nothing against an observation.
    if left_out.caveat and len(high):
        return Finding(LEAVE_ONE_OUT, None, found, left_out.caveat)
    found += f" The highest is {high.max():.2f}." if len(high) else ""
    if (passed := judged(high.max() if len(high) else -np.inf, count)) is None:
        found = f"{UNDECIDED}, since {count} draws are too few to tell. {found}"
        return Finding(
            LEAVE_ONE_OUT,
            None,
            found,
            "Take more." if draws.sizes == left_out.draws.sizes else "Use loo on all.",
        )
    has_nugget = residual_field_of(left_out.observed.rv) is None
    remedy = "refitting with block_cv" if has_nugget else "marginal_likelihood"
    return Finding(LEAVE_ONE_OUT, passed, found, _ADVICE.format(remedy))


def _pareto_k(values: np.ndarray, chains: int) -> np.ndarray:
    if not values.size or len(values) < _FEWEST_DRAWS / 4:  # which ArviZ refuses
        return np.zeros(values.shape[1])
    values = untied(values).reshape(chains, -1, values.shape[1])
    array = xr.DataArray(values, dims=(*SAMPLE_DIMS, "row"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter|The point-wise LOO")
        # The mixing of the values themselves sets the length of the tail.
        return scored(array.sum("row").to_dataset(name="all"), array.rename("y")).pareto_k.values
