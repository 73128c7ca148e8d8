"""Estimates that assume no model, for an image with gaps, by stochastic EM.

The gaps are drawn from a spectrum, which is then estimated again from the filled image.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.completion import Completion

_FEWEST_ROUNDS, _MOST_ROUNDS, _KEPT_ROUNDS = 10, 300, 40
_LEAST_SEEN = 0.25


def with_gaps(
    values: Vector,
    seen: np.ndarray,
    estimates: Callable[[Vector], tuple[Vector, Vector]],
    boundary: str,
    rng: np.random.Generator,
) -> tuple[Vector, Vector, Vector]:
    """The means of the estimates and of the density that they return, and the former's variance."""
    if seen.mean() < _LEAST_SEEN:
        raise ValueError(
            f"Only {seen.mean():.0%} of the image is seen, but identify needs {_LEAST_SEEN:.0%}. "
            "Crop it to a fuller part, or choose the order with select_order."
        )
    torus = seen.shape
    if boundary == "free":
        torus = tuple(8 * fft.next_fast_len(side // 7 + 1, real=True) for side in torus)
    cells, unseen, field = tuple(map(slice, seen.shape)), np.ones(torus, bool), np.zeros(torus)
    unseen[cells], field[cells] = ~seen, values - values[seen].mean()

    def refill(density: Vector) -> tuple[Vector, Vector]:
        completion = Completion(1 / _resampled(density, torus), unseen)
        error = completion.errors(rng.standard_normal((1, *torus)))
        return estimates((completion.fill(field[None], 1e-10) + error)[0][cells])

    # A start that is too rough only ever gets smoother, so the drift is over once it turns back.
    density, roughness = estimates(field[cells] * seen)[1], [np.inf] * _FEWEST_ROUNDS
    while len(roughness) < 2 * _FEWEST_ROUNDS or roughness[-1] < roughness[-_FEWEST_ROUNDS]:
        if len(roughness) > _MOST_ROUNDS:
            raise ValueError(
                "The estimates had not settled, since the seen cells say too little about the "
                "gaps. Crop the image to a fuller part, or choose the order with select_order."
            )
        roughness.append(np.log(density := refill(density)[1]).mean())
    found, total = [], np.zeros(seen.shape)
    for _ in range(_KEPT_ROUNDS):
        numbers, density = refill(density)
        found.append(numbers)
        total += density
    return np.mean(found, axis=0), total / _KEPT_ROUNDS, np.var(found, axis=0, ddof=1)


def total_variance(within: Vector, between: Vector | float) -> Vector:
    """That of an estimate, from its variance for a whole image and its variance over the rounds.

    If the gaps hold a share g of the information, these are V / (1 − g), V and g V / (1 − g²).
    """
    return within / 2 + between + np.hypot(within / 2, between)


def _resampled(density: Vector, torus: tuple[int, ...]) -> Vector:
    """At the frequencies of the torus's real transform."""
    axes = [np.arange(new) * old / new for old, new in zip(density.shape, torus, strict=True)]
    axes[-1] = axes[-1][: torus[-1] // 2 + 1]
    points = np.meshgrid(*axes, indexing="ij")
    return np.exp(ndimage.map_coordinates(np.log(density), points, order=1, mode="grid-wrap"))
