"""The draws that belong to a formula's model."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, joint_draws
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.design import Design
from pymc_lattice.models.fingerprint import fitted_terms, require_same_model
from pymc_lattice.ops.constants import fixed_value


class FitDraws:
    """The draws of a design's parameters and terms, chain after chain, in the model's order."""

    def __init__(
        self, idata: Any, model: pm.Model, design: Design, without: Collection[str] = ()
    ) -> None:
        self._design = design
        require_same_model(idata, model)
        self.terms = [x for x in fitted_terms(idata, design) if x.name not in without]
        values = {k: fixed_value(x) for k, x in fitted_parameters(idata, design).items()}
        self._fixed = {name: x for name, x in values.items() if x is not None}
        names = [name for name in values if name not in self._fixed]
        self._draws = joint_draws(idata, names + [x for term in self.terms for x in term.needed])
        for dim in [dim for dim in self._draws.dims if dim in model.coords]:
            own, stored = as_labels(model.coords[dim]), self._draws.get_index(dim)
            order = stored.map(str).get_indexer(own.map(str))
            if len(own) != len(stored) or (order < 0).any():
                raise ValueError(
                    f"The result has the {dim} {listing(stored)}, and the model {listing(own)}. "
                    "Pass the model that was sampled."
                )
            if (order != np.arange(len(order))).any():  # which would copy the draws
                self._draws = self._draws.isel({dim: order})
        self.samples = {dim: self._draws.get_index(dim) for dim in SAMPLE_DIMS}
        self.count = len(self.samples["chain"]) * len(self.samples["draw"])

    def has_own(self, name: str) -> bool:
        """Whether the design has a parameter of this name, after its prefix."""
        return self._design.prefix + name in self._design.parameters

    def own(self, name: str) -> NDArray[np.float64]:
        """The draws of such a parameter."""
        return self.of(self._design.prefix + name)

    def of(self, name: str) -> NDArray[np.float64]:
        """One row for each draw."""
        if name in self._fixed:
            return np.broadcast_to(self._fixed[name], (self.count, *self._fixed[name].shape))
        values = self._draws[name].to_numpy().astype(float, copy=False)
        return values.reshape(self.count, *values.shape[2:])


def fitted_parameters(idata: Any, design: Design) -> dict[str, TensorVariable]:
    """The design's, less those of any term that the fit lacks."""
    terms = fitted_terms(idata, design)
    absent = tuple(term.prefix for term in design.terms if term not in terms)
    return {name: x for name, x in design.parameters.items() if not name.startswith(absent)}
