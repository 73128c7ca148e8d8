"""A response in ordered classes, with ``P(y <= k) = F(cutpoints[k] - η)``."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.responses.base import ResponseRV
from pymc_lattice.models.priors import Default, Priors
from pymc_lattice.models.responses.family import Family, NewLevel, Own
from pymc_lattice.models.responses.links import CLOGLOG, LOGIT, OF_A_SHARE, PROBIT, Link
from pymc_lattice.models.responses.values import Sample

_LOG_GAP_SD = 1.5


class OrdinalRV(ResponseRV):
    """The parameters are η and the cutpoints. Classes are numbered from 0."""

    name = "ordinal"
    extended_signature = "[rng],[size],(),(k)->[rng],()"
    _print_name = ("Ordinal", "\\operatorname{Ordinal}")
    link: ClassVar[Link] = LOGIT

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        eta, cutpoints = params
        rng, u = pm.Uniform.dist(size=size, rng=rng).owner.outputs
        return rng, (cls.link.inverse(cutpoints - eta[..., None]) < u[..., None]).sum(axis=-1)

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        last = params[1].shape[-1]
        above, below = self._logit(value, *params), self._logit(value - 1, *params)
        is_inner = (value > 0) & (value < last)
        between = pt.log1mexp(pt.switch(is_inner, below - above, -1))
        logp = pt.switch(value < last, -pt.softplus(-above), 0) + pt.switch(is_inner, between, 0)
        logp -= pt.switch(value > 0, pt.softplus(below), 0)
        return pt.switch((value < 0) | (value > last), -np.inf, logp)

    def log_cumulative(self, value: Any, *params: Any) -> TensorVariable:
        inside = -pt.softplus(-self._logit(pt.floor(value), *params))
        return pt.switch(value < 0, -np.inf, pt.switch(value < params[1].shape[-1], inside, 0))

    def _logit(self, value: Any, eta: Any, cutpoints: Any) -> TensorVariable:
        place = pt.clip(value, 0, cutpoints.shape[-1] - 1).astype("int64")
        return self.link.to_first(cutpoints[place] - eta)


class ProbitOrdinalRV(OrdinalRV):
    link = PROBIT


class CloglogOrdinalRV(OrdinalRV):
    link = CLOGLOG


_BY_LINK = {kind.link.name: kind for kind in (OrdinalRV, ProbitOrdinalRV, CloglogOrdinalRV)}


@dataclass(frozen=True)
class Ordinal(Family):
    """In the model the first cutpoint is 0, and an intercept takes its place.

    So that is a Gaussian unknown, and only the gaps are hyperparameters.
    """

    levels: Any = None

    other_names = (
        *("cutpoint", "cutpoints", "cutpoint_gaps", "inner_class"),
        *("first_cutpoint", "first_cutpoint_at_mean"),
    )

    @property
    def has_rates(self) -> bool:
        return False

    @property
    def parameter_names(self) -> list[str]:
        return ["cutpoints"]

    @property
    def classes(self) -> pd.Index:
        return self.levels

    def with_classes(self, classes: pd.Index) -> Self:
        """From the lowest."""
        return replace(self, levels=classes)

    def scales(self, sample: Sample) -> tuple[float, float]:
        """The centre is that of the first cutpoint."""
        return float(self._marginal_cutpoints(sample)[0] + sample.mean(sample.offset)), 1.0

    def add_parameters(self, priors: Priors, sample: Sample, known: Own) -> dict[str, Any]:
        model, prefix, names = pm.modelcontext(None), priors.prefix, list(map(str, self.levels))
        model.add_coord(prefix + "cutpoint", list(map("|".join, pairwise(names))))
        if (given := priors.choice(prefix + "cutpoints")) is not None:
            fixed = _checked_cutpoints(given, len(names) - 1)
            priors.described[prefix + "cutpoints"] = f"fixed at {fixed.tolist()}"
            return {"cutpoints": pt.as_tensor(fixed)}
        model.add_coord(prefix + "inner_class", names[1:-1])
        typical = np.log(np.diff(self._marginal_cutpoints(sample)).mean())
        default = Default(pm.LogNormal, (typical, _LOG_GAP_SD))
        gaps = priors.positive_vector(prefix + "cutpoint_gaps", default, prefix + "inner_class")
        return {"cutpoints": pt.concatenate([[0.0], gaps.cumsum()])}

    def add_intercept(
        self, priors: Priors, new_level: NewLevel, centre: float, own: Own
    ) -> tuple[Any, dict[str, Any]]:
        name, prefix = priors.prefix + "cutpoints", priors.prefix
        if priors.is_given(name):
            return 0.0, dict(own)
        first = new_level("first_cutpoint", centre, is_subtracted=True)
        cutpoints = pm.Deterministic(name, first + own["cutpoints"], dims=prefix + "cutpoint")
        return -first, {"cutpoints": cutpoints}

    def plain(self, eta: Any, size: Any, own: Own, shape: Any) -> TensorVariable:
        return _BY_LINK[self.link.name].rv_op(eta, own["cutpoints"], size=shape)

    def as_observed(self, values: NDArray[Any]) -> NDArray[Any]:
        return self.levels.to_numpy()[values] if self.levels.dtype.kind in "iuf" else values

    def mean(self, eta: Any, size: Any, own: Own) -> TensorVariable:
        below = self.link.inverse(own["cutpoints"] - eta[..., None])
        ends = pt.zeros_like(below[..., :1])
        return pt.diff(pt.concatenate([ends, below, ends + 1], axis=-1), axis=-1)

    def _marginal_cutpoints(self, sample: Sample) -> NDArray[np.float64]:
        codes = sample.response.lower.astype(int)
        counts = np.bincount(codes, sample.weight, len(self.levels)) + 0.5
        return self.link.apply(counts.cumsum()[:-1] / counts.sum())


def _checked_cutpoints(given: Any, count: int) -> NDArray[np.float64]:
    values = np.asarray(given if isinstance(given, list | tuple | np.ndarray) else None)
    if values.dtype.kind not in "iuf" or values.shape != (count,) or not all(np.diff(values) > 0):
        raise ValueError(
            f"In priors, 'cutpoints' takes {count} increasing numbers to fix them at. "
            "Distributions go under 'first_cutpoint' and 'cutpoint_gaps'."
        )
    return values.astype(float)


ORDINAL = Ordinal(OF_A_SHARE, OrdinalRV, dict)
