"""Tells whether a result came from a model, by a few numbers that every sampler stores with it.

They are compared within rounding, and do not depend on the order of the rows, so that a model can
be built again on another machine. A number that only one side has is passed over.
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lattice._compat import group_of
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import variable_names
from pymc_lattice.models.columns import Columns, Mask
from pymc_lattice.models.design import Design, Inputs, design_of
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.families import FAMILIES
from pymc_lattice.models.response import Response
from pymc_lattice.ops.constants import fixed_value

_NAME, _DIM = "fingerprint", "fingerprint_of"
# Single precision survives this.
_TOLERANCE = 1e-6


def add_fingerprint(
    design: Design, rows: Inputs, response: Response, columns: Columns, counted: Mask
) -> None:
    """Add it to the current model's data. `rows` and `response` are those that are `counted`."""
    family = next(name for name, x in FAMILIES.items() if x is design.family)
    terms = sorted(
        (x.name, x.zero_sum, *(n for y in x.effects for n in y.defaults)) for x in design.terms
    )
    numbers = {"family": _checksum(family), "set of terms": _checksum(terms)}
    numbers["number of rows"] = len(rows.area)
    numbers["censoring"] = (
        np.isposinf(response.upper).sum() + np.pi * np.isneginf(response.lower).sum()
    )
    for name, values in _columns(design, rows, response, columns, counted):
        # Each is kept away from 0, where rounding would be all that it held.
        size = np.sqrt(np.mean(values**2))
        sums = size, values.mean() + 2 * size, values.std() + 1e-2 * size
        numbers |= {f"{name} #{k}": x for k, x in enumerate(sums)}
    for term in design.terms:
        for k, effect in enumerate(term.effects):
            for aspect, value in effect.settings().items():
                numbers[f"{aspect} of {term.name} #{k}"] = value
    values = {name: fixed_value(x) for name, x in design.parameters.items()}
    numbers["set of fixed parameters"] = _checksum(
        sorted(k for k in values if values[k] is not None)
    )
    numbers |= {f"value of {name}": x.sum() for name, x in values.items() if x is not None}
    model = pm.modelcontext(None)
    model.add_coord(_DIM, list(numbers))
    pm.Data(_NAME, np.array(list(numbers.values()), float), dims=_DIM)


def fitted_terms(idata: Any, design: Design) -> Sequence[Term]:
    """The terms of the fit. A result of version 0.1 has no fingerprint, and no margins."""
    if _NAME in group_of(idata, "constant_data"):
        return design.terms
    known = variable_names(idata)
    return [term for term in design.terms if not term.implied_by or term.name in known]


def require_same_model(idata: Any, model: pm.Model) -> None:
    """Refuse a result that did not come from this model, or from one built in the same way."""
    if _NAME in group_of(idata, "constant_data"):
        stored = group_of(idata, "constant_data")[_NAME].to_series()
        own = dict(zip(model.coords[_DIM], model[_NAME].get_value(), strict=True))
        differences = [
            str(name).split(" #")[0]
            for name, x in stored.items()
            if not np.isclose(own.get(name, x), x, rtol=_TOLERANCE, atol=0)
        ]
    else:
        differences = list(_visible_differences(idata, model))
    if differences:
        raise ValueError(
            "The result is not from this model: they differ in the "
            f"{listing(dict.fromkeys(differences), 3)}. "
            "Pass the model that was sampled, or build it again from the same formula, family, "
            "priors and table. New rows belong in predict's new_data."
        )


def _checksum(value: Any) -> float:
    """Small enough that any two differ by more than the tolerance."""
    return float(zlib.crc32(repr(value).encode()) % 499_979)


def _columns(
    design: Design, rows: Inputs, response: Response, columns: Columns, counted: Mask
) -> Iterator[tuple[str, NDArray[np.float64]]]:
    yield from (("response", response.recorded), ("offset", rows.offset), ("exposure", rows.size))
    yield from zip(map("beta[{}]".format, design.covariates.labels), rows.X.T, strict=True)
    sources = design.covariates.sources
    for term in design.terms:
        quantities = [x for effect in term.effects for x in effect.quantities]
        for k, x in enumerate([*quantities, *filter(None, [term.slope])]):
            yield f"{term.name}'s column {k + 1}", x.values(columns, counted)[counted]
        quantities += filter(None, [term.slope and term.slope.quantity])
        sources += [name for x in quantities for name in x.sources]
    # scale(x) is the same for x in any unit, but codes new rows by that unit.
    for name in dict.fromkeys(sources):
        if columns.cells(name).dtype.kind in "iuf":
            yield f"column {name}", columns.numbers(name, "")[counted]


def _visible_differences(idata: Any, model: pm.Model) -> Iterator[str]:
    """What the draws' names and the stored data show."""
    of_families = {name for family in FAMILIES.values() for name in family.defaults}
    for name in variable_names(idata):
        if name not in model.named_vars and (name in of_families or name.endswith("_sigma")):
            yield f"parameter {name}"
    response = model.observed_RVs[0]
    own = {"observed_data": {response.name: fixed_value(model.rvs_to_values[response])}}
    sizes = ["exposure", "expected", "trials"] if design_of(model).size else []
    own["constant_data"] = {x: model[x].get_value() for x in sizes if x in model.named_vars}
    for group, variables in own.items():
        stored = group_of(idata, group)
        for name in variables.keys() & stored.keys():
            a, b = np.sort(stored[name].to_numpy()), np.sort(variables[name])
            if (
                a.shape != b.shape
                or a.dtype.kind != b.dtype.kind
                or not np.allclose(a, b, _TOLERANCE, 0)
            ):
                yield f"values of {name}"
