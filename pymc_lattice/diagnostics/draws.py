"""Finds draws in any sampler's result."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._compat import group_of
from pymc_lattice._messages import listing, warn

SAMPLE_DIMS = ("chain", "draw")
AREA_MEAN = "area_mean"
_DRAW_GROUPS = ("posterior", "posterior_thinned")
_BLOCK_VALUES = 2**20
# What `predict`, `aggregate` and `relative_risks` call values in the response's own units.
_AMOUNTS = ("mean", "linear", "observation", "survival", "total", "average", "rate")
_OF_AREAS = {"role": "areas"}


def risk_name(adjustment: str | None, reference: str | None) -> str:
    """A model with several kinds of relative risk names each by what sets it apart."""
    words = [adjustment, reference and f"vs_{reference}"]
    return "_".join(["risk", *filter(None, words)]) if any(words) else "relative_risk"


UNSETTLED_RISKS = [
    risk_name(adjustment, reference)
    for adjustment in (None, "adjusted", "unadjusted")
    for reference in (None, "expected", "mean")
][1:]


class OnlyMoments(ValueError):
    """The result has a variable's mean and variance, but not its draws."""


def variable_names(idata: Any) -> list[str]:
    """Every variable that has draws."""
    names = (str(name) for group in _DRAW_GROUPS for name in group_of(idata, group).data_vars)
    return list(dict.fromkeys(names))


def joint_draws(idata: Any, names: list[str]) -> xr.Dataset:
    """Draws of several variables from the same iterations, with chain and draw first."""
    for group in _DRAW_GROUPS:
        draws = group_of(idata, group)
        if draws.data_vars and all(name in draws for name in names):
            return (draws[names] if names else draws).transpose(*SAMPLE_DIMS, ...)
    known = variable_names(idata)
    lacking = [name for name in names if name not in known]
    if any(name in group_of(idata, "posterior_moments") for name in lacking):
        raise OnlyMoments(
            f"Only the moments of {listing(lacking)} were kept. Sample with thin_fields= to keep "
            "some draws."
        )
    raise ValueError(f"The result has no draws of {listing(lacking)}. It has {listing(known, 30)}.")


def draws_of(idata: Any, var_name: str) -> xr.DataArray:
    """One variable's draws, with chain and draw first. A DataArray stands for itself.

    A regression without relative risks has its areas' means in their place.
    """
    if not isinstance(idata, xr.DataArray):
        prefix = str(var_name).removesuffix("relative_risk")
        if prefix != str(var_name) and var_name not in (known := variable_names(idata)):
            _refuse_to_choose([prefix + x for x in UNSETTLED_RISKS if prefix + x in known])
            var_name = prefix + AREA_MEAN if prefix + AREA_MEAN in known else var_name
        return joint_draws(idata, [var_name])[var_name]
    if not set(SAMPLE_DIMS) <= set(idata.dims):
        raise ValueError(f"Draws need the dimensions chain and draw, but these have {idata.dims}.")
    if idata.name is not None and var_name not in (idata.name, "relative_risk"):
        warn(
            f"var_name={var_name!r} has no effect: these are the draws of {idata.name!r}. Leave it "
            "out, or pass the sampler's whole result."
        )
    return idata.transpose(*SAMPLE_DIMS, ...)


def _refuse_to_choose(risks: list[str]) -> None:
    if not risks:
        return
    message = f"A relative risk has several meanings here. Pass var_name=, one of {listing(risks)}."
    if "_vs_" in risks[0]:
        message += (
            " The offset may hold expected counts, but does not add up to the cases: give the "
            "model reference=1 for risk relative to them, or reference='mean' for the table's rate."
        )
    if "adjusted" in risks[0]:
        message += (
            " A covariate varies within areas, but more between them, so it may describe the "
            "people, as age does, or the area, as its income does: give the model adjust_for=, the "
            "terms of the first kind, which are standardised away."
        )
    raise ValueError(message)


def is_area_mean(draws: xr.DataArray) -> bool:
    """Of a model's only outcome, or of one among several."""
    return str(draws.name).endswith(AREA_MEAN)


def has_usual_level(draws: xr.DataArray) -> bool:
    """Whether they are ``area_mean``, or could be ratios. Counts, rates and effects are not."""
    if is_area_mean(draws):
        return True
    return draws.name not in _AMOUNTS and draws.dtype.kind == "f" and not draws.min() < 0


def usual_level(draws: xr.DataArray, given: float | None = None) -> float:
    """What an area is compared with: 1 for a ratio, or else the mean of the areas' means."""
    if given is not None:
        return given
    if not has_usual_level(draws):
        raise ValueError(
            f"The draws of {draws.name or 'this variable'!r} are not ratios, so 1 is no natural "
            "threshold. Pass threshold=, in their own units: 0 for an effect on the log scale."
        )
    return float(draws.mean()) if is_area_mean(draws) else 1.0


def with_area_dim(draws: xr.DataArray, dim: str) -> xr.DataArray:
    """Mark the areas on their coordinate, whose attributes outlast arithmetic and saving."""
    return draws.assign_coords({dim: draws[dim].assign_attrs(_OF_AREAS)})


def area_dim(draws: xr.DataArray) -> Hashable | None:
    """The dimension that is marked so, or else is called area."""
    marked = (dim for dim in draws.dims if draws[dim].attrs.get("role") == _OF_AREAS["role"])
    return next(marked, "area" if "area" in draws.dims else None)


def thinned(draws: xr.Dataset, count: float) -> xr.Dataset:
    """About this many draws in all, evenly spaced in each chain."""
    step = math.ceil(draws.sizes["chain"] * draws.sizes["draw"] / count)
    return draws.isel(draw=slice(None, None, step or 1))


def mean_over_draws(values: xr.DataArray) -> xr.DataArray:
    """The posterior mean, or the values themselves if they are not draws."""
    return values.mean([dim for dim in SAMPLE_DIMS if dim in values.dims], skipna=False)


def site_index(draws: xr.DataArray) -> pd.Index:
    """The labels of a variable's values, in flattened order."""
    indexes = [draws.get_index(dim).rename(dim) for dim in draws.dims if dim not in SAMPLE_DIMS]
    if not indexes:
        return pd.Index([draws.name])
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)


def site_blocks(draws: xr.DataArray) -> Iterator[np.ndarray]:
    """Copies of a few sites at a time, of shape (site, chain, draw), in flattened order."""
    values = draws.values.reshape(*draws.shape[:2], -1)
    width = max(1, _BLOCK_VALUES // (draws.shape[0] * draws.shape[1]))
    for start in range(0, values.shape[2], width):
        yield np.moveaxis(values[:, :, start : start + width], 2, 0).astype(float, order="C")
