"""Keeps PyMC from drawing a variable from its prior, where a result has left its draws out.

PyMC does so for any free variable that it does not find. So each gets a stand-in: a NaN with the
wrong number of axes, which no compiled function accepts, and which survives saving and slicing.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_lattice._compat import STAND_IN_DIMS, groups_of, inference_result, result_class
from pymc_lattice._messages import listing
from pymc_lattice.model_reader.density import is_part_of_data_with_gaps

_NOTE = "not_for_predictions"


class PartialResult(result_class()):  # type: ignore[misc]
    """What `pm.sample` returns. It explains a stand-in before PyTensor fails on its shape."""

    __slots__ = ()

    def get(self, key: Any, default: Any = None) -> Any:
        # PyMC has no hook for this. That function asks once for the observed data.
        if (caller := sys._getframe(1)).f_code.co_name == "sample_posterior_predictive":
            _refuse_stand_ins(super().get("posterior", self), caller.f_locals)
        return super().get(key, default)


def guarded(result: Any, model: pm.Model) -> Any:
    """The result, with a stand-in for each variable that predictions would need."""
    groups, needed = groups_of(result), _informed_by_data(model)
    lacking = {
        group: [rv for rv in needed if rv.name not in groups[group]]
        for group in groups.keys() & {"posterior", "posterior_thinned"}
    }
    if not any(lacking.values()):
        return result
    remedy = "Sample again with thin_fields=, and with every free variable in any var_names."
    if lacking.get("posterior_thinned") == []:
        remedy = "Pass idata['posterior_thinned'] in place of idata."
    for group, rvs in lacking.items():
        if rvs:
            note = (
                f"The group {group} has no draws of {listing(rv.name for rv in rvs)}, so it cannot "
                f"give predictions. {remedy}"
            )
            stand_ins = {rv.name: _stand_in(rv, groups[group]) for rv in rvs}
            groups[group] = groups[group].assign(stand_ins).assign_attrs({_NOTE: note})
    return inference_result(groups, PartialResult)


def require_guardable(model: pm.Model, options: Mapping[str, Any]) -> None:
    """A MultiTrace has no room for a stand-in."""
    if options.get("return_inferencedata", True) or "var_names" not in options:
        return
    if lacking := [x.name for x in _informed_by_data(model) if x.name not in options["var_names"]]:
        raise ValueError(
            f"var_names leaves out {listing(lacking)}, which predictions from a MultiTrace would "
            "draw from the prior. Leave out return_inferencedata=False."
        )


def _informed_by_data(model: pm.Model) -> list[Variable]:
    """The free variables that cannot be drawn afresh, as an independent missing value can."""
    parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    used = set(ancestors([*parameters, *model.potentials]))
    joint = {rv.owner for rv in model.observed_RVs if not is_part_of_data_with_gaps(rv)}
    return [rv for rv in model.free_RVs if rv in used or rv.owner in joint]


def _stand_in(rv: Variable, group: xr.Dataset) -> xr.DataArray:
    coords = {dim: group[dim].values for dim in ("chain", "draw")}
    coords |= {dim: np.array(["not kept"]) for dim in STAND_IN_DIMS[: 2 if rv.ndim == 1 else 1]}
    return xr.DataArray(np.nan, coords, list(coords))


def _refuse_stand_ins(posterior: Any, call: Mapping[str, Any]) -> None:
    model = pm.modelcontext(call.get("model"))
    named = [*(call.get("var_names") or ()), *(call.get("sample_vars") or ())]
    outputs = [model[name] for name in named] or model.observed_RVs
    used = set(ancestors(outputs))
    names = {rv.name for rv in model.free_RVs if rv in used} - set(named)
    if any(STAND_IN_DIMS[0] in posterior[name].dims for name in names & set(posterior.data_vars)):
        raise ValueError(posterior.attrs[_NOTE])
