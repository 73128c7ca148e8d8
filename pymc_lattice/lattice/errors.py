"""The error for a bad graph, and the wording of ids in messages."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class GraphError(ValueError):
    """A graph, a grid, a neighbour file or a set of ids cannot be used as given."""


def quote(label: Any) -> str:
    """One id as the user would type it."""
    return repr(label.item() if isinstance(label, np.generic) else label)


def listing(labels: Iterable[Any], limit: int = 5) -> str:
    """The first few ids, and a count of the rest."""
    labels = list(labels)
    shown = ", ".join(quote(label) for label in labels[:limit])
    return shown if len(labels) <= limit else f"{shown} and {len(labels) - limit} more"
