"""A model's response: read from the table, and added to the model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing, quote
from pymc_lattice.distributions.responses.weighted import weighted
from pymc_lattice.models.building.absent_codes import refuse_absent_code
from pymc_lattice.models.building.special_responses import class_codes
from pymc_lattice.models.design import Reader, read_or
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Parts
from pymc_lattice.models.responses.censoring import censored
from pymc_lattice.models.responses.family import BINARY, Family
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.suppression import WIDEST_RANGE, read_counts

_NOT_A_RESPONSE = (
    "For a limit such as <0.5, give the number and mark the row, as in censored(y, left=is_below). "
    "For a yes or no, write I(answer == 'yes')."
)
_NOT_A_MARK = "Give True or 1 for a censored row, and False or 0 for any other."


def read_response(
    parts: Parts, family: Family, columns: Columns, suppressed: Any, has_exposure: Mask
) -> Response:
    """The left of a formula, checked against the family."""
    support, column = family.support, column_of(parts.response)
    if support is None and column is not None and family.classes is None:
        lower, upper = read_counts(columns, column, has_exposure, suppressed)
    elif suppressed is not None:
        raise ValueError(
            "suppressed= is for a column of counts. For other values, mark the rows in the "
            "formula, as in censored(y, left=is_below)."
        )
    elif family.classes is not None:
        lower = upper = class_codes(parts, family.classes, columns)
    else:
        quantity = Quantity([parts.response], columns, _NOT_A_RESPONSE)
        lower = upper = y = quantity.where_given(columns)
        holds = (y >= 0) & (y == y.round()) if support is None else support.holds(y)
        if (bad := ~holds & ~np.isnan(y)).any():
            advice = support and not y[bad].any() and support.for_zeros
            raise ValueError(
                f"A {family.name} response must be {support.words if support else 'a count'}, but "
                f"{quantity.text} is {listing(y[bad])} at {listing(columns.labels[bad])}. "
                + (advice or "Correct those rows, or choose another family.")
            )
        remedy = "If the response really never varies, compute it as a column of the table."
        refuse_absent_code(parts.response, y[~np.isnan(y)], columns, remedy)
    return _censored(Response(lower, upper), parts, family, columns)


def with_sizes(
    values: Callable[[Mask], tuple[NDArray[np.float64], NDArray[np.float64]]],
    size_reader: Reader | None,
    columns: Columns,
    trials: Any,
) -> tuple[Response, NDArray[np.float64], Mask]:
    """The response, each row's exposure or trials, and which rows are in the likelihood.

    `values` reads the response, given the rows that have a size. `trials` is a column or None.
    """
    nowhere = np.zeros(len(columns.labels), bool)
    response = Response(*values(read_or(1.0, size_reader, columns, nowhere) > 0))
    is_known = ~np.isnan(response.lower)
    size = read_or(1.0, size_reader, columns, is_known)
    if trials is not None:
        response = _within_trials(response, size, columns, trials)
    if (impossible := (size == 0) & (response.lower > 0)).any():
        raise ValueError(
            f"The rows {listing(columns.labels[impossible])} have cases but zero exposure, which "
            "no risk could give. Correct the exposure, or drop those rows."
        )
    counted = is_known & (size > 0)
    if not counted.any():
        raise ValueError("No row has both a response and some exposure.")
    return response, size, counted


def _within_trials(
    response: Response, trials: NDArray[np.float64], columns: Columns, name: Any
) -> Response:
    """Counts of successes, whose ranges end at 0 and at the trials in the column `name`.

    If censoring leaves a range too wide to sum over, all censored counts stay open-ended.
    """
    remedy = "Correct them; if one person can be several cases, use a Poisson model."
    columns.refuse(name, response.recorded > trials, "fewer trials than successes", remedy)
    lower, upper = np.maximum(response.lower, 0), np.minimum(response.upper, trials)
    return response if (upper - lower > WIDEST_RANGE).any() else Response(lower, upper)


def observe(
    name: str,
    family: Family,
    response: Response,
    eta: Any,
    size: Any,
    own: Mapping[str, Any],
    weights: Any = None,
    dim: str = "row",
) -> None:
    """Add the observed variable to the current model."""
    y, rv = response.recorded, family.self_censored(response, eta, own)
    rv = _variable(name, family, response, eta, size, own, dim) if rv is None else rv
    pm.modelcontext(None).register_rv(
        rv if weights is None else weighted(rv, weights),
        name,
        observed=y.astype(np.int64) if family.support is None else y,
        dims=(dim,),
    )


def _variable(
    name: str, family: Family, response: Response, eta: Any, size: Any, own: Any, dim: str
) -> TensorVariable:
    (lower, upper), y = response, response.recorded
    if np.array_equal(lower, upper):
        return family.plain(eta, size, own, y.shape)
    eta = family.first_predictor(eta, size)
    if np.isfinite(upper - lower).all():
        return _in_ranges(name, family, response, eta, size, dict(own), dim)
    if family.tail is None:
        raise ValueError(
            f"{name!r} is censored at {listing(np.unique(y[lower < upper]).astype(int))}, with too "
            f"many trials to sum over: this family takes up to {WIDEST_RANGE} possible counts a "
            "row. Give each a narrower range as text, such as 10-200, in place of censored(...)."
        )
    limits = np.where(np.isneginf(lower), y, -np.inf), np.where(np.isposinf(upper), y, np.inf)
    return censored(family, *limits, eta, size, own, shape=y.shape)


def _in_ranges(
    name: str, family: Family, response: Response, eta: Any, size: Any, own: Any, dim: str
) -> TensorVariable:
    assert family.ranges is not None
    # Constants, not pm.Data, since the form of the density depends on them.
    lower = pt.constant(response.lower.astype(np.int64), name=f"{name}_lower")
    upper = pt.constant(response.upper.astype(np.int64), name=f"{name}_upper")
    for end in lower, upper:
        pm.modelcontext(None).register_data_var(end, dims=(dim,))
    zero_share, n = own.pop("zero_share", None), len(response.lower)
    kind, *parameters = family.ranges(eta, size, **own)
    counts = kind.rv_op(lower, upper, *parameters, size=n)
    if zero_share is None:
        return counts
    # An extra zero is recorded as 0, whether or not a range holds it.
    shares = pt.stack([zero_share, 1 - zero_share])
    return pm.Mixture.dist(shares, [pm.DiracDelta.dist(np.int64(0)), counts], size=n)


def _censored(response: Response, parts: Parts, family: Family, columns: Columns) -> Response:
    if not parts.censoring:
        return response
    (lower, upper), is_known = response, ~np.isnan(response.lower)
    if family.support is BINARY:
        raise ValueError("A censored 0 or 1 is either known or missing. Leave out censored(...).")
    if not (family.tail or family.ranges or family.is_of_times):
        raise ValueError(f"The {family.name} family takes no censored values. Choose another.")
    if (is_range := lower < upper).any():
        raise ValueError(
            f"The response has a range at {quote(columns.labels[is_range][0])}, so it cannot also "
            "be censored(...). Write every censored count as a range."
        )
    marked = {"left": np.zeros_like(is_known), "right": np.zeros_like(is_known)}
    measured = [name for name, _ in Code(parts.response).columns(columns.names)]
    for side, factor in parts.censoring.items():
        marks = Quantity([factor], columns, _NOT_A_MARK).values(columns, is_known)
        if not np.isin(marks[is_known], (0, 1)).all():
            raise ValueError(f"{factor.expr} has {listing(np.unique(marks))}. {_NOT_A_MARK}")
        marked[side] = is_known & (marks == 1)
        remedy = f"If the marks really never vary, give {side}= a column of True or False."
        refuse_absent_code(factor, marks[is_known], columns, remedy, unless=measured)
    if (both := marked["left"] & marked["right"]).any():
        raise ValueError(
            f"The rows {listing(columns.labels[both])} are censored on both sides. Mark one side."
        )
    return Response(
        np.where(marked["left"], -np.inf, lower), np.where(marked["right"], np.inf, upper)
    )
