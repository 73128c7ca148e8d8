"""Standard normal draws, several times faster than NumPy's.

Each call seeds one xoshiro256++ generator (Blackman and Vigna, 2021) for each lane from the
caller's stream, and turns their output into normals by the Box-Muller transform.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_lattice.lanes.elementary import bits_of, cos_and_sin
from pymc_lattice.lanes.frames import lane_kernel
from pymc_lattice.lanes.spans import SpanType
from pymc_lattice.lanes.tracing import traced
from pymc_lattice.lanes.values import LanesType
from pymc_lattice.linalg.jit import Vector

_WIDTH, _N_WORDS, _N_MIXING_STEPS = 4, 4, 8
# Below this, winning back the GIL would take longer than the draws.
_FEWEST_WITHOUT_GIL = 10_000


def standard_normal(rng: np.random.Generator, size: int) -> Vector:
    """A new vector of independent draws."""
    seeds, draws = seeds_and_room(rng, size)
    (fill_normals if size < _FEWEST_WITHOUT_GIL else _fill_without_gil)(seeds, draws)
    return draws[:size]


def seeds_and_room(rng: np.random.Generator, size: int) -> tuple[Vector, Vector]:
    """What `fill_normals` takes to make at least this many draws."""
    # The exponents' bits are hardly random, which the mixing steps mend.
    return rng.random(_N_WORDS * _WIDTH), np.empty(size + -size % (2 * _WIDTH))


def _rotated(bits: Any, count: int) -> Any:
    return (bits << count) | (bits >> (64 - count))


def _pair_and_state(*state: Any) -> tuple[Any, ...]:
    """Two normals, and the next state. The state's bits travel as floats."""
    (a, b, c, d), uniforms = (word.view(int) for word in state), []
    for _ in range(2):
        bits = _rotated(a + d, 23) + a
        uniforms.append(((bits >> 12) | bits_of(1.0)).view(float))  # from 1 to 2
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17), _rotated(b ^ d, 45)
    radius = np.sqrt(-2.0 * np.log(2.0 - uniforms[0]))
    cos, sin = cos_and_sin(2 * math.pi * (uniforms[1] - 1.5))
    return radius * cos, radius * sin, *(word.view(float) for word in (a, b, c, d))


_next = traced(_pair_and_state, 2 + _N_WORDS)


@intrinsic
def _in_lanes(context: Any, array: Any) -> Any:
    kind = SpanType(LanesType(_WIDTH))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.make_array(array)(context, builder, values[0])
        data = builder.bitcast(own.data, context.get_data_type(kind.stored).as_pointer())
        length = builder.udiv(own.nitems, own.nitems.type(_WIDTH))
        return cgutils.make_anonymous_struct(builder, [data, length])

    return kind(array), generate


@partial(lane_kernel, nogil=False)
def fill_normals(seeds: Vector, draws: Vector) -> None:
    """A kernel that calls this must be a `lane_kernel`, or it would pass on its looser rounding."""
    state, rows = _in_lanes(seeds), _in_lanes(draws)
    a, b, c, d = state[0], state[1], state[2], state[3]
    for _ in range(_N_MIXING_STEPS):
        a, b, c, d = _next(a, b, c, d)[2:]
    for i in range(0, len(rows), 2):
        rows[i], rows[i + 1], a, b, c, d = _next(a, b, c, d)


@lane_kernel
def _fill_without_gil(seeds: Vector, draws: Vector) -> None:
    fill_normals(seeds, draws)
