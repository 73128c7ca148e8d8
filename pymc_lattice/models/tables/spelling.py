"""A suggestion for a misspelt name."""

import difflib
from collections.abc import Iterable
from typing import Any


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """A question and a space after it, or nothing if no known name is close."""
    near = difflib.get_close_matches(str(name), list(map(str, known)), 1)
    return f"Did you mean {near[0]!r}? " if near else ""
