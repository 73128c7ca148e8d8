"""Times to an event, under proportional hazards."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.gaussian.icar import ICAR
from pymc_lattice.distributions.responses.piecewise_hazard import (
    PiecewiseHazardRV,
    cumulative_hazard,
)
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.priors import Default, Priors
from pymc_lattice.models.responses import tails
from pymc_lattice.models.responses.family import POSITIVE, Family, NewLevel, Own
from pymc_lattice.models.responses.links import LOG
from pymc_lattice.models.responses.values import Response, Sample

_INTERVALS, _MOST_INTERVALS = 15, 200
_POINTS_ON_A_CURVE = 51


@dataclass(frozen=True)
class Survival(Family):
    """`breaks` run from the start of follow-up to its end."""

    breaks: Any = None

    is_of_times = True

    def survival(self, times: Vector, eta: Any, own: Own) -> TensorVariable:
        """The chance of outliving each time, along a new last axis."""
        raise NotImplementedError

    def checked_times(self, given: Any) -> Vector:
        """Those of a survival curve."""
        if given is None:
            return np.linspace(self.breaks[0], self.breaks[-1], _POINTS_ON_A_CURVE)
        times = np.atleast_1d(given)
        if times.ndim > 1 or times.dtype.kind not in "iuf" or not (times.size and times.min() >= 0):
            raise ValueError(
                f"times must be numbers from 0 up, in the response's unit, not {listing(times)}."
            )
        return times


@dataclass(frozen=True)
class Weibull(Survival):
    def fitted_to(self, sample: Sample) -> Self:
        return replace(self, breaks=np.array([0, sample.response.recorded.max()]))

    def scales(self, sample: Sample) -> tuple[float, float]:
        """The centre is that of the log of the time."""
        return float(np.log(sample.mean(sample.response.middle))), 1.0

    def add_intercept(
        self, priors: Priors, new_level: NewLevel, centre: float, own: Own
    ) -> tuple[Any, dict[str, Any]]:
        level = -centre * own["shape"]
        level.name = f"{-centre:.3g} × shape"
        return super().add_intercept(priors, new_level, level, own)

    def mean(self, eta: Any, size: Any, own: Own) -> TensorVariable:
        return pt.exp(pt.gammaln(1 + 1 / own["shape"]) - eta / own["shape"])

    def survival(self, times: Vector, eta: Any, own: Own) -> TensorVariable:
        return pt.exp(-pt.exp(eta)[..., None] * times.astype(float) ** own["shape"][..., None])


@dataclass(frozen=True)
class Cox(Survival):
    """The log of the baseline hazard is a first-order walk, with one step for each interval.

    Nothing is known of the hazard after follow-up, so a new time and a mean are cut off there.
    """

    entry: Any = None

    fields, other_names = ("baseline",), ("baseline_sigma", "baseline_tau", "interval")

    @property
    def parameter_names(self) -> list[str]:
        return ["baseline"]

    def fitted_to(self, sample: Sample) -> Self:
        entry = np.zeros(len(sample.weight)) if sample.entry is None else sample.entry
        return replace(self, entry=entry, breaks=_breaks(sample, entry.min()))

    def settings(self) -> dict[str, float]:
        return {"intervals": self.breaks @ np.arange(len(self.breaks)), "entry": self.entry.sum()}

    def scales(self, sample: Sample) -> tuple[float, float]:
        lower, upper = sample.response
        rate = sample.total(lower == upper) / sample.total(lower - self.entry)
        return float(np.log(rate) - sample.mean(sample.offset)), 1.0

    def add_parameters(self, priors: Priors, sample: Sample, known: Own) -> dict[str, Any]:
        name, dim = priors.prefix + "baseline", priors.prefix + "interval"
        pm.modelcontext(None).add_coord(dim, self.breaks[:-1])
        sigma = priors.bounded(f"{name}_sigma", Default(pm.HalfNormal, (1,)))
        steps = Grid(len(self.breaks) - 1).adjacency
        return {"baseline_sigma": sigma, "baseline": ICAR(name, steps, True, sigma=sigma, dims=dim)}

    def self_censored(self, response: Response, eta: Any, own: Own) -> TensorVariable:
        limit = np.where(np.isposinf(response.upper), response.lower, np.inf)
        return self._times(eta, own, self.entry, limit, limit.shape)

    def plain(self, eta: Any, size: Any, own: Own, shape: Any) -> TensorVariable:
        return self._times(eta, own, self.breaks[0], self.breaks[-1], shape)

    def mean(self, eta: Any, size: Any, own: Own) -> TensorVariable:
        hazards = pt.exp(eta[..., None] + own["baseline"])
        spent = hazards * np.diff(self.breaks)
        lived = pt.exp(spent - spent.cumsum(axis=-1)) * -pt.expm1(-spent) / hazards
        return self.breaks[0] + lived.sum(axis=-1)

    def survival(self, times: Vector, eta: Any, own: Own) -> TensorVariable:
        starts, first = pt.as_tensor(self.breaks[:-1]), pt.as_tensor(self.breaks[0])
        at = pt.as_tensor(times.astype(float))
        return pt.exp(
            -cumulative_hazard(at, eta[..., None], own["baseline"][..., None, :], starts, first)
        )

    def checked_times(self, given: Any) -> Vector:
        times, (first, last) = super().checked_times(given), self.breaks[[0, -1]]
        if (is_outside := (times < first) | (times > last)).any():
            raise ValueError(
                f"The baseline hazard is known from {first:.10g} to {last:.10g}, but times has "
                f"{listing(times[is_outside])}. Check their unit. To go further, fit 'weibull'."
            )
        return times

    def _times(self, eta: Any, own: Own, entry: Any, limit: Any, shape: Any) -> TensorVariable:
        return self.distribution.rv_op(
            eta, own["baseline"], self.breaks[:-1], entry, limit, size=shape
        )


def _breaks(sample: Sample, first: float) -> Vector:
    """By default, about as many events lie in each interval."""
    times, given = sample.response.lower, _INTERVALS if sample.breaks is None else sample.breaks
    is_event, last = times == sample.response.upper, times.max()
    if not is_event.any():
        raise ValueError("Every time is censored. Check that right= marks rows without an event.")
    inner = np.asarray(given)
    if isinstance(given, int) and 2 <= given <= _MOST_INTERVALS:
        shares, weights = np.arange(1, given) / given, sample.weight[is_event]
        inner = np.quantile(times[is_event], shares, method="inverted_cdf", weights=weights)
    elif (
        inner.ndim != 1
        or inner.dtype.kind not in "iuf"
        or len(inner) > _MOST_INTERVALS
        or (np.diff(inner) <= 0).any()
    ):
        raise ValueError(
            f"breaks must be a number of intervals from 2 to {_MOST_INTERVALS}, or a list of up to "
            f"so many increasing times, not {given!r}."
        )
    inner = np.unique(inner[(first < inner) & (inner < last)])
    if not len(inner):
        raise ValueError(
            f"The baseline hazard has no break between {first:.10g} and {last:.10g}, where "
            "follow-up starts and ends. Give breaks= in that unit, or fit 'weibull'."
        )
    return np.r_[first, inner, last].astype(float)


WEIBULL = Weibull(
    [LOG],
    pm.Weibull,
    lambda eta, size, shape: {"alpha": shape, "beta": pt.exp(-eta / shape)},
    {"shape": Default(pm.LogNormal, (0, 1))},
    POSITIVE,
    tail=tails.weibull,
)
COX = Cox([LOG], PiecewiseHazardRV, dict, support=POSITIVE)
