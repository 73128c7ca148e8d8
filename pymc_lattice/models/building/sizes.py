"""Reads what is known of each row beforehand: its offset, size, standard error or weight."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask

# No exposure is e to this power, so it was given without its log.
_LARGEST_LOG_EXPOSURE = 50


def offset(
    parts: Sequence[Quantity], columns: Columns, required: Mask, *, allow_minus_inf: bool = False
) -> NDArray[np.float64]:
    """The sum of the offsets."""
    return np.sum([x.values(columns, required, allow_minus_inf=allow_minus_inf) for x in parts], 0)


def exposure(parts: Sequence[Quantity], columns: Columns, required: Mask) -> NDArray[np.float64]:
    """The exponential of the sum of the offsets, which may be 0."""
    total = offset(parts, columns, required, allow_minus_inf=True)
    if (is_huge := total > _LARGEST_LOG_EXPOSURE).any():
        raise ValueError(
            f"The offset is {listing(total[is_huge])} at {listing(columns.labels[is_huge])}. It is "
            "added to the log of the mean, so write offset(log(expected))."
        )
    return np.exp(total)


def multiple(factor: float, name: Any, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """A column of exposures, times a factor."""
    return factor * columns.exposures(name, np.where(required, 0, np.nan))


def trials(name: Any, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """A column of numbers at risk."""
    values = multiple(1, name, columns, required)
    columns.require_whole(name, values, "For person-years, use a Poisson model.")
    return values.round()


def standard_errors(name: Any, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """A column of positive numbers."""
    columns.require_values([name], required)
    values = columns.numbers(name, "Give each row's standard error as a number.")
    remedy = "An estimate from a sample is never exact: model these errors, or blank the response."
    columns.refuse(name, (values <= 0) & required, "standard errors of 0 or less", remedy)
    return values


def constant(value: float, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """The same number for every row."""
    return np.full(len(required), value)


def weights(name: Any, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """A column of powers on the rows' likelihoods."""
    columns.require_values([name], required)
    values = columns.numbers(name, "Give each row's weight as a number.")
    remedy = "A weight is the number of times that a row counts. Give 0 to leave a row out."
    columns.refuse(name, values < 0, "negative weights", remedy)
    return values
