"""The selected inverse in the tall supernodes of a large factor, on BLAS."""

import numpy as np

from pymc_lattice.lanes.frames import Frame, part
from pymc_lattice.lanes.panels import slot_shift
from pymc_lattice.lanes.spans import Span, as_array
from pymc_lattice.linalg import blas
from pymc_lattice.linalg.analysis import Plan
from pymc_lattice.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED


def room_for_fronts(plan: Plan) -> Frame:
    """The scratch space of one thread."""
    widths = np.diff(plan.first).astype(int)
    below = np.diff(plan.row_start) - widths
    return Frame(
        block=np.zeros(int(below.max()) ** 2),
        gains=np.zeros(int((below * widths).max())),
        status=np.zeros(1),
    )


@part
def invert_panels(panels: Frame, room: Frame, L: Span, S: Span) -> None:
    """With ``Y = L21 L11⁻¹``, ``S21 = −S22 Y`` and ``S11 = ±(L11 L11ᵀ)⁻¹ − Yᵀ S21``."""
    S22, Y, status = as_array(room.block), as_array(room.gains), as_array(room.status)
    for s in range(len(panels.signs) - 1, panels.start - 1, -1):
        first, top, sign = panels.first[s], panels.row_start[s], panels.signs[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - top
        start, below = panels.diagonal[first], height - width
        L11, S11, S21 = as_array(L)[start:], as_array(S)[start:], as_array(S)[start + width :]
        for j in range(width):
            column = start + j * height
            for i in range(width):
                S[column + i] = L[column + i]
            for i in range(below):
                room.gains[j * below + i] = L[column + width + i, 0]
        for j in range(below):
            shift, link = slot_shift(panels, top + width + j), panels.links[top + width + j] - j
            for i in range(j, below):
                room.block[j * below + i] = S[shift + panels.places[link + i], 0]
        blas.potri((LOWER, width, S11, height, status))
        stride = max(below, 1)
        blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, below, width, 1.0, L11, height, Y, stride))
        blas.symm((LEFT, LOWER, below, width, -1.0, S22, stride, Y, stride, 0.0, S21, height))
        shape = (TRANSPOSED, PLAIN, width, width, below)
        blas.gemm((*shape, -1.0, Y, stride, S21, height, sign, S11, height))
