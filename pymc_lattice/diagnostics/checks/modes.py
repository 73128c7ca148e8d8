"""Finds the parameters whose posterior has several modes, and the priors behind them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import rvs_in_graph
from scipy import special

from pymc_lattice._compat import group_of
from pymc_lattice._messages import quote
from pymc_lattice.diagnostics.checks.finding import Finding
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, site_index
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.inference.search.valleys import find_valleys
from pymc_lattice.ops.constants import current_value

_MOST_VALUES, _FEWEST_DRAWS = 16, 20
_LEAST_PRIOR_RATIO = math.e


def mode_finding(idata: Any, model: pm.Model | None) -> Finding:
    """It names the prior behind a mode, if the model is given."""
    found = " ".join(_describe_modes(idata, model))
    advice = "The data allow several explanations, and the priors set their shares. Try others."
    if "Its prior, Gamma(" in found:
        advice += (
            " A vague Gamma prior on a precision adds a mode in which that effect vanishes. Refit "
            "with a HalfNormal or Exponential prior on the standard deviation."
        )
    return Finding("modes", not found, found or "No parameter has more than one.", advice)


def _describe_modes(idata: Any, model: pm.Model | None) -> Iterator[str]:
    """A sentence or two for each small variable with several modes.

    Random effects are left out. Where their scale may be near 0, each value has a spike there.
    """
    posterior = group_of(idata, "posterior")
    rvs = {} if model is None else {rv.name: rv for rv in model.free_RVs if not _is_effect(rv)}
    small = {
        name: x.transpose(*SAMPLE_DIMS, ...)
        for name, x in posterior.data_vars.items()
        if x.dtype.kind == "f"
        and x.sizes["draw"] >= _FEWEST_DRAWS
        and 0 < x.size <= _MOST_VALUES * x.sizes["chain"] * x.sizes["draw"]
        # A formula names a term's scale so.
        and (f"{name}_sigma" not in posterior if model is None else name in rvs)
    }
    n_tests = sum(draws[0, 0].size for draws in small.values())
    for name, draws in small.items():
        series = np.moveaxis(draws.values.reshape(*draws.shape[:2], -1), 2, 0)
        for k, (label, x) in enumerate(zip(site_index(draws), series, strict=True)):
            if len(modes := _split(x, n_tests)) < 2:
                continue
            middles = np.array([np.median(mode) for mode in modes])
            shares = (
                f"{len(m) / x.size:.0%} near {c:.3g}" for m, c in zip(modes, middles, strict=True)
            )
            place = name if draws.ndim == 2 else f"{name} at {quote(label)}"
            yield f"{place} has {len(modes)} modes: {', '.join(shares)}."
            if name in rvs:
                yield from _describe_prior(rvs[name], draws.shape[2:], k, middles)


def _is_effect(rv: Any) -> bool:
    return is_field(rv) or (rv.ndim > 0 and bool(rvs_in_graph(list(rv.owner.inputs))))


def _split(x: np.ndarray, n_tests: int) -> list[np.ndarray]:
    """The draws of each mode, on the scale on which a sampler would move the variable."""
    if not np.isfinite(x).all() or len(np.unique(x)) < _FEWEST_DRAWS:
        return []
    if x.min() > 0:
        free = special.logit(x) if x.max() < 1 else np.log(x)
    else:
        free = np.arctanh(x) if abs(x).max() < 1 else x
    # Chains that sit in different modes are worth little together, yet each shows its own mode.
    ranks = np.argsort(np.argsort(free, axis=1), axis=1).astype(float)
    n_effective = effective_size(ranks[:, None]).sum()
    # A value that a chain repeats, while it rejects proposals, is no mode.
    modes = np.searchsorted(find_valleys(np.unique(free), n_effective, n_tests), free)
    return [x[modes == k] for k in np.unique(modes)]


def _describe_prior(rv: Any, shape: tuple[int, ...], k: int, middles: np.ndarray) -> Iterator[str]:
    """Name the prior, if it favours one mode of a positive variable's log."""
    op = rv.owner.op
    if middles.min() <= 0 or op.ndim_supp or rvs_in_graph(list(rv.owner.inputs)):
        return
    logs = np.log(middles) + [
        current_value(pm.logp(rv, np.full(shape, middle))).flat[k] for middle in middles
    ]
    if not np.ptp(logs) > np.log(_LEAST_PRIOR_RATIO):
        return
    values = [np.broadcast_to(current_value(p), shape).flat[k] for p in op.dist_params(rv.owner)]
    if isinstance(op, pm.Gamma | pm.Exponential):  # users give the rate, and PyMC keeps the scale
        values[-1] = 1 / values[-1]
    values = values[-1:] if isinstance(op, pm.HalfNormal) else values
    prior = f"{op._print_name[0]}({', '.join(f'{value:g}' for value in values)})"
    yield f"Its prior, {prior}, pulls it to the one near {middles[logs.argmax()]:.3g}."
