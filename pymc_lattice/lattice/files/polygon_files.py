"""Files of polygons, through geopandas."""

import io
import json
from pathlib import Path
from typing import Any

from pymc_lattice._extras import require
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.text import in_file, line_error, read_text


def read_polygons(path: Path, format: str, encoding: str | None) -> Any:
    """The GeoDataFrame in a file."""
    path.stat()  # A missing file raises the usual error, whatever its format.
    try:
        if format in ("geojson", "json"):
            return _read_geojson(read_text(path, encoding))
        return _read(path, **({"encoding": encoding} if encoding else {}))
    except GraphError as error:
        raise in_file(path, error) from None


def _read_geojson(text: str) -> Any:
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise line_error(error.lineno, f"this is not JSON, or is cut short: {error.msg}.") from None
    areas = _read(io.BytesIO(text.encode()))
    features = content.get("features") if isinstance(content, dict) else None
    # GDAL skips a malformed feature without a word.
    if isinstance(features, list) and len(features) != len(areas):
        raise GraphError(
            f"only {len(areas)} of the {len(features)} features could be read. Each needs "
            '"type": "Feature".'
        )
    return areas


def _read(source: Any, **options: str) -> Any:
    geopandas, shapely = require("geopandas", "geo"), require("shapely", "geo")
    try:
        return geopandas.read_file(source, **options)
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise GraphError(f"geopandas cannot read it: {error}") from error
