"""The likelihoods in kernels, and the sites that stand in for them."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_lattice.lanes.frames import Frame, part
from pymc_lattice.lanes.spans import Span, as_array, width_of
from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Indices, Vector, inlined
from pymc_lattice.linalg.pointers import call
from pymc_lattice.model_reader.general import General

#: A site ``exp(hη − wη²/2)`` stands in for each row's likelihood. This holds each h, each w, the w
#: of each coupled pair, and the share of each pooled predictor. Those of Normal rows are ignored.
Sites = Vector


class Data(NamedTuple):
    """Each tuned observation's family and value, and the function F of all other terms.

    F's predictors follow the observations'. Any pooled predictors come last, and are in no term.
    The observations' dispersions are followed by their distinct powers, and then F's parameters.
    """

    family: Indices
    y: Vector
    weight: Vector
    power: Indices  # its place among the dispersions
    is_exact: np.ndarray  # whether the row is Normal, and so is its own site
    n_predictors: int  # without the pooled ones
    first_parameter: int
    general: General


@inlined
def row_derivatives(data: Any, i: int, eta: Any, dispersion: Any) -> tuple[Any, Any]:
    """The slope of one tuned row's log-likelihood, and minus its second derivative."""
    power = dispersion[data.power[i]]
    slope, w = table.derivatives(data.family[i], data.y[i], eta, dispersion[i], power)
    return data.weight[i] * slope, data.weight[i] * w


@part
def log_likelihood(
    data: Frame, work: Frame, dispersion: Span, eta: Span, total: Span, cancelled: Span
) -> None:
    """Set the sum of the terms that depend on eta, and the size of any that cancelled within F."""
    tuned, found = 0.0, work.own_result
    for i in range(len(data.y)):
        d, power = dispersion[i], dispersion[data.power[i]]
        tuned += data.weight[i] * table.value(data.family[i], data.y[i], eta[i], d, power)
    total[0], cancelled[0] = tuned, 0.0
    for lane in range(width_of(eta) if len(eta) > len(data.y) else 0):
        if work.is_active[0, lane]:
            _call_in_lane(data.general.value, data, work, dispersion, eta, lane)
            total[0, lane] += found[0]
            cancelled[0, lane] = found[1] - abs(found[0]) if math.isfinite(found[1]) else 0.0


@part
def put_slopes(data: Frame, work: Frame, dispersion: Span, eta: Span) -> None:
    """Set `work.slope`. F is called only for the lanes that kick."""
    slope, n, found = work.slope, len(data.y), work.own_result
    for i in range(n):
        slope[i] = row_derivatives(data, i, eta[i], dispersion)[0]
    for i in range(n, len(eta)):
        slope[i] = 0.0
    for lane in range(width_of(eta) if len(eta) > n else 0):
        if work.kick[0, lane]:
            _call_in_lane(data.general.gradient, data, work, dispersion, eta, lane)
            # A row without exposure gives 0 / 0. Any slope will do, since it only steers proposals.
            for i in range(data.n_predictors - n):
                slope[n + i, lane] = found[i] if math.isfinite(found[i]) else 0.0


@part
def _call_in_lane(
    address: int, data: Frame, work: Frame, dispersion: Span, eta: Span, lane: int
) -> None:
    own_eta, parameters, n = work.own_eta, work.own_parameters, len(data.y)
    for i in range(len(own_eta)):
        own_eta[i] = eta[n + i, lane]
    for i in range(len(parameters)):
        parameters[i] = dispersion[data.first_parameter + i, lane % width_of(dispersion)]
    constants = as_array(data.general.constants)
    has_failed, (result,) = call(address, as_array(own_eta), as_array(parameters), constants)
    for i in range(len(work.own_result) if has_failed else len(result)):
        work.own_result[i] = np.nan if has_failed else result[i]


def dispersions_by_row(data: Data, dispersion: Vector) -> tuple[Vector, Vector]:
    """Each tuned row's dispersion and power."""
    return dispersion[: len(data.y)], dispersion[data.power]


def data_constant(data: Data, dispersion: Vector) -> float:
    """The terms that no parameter changes."""
    own = dispersions_by_row(data, dispersion)
    return float((data.weight * table.by_family("data_term", data.family, data.y, *own)).sum())


def derivatives(data: Data, dispersion: Vector, eta: Vector) -> Vector:
    """The slope and minus the second derivative, where all observations are tuned."""
    own = dispersions_by_row(data, dispersion)
    return data.weight * table.by_family("derivatives", data.family, data.y, eta, *own)


def saturated_predictor(data: Data, dispersion: Vector) -> Vector:
    """A finite predictor that all but reproduces the data."""
    return table.by_family("saturated", data.family, data.y, *dispersions_by_row(data, dispersion))
