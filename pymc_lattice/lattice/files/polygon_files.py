"""Files of polygons, and their tables of attributes, through geopandas."""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from pymc_lattice._extras import require
from pymc_lattice._messages import listing, quote, warn_of_idle
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.text import in_file, line_error, read_text

_IN_ZIP = (".shp", ".gpkg", ".geojson", ".fgb", ".gdb")


def read_polygons(path: Path, format: str, encoding: str | None, layer: str | int | None) -> Any:
    """The GeoDataFrame in a file."""
    path.stat()  # A missing file raises the usual error, whatever its format.
    geopandas = require("geopandas", "geo")
    if format == "parquet":
        warn_of_idle(f"{path.name} cannot have layers", layer=layer)
    if encoding and format == "parquet":
        warn_of_idle("GeoParquet is always UTF-8", encoding=encoding)
    try:
        if format in ("geojson", "json"):
            return _read_json(path, read_text(path, encoding), layer)
        if format == "parquet":
            require("pyarrow", "geo")
            return _attempt(geopandas.read_parquet, path)
        sources = _members(path) if format == "zip" else [str(path)]
        source, name = _choose_layer(sources, layer)
        return _attempt(geopandas.read_file, source, layer=name, **_decoding(encoding))
    except GraphError as error:
        raise in_file(path, error) from None


def read_attributes(path: Path, encoding: str | None) -> Any:
    """The DataFrame in a dBASE file."""
    read = require("geopandas", "geo").read_file
    with path.open("rb") as file:
        start = file.read(12)
    count, offset, length = (
        int.from_bytes(start[a:b], "little") for a, b in [(4, 8), (8, 10), (10, 12)]
    )
    if path.stat().st_size < offset + count * length:
        raise GraphError("this is not a dBASE table, or is truncated.")
    return _attempt(read, path, ignore_geometry=True, **_decoding(encoding))


def _members(path: Path) -> list[str]:
    """GDAL's address for each map in a zip file, at any depth."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [PurePosixPath(name) for name in archive.namelist()]
    except zipfile.BadZipFile:
        raise GraphError("this is not a zip file, or is truncated.") from None
    maps = {
        member
        for name in names
        for member in (name, name.parent)
        if member.suffix.lower() in _IN_ZIP and not member.name.startswith("._")
    }
    return [f"/vsizip/{{{path.resolve()}}}/{member}" for member in sorted(maps)] or [str(path)]


def _choose_layer(sources: list[Any], layer: str | int | None) -> tuple[Any, str]:
    """The source and name of the layer that was asked for, or of the only one with polygons."""
    list_layers = require("geopandas", "geo").list_layers
    layers = [
        (source, name, str(kind))
        for source in sources
        for name, kind in _attempt(list_layers, source).itertuples(index=False)
    ]
    if layer is None:
        found = [x for x in layers if "Polygon" in x[2] or x[2] == "Unknown"] or layers[:1]
    else:
        found = [x for k, x in enumerate(layers) if layer in (k, x[1])]
    remedy = (
        "Pass layer=, with the name or the position from 0 of one of "
        f"{listing((x[1] for x in layers), 20)}."
    )
    if layer is None and len(found) > 1:
        raise GraphError(f"there are several layers of polygons. {remedy}")
    if len(found) != 1:
        wanted = "of polygons" if layer is None else quote(layer)
        raise GraphError(f"there is not exactly one layer {wanted}. {remedy}")
    return found[0][:2]


def _read_json(path: Path, text: str, layer: str | int | None) -> Any:
    """GeoJSON, or TopoJSON, whose objects are layers."""
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise line_error(error.lineno, f"this is not JSON, or is cut short: {error.msg}.") from None
    read, data = require("geopandas", "geo").read_file, text.encode()
    content = content if isinstance(content, dict) else {}
    if content.get("type") == "Topology":
        name = _choose_layer([data], layer)[1]
        areas = _attempt(read, io.BytesIO(data), layer=name)
        features = _geometries(content, name)
    else:
        warn_of_idle(f"{path.name} cannot have layers", layer=layer)
        areas, features = _attempt(read, io.BytesIO(data)), content.get("features")
    # GDAL skips a malformed feature without a word.
    if isinstance(features, list) and len(features) != len(areas):
        raise GraphError(
            f"only {len(areas)} of the {len(features)} features could be read. Each needs its "
            '"type", which in GeoJSON is "Feature".'
        )
    return areas


def _geometries(topology: dict[str, Any], name: str) -> Any:
    objects = topology.get("objects")
    return objects.get(name, {}).get("geometries") if isinstance(objects, dict) else None


def _decoding(encoding: str | None) -> dict[str, str]:
    return {"encoding": encoding} if encoding else {}


def _attempt(read: Callable[..., Any], source: Any, **options: Any) -> Any:
    shapely = require("shapely", "geo")
    try:
        return read(source, **options)
    except (OSError, RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise GraphError(f"geopandas cannot read it: {error}") from error
