"""Standard normal draws, several times faster than NumPy's.

Each lane has a xoshiro256++ generator (Blackman and Vigna, 2021) that is seeded from the caller's
stream. The Box-Muller transform turns its output into normals.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_lattice.lanes.elementary import bits_of, cos_and_sin
from pymc_lattice.lanes.frames import lane_kernel, part
from pymc_lattice.lanes.spans import Span, SpanType
from pymc_lattice.lanes.tracing import traced, unless_zero
from pymc_lattice.lanes.values import Lanes, LanesType
from pymc_lattice.linalg.jit import Vector

Seeds = tuple[float, float]

_WIDTH, _N_WORDS = 4, 4
# Below this, winning back the GIL would take longer than the draws.
_FEWEST_WITHOUT_GIL = 10_000


def standard_normal(rng: np.random.Generator, size: int) -> Vector:
    """A new vector of independent draws."""
    seeds, draws = seeds_and_room(rng, size)
    (fill_normals if size < _FEWEST_WITHOUT_GIL else _fill_without_gil)(seeds, draws)
    return draws[:size]


def seeds_and_room(rng: np.random.Generator, size: int) -> tuple[Seeds, Vector]:
    """What `fill_normals` takes to make at least this many draws."""
    # One at a time, since NumPy gives up the GIL to fill an array of any size.
    return (rng.random(), rng.random()), np.empty(size + -size % (2 * _WIDTH))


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


@part
def _scrambled(bits: np.uint64) -> np.uint64:
    """SplitMix64's output for the state after this one."""
    bits += np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@part
def _first_rows(words: Vector) -> tuple[Any, ...]:
    """A function of its own, so that the array outlives the span."""
    rows = _in_lanes(words)
    return rows[0], rows[1], rows[2], rows[3]


@partial(lane_kernel, nogil=False)
def fill_normals(seeds: Seeds, draws: Vector) -> None:
    """A kernel that calls this must be a `lane_kernel`, or it would pass on its looser rounding."""
    words = np.empty(_N_WORDS * _WIDTH)
    first, second = np.uint64(seeds[0] * 2.0**53), np.uint64(seeds[1] * 2.0**53)
    for k in range(len(words)):
        first, second = _scrambled(first), _scrambled(second ^ first)
        words[k] = np.uint64(second).view(np.float64)
    a, b, c, d = _first_rows(words)
    rows = _in_lanes(draws)
    for i in range(0, len(rows), 2):
        rows[i], rows[i + 1], a, b, c, d = _next(a, b, c, d)


def new_stream(rng: np.random.Generator) -> Vector:
    """The state of one lane's generator, for `put_normals`."""
    return rng.integers(1, 2**64, _N_WORDS, np.uint64).view(float)


@part
def put_normals(streams: Span, is_active: Lanes, out: Span) -> None:
    """Fill each lane from its own stream. Only the active lanes' streams move on."""
    a, b, c, d = streams[0], streams[1], streams[2], streams[3]
    for i in range(0, len(out), 2):
        out[min(i + 1, len(out) - 1)], out[i], a, b, c, d = _next(a, b, c, d)
    streams[0] = unless_zero(is_active, a, streams[0])
    streams[1] = unless_zero(is_active, b, streams[1])
    streams[2] = unless_zero(is_active, c, streams[2])
    streams[3] = unless_zero(is_active, d, streams[3])


@lane_kernel
def _fill_without_gil(seeds: Seeds, draws: Vector) -> None:
    fill_normals(seeds, draws)
