"""A program written against a release's public names and arguments keeps working."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import pymc_lattice as pml

RELEASED = {
    f"{path.parent.name}:{name}": parameters
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
    for name, parameters in json.loads(path.read_text()).items()
}


def find(name):
    owner = pml
    *path, last = name.split(".")[1:]
    for part in path:
        owner = getattr(owner, part)
    if dataclasses.is_dataclass(owner) and last in owner.__dataclass_fields__:
        return owner.__dataclass_fields__[last]
    if inspect.ismodule(owner):
        assert last in owner.__all__
    return getattr(owner, last)


def breaks(released, function):
    """How a call that suited the released parameters could fail now, or mean something else."""
    now = inspect.signature(function).parameters
    found = []
    for position, (name, kind, _) in enumerate(released):
        if kind.startswith("VAR_"):
            places = [i for i, p in enumerate(now.values()) if p.kind.name == kind]
            if not places or (kind == "VAR_POSITIONAL" and places != [position]):
                found.append(f"*{name} takes less")
        elif name not in now:
            found.append(f"{name} is gone")
        elif now[name].kind.name not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} changed its kind")
        elif kind != "KEYWORD_ONLY" and list(now).index(name) != position:
            found.append(f"{name} moved")
    required = {name for name, _, was_required in released if was_required}
    for name, parameter in now.items():
        is_required = parameter.default is parameter.empty and "VAR_" not in parameter.kind.name
        if is_required and name not in required:
            found.append(f"{name} is newly required")
    return found


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_its_released_arguments(name):
    found = find(name)
    # No parameters are listed for an attribute, or for an exception, which has no signature.
    if RELEASED[name] or inspect.isfunction(found) or inspect.ismethod(found):
        assert breaks(RELEASED[name], found) == []


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=0, new=0, *, c=0, **options: 0, []),
        (lambda a, *, c=0, **options: 0, ["b is gone"]),
        (lambda a, new=0, b=0, *, c=0, **options: 0, ["b moved"]),
        (lambda a, *, b=0, c=0, **options: 0, ["b changed its kind"]),
        (lambda a, b, *, c=0, **options: 0, ["b is newly required"]),
        (lambda a, b=0, *, c=0, new, **options: 0, ["new is newly required"]),
        (lambda a, b=0, *, c=0: 0, ["*kwargs takes less"]),
    ],
)
def test_each_kind_of_break_is_noticed(function, expected):
    released = [
        ["a", "POSITIONAL_OR_KEYWORD", True],
        ["b", "POSITIONAL_OR_KEYWORD", False],
        ["c", "KEYWORD_ONLY", False],
        ["kwargs", "VAR_KEYWORD", True],
    ]
    assert breaks(released, function) == expected
