"""Normal data without noise. One term is then the residual: the data less all the other terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.gaussian.kronecker import Kronecker
from pymc_lattice.distributions.responses.residual_field import ResidualField, gaps_of
from pymc_lattice.models.design import Inputs
from pymc_lattice.models.effects.areas import CAREffect, LerouxEffect
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.copies import Copy
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.series import Autoregression
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.origin import Part
from pymc_lattice.models.priors import Priors
from pymc_lattice.models.responses.links import IDENTITY
from pymc_lattice.ops.constants import current_value

# Each has a proper sparse precision, and one value for each row.
_RESIDUAL_EFFECTS = Autoregression, Independent, CAREffect, LerouxEffect
_KEEP_THE_NOISE = "leave noise_sigma out of priors"


def residual_term(
    part: Part, all_rows: Inputs, priors: Priors, every_term: Sequence[Term]
) -> Term | None:
    """The part's, if its noise is fixed at 0."""
    design, name = part.design, priors.prefix + "noise_sigma"
    has_noise = "noise_sigma" in design.family.defaults and not design.standard_errors
    if not (has_noise and priors.is_zero(name)):
        return None
    rows = all_rows.take(part.counted)
    if fault := _fault_of_data(part, rows):
        raise ValueError(f"{name} = 0 {fault}, or {_KEEP_THE_NOISE}.")
    copied = [term.source.name for term in every_term if isinstance(term, Copy)]
    labels = part.columns.labels[part.counted]
    faults = {
        term.name: "is copied" if term.name in copied else _fault_of_term(term, places, labels)
        for term, places in zip(design.terms, rows.places, strict=True)
    }
    if not (able := [term for term in design.terms if not faults[term.name]]):
        found = "".join(f" {term!r} {fault}." for term, fault in faults.items())
        raise ValueError(
            f"With {name} = 0, a random term must be the residual, with a value of its own for "
            f"each row, and there is none.{found} Add one, such as ar1(row):ar1(col), or "
            f"{_KEEP_THE_NOISE}."
        )
    # Any of them gives the same posterior, and the smallest has the fewest gaps.
    return min(able, key=lambda term: np.prod([len(x.labels) for x in term.effects]))


def unnamed_field(term: Term, priors: Priors, parameters: dict[str, Any]) -> TensorVariable:
    """In place of `Term.add`: only the term's parameters go into the model."""
    sigma, units = term.unit_fields(priors, parameters)
    if len(units) == 2:
        return Kronecker.dist(*(kind.dist(**arguments) for kind, arguments in units), sigma=sigma)
    ((kind, arguments),) = units
    return kind.dist(**arguments, sigma=sigma)


def observe_without_noise(
    part: Part, term: Term, rows: Inputs, fixed: dict[str, Any], fields: Sequence[Any]
) -> list[TensorVariable]:
    """Add the data to the current model, and the term that follows from them.

    Returns the values of the part's terms, with that one's in place of its `unnamed_field`.
    """
    k = [x.name for x in part.design.terms].index(term.name)
    others, places = list(fields), list(rows.places)
    field, seen = others.pop(k), current_value(pt.as_tensor(places.pop(k).at)).ravel()
    eta = rows._replace(places=places).predictor(fixed, others)
    model, y = pm.modelcontext(None), part.sample.response.recorded
    unseen, gaps = np.setdiff1d(np.arange(field.owner.op.precision.n), seen), pt.zeros(0)
    if len(unseen):
        gaps = model.register_rv(gaps_of(field, unseen), f"{term.name}_gaps")
    eta = pt.specify_shape(pt.broadcast_to(pt.as_tensor(eta), y.shape), y.shape)
    own = ResidualField(field, eta, pt.as_tensor(np.r_[seen, unseen]), gaps)
    dims = (part.design.prefix + "row",)
    data = model.register_rv(own.variable(), part.settings.response, observed=y, dims=dims)
    others.insert(k, pm.Deterministic(term.name, own.completed(data), dims=tuple(term.dims)))
    return others


def _fault_of_data(part: Part, rows: Inputs) -> str:
    family, (lower, upper) = part.design.family, part.sample.response
    if family.name != "normal" or family.link is not IDENTITY:
        return "needs family='normal' with the identity link. Transform the response"
    if (rows.weight != 1).any():
        return "leaves no noise for weights to scale. Drop weights="
    return "takes no censored values. Drop those rows" if (lower != upper).any() else ""


def _fault_of_term(term: Term, places: Places, labels: Any) -> str:
    """Why it cannot be the residual; empty if it can."""
    if any(x.is_intrinsic for x in term.effects):
        return "is intrinsic, and sums to zero"
    if type(term) is not Term or any(type(x) not in _RESIDUAL_EFFECTS for x in term.effects):
        return "is not made of ar1, iid, car and leroux"
    if term.slope is not None:
        return "is a varying slope"
    cells, counts = np.unique(places.at, return_counts=True)
    if counts.max() > 1:
        sharing = labels[places.at[:, 0] == cells[counts.argmax()]]
        return f"has one value for the rows {listing(sharing, 3)}"
    is_lone = len(term.effects) == 1
    if term.zero_sum or (is_lone and term.has_level and term.effects[0].yields_level):
        return "sums to zero, unless it is given zero_sum=False"
    return ""
