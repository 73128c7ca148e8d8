"""Times to an event, under proportional hazards whose baseline is constant in each interval."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.responses.base import ResponseRV


class PiecewiseHazardRV(ResponseRV):
    """The parameters are η, the log baseline hazards, their intervals' starts, entry and limit.

    An interval holds its end and not its start, and the last has no end. A subject is at risk from
    `entry`, and a time beyond `limit` is recorded as that.
    """

    name = "piecewise_hazard"
    extended_signature = "[rng],[size],(),(k),(k),(),()->[rng],()"
    _print_name = ("PiecewiseHazard", "\\operatorname{PiecewiseHazard}")
    is_censored = True

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        eta, baseline, starts, entry, limit = params
        rng, wait = pm.Exponential.dist(1.0, size=size, rng=rng).owner.outputs
        hazards, room = pt.exp(baseline), time_at_risk(starts, entry, pt.as_tensor(np.inf))
        spent = (hazards * room)[..., :-1].cumsum(axis=-1)
        before = pt.concatenate([pt.zeros_like(spent[..., :1]), spent], axis=-1)
        lived = pt.clip(((wait * pt.exp(-eta))[..., None] - before) / hazards, 0, room)
        return rng, pt.minimum(entry + lived.sum(axis=-1), limit)

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        eta, baseline, starts, entry, limit = params
        at_event = eta + (is_last_interval(starts, value) * baseline).sum(axis=-1)
        logp = (value < limit) * at_event - cumulative_hazard(value, *params[:4])
        return pt.switch((value <= entry) | (value > limit), -np.inf, logp)

    def log_cumulative(self, value: Any, *params: Any) -> TensorVariable:
        return pt.switch(value < params[4], pt.log1mexp(-cumulative_hazard(value, *params[:4])), 0)

    def possible_value(self, *params: Any) -> Any:
        return pt.minimum(params[3] + 1, params[4])


def cumulative_hazard(time: Any, eta: Any, baseline: Any, starts: Any, entry: Any) -> Any:
    """From entry until this time."""
    at_risk = time_at_risk(starts, entry, time)
    return (at_risk * pt.exp(pt.switch(at_risk > 0, eta[..., None] + baseline, 0))).sum(axis=-1)


def time_at_risk(starts: Any, entry: Any, end: Any) -> TensorVariable:
    """That in each interval, along a new last axis."""
    first, last = pt.maximum(starts, entry[..., None]), pt.minimum(_ends(starts), end[..., None])
    return pt.maximum(last - first, 0)


def is_last_interval(starts: Any, time: Any) -> TensorVariable:
    """Whether each interval, along a new last axis, holds this time."""
    return (starts < time[..., None]) & (time[..., None] <= _ends(starts))


def _ends(starts: Any) -> TensorVariable:
    return pt.concatenate([starts[..., 1:], pt.full_like(starts[..., :1], np.inf)], axis=-1)
