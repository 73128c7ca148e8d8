"""What is left of a run of nutpie or PyMC after Ctrl-C."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice.sampling.run.storage import most_draws

_log = logging.getLogger("pymc.lattice")

_NO_DRAWS = "Sampling was interrupted before the first draw after tuning."


def finished(result: Any, options: Mapping[str, Any]) -> Any:
    """The result without the padding of its shorter chains. With no draws, Ctrl-C is raised."""
    groups = groups_of(result)
    lengths = _lengths(groups.get("sample_stats", xr.Dataset()))
    if not lengths.any():
        raise KeyboardInterrupt(_NO_DRAWS)
    chains, length = most_draws(lengths)
    if len(chains) < options["chains"] or length < options["draws"]:
        _log.warning("Sampling was interrupted. Returning the draws so far.")
    if (lengths == groups["sample_stats"].sizes["draw"]).all():
        return result
    for name, group in groups.items():
        draws = slice(None if name.startswith("warmup_") else length)
        groups[name] = group.isel(chain=chains, draw=draws, missing_dims="ignore")
    return inference_result(groups)


@contextmanager
def no_draws_as_interruption() -> Iterator[None]:
    """PyMC swallows Ctrl-C in tuning, and then fails. A loop over fits would go on."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("Not enough samples to build a trace"):
            raise
        raise KeyboardInterrupt(_NO_DRAWS) from None


def _lengths(stats: xr.Dataset) -> np.ndarray:
    """Each chain's number of draws. In the padding, every statistic that can be NaN is."""
    chains, draws = (stats.sizes.get(dim, 0) for dim in ("chain", "draw"))
    floats = [x.values for x in stats.values() if x.dtype.kind == "f" and x.ndim == 2]
    return (~np.isnan(floats).all(axis=0)).sum(axis=1) if floats else np.full(chains, draws)
