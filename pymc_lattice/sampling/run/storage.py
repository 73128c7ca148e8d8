"""Where draws are kept: all of them, or for large variables a thinned set or running moments."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.jit import Vector, fixed, kernel

SMALLEST_LARGE_VARIABLE = 1000

Shapes = Mapping[str, tuple[tuple[int, ...], np.dtype]]


@dataclass(frozen=True)
class Keep:
    """What to keep of each large variable."""

    every: int | None = None
    moments: bool = False

    def reduces(self, shape: tuple[int, ...]) -> bool:
        """Whether a variable of this shape stays out of the posterior group."""
        is_large = math.prod(shape) >= SMALLEST_LARGE_VARIABLE
        return is_large and (self.every is not None or self.moments)


class Storage:
    """Arrays for all chains. Each chain writes only its own row, so threads need no lock."""

    def __init__(
        self, variables: Shapes, stats: Mapping[str, type], chains: int, draws: int, keep: Keep
    ) -> None:
        self.keep, self.lengths = keep, np.zeros(chains, int)
        large = {name: kind for name, kind in variables.items() if keep.reduces(kind[0])}
        small = {name: kind for name, kind in variables.items() if name not in large}
        n_thinned = -(-draws // (keep.every or 1))
        self.groups = {
            "posterior": _allocate(small, chains, draws),
            "sample_stats": _allocate(
                {k: ((), np.dtype(t)) for k, t in stats.items()}, chains, draws
            ),
            "posterior_thinned": _allocate(variables if keep.every else {}, chains, n_thinned),
            "posterior_moments": {
                name: np.zeros((chains, 2, *large[name][0])) for name in large if keep.moments
            },
        }

    def record(
        self, chain: int, draws: np.ndarray, values: Mapping[str, np.ndarray], stats: Iterable[Any]
    ) -> None:
        """Store some further draws of a chain, in any order."""
        is_run = (np.diff(draws) == 1).all()  # which NumPy copies without holding the GIL
        places = slice(draws[0], draws[-1] + 1) if is_run else draws
        for name, array in self.groups["posterior"].items():
            array[chain, places] = values[name]
        for array, stat in zip(self.groups["sample_stats"].values(), stats, strict=True):
            array[chain, draws] = stat
        kept, rest = np.divmod(draws, self.keep.every or 1)
        for name, array in self.groups["posterior_thinned"].items():
            array[chain, kept[rest == 0]] = values[name][rest == 0]
        for name, array in self.groups["posterior_moments"].items():
            for count, value in enumerate(values[name], self.lengths.item(chain)):
                _add_to_moments(array[chain].reshape(2, -1), fixed(value).ravel(), count)
        self.lengths[chain] += len(draws)

    def absorb(self, chain: int, other: "Storage") -> None:
        """Take over the one chain of another storage."""
        for group, arrays in self.groups.items():
            for name, array in arrays.items():
                array[chain] = other.groups[group][name][0]
        self.lengths[chain] = other.lengths[0]

    def finished(self) -> tuple[np.ndarray, dict[str, dict[str, np.ndarray]]]:
        """The chains and arrays that hold the most draws with equal lengths."""
        chains, length = most_draws(self.lengths)
        rows = slice(None) if len(chains) == len(self.lengths) else chains
        ends = {"posterior_thinned": -(-length // (self.keep.every or 1)), "posterior_moments": 2}
        groups = {
            group: {name: array[rows, : ends.get(group, length)] for name, array in arrays.items()}
            for group, arrays in self.groups.items()
            if arrays or group == "posterior"
        }
        for array in groups.get("posterior_moments", {}).values():
            for moments, count in zip(array, self.lengths[chains], strict=True):
                moments[1] /= count - 1 if count > 1 else np.nan
        return chains, groups


def most_draws(lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """The chains to keep, and the one length to cut them to, that lose the fewest draws."""
    longest_first = np.sort(lengths)[::-1]
    length = longest_first[np.argmax(longest_first * np.arange(1, len(lengths) + 1))]
    return np.flatnonzero(lengths >= length), int(length)


def stored_bytes(variables: Shapes, chains: int, draws: int, keep: Keep) -> int:
    """The size of a `Storage`, without its statistics."""
    total, n_thinned = 0, -(-int(draws) // keep.every) if keep.every else 0
    for shape, dtype in variables.values():
        is_large = keep.reduces(shape)
        per_value = dtype.itemsize * (n_thinned + (0 if is_large else int(draws)))
        total += math.prod(shape) * (per_value + 16 * (is_large and keep.moments))
    return int(chains) * total


def require_room(n_bytes: int, variables: Shapes, remedy: str) -> None:
    """Refuse draws that cannot fit in memory, and name the variable that is most to blame."""
    sizes = {name: math.prod(shape) for name, (shape, _) in variables.items()}
    if sizes:
        name = max(sizes, key=sizes.__getitem__)
        remedy = f"The largest variable is {name!r}, of size {sizes[name]:,}. {remedy}"
    require_memory(n_bytes, "Storing the draws", remedy)


@kernel
def _add_to_moments(moments: Vector, x: Vector, count: int) -> None:
    """Welford's update of the mean and the sum of squares of `count` draws."""
    mean, squares, share = moments[0], moments[1], 1 / (count + 1)
    for j in range(len(x)):
        change = x[j] - mean[j]
        mean[j] += change * share
        squares[j] += change * change * (count * share)


def _allocate(variables: Shapes, chains: int, draws: int) -> dict[str, np.ndarray]:
    return {
        name: np.empty((chains, draws, *shape), dtype) for name, (shape, dtype) in variables.items()
    }
