"""Averages a model's fitted values over the rows of each area."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing, warn
from pymc_lattice.models.columns import Mask
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.base import Places


class Profiles(NamedTuple):
    """The distinct rows of each area, in the order of the areas.

    Each has a share of its area's size, and of the size of the rows that have a response.
    """

    inputs: Inputs
    share_of_area: NDArray[np.float64]
    share_of_all: NDArray[np.float64]

    def by_area(self, values: TensorVariable) -> TensorVariable:
        """Each area's mean of one value for each profile."""
        area = self.inputs.area
        if len(area) == area[-1] + 1:
            return values
        return pt.zeros(area[-1] + 1)[area].inc(self.share_of_area * values)


def area_profiles(design: Design, rows: Inputs, counted: Mask) -> Profiles:
    """An area without a complete row gets one that is typical of the `counted` rows."""
    assert design.areas is not None
    ids, typical = design.areas.graph.ids, rows.take(counted)
    is_complete = ~np.isnan(_numbers(rows)).any(axis=1)
    rows, counted = rows.take(is_complete), counted[is_complete]
    absent = np.setdiff1d(np.arange(len(ids)), rows.area)
    is_plain = all(list(term.dims) == ["area"] and not term.slope for term in design.terms)
    if absent.size and not (is_plain and rows.X.shape[1] == 0):
        warn(
            f"The areas {listing(ids[absent])} have no covariates, so they are predicted at the "
            "mean of the others'. To use their own, give each a row with its covariates and an "
            "empty response."
        )
    rows = _stacked(rows, _stand_ins(design, typical, absent))
    area, weight = rows.area, np.nan_to_num(rows.size)
    of_all = weight * np.r_[counted, np.zeros(len(absent))]
    weight[np.bincount(area, weight)[area] == 0] = 1
    _, first, profile = np.unique(_numbers(rows), axis=0, return_index=True, return_inverse=True)
    shares = weight / np.bincount(area, weight)[area], of_all / of_all.sum()
    return Profiles(rows.take(first), *(np.bincount(profile.ravel(), x) for x in shares))


def _numbers(rows: Inputs) -> NDArray[np.float64]:
    return np.column_stack([rows.area, rows.X, rows.offset, *(x for p in rows.places for x in p)])


def _stand_ins(design: Design, typical: Inputs, areas: NDArray[np.intp]) -> Inputs:
    """Mean covariates, each area's own effects, and zero for any other term."""
    n, places = len(areas), []
    for term, (index, weight) in zip(design.terms, typical.places, strict=True):
        own = Places(np.zeros((n, index.shape[1]), np.intp), np.zeros((n, index.shape[1])))
        if list(term.dims) == ["area"]:
            own.at[:, 0], own.weight[:, 0] = areas, weight.mean()
        places.append(own)
    X, offset = np.tile(typical.X.mean(axis=0), (n, 1)), np.full(n, np.median(typical.offset))
    return Inputs(X, offset, np.zeros(n), areas, places)


def _stacked(a: Inputs, b: Inputs) -> Inputs:
    def joined(first: Any, second: Any) -> list[Any]:
        return [np.concatenate(pair) for pair in zip(first, second, strict=True)]

    places = [Places._make(joined(*pair)) for pair in zip(a.places, b.places, strict=True)]
    X, offset, size, area = joined(a[:4], b[:4])
    return Inputs(X, offset, size, area, places)
