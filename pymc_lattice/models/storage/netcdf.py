"""A result's groups in a netCDF file, beside one of ours."""

import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Final

import pandas as pd
import xarray as xr

from pymc_lattice._memory import require_memory

_ENGINE: Final = "h5netcdf"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file, which takes the place of any at `path` only if all goes well."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as folder:
        yield (new := Path(folder, "fit.nc"))
        with new.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, new)
        new.replace(path)


def write_groups(path: Path, groups: Mapping[str, xr.Dataset], attrs: Mapping) -> None:
    """Arrays of numbers get checksums, by which any reader notices damage."""
    xr.Dataset(attrs=attrs).to_netcdf(path, engine=_ENGINE)
    for name, group in groups.items():
        arrays = (k for k, x in group.variables.items() if x.dtype.kind in "biuf" and x.size > 1)
        checked = {name: {"fletcher32": True} for name in arrays}
        texts = {dim: list(map(str, x)) for dim, x in unstorable_labels(group).items()}
        group.assign_coords(texts).drop_encoding().to_netcdf(
            path, "a", group=name, engine=_ENGINE, encoding=checked
        )


def unstorable_labels(group: xr.Dataset) -> dict[Hashable, pd.Index]:
    """Such as periods and bins, which are written as their text."""
    kinds = ("string", "integer", "floating", "boolean", "datetime64", "timedelta64", "empty")
    return {
        dim: labels
        for dim, labels in group.indexes.items()
        if labels.nlevels == 1
        and (pd.api.types.infer_dtype(labels) not in kinds or getattr(labels, "tz", None))
    }


def read_groups(path: Path, only: str | None = None) -> dict[str, xr.Dataset]:
    """In memory, with the file closed. The file's own attributes are in the group ''."""
    opened = xr.open_groups(path, engine=_ENGINE)
    try:
        groups = {name.strip("/"): x for name, x in opened.items() if only in (None, name[1:])}
        size = sum(group.nbytes for group in groups.values())
        require_memory(size, f"The file {path.name!r}", "Open a part of it with xarray.")
        return {name: group.load() for name, group in groups.items()}
    finally:
        for group in opened.values():
            group.close()
