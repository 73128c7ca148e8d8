"""Turns stored draws into what `pm.sample` returns."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_lattice import __version__
from pymc_lattice._compat import inference_result
from pymc_lattice._messages import listing, warn
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.sampling.run.arguments import log_likelihood_variables
from pymc_lattice.sampling.run.storage import SMALLEST_LARGE_VARIABLE, Keep, Shapes, Storage


class Labeller:
    """Gives arrays the model's dimensions and coordinates, and any of the user's.

    It is made before sampling, and tries itself on empty arrays, so that it cannot fail later.
    """

    def __init__(
        self, model: pm.Model, idata_kwargs: Mapping[str, Any], shapes: Shapes, keep: Keep
    ) -> None:
        coords, dims = (dict(idata_kwargs.get(key) or {}) for key in ("coords", "dims"))
        self.coords = {
            dim: _labels(values)
            for dim, values in (model.coords | coords).items()
            if values is not None
        }
        self._given_dims = model.named_vars_to_dims | dims
        self._lengths = {dim: np.size(labels) for dim, labels in self.coords.items()}
        #: The dimensions of each variable, all named and all fitting its shape.
        self.dims: dict[str, list[str]] = {}
        with COMPILE_LOCK:
            data = {
                "observed_data": find_observations(model),
                "constant_data": find_constants(model),
            }
        try:
            self._rehearse(shapes, keep)
            #: The model's observed and constant data.
            self.data = {group: self._dataset(data[group], {}) for group in data if data[group]}
            inference_result(self.data)
        except (TypeError, ValueError) as error:
            raise unlabellable(error) from error
        used = {dim for names in self.dims.values() for dim in names}
        if unknown := (coords.keys() - used - {*model.coords}) | (
            dims.keys() - {*model.named_vars}
        ):
            warn(f"idata_kwargs names {listing(sorted(unknown))}, which the result will not have.")
        if keep.moments and not any(keep.reduces(shape) for shape, _ in shapes.values()):
            warn(
                f"field_moments has no effect, since no variable has {SMALLEST_LARGE_VARIABLE:,} "
                "values or more. All draws will be in the group posterior."
            )

    def draws(self, storage: Storage, prefix: str = "") -> dict[str, xr.Dataset]:
        """One dataset for each group of the storage."""
        chains, groups = storage.finished()
        datasets = {}
        for group, arrays in groups.items():
            length = next((array.shape[1] for array in arrays.values()), 0)
            step = storage.keep.every if group == "posterior_thinned" else 1
            leading: dict[str, Any] = {"chain": chains, "draw": np.arange(length) * (step or 1)}
            if group == "posterior_moments":
                leading = {"chain": chains, "moment": ["mean", "variance"]}
            if group == "sample_stats":
                stats = {name: (list(leading), array) for name, array in arrays.items()}
                datasets[prefix + group] = xr.Dataset(stats, leading)
            else:
                datasets[prefix + group] = self._dataset(arrays, leading)
        return datasets

    def relabelled(self, draws: xr.Dataset) -> xr.Dataset:
        """Another sampler's unlabelled draws."""
        arrays = {str(name): array.values for name, array in draws.items()}
        leading = {dim: draws[dim].values for dim in ("chain", "draw") if dim in draws.dims}
        return self._dataset(arrays, leading).assign_attrs(draws.attrs)

    def log_likelihood_bytes(self, model: pm.Model, options: Mapping[str, Any]) -> int:
        """The size of the log-likelihood that the options ask for."""
        observed = self.data.get("observed_data", xr.Dataset())
        names = [rv.name for rv in log_likelihood_variables(model, options) if rv.name in observed]
        return 8 * options["chains"] * options["draws"] * sum(observed[n].size for n in names)

    def _rehearse(self, shapes: Shapes, keep: Keep) -> None:
        for name, (shape, _) in shapes.items():
            self.dims[name] = self._fitting_dims(name, shape)
            taken = {"chain", "draw", *(["moment"] if keep.moments and keep.reduces(shape) else [])}
            if clashes := taken & {name, *self.dims[name]}:
                raise ValueError(f"the result needs the name {listing(clashes)} for itself")
        inference_result(self.draws(Storage(shapes, {}, 1, 0, Keep())))

    def _dataset(self, arrays: Mapping[str, Any], leading: dict[str, Any]) -> xr.Dataset:
        variables, coords = {}, dict(leading)
        for name, array in arrays.items():
            shape = np.shape(array)[len(leading) :]
            if name not in self.dims:
                self.dims[name] = self._fitting_dims(name, shape)
            for dim, length in zip(self.dims[name], shape, strict=True):
                coords[dim] = self.coords.get(dim, np.arange(length))
            variables[name] = ([*leading, *self.dims[name]], array)
        return xr.Dataset(variables, coords)

    def _fitting_dims(self, name: str, shape: tuple[int, ...]) -> list[str]:
        given = self._given_dims.get(name, ())
        given = [given] if isinstance(given, str) else list(given)
        dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        for axis, (dim, length) in enumerate(zip(given, shape, strict=False)):
            if dim is not None and self._lengths.setdefault(dim, length) == length:
                dims[axis] = dim
        if misfits := [dim for dim in given if dim is not None and dim not in dims]:
            warn(
                f"{name!r} has the shape {shape}, which does not fit the dimension "
                f"{listing(misfits)}, so its values are only numbered there. Correct its dims."
            )
        return dims


def unlabellable(error: Exception) -> ValueError:
    """The error for a result that would fail after sampling."""
    return ValueError(
        f"The draws could not be labelled, so sampling has not begun: {str(error).rstrip('.')}. "
        "Correct the model's names, dims or coords, or idata_kwargs."
    )


def provenance() -> dict[str, Any]:
    """The attributes that say what made a group."""
    return {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_lattice",
        "inference_library_version": __version__,
    }


def add_log_likelihood(result: Any, model: pm.Model, options: Mapping[str, Any]) -> None:
    """Add the group that `idata_kwargs` asks for. A failure here must not lose the draws."""
    if not (names := [rv.name for rv in log_likelihood_variables(model, options)]):
        return
    try:
        with COMPILE_LOCK:
            view = with_text_coords(model)
            pm.compute_log_likelihood(result, var_names=names, model=view, progressbar=False)
    except Exception as error:
        warn(f"The result has no log_likelihood, since pm.compute_log_likelihood raised {error!r}.")


def reduced(groups: Mapping[str, xr.Dataset], keep: Keep) -> dict[str, xr.Dataset]:
    """The groups that `Storage` would have made of these."""
    result = dict(groups)
    for name in groups.keys() & {"posterior", "warmup_posterior"}:
        draws = groups[name]
        large = [var for var, array in draws.items() if keep.reduces(array.shape[2:])]
        result[name] = draws.drop_vars(large)
        if keep.every:
            result[f"{name}_thinned"] = draws.isel(draw=slice(0, None, keep.every)).copy(deep=True)
        if keep.moments and large:
            moments = draws[large].mean("draw"), draws[large].var("draw", ddof=1)
            joined = xr.concat(moments, xr.DataArray(["mean", "variance"], dims="moment"))
            result[f"{name}_moments"] = joined.transpose("chain", ...)
    return result


def with_text_coords(model: pm.Model) -> pm.Model:
    """The same variables, with coordinates that PyMC can label by. It fails on tuples."""
    texts = {dim: tuple(_labels(v)) for dim, v in model.coords.items() if _has_tuples(v)}
    if not texts:
        return model
    view = object.__new__(type(model))  # a copy would have variables of its own
    vars(view).update(vars(model), _coords=model.coords | texts)
    return view


def _has_tuples(values: Any) -> bool:
    return np.iterable(values) and any(isinstance(label, tuple) for label in values)


def _labels(values: Any) -> Any:
    """A coordinate. Tuples become their text, which can be saved and still matches the ids."""
    if _has_tuples(values) and not isinstance(values, pd.MultiIndex):
        return np.array([str(label) for label in values])
    return np.array(values) if isinstance(values, tuple) else values
