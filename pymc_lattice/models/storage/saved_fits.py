"""Saves a fit with its model, and loads both."""

import json
import zlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pymc as pm
import xarray as xr

from pymc_lattice._compat import STAND_IN_DIMS, inference_result, stored_groups
from pymc_lattice._messages import listing
from pymc_lattice.models.fingerprint import require_same_model
from pymc_lattice.models.formula.allowed_code import CodeNotAllowed
from pymc_lattice.models.origin import has_origin
from pymc_lattice.models.storage import netcdf, recipes
from pymc_lattice.models.storage.cells import Arrays
from pymc_lattice.models.storage.densities import differences, log_densities, probe_point
from pymc_lattice.models.tables.columns import as_names
from pymc_lattice.sampling.run.partial import PartialResult

FORMAT, _GROUP = 1, "pymc_lattice"
_ONLY_THE_DRAWS = "To keep only the draws, use idata.to_netcdf."


def save(
    path: str | PathLike[str],
    idata: Any,
    model: pm.Model | None = None,
    *,
    columns: str | Sequence[str] = (),
) -> None:
    """Write a fit to one netCDF file, which `load` and ArviZ both open.

    **The file contains the data**: the observed values and, for a model from `regression` or
    `disease_map`, the table's index and every column that the model or its checks use, with all the
    categories that such a column declares.

    Parameters
    ----------
    path : str or path
        Any file there is replaced, once the new one is complete.
    idata : DataTree or InferenceData
    model : pymc.Model, optional
        The model that was sampled. One written by hand is not stored, but `load` will know it.
    columns : str or sequence of str, optional
        Further columns of the model's table to keep, such as a region for `relative_risks`.

    Raises
    ------
    ValueError
        If the model could not be built again from the file: its formula has a function that is not
        allowed there, a prior cannot be stored, or it was changed after it was built.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> model = pml.models.disease_map(counties, graph, cases="SID74", population="BIR74")
    >>> pml.save("fit.nc", pml.sample(model=model, random_seed=1), model)
    >>> idata, model = pml.load("fit.nc")
    """
    path, model, groups = Path(path).expanduser(), pm.modelcontext(model), stored_groups(idata)
    arrays, recipe = Arrays([]), None
    if has_origin(model):
        require_same_model(idata, model)
        try:
            recipe = recipes.write_recipe(model, as_names(columns), arrays)
        except TypeError as error:
            raise ValueError(f"The model cannot be saved: {error}. {_ONLY_THE_DRAWS}") from None
    elif as_names(columns):
        raise ValueError("A model written by hand has no table. Leave out columns=.")
    point = probe_point(idata, model)
    labels = {name: netcdf.unstorable_labels(group) for name, group in groups.items()}
    values = {"point": point, "labels": labels}
    content = {name: recipes.write_value(x, arrays) for name, x in values.items()}
    text = json.dumps({"model": recipe, "logp": log_densities(model, point), **content})
    variables = {
        f"array_{k}": ([f"array_{k}_axis_{j}" for j in range(x.ndim)], x)
        for k, x in enumerate(arrays.all)
    }
    attrs = {"format": FORMAT, "checksum": _checksum(text)}
    groups[_GROUP] = xr.Dataset(variables | {"recipe": ([], text)}, attrs=attrs)
    with netcdf.replacing(path) as new:
        netcdf.write_groups(new, groups, getattr(idata, "attrs", {}))
        if recipe:
            _require_loadable(netcdf.read_groups(new, _GROUP)[_GROUP], idata)


def load(path: str | PathLike[str], model: pm.Model | None = None) -> tuple[Any, pm.Model | None]:
    """Read what `save` wrote. It runs no code from the file but a formula of listed functions.

    Parameters
    ----------
    path : str or path
    model : pymc.Model, optional
        For a model that was written by hand: the same one, built again. It is refused unless it has
        the log-density of the one that was saved.

    Returns
    -------
    idata : DataTree or InferenceData
    model : pymc.Model or None
        The one that was given, or else the file's. None for a model written by hand.

    Raises
    ------
    ValueError
        If the file is damaged, is of a later format, or has code that is not allowed.
    """
    path = Path(path).expanduser()
    path.open("rb").close()  # so that an absent file is not called damaged
    try:
        groups = netcdf.read_groups(path)
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and xarray have many for a broken file
        raise _damaged(path, error) from None
    ours, root = _our_group(groups, path), groups.pop("")
    try:
        stored = _Stored(ours)
        own = stored.model() if model is None else None
        groups = {name: x.assign_coords(stored.labels.get(name, {})) for name, x in groups.items()}
    except CodeNotAllowed as error:
        raise ValueError(f"{path.name!r} is refused. {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        raise _damaged(path, error) from None
    if model is not None and (names := stored.differences(model)):
        raise ValueError(
            f"This is not the model that was saved: they differ in {listing(names)}. Build it "
            "again from the same data and priors."
        )
    is_partial = any(STAND_IN_DIMS[0] in group.dims for group in groups.values())
    idata = inference_result(groups, PartialResult if is_partial else None)
    idata.attrs = root.attrs
    return idata, own if model is None else model


class _Differs(ValueError):
    """The model that a recipe builds has another density than the one that was saved."""


class _Stored:
    """The contents of our group."""

    def __init__(self, group: xr.Dataset) -> None:
        text, count = group["recipe"].item(), len(group.data_vars) - 1
        if group.attrs["checksum"] != _checksum(text):
            raise ValueError("its recipe was changed")
        self._arrays = arrays = Arrays([group[f"array_{k}"].to_numpy() for k in range(count)])
        content = json.loads(text)
        self._recipe, self._logp = content["model"], content["logp"]
        self._point = recipes.read_value(content["point"], arrays)
        #: By group and dimension, those that netCDF holds only as text.
        self.labels = recipes.read_value(content["labels"], arrays)

    def model(self) -> pm.Model | None:
        model = self._recipe and recipes.read_recipe(self._recipe, self._arrays)
        if model is not None and (names := self.differences(model)):
            raise _Differs(f"its recipe gives another density of {listing(names)}")
        return model

    def differences(self, model: pm.Model) -> list[str]:
        return differences(model, self._point, self._logp)


def _require_loadable(group: xr.Dataset, idata: Any) -> None:
    try:
        require_same_model(idata, _Stored(group).model())
    except CodeNotAllowed as error:
        raise ValueError(
            f"{error} Compute it as a column, and fit again. {_ONLY_THE_DRAWS}"
        ) from None
    except _Differs as error:
        raise ValueError(
            f"The model cannot be saved: {error}, as when a model is changed after it was built. "
            f"{_ONLY_THE_DRAWS}"
        ) from None


def _our_group(groups: dict[str, xr.Dataset], path: Path) -> xr.Dataset:
    if _GROUP not in groups:
        raise ValueError(
            f"{path.name!r} was not written by pml.save, and has no model. Open its draws with "
            "az.from_netcdf."
        )
    if str(version := groups[_GROUP].attrs.get("format")) != str(FORMAT):
        raise ValueError(
            f"{path.name!r} is of format {version}, and this release reads format {FORMAT}. "
            "Upgrade pymc-lattice, or open the draws alone with az.from_netcdf."
        )
    return groups.pop(_GROUP)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path.name!r} is damaged, or is not a saved fit: {error}. Copy it again from its source."
    )
