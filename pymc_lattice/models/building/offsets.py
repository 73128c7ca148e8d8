"""What an offset under a log link holds: a log or not, and perhaps expected counts."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.parser.types import Factor
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_lattice.models.building.rough_rates import Strata, rate_ratios
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.suppression import Counts, common_rate

_OTHER_BASE = re.compile(r"(?:np\.)?log(?:10|2)\((.*)\)")
_TAKES_A_LOG = re.compile(r"\blog(1p|10|2)?\(")
_SAYS_LOG = re.compile("log|ln|off", re.IGNORECASE)
_SAYS_EXPECTED = re.compile(r"(np\.)?log\(`?(E|(?i:[\w. ]*expected[\w. ]*))`?\)")
# A log of a quasi-likelihood ratio that leaves no doubt.
_CLEAR = 5.0
# Among many rows, that is reached by a true log whose exposure matters a little less than in full.
_CLEAR_IN_A_ROW = 0.05
_NEAR_THE_TOTAL, _SAME_TOTAL = 2.0, 0.05


def require_logs(
    offsets: Sequence[Factor],
    quantities: Sequence[Quantity],
    columns: Columns,
    y: NDArray,
    strata: Strata,
) -> None:
    """Refuse an offset that may lack its log. `y` is the response, or NaN.

    The data decide if they can. If they cannot, a bare column must say that it is a log.
    """
    values = [x.values(columns, ~np.isnan(y), allow_minus_inf=True) for x in quantities]
    is_used: Mask = ~np.isnan(y) & np.isfinite(values).all(axis=0)
    for k, offset in enumerate(offsets):
        text, code, own = offset.expr, Code(offset), values[k][is_used]
        if match := _OTHER_BASE.fullmatch(text):
            raise ValueError(
                f"offset({text}) is added to the natural log of the mean, so write "
                f"offset(log({match[1]})). If you mean it as it is, write offset(I({text}))."
            )
        is_vouched = code.function == "I" and all(map(column_of, code.arguments()[0]))
        if (
            is_vouched
            or _TAKES_A_LOG.search(text)
            or not (own.size and _could_be_sizes(own, y[is_used]))
        ):
            continue
        others = sum(x[is_used] for j, x in enumerate(values) if j != k)
        evidence = _against_logs(y[is_used], own, others, strata()[is_used])
        limit = _CLEAR if column_of(offset) is None else -_CLEAR
        if _SAYS_LOG.search(text):
            limit = max(_CLEAR, _CLEAR_IN_A_ROW * len(own))
        if evidence > limit:
            raise ValueError(
                f"offset({text}) is added to the log of the mean, but {text} runs from "
                f"{own.min():.3g} to {own.max():.3g}, and may not be a log. If it holds expected "
                f"counts, numbers at risk or effort, write offset(log({text})). If it is a log "
                f"already, write offset(I({column_of(offset) or 'column'})) to say so."
            )


def may_be_another_reference(offsets: Sequence[Factor], response: Response, size: NDArray) -> bool:
    """Whether the fitted rows' sizes may be expected counts that do not add up to their cases.

    Risks relative to those and to the overall rate then differ, and only the user can choose.
    """
    is_range = np.isfinite(response.upper - response.lower)
    ends = [np.where(is_range, end, response.recorded) for end in response]
    rate = max(common_rate(Counts(*ends), size), 0.5 / size.sum())
    if abs(rate - 1) <= min(_SAME_TOTAL, 2 / np.sqrt(size.sum())):
        return False
    is_named = len(offsets) == 1 and _SAYS_EXPECTED.fullmatch(offsets[0].expr) is not None
    return is_named or 1 / _NEAR_THE_TOTAL <= rate <= _NEAR_THE_TOTAL


def _could_be_sizes(values: NDArray[np.float64], y: NDArray[np.float64]) -> bool:
    return bool((values >= 0).all() and values.any() and not y[values == 0].any())


def _against_logs(y: NDArray, values: NDArray, others: NDArray | int, Z: sparse.csr_array) -> float:
    """How much better y follows the values than their exponentials, given the strata in Z."""
    with np.errstate(all="ignore"):
        as_logs, as_sizes = (_deviance(y, x + others, Z) for x in (values, np.log(values)))
    return (as_logs - as_sizes) / 2 / max(min(as_logs, as_sizes) / len(y), 1e-300)


def _deviance(y: NDArray, offset: NDArray, Z: sparse.csr_array) -> float:
    """Poisson's, at one rate or at the strata's, since a wild offset can defeat their fit."""
    common = np.maximum(y.sum() * special.softmax(offset), 1e-100)
    means = common, common * rate_ratios(Z, np.arange(len(y)), y, common)
    return float(np.nanmin([2 * special.kl_div(y, mean).sum() for mean in means]))
