"""Turns stored draws into what `pm.sample` returns."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_lattice import __version__
from pymc_lattice.sampling.run.storage import Keep, Storage


class Labeller:
    """Gives arrays the model's dimensions and coordinates, and any of the user's."""

    def __init__(
        self, model: pm.Model, idata_kwargs: Mapping[str, Any], attrs: Mapping[str, Any]
    ) -> None:
        coords, dims = coords_and_dims_for_inferencedata(model)
        self._coords = coords | dict(idata_kwargs.get("coords") or {})
        self._dims = dims | dict(idata_kwargs.get("dims") or {})
        self._model = model
        self._attrs = {
            "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
            "inference_library": "pymc_lattice",
            "inference_library_version": __version__,
            **attrs,
        }

    def draws(self, storage: Storage, prefix: str = "") -> dict[str, xr.Dataset]:
        """One dataset for each group of the storage."""
        chains, groups = storage.finished()
        datasets = {}
        for group, arrays in groups.items():
            length = next((array.shape[1] for array in arrays.values()), 0)
            step = storage.keep.every if group == "posterior_thinned" else 1
            second: dict[str, Any] = {"draw": np.arange(length) * (step or 1)}
            if group == "posterior_moments":
                second = {"moment": ["mean", "variance"]}
            datasets[prefix + group] = self._dataset(arrays, {"chain": chains, **second})
        return datasets

    def data(self) -> dict[str, xr.Dataset]:
        """The model's observed and constant data."""
        groups = {
            "observed_data": find_observations(self._model),
            "constant_data": find_constants(self._model),
        }
        return {group: self._dataset(arrays, {}) for group, arrays in groups.items() if arrays}

    def _dataset(self, arrays: Mapping[str, Any], leading: dict[str, Any]) -> xr.Dataset:
        variables, coords = {}, dict(leading)
        for name, array in arrays.items():
            shape, given = np.shape(array)[len(leading) :], list(self._dims.get(name, ()))
            given += [None] * (len(shape) - len(given))
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
            for dim, length in zip(dims, shape, strict=True):
                coords[dim] = self._coords.get(dim, np.arange(length))
            variables[name] = ([*leading, *dims], array)
        return xr.Dataset(variables, coords, self._attrs)


def reduced(posterior: xr.Dataset, keep: Keep) -> dict[str, xr.Dataset]:
    """The groups that `Storage` would have made of these draws."""
    large = [name for name, array in posterior.items() if keep.reduces(array.shape[2:])]
    groups = {"posterior": posterior.drop_vars(large)}
    if keep.every:
        groups["posterior_thinned"] = posterior.isel(draw=slice(0, None, keep.every)).copy(
            deep=True
        )
    if keep.moments and large:
        moments = posterior[large].mean("draw"), posterior[large].var("draw", ddof=1)
        joined = xr.concat(moments, xr.DataArray(["mean", "variance"], dims="moment"))
        groups["posterior_moments"] = joined.transpose("chain", ...)
    return groups
