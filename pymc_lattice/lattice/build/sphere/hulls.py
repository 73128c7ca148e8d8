"""The convex hull of places on the sphere."""

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.lattice import globe
from pymc_lattice.lattice.build.meshing.regions import convex_ring
from pymc_lattice.lattice.triangles import Floats

_NEARLY_A_HEMISPHERE = np.radians(89) * globe.RADIUS


class SphericalHull:
    """Its sides are great circles. For places that no hemisphere holds, it is the whole sphere."""

    def __init__(self, places: Floats) -> None:
        centre, radius = globe.smallest_cap(places)
        self.is_whole, self._corners = radius > _NEARLY_A_HEMISPHERE, places[:0]
        if not self.is_whole:
            # Seen from the Earth's centre, great circles are straight lines on a tangent plane.
            axes, up = globe.east_and_north(centre), centre / globe.RADIUS
            ring = convex_ring(places @ axes.T / (places @ up)[:, None])
            self._corners = globe.on_surface(up + ring @ axes)
        self.has_area = self.is_whole or len(self._corners) > 2

    def contains(self, places: Floats) -> NDArray[np.bool_]:
        """A hull without area contains nothing."""
        inside = np.full(len(places), self.has_area)
        for normal in np.cross(self._corners, np.roll(self._corners, -1, axis=0)):
            inside &= places @ normal >= 0
        return inside

    def grown(self, distance: float) -> Floats:
        """Places whose hull lies about `distance` beyond this one."""
        angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
        steps = distance * np.c_[np.cos(angles), np.sin(angles)]
        around = self._corners[:, None] + steps @ globe.east_and_north(self._corners)
        return globe.on_surface(around.reshape(-1, 3))

    def border(self, step: float) -> Floats:
        """As `along_arcs`."""
        return globe.along_arcs(self._corners, np.roll(self._corners, -1, axis=0), step)
