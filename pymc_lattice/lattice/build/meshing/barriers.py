"""Smoothing an outline without erasing the holes, bays and straits that correlation must go round.

Lengths are in units of the longest fine edge.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing.regions import Shape, polygon_rings
from pymc_lattice.lattice.build.meshing.rings import Points
from pymc_lattice.lattice.build.meshing.shore import HAIRLINE
from pymc_lattice.lattice.errors import GraphError

# Smoothing closes gaps of four times its slack. Less slack needs more and smaller triangles.
_SHARES_OF_SLACK = (1, 1 / 3, 1 / 10, 1 / 30)


def outline_with_barriers(region: Shape, margin: float, slack: float) -> list[Points]:
    """The smoothest outline that keeps every barrier that is longer than an edge."""
    drawn = region.widened(margin + HAIRLINE / 2, HAIRLINE / 10)
    for share in _SHARES_OF_SLACK:
        smoothed = region.smoothed(margin, share * slack)
        if not (_fills_a_barrier(drawn, smoothed) or _bridges_a_barrier(drawn, smoothed)):
            return polygon_rings(smoothed)
    raise GraphError(
        f"The boundary has a hole, bay or strait that is under {4 * share * slack:.0%} of max_edge "
        "wide, which the mesh would close, so that correlation would cross it. Lower max_edge or "
        "widen the gap. If correlation may cross such gaps, pass a margin= of a fifth of max_edge."
    )


def _fills_a_barrier(drawn: Any, smoothed: Any) -> bool:
    """Whether a long stretch of what was outside is now deep inside."""
    shapely = require("shapely", "geo")
    filled = shapely.get_parts(smoothed.buffer(-0.5) - drawn)
    return bool((2 * shapely.minimum_bounding_radius(filled) > 1).any())


def _bridges_a_barrier(drawn: Any, smoothed: Any) -> bool:
    """Whether two large parts of the inside were joined, or a large part of the outside cut off."""
    frame = smoothed.envelope.buffer(2)
    return _share_a_part(drawn, smoothed) or _share_a_part(frame - smoothed, frame - drawn)


def _share_a_part(pieces: Any, whole: Any) -> bool:
    shapely = require("shapely", "geo")
    parts: NDArray[np.object_] = shapely.get_parts(pieces)
    inner = shapely.point_on_surface(parts[shapely.area(parts) > 1])
    owners = shapely.STRtree(shapely.get_parts(whole)).query(inner, "intersects")[1]
    return len(np.unique(owners)) < len(owners)
