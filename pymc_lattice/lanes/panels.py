"""The tall supernodes of a large factor, which fill the vector unit with blocks of their rows.

Most are too narrow for BLAS, which would spend longer on copying them than on their products.
"""

import numpy as np

from pymc_lattice.lanes.frames import Frame, part
from pymc_lattice.lanes.spans import BLOCK, Span, aligned_zeros, block_at, put_block, sum_of_block
from pymc_lattice.lanes.tracing import traced
from pymc_lattice.linalg.analysis import Plan, ranges, slots_of
from pymc_lattice.linalg.jit import Indices, fixed_indices

# The rows and columns of the sums that stay in registers, and the columns that stay in the cache.
_ROWS, _COLUMNS, _STRIP = BLOCK, 4, 64

_plus_product = traced(lambda total, a, b: a.times_plus(b, total))


def panels_of(plan: Plan, first: int) -> Frame:
    """The supernodes from the `first`. A block may be read up to 7 entries past the end of L."""
    links, places = _places(plan, first)
    return Frame(
        start=first,
        first=plan.first,
        row_start=plan.row_start,
        rows=plan.rows,
        signs=plan.sign,
        diagonal=plan.diagonal,
        links=links,
        places=places,
    )


def room_for_panels(plan: Plan) -> Frame:
    """The scratch space of one thread."""
    n_blocks = int(np.diff(plan.row_start).max()) // _ROWS + 1
    return Frame(
        strip=aligned_zeros(n_blocks * _STRIP, _ROWS),
        sums=aligned_zeros(n_blocks * _COLUMNS, _ROWS).ravel(),
        own=aligned_zeros(n_blocks, _ROWS).ravel(),
    )


def _places(plan: Plan, first: int) -> tuple[Indices, Indices]:
    """Where the updates land: from ``places[links[a]]`` on, for row a and those below it.

    They are slots in the first column that a supernode updates in another, and differ by as much
    in the other columns.
    """
    starts = plan.row_start[first:].astype(int)
    own, ends = np.arange(starts[0], starts[-1]), np.repeat(starts[1:], np.diff(starts))
    targets = plan.supernode[plan.rows[own]]
    is_head = (np.diff(targets, prepend=-1) != 0) | (np.diff(ends, prepend=-1) != 0)
    heads, lengths = own[is_head], (ends - own)[is_head]
    rows, columns = plan.rows[ranges(heads, lengths)], np.repeat(plan.rows[heads], lengths)
    links = own + (np.cumsum(lengths) - lengths - heads)[np.cumsum(is_head) - 1]
    return fixed_indices(np.r_[np.zeros(starts[0], int), links]), slots_of(plan, rows, columns)


@part
def factorize_panels(panels: Frame, room: Frame, L: Span) -> None:
    """Right-looking: each strip of columns subtracts its outer product from all later ones."""
    for s in range(panels.start, len(panels.signs)):
        first, end, sign = panels.first[s], panels.row_start[s + 1], panels.signs[s]
        for left in range(first, panels.first[s + 1], _STRIP):
            width, top = min(_STRIP, panels.first[s + 1] - left), panels.row_start[s] + left - first
            height = end - top
            for j in range(0, height, _COLUMNS):
                last = min(j + _COLUMNS, height)
                if j < width:
                    _put_sums(room, width, height, j, j)
                    for k in range(j, min(last, width)):
                        _finish_column(room, L, panels.diagonal[left + k], width, height, k, sign)
                if last > width:
                    _put_sums(room, width, height, j, width)
                    # Columns that land in one supernode have the same places below them all.
                    is_joint = panels.links[top + last - 1] - panels.links[top + j] == _COLUMNS - 1
                    below = last if is_joint and j >= width else height
                    for k in range(max(j, width), last):
                        _subtract_column(panels, room, L, top, below, k, sign)
                    if below < height:
                        _subtract_columns(panels, room, L, top, height, j, sign)


@part
def _put_sums(room: Frame, width: int, height: int, j: int, count: int) -> None:
    """Four columns, from j, of the outer product of the strip's first `count` columns."""
    strip, sums, stride = room.strip, room.sums, len(room.sums) // _COLUMNS
    own, lane = j // _ROWS * width, j % _ROWS
    for block in range(j // _ROWS, (height + _ROWS - 1) // _ROWS):
        a = b = c = d = 0.0
        for k in range(count):
            values = strip[block * width + k]
            a = _plus_product(a, values, strip[own + k, lane])
            b = _plus_product(b, values, strip[own + k, lane + 1])
            c = _plus_product(c, values, strip[own + k, lane + 2])
            d = _plus_product(d, values, strip[own + k, lane + 3])
        put_block(sums, block * _ROWS, a)
        put_block(sums, block * _ROWS + stride, b)
        put_block(sums, block * _ROWS + 2 * stride, c)
        put_block(sums, block * _ROWS + 3 * stride, d)


@part
def _finish_column(
    room: Frame, L: Span, diagonal: int, width: int, height: int, j: int, sign: float
) -> None:
    """Make column j of the strip, and of L. The sums lack only the columns of its own four."""
    strip, own, lane = room.strip, j // _ROWS * width, j % _ROWS
    at, top, scale = j % _COLUMNS * (len(room.sums) // _COLUMNS), diagonal - j, 0.0
    for block in range(j // _ROWS, (height + _ROWS - 1) // _ROWS):
        row, slot = block * _ROWS, block * width + j
        total = block_at(room.sums, at + row)
        for k in range(j - j % _COLUMNS, j):
            total = _plus_product(total, strip[block * width + k], strip[own + k, lane])
        strip[slot] = values = sign * block_at(L, top + row) - total
        if row <= j:
            scale = 1.0 / np.sqrt(strip[slot, lane])
        strip[slot] = values = scale * values
        if j <= row <= height - _ROWS:
            put_block(L, top + row, values)
        else:
            for i in range(max(j, row), min(height, row + _ROWS)):
                L[top + i, 0] = strip[slot, i - row]


@part
def _subtract_column(
    panels: Frame, room: Frame, L: Span, top: int, height: int, j: int, sign: float
) -> None:
    """Take column j of the sums, down to this height, from the column of L that it belongs to."""
    at, link = j % _COLUMNS * (len(room.sums) // _COLUMNS), panels.links[top + j] - j
    shift = slot_shift(panels, top + j)
    for i in range(j, height):
        L[shift + panels.places[link + i], 0] -= sign * room.sums[at + i]


@part
def _subtract_columns(
    panels: Frame, room: Frame, L: Span, top: int, height: int, j: int, sign: float
) -> None:
    """The same for all four columns at once, in the rows below them."""
    sums, places, stride = room.sums, panels.places, len(room.sums) // _COLUMNS
    a, b = slot_shift(panels, top + j), slot_shift(panels, top + j + 1)
    c, d = slot_shift(panels, top + j + 2), slot_shift(panels, top + j + 3)
    link, i = panels.links[top + j] - j, j + _COLUMNS
    while i < height:
        at = places[link + i]
        if i + _ROWS <= height and places[link + i + _ROWS - 1] == at + _ROWS - 1:
            put_block(L, a + at, block_at(L, a + at) - sign * block_at(sums, i))
            put_block(L, b + at, block_at(L, b + at) - sign * block_at(sums, i + stride))
            put_block(L, c + at, block_at(L, c + at) - sign * block_at(sums, i + 2 * stride))
            put_block(L, d + at, block_at(L, d + at) - sign * block_at(sums, i + 3 * stride))
            i += _ROWS
        else:
            L[a + at, 0] -= sign * sums[i]
            L[b + at, 0] -= sign * sums[i + stride]
            L[c + at, 0] -= sign * sums[i + 2 * stride]
            L[d + at, 0] -= sign * sums[i + 3 * stride]
            i += 1


@part
def slot_shift(panels: Frame, a: int) -> int:
    """From the `places` of row a and those below it to their slots in its column."""
    return panels.diagonal[panels.rows[a]] - panels.places[panels.links[a]]


@part
def lower_by_panels(panels: Frame, room: Frame, L: Span, x: Span) -> None:
    """These supernodes' steps in overwriting x with ``L⁻¹ x``."""
    own = room.own
    for s in range(panels.start, len(panels.signs)):
        first, top = panels.first[s], panels.row_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - top
        for i in range(height):
            own[i] = x[panels.rows[top + i], 0]
        for j in range(width):
            column = panels.diagonal[first + j] - j
            x[first + j, 0] = value = own[j] / L[column + j, 0]
            # Whole blocks also change the spent entries above j, and the unused ones below all.
            for i in range((j + 1) // _ROWS * _ROWS, height, _ROWS):
                put_block(own, i, _plus_product(block_at(own, i), block_at(L, column + i), -value))
        for i in range(width, height):
            x[panels.rows[top + i], 0] = own[i]


@part
def upper_by_panels(panels: Frame, room: Frame, L: Span, x: Span) -> None:
    """These supernodes' steps in overwriting x with ``L⁻ᵀ x``."""
    own = room.own
    for s in range(len(panels.signs) - 1, panels.start - 1, -1):
        first, top = panels.first[s], panels.row_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - top
        for i in range(width, height):
            own[i] = x[panels.rows[top + i], 0]
        for j in range(width - 1, -1, -1):
            column, i, sums = panels.diagonal[first + j] - j, height, 0.0
            while i - _ROWS > j:
                i -= _ROWS
                sums = _plus_product(sums, block_at(L, column + i), block_at(own, i))
            value = x[first + j, 0] - sum_of_block(sums)
            while i - 1 > j:
                i -= 1
                value -= L[column + i, 0] * own[i]
            x[first + j, 0] = own[j] = value / L[column + j, 0]
