"""Whether the sampler did its job."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_lattice._compat import group_of
from pymc_lattice._messages import quote
from pymc_lattice.diagnostics.checks.finding import Finding
from pymc_lattice.diagnostics.draws import draws_of, variable_names
from pymc_lattice.diagnostics.summaries.mixing import (
    ESS_LIMIT,
    GRAVE_R_HAT,
    R_HAT_LIMIT,
    mixing_table,
)

# Among thousands of well-mixed values, a few pass the limit of R-hat by chance.
_CHANCE_SHARE = 0.01


def sampling_findings(idata: Any) -> list[Finding]:
    """An approximation has no chains to check."""
    if "approximation" in group_of(idata, "posterior").attrs:
        return [*_approximation(idata), *_broken(idata)]
    return [_divergences(idata), *_broken(idata), *_mixing(idata), *_warm_up(idata)]


def _divergences(idata: Any) -> Finding:
    diverging = group_of(idata, "sample_stats").get("diverging")
    if diverging is None:
        return Finding("divergences", None, "The sampler records none.")
    count = int(diverging.sum())
    advice = "Raise target_accept, tighten sigma's prior or, with NUTS, try centered=False."
    return Finding("divergences", count == 0, f"{count} in {diverging.size} draws.", advice)


def _approximation(idata: Any) -> Iterator[Finding]:
    """Its draws are independent, and were returned only because they passed its own tests."""
    posterior = group_of(idata, "posterior")
    shift, error = (posterior.attrs[f"hyperparameter_shift{part}"] for part in ("", "_se"))
    found = f"These draws are an approximation, by {posterior.attrs['approximation']}."
    if error:
        found += (
            f" Exact moves would shift a hyperparameter by {shift:.2f} (standard error "
            f"{error:.2f}) of its standard deviation."
        )
    yield Finding("approximation", True, f"{found} pml.sample gives exact draws.")
    count = posterior.sizes.get("draw", 0)
    found, advice = f"There are {count} independent draws.", f"Take {ESS_LIMIT} or more."
    yield Finding("effective sample size", count >= ESS_LIMIT, found, advice)


def _broken(idata: Any) -> Iterator[Finding]:
    for name in variable_names(idata):
        if not np.isfinite(draws_of(idata, name).values).all():
            found = f"{name!r} has draws that are not finite."
            yield Finding(f"draws of {name}", False, found, "Look for overflow or missing data.")


def _mixing(idata: Any) -> Iterator[Finding]:
    tables, chains = {}, 0
    for name in variable_names(idata):
        draws = draws_of(idata, name)
        if draws.size and len(table := mixing_table(draws).dropna(subset="ess_bulk")):
            tables[name], chains = table, draws.sizes["chain"]
    if not tables:
        yield Finding(
            "R-hat", False, "No value moves, or there are too few draws.", "Sample again."
        )
        return
    r_hat = {name: table["r_hat"] for name, table in tables.items()}
    worst = max(r_hat, key=lambda name: r_hat[name].max())
    share = max((values > R_HAT_LIMIT).mean() for values in r_hat.values())
    highest = r_hat[worst].max()
    found = f"The highest is {highest:.3f}, for {_place(worst, r_hat[worst].idxmax())}."
    if share > _CHANCE_SHARE or highest > GRAVE_R_HAT:
        advice = "Tune and draw for longer. If it stays high, look for terms that do the same job."
        yield Finding("R-hat", False, found, advice)
    elif chains < 2:
        yield Finding("R-hat", None, "There is one chain.", "Run four.")
    else:
        yield Finding("R-hat", True, found)
    ess = {name: table[["ess_bulk", "ess_tail"]].min(axis=1) for name, table in tables.items()}
    worst = min(ess, key=lambda name: ess[name].min())
    least = ess[worst].min()
    found = f"The lowest is {least:.0f}, for {_place(worst, ess[worst].idxmin())}."
    advice = f"For {ESS_LIMIT}, take at least {np.ceil(ESS_LIMIT / least):.0f} times the draws."
    yield Finding("effective sample size", bool(least >= ESS_LIMIT), found, advice)


def _warm_up(idata: Any) -> Iterator[Finding]:
    """What the block sampler warned of, which a saved result still holds."""
    if (doubts := group_of(idata, "posterior").attrs.get("doubts")) is not None:
        found = " ".join(doubts.splitlines()) or "The sampler had no doubts."
        yield Finding("warm-up", not doubts, found)


def _place(name: str, label: Any) -> str:
    return name if isinstance(label, str) and label == name else f"{name} at {quote(label)}"
