"""Names for the variables and dimensions that a formula gives rise to."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd
from formulaic.parser.types import Term

from pymc_lattice.diagnostics.draws import UNSETTLED_RISKS
from pymc_lattice.models.formula.parts import RandomTerm

#: What the builder, the samplers and ArviZ call their own dimensions and variables.
RESERVED = frozenset(
    [
        "area",
        "area_mean",
        "beta",
        "beta_per_sd",
        "chain",
        "concentration",
        "covariate",
        "draw",
        "exposure",
        "fingerprint",
        "fingerprint_of",
        "intercept",
        "intercept_at_mean",
        "noise",
        "noise_sigma",
        "noise_tau",
        "nu",
        "reference",
        "relative_risk",
        *UNSETTLED_RISKS,
        "row",
        "row_area",
        "sample",
        "shape",
        "standard_errors",
        "trials",
        "unknown_covariates",
        "zero_share",
    ]
)


def as_name(text: Any) -> str:
    """Text without what a variable's name or a netCDF file cannot hold."""
    return re.sub(r"\W+", "_", str(text)).strip("_") or "x"


def term_name(written: RandomTerm) -> str:
    """Without any prefix."""
    given = {call.options["name"] for call in written.calls if "name" in call.options}
    if len(given) > 1 or any(name != as_name(name) for name in given):
        raise ValueError(f"Give {written.text} one name, of letters, digits and underscores.")
    words = [as_name(Term(written.slope))] if written.slope else []
    for call in written.calls:
        words += [call.kind, as_name(", ".join(x.expr for x in call.arguments))]
    return given.pop() if given else "_".join(words)


class Dimensions:
    """Names each set of labels after its column, as far as that name is free."""

    def __init__(self, reserved: Collection[str] = RESERVED) -> None:
        self._reserved = reserved
        self.coords: dict[str, pd.Index] = {}
        self._columns: dict[str, str] = {}

    def name(self, column: str, kind: str, labels: pd.Index, taken: Collection[str] = ()) -> str:
        """A dimension with these labels, which is no other column's and is not `taken`."""
        name = as_name(column)
        while (
            name in self._reserved
            or name in taken
            or self._columns.setdefault(name, column) != column
            or not self.coords.setdefault(name, labels).equals(labels)
        ):
            name += f"_{kind}"
        return name
