"""Predictions for new rows."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import choice, listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, joint_draws
from pymc_lattice.diagnostics.summaries.areas import exceedance, moments_and_interval
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.design import Design, design_of, read_or
from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.fingerprint import fitted_terms, require_same_model
from pymc_lattice.models.questions.extrapolation import require_near_data, require_steady_mean
from pymc_lattice.models.responses.families import Family
from pymc_lattice.models.tables.columns import Columns, as_table
from pymc_lattice.ops.constants import PYTHON_MODE, current_value, fixed_value

_VALUES_AT_ONCE = 2**22


def predict(
    idata: Any,
    model: pm.Model,
    new_data: Any,
    *,
    kind: Literal["mean", "linear", "observation"] = "mean",
    summary: bool = False,
    threshold: float | None = None,
    prob: float | None = None,
    extend: Literal["constant", "linear", "walk"] | None = None,
    random_seed: Any = None,
) -> Any:
    """Posterior draws for new rows, with all their uncertainty, or a summary of them.

    A row may have other covariates, any area of the graph or point of the mesh, a period before or
    after those of the fit, or a new level of an ``iid`` term. What the fit does not hold is drawn
    from the model, given each posterior draw. Rows that share a new level or period share its draw.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model
        From `regression` or `disease_map`: the one that was sampled, or one built again from the
        same table and arguments. One that would predict otherwise is refused.
    new_data : DataFrame, dict of columns or xarray Dataset
        With every column on the right of the formula, the offset's too.
    kind : {"mean", "linear", "observation"}
        The mean of the response, which for the binomial families is that of one trial; the linear
        predictor with its offset; or a new response, which is never censored. The last needs any
        column of trials or standard errors.
    summary : bool, default False
        Summarise a few rows at a time, so that a large raster needs no memory for its draws.
    threshold : float, optional
        For the summary's ``exceedance``, the probability of a value above it.
    prob : float, default 0.95
        The probability of the summary's equal-tailed interval.
    extend : {"constant", "linear", "walk"}, optional
        How ``rw1`` and ``rw2`` go on beyond their data: at their last value, with no more bends,
        or as the model draws them. By default they are drawn, and a row is refused if it is too
        far for that. Fixed terms go on as they are written.
    random_seed : optional

    Returns
    -------
    DataArray or DataFrame
        Draws along ``chain``, ``draw`` and ``row``, which is labelled by the index of `new_data`.
        A summary has that index, and the columns ``mean``, ``sd``, ``lower`` and ``upper``.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> per_thousand = pml.models.predict(idata, model, counties.assign(BIR74=1000))
    """
    kind = choice("kind", kind, ["mean", "linear", "observation"])
    if not summary and (threshold is not None or prob is not None):
        raise ValueError("threshold and prob describe a summary. Pass summary=True with them.")
    extend = None if extend is None else choice("extend", extend, ["constant", "linear", "walk"])
    design, table = design_of(model), as_table(new_data)
    draws, rng = _Draws(idata, model, design), np.random.default_rng(random_seed)
    if extend and not any(
        isinstance(x, Walk) and not x.period for t in design.terms for x in t.effects
    ):
        raise ValueError(
            "extend= is for rw1 and rw2, and the model has no open walk. Leave it out."
        )
    blocks = _blocks(kind, design, draws, Columns(table, table.index), extend, rng)
    if summary:
        parts = [_summary(block, threshold, 0.95 if prob is None else prob) for _, block in blocks]
        return pd.concat(parts).set_axis(table.index)
    require_memory(
        8 * draws.count * len(table),
        f"A value for each of {draws.count:,} draws and {len(table):,} rows",
        "Pass summary=True, or fewer draws, as in idata.isel(draw=slice(None, None, 10)).",
    )
    for rows, block in blocks:
        if rows.start == 0:
            values = np.empty((*block.shape[:2], len(table)), block.dtype)
        values[..., rows] = block
    labels = table.index.to_flat_index() if table.index.nlevels == 1 else np.arange(len(table))
    coords = draws.samples | {"row": np.asarray(labels)}
    return xr.DataArray(values, coords, list(coords), kind)


class _Draws:
    """The draws of a design's parameters and terms, chain after chain, in the model's order."""

    def __init__(self, idata: Any, model: pm.Model, design: Design) -> None:
        require_same_model(idata, model)
        self.terms = fitted_terms(idata, design)
        absent = tuple(term.prefix for term in design.terms if term not in self.terms)
        values = {
            k: fixed_value(x) for k, x in design.parameters.items() if not k.startswith(absent)
        }
        self._fixed = {name: x for name, x in values.items() if x is not None}
        names = [name for name in values if name not in self._fixed]
        self._draws = joint_draws(idata, names + [term.name for term in self.terms])
        for dim in [dim for dim in self._draws.dims if dim in model.coords]:
            own, stored = as_labels(model.coords[dim]), self._draws.get_index(dim)
            order = stored.astype(str).get_indexer(own.map(str))
            if len(own) != len(stored) or (order < 0).any():
                raise ValueError(
                    f"The result has the {dim} {listing(stored)}, and the model {listing(own)}. "
                    "Pass the model that was sampled."
                )
            if (order != np.arange(len(order))).any():  # which would copy the draws
                self._draws = self._draws.isel({dim: order})
        self.samples = {dim: self._draws.get_index(dim) for dim in SAMPLE_DIMS}
        self.count = len(self.samples["chain"]) * len(self.samples["draw"])

    def of(self, name: str) -> NDArray[np.float64]:
        if name in self._fixed:
            return np.broadcast_to(self._fixed[name], (self.count, *self._fixed[name].shape))
        values = self._draws[name].to_numpy().astype(float, copy=False)
        return values.reshape(self.count, *values.shape[2:])


def _blocks(
    kind: str,
    design: Design,
    draws: _Draws,
    columns: Columns,
    extend: str | None,
    rng: np.random.Generator,
) -> Iterator[tuple[slice, NDArray[Any]]]:
    """A few rows at a time, and their values, of shape (chain, draw, row)."""
    required = np.ones(len(columns.labels), bool)
    needs_size = design.family.link == "log" or kind == "observation"
    size = read_or(1.0, design.size if needs_size else None, columns, required)
    errors = design.standard_errors if kind == "observation" else None
    noise = None if errors is None else errors(columns, required)
    offset = read_or(0.0, design.offset, columns, required)
    X = design.covariates.matrix(columns, required) if design.covariates.labels else None
    is_exponential = kind != "linear" and design.family.link in ("log", "hazard")
    terms = [_reaching(term, draws, columns, extend, is_exponential, rng) for term in draws.terms]
    own = {x: draws.of(x)[:, None] for x in design.family.defaults if x in design.parameters}
    step = max(1, _VALUES_AT_ONCE // draws.count)
    for rows in (slice(start, start + step) for start in range(0, len(required), step)):
        eta = np.tile(offset[rows], (draws.count, 1))
        if design.covariates.has_intercept:
            eta += draws.of("intercept")[:, None]
        if X is not None:
            eta += draws.of("beta") @ X[rows].T
        for x, (at, weight) in terms:
            for k, w in zip(at[rows].T, weight[rows].T, strict=True):
                eta += w * x.take(k, axis=1)
        own |= {} if noise is None else {"noise_sigma": noise[rows]}
        values = _on_scale(kind, design.family, eta, size[rows], own, rng)
        yield rows, values.reshape(*map(len, draws.samples.values()), -1)


def _reaching(
    term: Term, draws: _Draws, columns: Columns, extend: str | None, is_exponential: bool, rng: Any
) -> tuple[NDArray[np.float64], Places]:
    if extend is None:
        require_near_data(term, columns)
    x, places = term.continued(extend or "walk").reaching(
        draws.of(term.name), draws.of, columns, rng
    )
    if extend is None and is_exponential:
        require_steady_mean(term, x, places, columns)
    return x, places


def _on_scale(
    kind: str, family: Family, eta: NDArray, size: NDArray, own: dict[str, Any], rng: Any
) -> NDArray[Any]:
    if kind == "linear":
        with np.errstate(divide="ignore"):
            return eta + np.log(size)
    if kind == "mean":
        return current_value(family.mean(eta, size, own))
    size = size.astype(np.int64) if family.has_trials else size
    new = family.distribution.dist(**family.arguments(eta, size, **own), size=eta.shape)
    return pm.draw(new, random_seed=rng, mode=PYTHON_MODE)


def _summary(values: NDArray[Any], threshold: float | None, prob: float) -> pd.DataFrame:
    draws = xr.DataArray(values, dims=(*SAMPLE_DIMS, "row"))
    table = moments_and_interval(draws, prob)
    return table if threshold is None else table.assign(exceedance=exceedance(draws, threshold))
