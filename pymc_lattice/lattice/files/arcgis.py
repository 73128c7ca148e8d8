"""ArcGIS's binary spatial weights (.swm) and dBASE tables (.dbf).

libpysal's reader of the first drops the row sums that undo standardising, and lets a record's
count decide how much is allocated, so it is not used.
"""

import struct
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.cells import Sheet
from pymc_lattice.lattice.files.csv_graph import table_links
from pymc_lattice.lattice.files.links import Links, Options
from pymc_lattice.lattice.files.polygon_files import read_attributes
from pymc_lattice.lattice.files.table import Table


def read_swm(data: bytes, options: Options) -> Links:
    """A line of settings, the number of sites, a flag for standardised rows, then the records."""
    settings, _, body = data.partition(b"\n")
    integer = struct.Struct("<q" if b"HASID64@TRUE" in settings.upper() else "<i")
    if b";" not in settings or len(body) < 2 * integer.size:
        raise GraphError("this is not an ArcGIS spatial weights file, or is truncated.")
    n, is_standardised = np.frombuffer(body, integer.format, 2).tolist()
    walk = partial(_records, body, n, integer, b"FIXEDWEIGHTS@TRUE" in settings.upper())
    # libpysal writes a row sum for an isolate too; ArcGIS does not.
    records = walk(after_isolate=0) or walk(after_isolate=8)
    if not records:
        raise GraphError(
            f"its records are not those of the header's {n:,} sites. It is truncated or damaged. "
            "Export it as a table, with ArcGIS's Convert Spatial Weights Matrix to Table."
        )
    sites, counts, neighbours, stored, sums = records
    ids, rows = pd.Index(sites), np.repeat(np.arange(n), counts)
    if ids.has_duplicates:
        raise GraphError(f"the sites {listing(ids[ids.duplicated()])} have two records.")
    named = np.frombuffer(b"".join(neighbours), integer.format)
    columns = ids.get_indexer(named)
    if (columns < 0).any():
        raise GraphError(f"the neighbours {listing(np.unique(named[columns < 0]))} have no record.")
    weights = np.frombuffer(b"".join(stored), "<f8").copy()
    if is_standardised and not options.weights:
        weights *= np.array(sums)[rows]
        weights[np.isclose(weights, 1, 1e-14, 0)] = 1
    is_named = not settings.lower().startswith(b"unknown;")
    return Links(ids.astype(str), rows, columns, weights, None, "labels" if is_named else "records")


def read_dbf(path: Path, encoding: str | None, options: Options) -> Links:
    """A table of edges. In messages its field names are line 1."""
    frame = read_attributes(path, encoding)
    if frame.empty:
        raise GraphError("the table has no rows.")
    rows = list(zip(*(_as_text(frame[name]) for name in frame), strict=True))
    sheet = Sheet(rows, list(range(2, len(rows) + 2)), ".")
    return table_links(Table(tuple(frame.columns), sheet, 1), options)


def _as_text(column: pd.Series) -> list[str]:
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        texts = [f"{value:.0f}" for value in column.tolist()]
    else:
        texts = [str(value).strip() for value in column.tolist()]
    return ["" if gap else text for text, gap in zip(texts, column.isna(), strict=True)]


def _records(
    body: bytes, n: int, integer: struct.Struct, is_fixed: bool, after_isolate: int
) -> tuple[list, ...] | None:
    """Each site's id, count, neighbours, weights and row sum, if they fill `body` exactly."""
    records, at = [], 2 * integer.size
    while (start := at + 2 * integer.size) <= len(body):
        (site,), (count,) = integer.iter_unpack(body[at:start])
        middle = start + integer.size * count
        at = middle + 8 * (1 if is_fixed else count) + 8 if count else start + after_isolate
        if count < 0 or at > len(body):
            return None
        weights = body[middle : at - 8] * (count if is_fixed else 1)
        total = struct.unpack_from("<d", body, at - 8)[0] if count else 0.0
        records.append((site, count, body[start:middle], weights, total))
    is_whole = len(records) == n and at == len(body)
    return tuple(map(list, zip(*records, strict=True))) if is_whole else None
