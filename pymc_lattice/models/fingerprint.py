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
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.origin import Part
from pymc_lattice.models.responses.families import FAMILIES
from pymc_lattice.ops.constants import current_value, fixed_value

_NAME, _DIM = "fingerprint", "fingerprint_of"
# Single precision survives this.
_TOLERANCE = 1e-6


def add_fingerprint(parts: Sequence[Part], rows: Sequence[Inputs]) -> None:
    """Add it to the current model's data. `rows` are those of each part's whole table."""
    # With a single part, that part's family takes this place.
    numbers = {"family": _checksum(sorted(part.design.prefix for part in parts))}
    for part, own in zip(parts, rows, strict=True):
        found = _numbers(part, own.take(part.counted))
        numbers |= {part.design.prefix.replace("_", " ") + name: x for name, x in found.items()}
    model = pm.modelcontext(None)
    model.add_coord(_DIM, list(numbers))
    pm.Data(_NAME, np.array(list(numbers.values()), float), dims=_DIM)


def _numbers(part: Part, rows: Inputs) -> dict[str, float]:
    design, response = part.design, part.sample.response
    family, link = design.family.name, design.family.chosen_link
    terms = sorted(
        (x.name, x.zero_sum, *(n for y in x.effects for n in y.defaults)) for x in design.terms
    )
    numbers = {"family": _checksum(family if link is None else (family, link.name))}
    numbers |= {"set of terms": _checksum(terms), **design.family.settings()}
    labels = sorted(map(str, design.covariates.labels))
    numbers["set of covariates"] = _checksum((design.covariates.has_intercept, labels))
    numbers["number of rows"] = len(rows.area)
    numbers["censoring"] = (
        np.isposinf(response.upper).sum() + np.pi * np.isneginf(response.lower).sum()
    )
    for name, values in _columns(part, rows):
        # Each is kept away from 0, where rounding would be all that it held.
        size = np.sqrt(np.mean(values**2))
        sums = size, values.mean() + 2 * size, values.std() + 1e-2 * size
        numbers |= {f"{name} #{k}": x for k, x in enumerate(sums)}
    for term in design.terms:
        for k, effect in enumerate(term.effects):
            for aspect, value in effect.settings().items():
                numbers[f"{aspect} of {term.name} #{k}"] = value
    fixed = {k: x for k, p in design.parameters.items() if (x := fixed_value(p)) is not None}
    numbers["set of fixed parameters"] = _checksum(sorted(fixed))
    numbers |= {f"value of {name}": x.sum() for name, x in fixed.items()}
    return numbers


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


def _columns(part: Part, rows: Inputs) -> Iterator[tuple[str, NDArray[np.float64]]]:
    design, columns, counted = part.design, part.columns, part.counted
    yield from (("response", part.sample.response.recorded), ("weights", rows.weight))
    yield from (("offset", rows.offset), ("exposure", rows.size))
    yield from zip(map("beta[{}]".format, design.covariates.labels), rows.X.T, strict=True)
    sources = design.covariates.sources
    for term in design.terms:
        quantities = [x for effect in term.effects for x in effect.quantities]
        for k, x in enumerate(quantities):
            yield f"{term.name}'s column {k + 1}", x.values(columns, counted)[counted]
        if term.slope is not None:
            yield f"{term.name}'s slope", term.slope.values(columns, counted)[counted]
            quantities += [term.slope.quantity] if term.slope.quantity else []
        sources += [name for x in quantities for name in x.sources]
    # scale(x) is the same for x in any unit, but codes new rows by that unit.
    for name in dict.fromkeys(sources):
        if columns.cells(name).dtype.kind in "iuf":
            yield f"column {name}", columns.numbers(name, "")[counted]


def _visible_differences(idata: Any, model: pm.Model) -> Iterator[str]:
    """What the draws' names and the stored data show."""
    known = {"beta", "intercept", *(x for family in FAMILIES.values() for x in family.defaults)}
    for name in variable_names(idata):
        if name not in model.named_vars and (name in known or name.endswith("_sigma")):
            yield f"parameter {name}"
    response, observed = model.observed_RVs[0], group_of(idata, "observed_data")
    if observed.data_vars and not _are_alike(
        observed.get(response.name), model.rvs_to_values[response]
    ):
        yield "response"
    constants = group_of(idata, "constant_data")
    for name in ("exposure", "expected", "trials") if constants.data_vars else ():
        if not _are_alike(constants.get(name), model.named_vars.get(name)):
            yield name


def _are_alike(stored: Any, variable: Any) -> bool:
    """Whether both hold the same numbers in any order, or both are absent."""
    if stored is None or variable is None:
        return stored is variable
    a, b = np.sort(stored.to_numpy(), None), np.sort(current_value(variable), None)
    return a.shape == b.shape and a.dtype.kind == b.dtype.kind and np.allclose(a, b, _TOLERANCE, 0)
