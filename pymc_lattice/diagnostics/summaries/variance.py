"""The share of an effect's variance that is spatial."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, joint_draws, variable_names


def spatial_share(
    idata: Any,
    var_name: str = "effect",
    *,
    parts: tuple[str, str] | None = None,
    dims: str | Sequence[str] | None = None,
) -> xr.DataArray:
    """Draws of ``var(spatial) / (var(spatial) + var(independent))``, with variances over areas.

    This describes the map at hand. BYM2's `rho` is the same share in the prior, and `rho` of a
    Leroux field is not a share at all.

    Parameters
    ----------
    idata : DataTree or InferenceData
    var_name : str
        The name of a `BYM2` effect.
    parts : (str, str), optional
        In place of `var_name`, the names of a spatial and an independent effect, each on the scale
        on which it enters the predictor.
    dims : str or sequence of str, optional
        The dimensions of the areas. By default, all. Any others get a share each.

    Returns
    -------
    DataArray
    """
    if parts and var_name != "effect":
        warn(f"var_name={var_name!r} has no effect with parts=. Give only one of them.")
    names = list(parts or (f"{var_name}_spatial", f"{var_name}_iid"))
    if parts is None and not set(names) <= set(variable_names(idata)):
        raise ValueError(
            f"{var_name!r} is not a BYM2 effect with draws of {names}. A single field does not "
            "split into two parts; if the model has two effects, name them in parts=."
        )
    draws = joint_draws(idata, names if parts else [*names, var_name])
    spatial, independent = draws[names[0]], draws[names[1]]
    if parts is None:
        # Without dims in the model, each variable has dimensions of its own.
        independent, effect = (spatial.copy(data=draws[n].values) for n in (names[1], var_name))
        a, b = _scales(spatial, independent, effect, _over(spatial, dims))
    else:
        a = b = 1.0
    first = a**2 * spatial.var(_over(spatial, dims))
    second = b**2 * independent.var(_over(independent, dims))
    return (first / (first + second)).rename("spatial_share")


def _over(draws: xr.DataArray, dims: Any) -> list[Any]:
    if dims is None:
        return [dim for dim in draws.dims if dim not in SAMPLE_DIMS]
    return [dims] if isinstance(dims, str) else list(dims)


def _scales(u: xr.DataArray, v: xr.DataArray, effect: xr.DataArray, over: list[Any]) -> Any:
    """a and b in ``effect = a u + b v``, so that the names of sigma and rho are not needed."""
    pairs = (u, u), (u, v), (v, v), (u, effect), (v, effect), (effect, effect)
    uu, uv, vv, ue, ve, ee = (xr.dot(x, y, dim=over) for x, y in pairs)
    a, b = (ue * vv - ve * uv) / (uu * vv - uv**2), (ve * uu - ue * uv) / (uu * vv - uv**2)
    if not np.allclose(a * ue + b * ve, ee, rtol=1e-5, atol=0):
        raise ValueError(
            f"The effect's scale varies along {over}. Name only the areas' dimensions in dims=."
        )
    return a, b
