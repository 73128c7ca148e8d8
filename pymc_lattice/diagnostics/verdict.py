"""A short report of what is wrong with a fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice._compat import group_of
from pymc_lattice._messages import listing, quote, warn
from pymc_lattice.diagnostics.draws import draws_of, variable_names
from pymc_lattice.diagnostics.findings import Finding, fit_findings
from pymc_lattice.diagnostics.mixing import ESS_LIMIT, GRAVE_R_HAT, R_HAT_LIMIT, mixing_table
from pymc_lattice.diagnostics.modes import describe_modes
from pymc_lattice.diagnostics.resolution import mesh_findings

# Among thousands of well-mixed values, a few pass the limit of R-hat by chance.
_CHANCE_SHARE = 0.01


@dataclass(frozen=True, repr=False)
class FitCheck:
    """What `check_fit` found. Print it.

    Attributes
    ----------
    findings : DataFrame
        By check: whether it ``passed`` (missing if it was not made), what was ``found``, and
        ``advice``.
    residuals : Dataset or None
        The result of `residual_moran`.
    """

    findings: pd.DataFrame
    residuals: xr.Dataset | None

    @property
    def problems(self) -> list[str]:
        """The checks that failed."""
        return self.findings.index[~self.findings["passed"].fillna(True)].tolist()

    def __repr__(self) -> str:
        lines = [f"Problems: {', '.join(self.problems)}." if self.problems else "No problem found."]
        for check, passed, found, advice in self.findings.itertuples():
            mark = "not checked" if passed is pd.NA else "ok" if passed else "PROBLEM"
            lines.append(f"- {check} ({mark}): {found} {advice}".rstrip())
        return "\n".join(lines)


def check_fit(
    idata: Any,
    W: Any = None,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    areas: Any = None,
    random_seed: Any = None,
) -> FitCheck:
    """Check the sampling and the fit, and say what to try about each problem.

    The checks are of divergences, R-hat, effective sample size, the block sampler's warm-up,
    several modes, the residuals' pattern and spread, and the reliability of leave-one-out; and for
    a `Matern` field, whether its range suits the mesh. Any likelihood will do. A check that cannot
    be made is marked so, with the reason. A result of :func:`~pymc_lattice.approximate` has no
    chains to check, and is named as an approximation.

    Parameters
    ----------
    idata : DataTree or InferenceData
    W : Graph, Grid or anything that Graph takes, optional
        Needed for the residuals. For data at points, use ``Graph.from_knn(points, 6)``.
    model : pymc.Model, optional
        Needed for the residuals, leave-one-out and the mesh, and to name the prior behind a mode.
    var_name, areas, random_seed
        As in `residual_moran`.

    Returns
    -------
    FitCheck
    """
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if "approximation" in group_of(idata, "posterior").attrs:
        findings = [*_approximation(idata), *_broken(idata)]
    else:
        findings = [_divergences(idata), *_broken(idata), *_mixing(idata), *_warm_up(idata)]
    findings.append(_modes(idata, model))
    if W is None or model is None:
        given = {"areas": areas, "random_seed": random_seed} | (
            {} if model is not None else {"var_name": var_name}
        )
        if unused := [name for name, value in given.items() if value is not None]:
            warn(f"{listing(unused)} is not used, since the residuals need both W and model.")
    about_the_fit, residuals = fit_findings(idata, W, model, var_name, areas, random_seed)
    findings += [*about_the_fit, *(() if model is None else mesh_findings(idata, model))]
    table = pd.DataFrame([f._replace(advice="") if f.passed else f for f in findings])
    return FitCheck(table.astype({"passed": "boolean"}).set_index("check"), residuals)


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


def _modes(idata: Any, model: pm.Model | None) -> Finding:
    found = " ".join(describe_modes(idata, model))
    advice = (
        "The data allow several explanations, and the priors set their shares. A vague Gamma prior "
        "on a precision adds a mode in which that effect vanishes. Refit with a HalfNormal or "
        "Exponential prior on the standard deviation."
    )
    return Finding("modes", not found, found or "No parameter has more than one.", advice)


def _place(name: str, label: Any) -> str:
    return name if isinstance(label, str) and label == name else f"{name} at {quote(label)}"
