"""PyMC's convergence warnings, fast enough for large fields."""

import logging
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks, warn_divergences

from pymc_lattice._compat import inference_result

_log = logging.getLogger("pymc.lattice")

_N_BATCHES = 8
_N_SUSPECTS = 12


def warn_about_convergence(idata: Any) -> None:
    """Screen every recorded value, and give the worst of each variable PyMC's full checks."""
    groups = [idata[name] for name in ("posterior", "posterior_thinned") if name in idata]
    for group in groups:
        names = [name for name in group.data_vars if group is groups[0] or name not in groups[0]]
        if broken := [name for name in names if not np.isfinite(group[name].values.sum())]:
            _log.warning(f"Some draws of {broken} are not finite. Is the posterior proper?")
        suspects = {
            name: (("chain", "draw", f"{name}_suspect"), worst)
            for name in names
            if (worst := _worst_mixing(group[name].values)).size
        }
        if not suspects:
            if group is groups[0]:
                log_warnings(warn_divergences(idata))
            continue
        checked = {"posterior": xr.Dataset(suspects)}
        if group is groups[0] and "diverging" in idata["sample_stats"]:
            checked["sample_stats"] = idata["sample_stats"]["diverging"].to_dataset()
        # PyMC checks a model's free variables, and we want deterministics checked too.
        model = SimpleNamespace(
            free_RVs=[SimpleNamespace(name=n) for n in suspects], deterministics=[]
        )
        log_warnings(run_convergence_checks(inference_result(checked), model))


def _worst_mixing(draws: np.ndarray) -> np.ndarray:
    """The values whose batch means differ most, for their spread. Constants are left out."""
    chains, length = draws.shape[:2]
    draws = draws.reshape(chains, length, np.prod(draws.shape[2:], dtype=int))
    batches = [b for chain in draws for b in np.array_split(chain, _N_BATCHES) if len(b)]
    if not batches:
        return draws
    with np.errstate(all="ignore"):
        between = np.var([batch.mean(axis=0) for batch in batches], axis=0)
        within = np.mean([batch[:: 1 + len(batch) // 32].var(axis=0) for batch in batches], axis=0)
        score = np.where(between > 1e-24 * (1 + draws[0, 0] ** 2), between / within, np.nan)
    worst = np.argsort(-score)[:_N_SUSPECTS]
    return draws[:, :, worst[~np.isnan(score[worst])]].astype(float)
