import numpy as np
import shapely

import pymc_lattice as pml
from pymc_lattice.lattice.mesh import located
from pymc_lattice.structures import land

X = np.linspace(0, 12, 1500)
SHORE = np.c_[X, np.sin(X) + 0.3 * np.sin(7 * X) + 0.08 * np.sin(41 * X)]
# A finely drawn coast with a lagoon, and a spit that is narrower than a triangle.
COAST = shapely.Polygon([*SHORE, (12, -4), (0, -4)]) - shapely.Point(5, -2.5).buffer(0.4)
COAST |= shapely.box(3, -1, 3.05, 2.5)
SITES = np.r_[SHORE[::5] + np.array([0, 0.02]), np.c_[np.full(20, 3.06), np.linspace(1, 2, 20)]]
MESH = pml.Mesh.from_points(SITES, max_edge=0.4, margin=2)


def test_shares_of_a_detailed_coast_are_those_of_each_triangle_by_itself():
    shapes, shares = land.land_shares(MESH, COAST)
    np.testing.assert_allclose(shares, [(x & COAST).area / x.area for x in shapes], atol=1e-10)


def test_dividing_the_coast_changes_no_strip_and_no_place(monkeypatch):
    def read():
        found = land.land_on(MESH, COAST)
        is_unresolved = land.are_unresolved(MESH, found, SITES, *located(MESH, SITES))
        assert found.is_cut.any() and is_unresolved.sum() > land._FEW_SHAPES
        return found.squares, is_unresolved, land.into_own_water(MESH, found, SITES[is_unresolved])

    divided = read()
    monkeypatch.setattr(land, "_FEW_CORNERS", np.inf)
    for ours, whole in zip(divided, read(), strict=True):
        np.testing.assert_allclose(ours, whole, atol=1e-9)
