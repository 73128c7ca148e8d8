"""Divisions of the observations that cut across the map, such as by year or by disease."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

#: With more levels than this, even names are taken for periods.
MOST_OUTCOMES = 12
ORDERED_KINDS = ("integer", "floating", "datetime64", "datetime", "date", "period")

_YEAR_FIRST = re.compile(r"(1[89]|2[01])\d\d(\D|$)")


class Layers(NamedTuple):
    """Each observation's place among the `labels`, or -1."""

    name: str
    codes: np.ndarray
    labels: pd.Index
    is_ordered: bool

    @classmethod
    def of(cls, name: Any, values: Any) -> "Layers":
        """From each observation's value. Numbers and dates in text sort as what they stand for."""
        codes, labels = pd.factorize(values, sort=True)
        labels = pd.Index(labels)
        if isinstance(labels, pd.CategoricalIndex):
            if labels.ordered:
                return cls(str(name), codes, labels, True)
            labels = labels.astype(labels.categories.dtype)
        if (order := _order_of_text(labels)) is not None:
            return cls(str(name), np.append(order.argsort(), -1)[codes], labels[order], True)
        return cls(str(name), codes, labels, pd.api.types.infer_dtype(labels) in ORDERED_KINDS)

    def take(self, rows: np.ndarray) -> "Layers":
        """These observations, without the labels that none of them has."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return self._replace(codes=codes, labels=self.labels[used])

    @property
    def are_dates(self) -> bool:
        """Or years."""
        return all(_YEAR_FIRST.match(str(label).strip()) for label in self.labels)

    @property
    def are_evenly_spaced(self) -> bool:
        """As numbered periods are, and a covariate that only changes with time is not."""
        steps = np.diff(pd.to_numeric(self.labels.astype(str), errors="coerce"))
        return bool(np.allclose(steps, steps[:1]))


def _order_of_text(labels: pd.Index) -> np.ndarray | None:
    if pd.api.types.infer_dtype(labels) != "string":
        return None
    if not (numbers := pd.to_numeric(labels, errors="coerce")).hasnans:
        return numbers.argsort()
    if not all(_YEAR_FIRST.match(label.strip()) for label in labels):
        return None
    parts = [tuple(map(int, re.findall(r"\d+", label))) for label in labels]
    is_numbered = len(set(parts)) == len(parts)  # which names of months are not
    return np.array(sorted(range(len(parts)), key=parts.__getitem__)) if is_numbered else None
