"""What is left of a run of nutpie or PyMC after Ctrl-C."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from pymc_lattice._compat import group_of, groups_of, inference_result
from pymc_lattice.sampling.run.storage import most_draws

_log = logging.getLogger("pymc.lattice")

_NO_DRAWS = "Sampling was interrupted before the first draw after tuning."


def finished(result: Any, options: Mapping[str, Any]) -> Any:
    """The result without the padding of its shorter chains. With no draws, Ctrl-C is raised."""
    posterior = group_of(result, "posterior")
    lengths = _lengths(posterior, group_of(result, "sample_stats"))
    if not lengths.any():
        raise KeyboardInterrupt(_NO_DRAWS)
    chains, length = most_draws(lengths)
    if len(chains) < options["chains"] or length < options["draws"]:
        _log.warning("Sampling was interrupted. Returning the draws so far.")
    if (lengths == posterior.sizes.get("draw", length)).all():
        return result
    groups = groups_of(result)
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


def _lengths(posterior: xr.Dataset, stats: xr.Dataset) -> np.ndarray:
    """Each chain's number of draws. In the padding the log-density is NaN, as in no draw."""
    for name in "logp", "lp":
        if name in stats and stats[name].ndim == 2:
            return stats[name].notnull().sum("draw").values
    return np.full(posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0))
