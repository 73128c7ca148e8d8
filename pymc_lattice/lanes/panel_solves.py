"""Solves with the tall supernodes of one large factor, for a vector in each lane.

Four columns go together, so that each row of the vectors is loaded once for all of them.
"""

from pymc_lattice.lanes.frames import Frame, part
from pymc_lattice.lanes.spans import Span
from pymc_lattice.lanes.tracing import less_product


@part
def lower_in_lanes(panels: Frame, room: Frame, L: Span, x: Span) -> None:
    """These supernodes' steps in overwriting x with ``L⁻¹ x``."""
    own = room.own
    for s in range(panels.start, len(panels.signs)):
        first, top = panels.first[s], panels.row_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - top
        for i in range(height):
            own[i] = x[panels.rows[top + i]]
        for j in range(0, width, 4):
            last = j + 4 if j + 4 <= width else height
            for k in range(j, min(j + 4, width)):
                column = panels.diagonal[first + k] - k
                own[k] = value = own[k] * (1.0 / L[column + k, 0])
                for i in range(k + 1, last):
                    own[i] = less_product(own[i], value, L[column + i, 0])
            if last < height:
                a, b, c, d = own[j], own[j + 1], own[j + 2], own[j + 3]
                column = panels.diagonal[first + j] - j
                for i in range(last, height):
                    value = less_product(own[i], a, L[column + i, 0])
                    value = less_product(value, b, L[column + height + i, 0])
                    value = less_product(value, c, L[column + 2 * height + i, 0])
                    own[i] = less_product(value, d, L[column + 3 * height + i, 0])
        for i in range(height):
            x[panels.rows[top + i]] = own[i]


@part
def upper_in_lanes(panels: Frame, room: Frame, L: Span, x: Span) -> None:
    """These supernodes' steps in overwriting x with ``L⁻ᵀ x``."""
    own = room.own
    for s in range(len(panels.signs) - 1, panels.start - 1, -1):
        first, top = panels.first[s], panels.row_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - top
        for i in range(height):
            own[i] = x[panels.rows[top + i]]
        for j in range((width - 1) // 4 * 4, -1, -4):
            last = j + 4 if j + 4 <= width else height
            if last < height:
                a, b, c, d = own[j], own[j + 1], own[j + 2], own[j + 3]
                column = panels.diagonal[first + j] - j
                for i in range(last, height):
                    value = own[i]
                    a = less_product(a, L[column + i, 0], value)
                    b = less_product(b, L[column + height + i, 0], value)
                    c = less_product(c, L[column + 2 * height + i, 0], value)
                    d = less_product(d, L[column + 3 * height + i, 0], value)
                own[j], own[j + 1], own[j + 2], own[j + 3] = a, b, c, d
            for k in range(min(j + 4, width) - 1, j - 1, -1):
                column, value = panels.diagonal[first + k] - k, own[k]
                for i in range(k + 1, last):
                    value = less_product(value, L[column + i, 0], own[i])
                x[first + k] = own[k] = value * (1.0 / L[column + k, 0])
