import numpy as np
import pytest
import shapely

from pymc_lattice.lattice.outlines import outlines_in
from pymc_lattice.lattice.reference_systems import DEGREES, system_for, transformed

BOXES = {
    "world": (-180, -90, 180, 90),
    "from 0 to 360": (0, -90, 360, 90),
    "south": (-180, -90, 180, 0),
    "thin band": (-180, -0.2, 180, 0.2),
    "near": (-3, -3, 3, 0.1),
}


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize(
    ("centre", "crs"),
    [
        ((15, 54), "EPSG:32633"),
        ((15, 54), "EPSG:3035"),
        ((15, 54), "EPSG:3857"),
        ((33, 3), "EPSG:32636"),
        ((178, -17), None),
        ((40, 86), None),
        ((0, -80), "EPSG:3031"),
    ],
)
def test_a_polygon_holds_the_same_places_on_any_map(name, centre, crs):
    west, south, east, north = BOXES[name]
    shift = [centre[0] if name == "near" else 0, centre[1]]
    south, north = (x if abs(x) == 90 else x + shift[1] for x in (south, north))
    box = shapely.box(west + shift[0], south, east + shift[0], north)
    places = np.random.default_rng(0).uniform(-1, 1, (500, 2)) + centre
    crs = crs or system_for(places)
    (moved,) = shapely.make_valid(outlines_in(np.array([box]), DEGREES, crs))
    expected = shapely.contains_xy(box, places) | shapely.contains_xy(box, places + np.r_[360, 0])
    assert (shapely.contains_xy(moved, transformed(places, DEGREES, crs)) == expected).all()
