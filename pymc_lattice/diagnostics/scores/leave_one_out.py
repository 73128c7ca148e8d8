"""Log-likelihoods on which leave-one-out works for spatial models."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, site_index
from pymc_lattice.diagnostics.rows.copies import copy_labels, scored_rows
from pymc_lattice.diagnostics.rows.left_out import Fit, LeftOut
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.rows.placement import completed_by

_SPREAD = 1e-10


def with_log_likelihood(
    idata: Any, model: pm.Model | None = None, *, var_name: str | None = None
) -> Any:
    """A new result whose ``log_likelihood`` suits ``az.loo`` and ``az.compare``.

    For an observed Gaussian field, it holds the density of each site given the others. For latent
    effects, it holds that of each observation with its predictor integrated out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        With draws of every free variable. It is not changed.
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        One observed variable. By default, all, and each must have a density for each value.

    Returns
    -------
    DataTree or InferenceData
        The groups of `idata`, and ``log_likelihood``, whose variables have the attribute
        ``method``, which says what was done. A row with the weight 3 is there three times, and a
        hurdle's two parts are added up. After `thin_fields`, ``posterior`` holds the thinned
        draws, and any group that does not match them is left out.

    Notes
    -----
    Unless the data are Normal, this is an **approximation**: what the other observations say of a
    predictor is taken from expectation propagation. Where that fails its tests, the other
    predictors are held at their draws, which is exact but less steady. If a model's latent field
    cannot be integrated, the values are the plain log-likelihood, and a warning says so. Integrals
    that do not converge are refused.
    """
    groups, own = groups_of(idata), _for_loo(idata, model, var_name)
    sizes = {dim: own["posterior"].sizes[dim] for dim in SAMPLE_DIMS}
    if any(name not in groups["posterior"] for name in own["posterior"].data_vars):
        groups["posterior"] = groups.pop("posterior_thinned")
        groups = {
            name: x for name, x in groups.items() if x.sizes.get("draw") in (None, sizes["draw"])
        }
    data = own["observed_data"]
    return inference_result(
        {"observed_data": data} | groups | {"log_likelihood": own["log_likelihood"]}
    )


def loo(idata: Any, model: pm.Model | None = None, *, var_name: str | None = None) -> Any:
    """Pointwise ``az.loo`` of `with_log_likelihood`. ``az.compare`` takes a dict of these.

    Parameters
    ----------
    idata, model, var_name
        As in `with_log_likelihood`.

    Returns
    -------
    arviz.ELPDData
        Several observed variables are scored together, one after another, along ``observation``.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     score = pml.diagnostics.loo(pml.sample(random_seed=1))
    """
    groups = _for_loo(idata, model, var_name)
    if len(groups["log_likelihood"].data_vars) == 1:
        return az.loo(inference_result(groups), pointwise=True)
    return scored(groups["posterior"], _joined(groups["log_likelihood"]))


def scored(draws: xr.Dataset, values: xr.DataArray) -> Any:
    """Pointwise ``az.loo`` of one log-likelihood."""
    groups = {"posterior": draws, "log_likelihood": values.to_dataset()}
    return az.loo(inference_result(groups), pointwise=True)


def untied(values: np.ndarray) -> np.ndarray:
    """Log-likelihoods by draw, after adding a negligible even spread in place.

    ArviZ cannot fit a tail with ties, as where hyperparameters are fixed or a move was rejected.
    """
    values += np.linspace(-_SPREAD, _SPREAD, len(values))[:, None]
    return values


def _for_loo(idata: Any, model: pm.Model | None, var_name: str | None) -> dict[str, xr.Dataset]:
    variables, fit = observed_variables(model, var_name), Fit(idata)
    found, skipped = where_possible(lambda x: _log_likelihood(fit.left_out(x)), variables)
    if skipped:
        raise CannotCheck(
            f"{skipped} To score only a part of the data, name it in var_name=: "
            f"{listing(observed.name for observed in found)}."
        )
    for caveat in filter(None, (fit.left_out(observed).caveat for observed in found)):
        warn(caveat)
    values, data = {}, {}
    for observed, (name, own, y) in _with_whole_hurdles(found).items():
        values[name], data[name] = _with_copies(observed, own), _with_copies(observed, y)
    return {
        "posterior": fit.left_out(variables[0]).draws,
        "log_likelihood": xr.Dataset(values),
        "observed_data": xr.Dataset(data),
    }


def _with_whole_hurdles(
    found: dict[ObservedModel, xr.DataArray],
) -> dict[ObservedModel, tuple[str, xr.DataArray, xr.DataArray]]:
    """Each name, log-likelihood and data. A row's presence and its amount are one observation."""
    whole = {x: (x.rv.name, values, x.data()) for x, values in found.items()}
    for presence in found:
        if (pair := completed_by(presence, found)) is not None:
            name, positive = pair
            (_, values, y), (_, more, amounts) = whole[presence], whole.pop(positive)
            rows, y = np.flatnonzero(y), y.astype(amounts.dtype)
            values.values[..., rows] += more.values
            y.values[rows] = amounts.values
            whole[presence] = name, values, y
    return whole


def _with_copies(observed: ObservedModel, values: xr.DataArray) -> xr.DataArray:
    if len(rows := scored_rows(observed)) == observed.y.size:
        return values
    require_memory(
        32 * values.size // observed.y.size * len(rows),
        f"A value for each draw and each of the {len(rows):,} rows that the weights stand for",
        "Pass fewer draws, as in idata.isel(draw=slice(None, None, 10)).",
    )
    dim = values.dims[-1]
    return values.isel({dim: rows}).assign_coords({dim: copy_labels(values.get_index(dim), rows)})


def _log_likelihood(left_out: LeftOut) -> xr.DataArray:
    values = untied(left_out.at_draws(left_out.logp, draws := left_out.draws))
    return left_out.observed.labelled(values, draws).assign_attrs(method=left_out.method)


def _joined(parts: xr.Dataset) -> xr.DataArray:
    """All variables along one dimension, with labels such as ``cases[37001]``."""
    columns, labels = [], []
    for name, part in parts.data_vars.items():
        columns.append(part.values.reshape(*part.shape[:2], -1))
        places = (x if isinstance(x, tuple) else (x,) for x in site_index(part))
        labels += [f"{name}[{', '.join(map(str, place))}]" for place in places]
    coords = {dim: parts.get_index(dim) for dim in SAMPLE_DIMS} | {"observation": labels}
    return xr.DataArray(np.concatenate(columns, axis=2), coords, list(coords), "observations")
