"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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

# PyMC 5 gives `nuts_sampler_kwargs` only to external samplers, and `nuts` only to its own.
NUTS_SAMPLER_KWARGS_IS_NUTS = IS_PYMC_6
JAX_NUTS_OPTIONS = "nuts" if IS_PYMC_6 else "nuts_sampler_kwargs"
OLD_SAMPLE_ARGUMENTS = () if IS_PYMC_6 else ("start",)
NUTPIE_HAS_PYMC_PROGRESS_BAR = IS_PYMC_6
NUTPIE_TUNE = 400 if IS_PYMC_6 else 1000

#: The dimensions of the NaN that stands in a result for a variable whose draws were not kept.
STAND_IN_DIMS = ("draws_not_kept", "values_not_kept")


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


def indexing_op(increment: Any) -> Any:
    """The Op of ``x[index]``, from that of ``x[index].inc(y)``. Both take the same index inputs."""
    from pytensor.tensor import subtensor

    kind = getattr(subtensor, type(increment).__name__.replace("Inc", ""))
    return kind(increment.idx_list) if "idx_list" in kind.__props__ else kind()


def substituted(output: Any, replacements: Mapping[Any, Any]) -> Any:
    """A copy of the graph from output back to these variables, which ends in their replacements.

    In PyTensor 2, `clone_replace` copies the replacements too, and `graph_replace` fails if one
    replaced variable depends on another.
    """
    from pytensor.graph.basic import clone_get_equiv

    copies = dict(replacements)
    clone_get_equiv(list(copies), [output], copy_inputs=False, copy_orphans=False, memo=copies)
    return copies[output]


def inlined_outputs(node: Any) -> list[Any]:
    """The outputs of an Op that wraps a graph, as that graph on the node's inputs."""
    if IS_PYMC_6:
        from pytensor.compile.rewriting import inline_ofg_node

        return inline_ofg_node(node)
    given = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    return [substituted(output, given) for output in node.op.inner_outputs]


def compile_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The `compile_kwargs` of a call of `pm.sample`, with its `backend`, which PyMC 5 lacks."""
    if not IS_PYMC_6:
        return dict(options.get("compile_kwargs", {}))
    from pymc.pytensorf import resolve_backend_compile_kwargs

    return resolve_backend_compile_kwargs(options.get("backend"), options.get("compile_kwargs"))


def nutpie_compile_options(options: Mapping[str, Any]) -> dict[str, Any] | None:
    """`compile_options` as nutpie takes them, or None if it cannot."""
    from pytensor.compile.mode import get_mode

    given = compile_options(options)
    linker = type(get_mode(given.pop("mode", "NUMBA")).linker).__name__
    backend = {"NumbaLinker": "numba", "JAXLinker": "jax"}.get(linker)
    if backend is None or (given and not IS_PYMC_6):
        return None
    return {"backend": backend} | given


@contextmanager
def nutpie_settings(options: Mapping[str, Any], shows_progress: bool) -> Iterator[dict[str, Any]]:
    """The seed and the progress bar that `pm.sample` gives nutpie."""
    from pymc.util import _get_seeds_per_chain, get_random_generator

    seed = options.get("random_seed")
    if not IS_PYMC_6:  # whose posterior always has the transformed variables
        yield {"seed": _get_seeds_per_chain(seed, 1)[0], "progress_bar": shows_progress}
        return
    from pymc.progress_bar import NutpieProgressBarManager

    first = get_random_generator(seed).spawn(options["chains"])[0]
    bar = NutpieProgressBarManager(
        chains=options["chains"],
        draws=options["draws"],
        progressbar=shows_progress and options.get("progressbar", True),
        progressbar_theme=options.get("progressbar_theme"),
    )
    with bar:
        yield {
            "seed": int(first.integers(2**30)),
            "progress_bar": False,
            "progress_callback": bar.update,
            "store_unconstrained": options.get("idata_kwargs", {}).get(
                "include_transformed", False
            ),
        }


def result_class() -> type:
    """What `pm.sample` returns: a DataTree or an InferenceData."""
    import arviz as az

    return xr.DataTree if IS_PYMC_6 else az.InferenceData


def inference_result(groups: dict[str, xr.Dataset], cls: Any = None) -> Any:
    """An instance of `result_class`, or of this subclass, from its groups."""
    cls = cls or result_class()
    if IS_PYMC_6:
        return cls.from_dict(groups)
    result = cls(**groups)
    if "posterior" in groups and "posterior" not in result:  # it has no variables
        result.posterior = groups["posterior"]
        result._groups.insert(0, "posterior")
    return result


def groups_of(result: Any) -> dict[str, xr.Dataset]:
    """The groups of a result, without any stand-ins."""
    return {name: group_of(result, name) for name in stored_groups(result)}


def stored_groups(result: Any) -> dict[str, xr.Dataset]:
    """The same, with them."""
    if isinstance(result, xr.Dataset) or not hasattr(result, "groups"):
        raise TypeError(f"Pass what a sampler returned, not a {type(result).__name__}.")
    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    return {name: _stored_group(result, name) for name in names}


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group of a result, without any stand-ins. It is empty if the result lacks it."""
    return _stored_group(idata, name).drop_dims(STAND_IN_DIMS, errors="ignore")


def _stored_group(idata: Any, name: str) -> xr.Dataset:
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else xr.Dataset()
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if not hasattr(idata, "groups"):
        raise TypeError(f"Pass what a sampler returned, not a {type(idata).__name__}.")
    return idata[name] if name in idata.groups() else xr.Dataset()
