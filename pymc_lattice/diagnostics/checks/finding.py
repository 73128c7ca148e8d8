"""The result of one check."""

from collections.abc import Mapping
from typing import NamedTuple

UNDECIDED = "Undecided"


class Finding(NamedTuple):
    """`passed` is None if the check could not be made, or if `found` begins with `UNDECIDED`."""

    check: str
    passed: bool | None
    found: str
    advice: str = ""


def joined(parts: Mapping[str, Finding], *, names_them: bool) -> Finding:
    """One finding for several parts of the data. It fails if any of them does."""
    first = next(iter(parts.values()))
    if not names_them:
        return first
    outcomes = {part.passed for part in parts.values()}
    passed = False if False in outcomes else None if None in outcomes else True
    found = " ".join(f"{name}: {part.found}" for name, part in parts.items())
    if passed is None and UNDECIDED in found:
        found = f"{UNDECIDED} in part. {found}"
    advice = (f"{name}: {x.advice}" for name, x in parts.items() if x.advice and not x.passed)
    return Finding(first.check, passed, found, " ".join(advice))
