"""A result whose posterior lacks free variables, which PyMC would redraw from their priors."""

import sys
import warnings
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_lattice._compat import group_of, groups_of, inference_result, result_class
from pymc_lattice._messages import listing

_NOTE = "not_for_predictions"


class PartialResult(result_class()):  # type: ignore[misc]
    """What `pm.sample` returns, but it warns if `pm.sample_posterior_predictive` reads it."""

    __slots__ = ()

    def get(self, key: Any, default: Any = None) -> Any:
        # PyMC has no hook for this. That function asks once for the observed data.
        if sys._getframe(1).f_code.co_name == "sample_posterior_predictive":
            note = self.attrs.get(_NOTE) or group_of(self, "posterior").attrs.get(_NOTE)
            if note:
                warnings.warn(note, UserWarning, stacklevel=3)
        return super().get(key, default)


def guarded(result: Any, model: pm.Model) -> Any:
    """The result, as a `PartialResult` if its posterior cannot give predictions."""
    used = set(ancestors([*model.observed_RVs, *model.deterministics]))
    needed = [rv.name for rv in model.free_RVs if rv in used]
    groups = groups_of(result)
    lacking = {
        group: [name for name in needed if name not in groups[group]]
        for group in groups.keys() & {"posterior", "posterior_thinned"}
    }
    if not any(lacking.values()):
        return result
    remedy = "Sample again with thin_fields=, and with every free variable in any var_names."
    if lacking.get("posterior_thinned") == []:
        remedy = "Pass idata['posterior_thinned'] in place of idata."
    for group, names in lacking.items():
        if names:
            groups[group].attrs[_NOTE] = (
                f"The group {group} has no draws of {listing(names)}, so "
                "pm.sample_posterior_predictive draws from the prior there, and predictions that "
                f"depend on it are wrong. {remedy}"
            )
    return inference_result(groups, PartialResult)
