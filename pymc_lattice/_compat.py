"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from typing import Any

import arviz as az
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

IS_PYMC_6 = int(pm.__version__.partition(".")[0]) >= 6


def standard_normal(shape: tuple[Any, ...], rng: Any) -> tuple[Any, Any]:
    """The next state of a symbolic generator, and its draws."""
    if IS_PYMC_6:
        return pm.Normal.dist(shape=shape, rng=rng, return_next_rng=True)
    return tuple(pm.Normal.dist(shape=shape, rng=rng).owner.outputs)


def isfinite(x: Any) -> Any:
    """`pt.isfinite`, which PyTensor 2 lacks."""
    return ~(pt.isnan(x) | pt.isinf(x))


def inference_result(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` returns, a DataTree or an InferenceData, from its groups."""
    return xr.DataTree.from_dict(groups) if IS_PYMC_6 else az.InferenceData(**groups)


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    """The inverse of `inference_result`."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return dict(result.items())
