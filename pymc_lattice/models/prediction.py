"""Predictions for new rows."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import choice, listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, joint_draws
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.columns import Columns, as_table
from pymc_lattice.models.design import Design, design_of, read_or
from pymc_lattice.ops.constants import PYTHON_MODE, current_value, fixed_value


def predict(
    idata: Any,
    model: pm.Model,
    new_data: Any,
    *,
    kind: Literal["mean", "linear", "observation"] = "mean",
    random_seed: Any = None,
) -> xr.DataArray:
    """Posterior draws for new rows, with all their uncertainty.

    A row may have other covariates, any area of the graph, a period before or after those of the
    fit, or a new level of an ``iid`` term. What the fit does not hold is drawn from the model,
    given each posterior draw. Rows that share a new level or period share its draw.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model
        From `regression` or `disease_map`.
    new_data : DataFrame or dict of columns
        With every column on the right of the formula, the offset's too.
    kind : {"mean", "linear", "observation"}
        The mean of the response, which for the binomial families is that of one trial; the linear
        predictor with its offset; or a new response, which is never censored. The last needs any
        column of trials or standard errors.
    random_seed : optional

    Returns
    -------
    DataArray
        Along ``chain``, ``draw`` and ``row``, which is labelled by the index of `new_data`.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> per_thousand = pml.models.predict(idata, model, counties.assign(BIR74=1000))
    """
    kind = choice("kind", kind, ["mean", "linear", "observation"])
    design, table = design_of(model), as_table(new_data)
    columns, required = Columns(table, table.index), np.ones(len(table), bool)
    draws, rng = _Draws(idata, model, design), np.random.default_rng(random_seed)
    require_memory(
        32 * draws.count * len(table),
        f"A value for each of {draws.count:,} draws and {len(table):,} rows",
        "Pass fewer rows at a time, or fewer draws, as in idata.isel(draw=slice(None, None, 10)).",
    )
    eta = np.tile(read_or(0.0, design.offset, columns, required), (draws.count, 1))
    if design.covariates.has_intercept:
        eta += draws.of("intercept")[:, None]
    if design.covariates.labels:
        eta += draws.of("beta") @ design.covariates.matrix(columns, required).T
    for term in design.terms:
        eta += term.predict(draws.of(term.name), draws.of, columns, rng)
    values = _on_scale(kind, design, eta, draws, columns, rng)
    rows = table.index.to_flat_index() if table.index.nlevels == 1 else np.arange(len(table))
    coords = draws.samples | {"row": np.asarray(rows)}
    return xr.DataArray(
        values.reshape([len(x) for x in coords.values()]), coords, list(coords), kind
    )


class _Draws:
    """The draws of a design's parameters and terms, chain after chain, in the model's order."""

    def __init__(self, idata: Any, model: pm.Model, design: Design) -> None:
        values = {name: fixed_value(x) for name, x in design.parameters.items()}
        self._fixed = {name: x for name, x in values.items() if x is not None}
        names = [name for name in values if name not in self._fixed]
        self._draws = joint_draws(idata, names + [term.name for term in design.terms])
        for dim in [dim for dim in self._draws.dims if dim in model.coords]:
            own, stored = as_labels(model.coords[dim]), self._draws.get_index(dim)
            order = stored.astype(str).get_indexer(own.map(str))
            if len(own) != len(stored) or (order < 0).any():
                raise ValueError(
                    f"The result has the {dim} {listing(stored)}, and the model {listing(own)}. "
                    "Pass the model that was sampled."
                )
            self._draws = self._draws.isel({dim: order})
        self.samples = {dim: self._draws.get_index(dim) for dim in SAMPLE_DIMS}
        self.count = len(self.samples["chain"]) * len(self.samples["draw"])

    def of(self, name: str) -> NDArray[np.float64]:
        if name in self._fixed:
            return np.broadcast_to(self._fixed[name], (self.count, *self._fixed[name].shape))
        values = self._draws[name].to_numpy().astype(float)
        return values.reshape(self.count, *values.shape[2:])


def _on_scale(
    kind: str, design: Design, eta: NDArray, draws: _Draws, columns: Columns, rng: Any
) -> NDArray[Any]:
    family, required = design.family, np.ones(eta.shape[1], bool)
    needs_size = family.link == "log" or kind == "observation"
    size = read_or(1.0, design.size if needs_size else None, columns, required)
    if kind == "linear":
        with np.errstate(divide="ignore"):
            return eta + np.log(size)
    own = {name: draws.of(name)[:, None] for name in family.defaults if name in design.parameters}
    if kind == "mean":
        return current_value(family.mean(eta, size, own))
    if design.standard_errors is not None:
        own["noise_sigma"] = design.standard_errors(columns, required)
    size = size.astype(np.int64) if family.has_trials else size
    new = family.distribution.dist(**family.arguments(eta, size, **own), size=eta.shape)
    return pm.draw(new, random_seed=rng, mode=PYTHON_MODE)
