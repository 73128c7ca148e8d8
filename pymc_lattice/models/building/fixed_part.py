"""Reads from a table all that a formula needs, apart from its random terms."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.building import sizes
from pymc_lattice.models.building.arguments import Request
from pymc_lattice.models.building.response import read_response, with_sizes
from pymc_lattice.models.building.special_responses import classes_of, follow_up_of, hurdle_parts
from pymc_lattice.models.design import Design, Reader, read_or
from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.identification import FittedRows
from pymc_lattice.models.effects.period_codes import refuse_coded_columns
from pymc_lattice.models.formula.covariates import Covariates, Quantity
from pymc_lattice.models.formula.parts import Parts
from pymc_lattice.models.formula.span import FixedSpan
from pymc_lattice.models.responses.families import FAMILIES
from pymc_lattice.models.responses.family import Family
from pymc_lattice.models.responses.ordinal import Ordinal
from pymc_lattice.models.responses.values import Response, Sample
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.ties import Scope


class FixedPart(NamedTuple):
    """The `design` has no terms yet. `response` and `size` are of every row of the table."""

    formula: Parts
    design: Design
    rows: FittedRows
    offsets: Sequence[Quantity]
    response: Response
    size: NDArray[np.float64]


def fixed_parts(
    request: Request, columns: Columns, areas: Areas | None, is_alone: bool
) -> list[FixedPart]:
    """That of an outcome, or those of a hurdle's two parts."""
    family, last = request.family, request.formulas[-1]
    scope = Scope("" if is_alone else request.name)
    if isinstance(family, Ordinal):
        nowhere = np.zeros(len(columns.labels), bool)
        is_used = request.weights is None or sizes.weights(request.weights, columns, nowhere) != 0
        family = family.with_classes(classes_of(last, columns, is_used))
    size_reader = _offset_and_size(_offsets(last, columns), family, request.trials)[1]
    values = partial(read_response, last, family, columns, request.suppressed)
    response, _, counted = with_sizes(values, size_reader, columns, request.trials)
    if request.weights is not None:
        counted &= sizes.weights(request.weights, columns, counted) > 0
        if not counted.any():
            raise ValueError(f"No row with a response has a weight above 0 in {request.weights!r}.")
    if family.name == "tweedie" and not response.lower[counted].any():
        raise ValueError(f"{last.response.expr} is 0 in every row, so it has no Tweedie mean.")
    read = partial(_fixed_part, request, columns, areas)
    if not request.is_hurdle:
        return [read(last, family, scope, response, counted)]
    presence, positive = hurdle_parts(request.formulas, response, counted)
    of_presence = FAMILIES["bernoulli"].with_link(request.link)
    return [
        read(request.formulas[0], of_presence, scope._replace(part="presence"), *presence),
        read(last, family, scope._replace(part="positive"), *positive),
    ]


def _fixed_part(
    request: Request,
    columns: Columns,
    areas: Areas | None,
    formula: Parts,
    family: Family,
    scope: Scope,
    response: Response,
    counted: Mask,
) -> FixedPart:
    offsets, has_intercept = _offsets(formula, columns), formula.has_intercept
    offset_reader, size_reader = _offset_and_size(offsets, family, request.trials)
    errors = _reader(sizes.standard_errors, request.standard_errors)
    weights = _reader(sizes.weights, request.weights)
    covariates = Covariates(formula.fixed, columns, counted, has_intercept=has_intercept)
    X = covariates.matrix(columns, counted)[counted]
    size = read_or(1.0, size_reader, columns, counted)
    sample = Sample(
        response.take(counted),
        read_or(0.0, offset_reader, columns, counted)[counted],
        size[counted],
        read_or(1.0, weights, columns, counted)[counted],
        *follow_up_of(formula, family, response, columns, counted),
    )
    span = FixedSpan(X, covariates.labels, has_intercept, sample.weight)
    refuse_coded_columns(formula, columns)
    read: list[Hashable] = [name for x in offsets for name in x.sources]
    read += [name for name in (request.trials, request.standard_errors) if name is not None]
    if offset_reader and family.has_risks and not family.is_of_times:
        # A new row may have no exposure.
        offset_reader = partial(sizes.offset, offsets, allow_minus_inf=True)
    readers = offset_reader, size_reader, errors, read
    design = Design(family.fitted_to(sample), covariates, [], areas, *readers, weights, scope)
    rows = FittedRows(columns, counted, X, span, sample)
    return FixedPart(formula, design, rows, offsets, response, size)


def _reader(read: Callable[..., NDArray[np.float64]], column: Hashable) -> Reader | None:
    return None if column is None else partial(read, column)


def _offsets(formula: Parts, columns: Columns) -> list[Quantity]:
    return [Quantity([x], columns, "An offset is a number.") for x in formula.offsets]


def _offset_and_size(
    offsets: Sequence[Quantity], family: Family, trials: Hashable
) -> tuple[Reader | None, Reader | None]:
    if family.has_exposure:
        return None, partial(sizes.exposure, offsets) if offsets else None
    return partial(sizes.offset, offsets) if offsets else None, _reader(sizes.trials, trials)
