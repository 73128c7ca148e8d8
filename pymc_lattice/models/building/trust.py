"""The argument by which a user vouches for input that a screen would refuse."""

from typing import Any

from pymc_lattice._messages import choice
from pymc_lattice.models.tables.columns import as_names


def trusted(trust: Any, options: tuple[str, ...]) -> set[str]:
    """The inputs that `trust` names."""
    return {choice("trust", name, options) for name in as_names(trust)}
