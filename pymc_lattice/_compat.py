"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from importlib.metadata import version
from typing import Any

import xarray as xr

# PyMC and ArviZ are slow to import, and tables and maps of a result need neither.
IS_PYMC_6 = int(version("pymc").partition(".")[0]) >= 6

# By name, since each version of PyTensor lacks some of them.
OPS_THAT_MOVE_THEIR_FIRST_INPUT = {
    *("AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "DeepCopyOp", "DimShuffle", "JoinDims"),
    *("Repeat", "Reshape", "SpecifyShape", "SplitDims", "Subtensor", "ViewOp"),
}


class WithPullback:
    """Gives an Op's `pullback` the name by which PyTensor 2 calls it."""

    def L_op(self: Any, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        return self.pullback(inputs, outputs, output_grads)


def standard_normal(shape: tuple[Any, ...], rng: Any) -> tuple[Any, Any]:
    """The next state of a symbolic generator, and its draws."""
    import pymc as pm

    if IS_PYMC_6:
        return pm.Normal.dist(shape=shape, rng=rng, return_next_rng=True)
    return tuple(pm.Normal.dist(shape=shape, rng=rng).owner.outputs)


def isfinite(x: Any) -> Any:
    """`pt.isfinite`, which PyTensor 2 lacks."""
    import pytensor.tensor as pt

    return ~(pt.isnan(x) | pt.isinf(x))


def inference_result(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` returns, a DataTree or an InferenceData, from its groups."""
    import arviz as az

    return xr.DataTree.from_dict(groups) if IS_PYMC_6 else az.InferenceData(**groups)


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    """The inverse of `inference_result`."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return dict(result.items())


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group of a result, which is empty if the result lacks it."""
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else xr.Dataset()
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if not hasattr(idata, "groups"):
        raise TypeError(f"Pass what a sampler returned, not a {type(idata).__name__}.")
    return idata[name] if name in idata.groups() else xr.Dataset()
