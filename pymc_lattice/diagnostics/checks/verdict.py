"""A short report of what is wrong with a fit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.checks.finding import UNDECIDED, Finding
from pymc_lattice.diagnostics.checks.influence import LEAVE_ONE_OUT, influence_findings
from pymc_lattice.diagnostics.checks.misfit import residual_findings
from pymc_lattice.diagnostics.checks.modes import mode_finding
from pymc_lattice.diagnostics.checks.resolution import mesh_findings
from pymc_lattice.diagnostics.checks.sampling import sampling_findings
from pymc_lattice.diagnostics.rows.left_out import Fit
from pymc_lattice.diagnostics.rows.observed import CannotCheck, observed_variables
from pymc_lattice.diagnostics.rows.placement import placements


@dataclass(frozen=True, repr=False)
class FitCheck:
    """What `check_fit` found. Print it.

    Attributes
    ----------
    findings : DataFrame
        By check: whether it ``passed`` (missing if it was not made, or is undecided), what was
        ``found``, and ``advice``.
    residuals : Dataset or None
        The result of `residual_moran`, for the draws that were checked.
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
            mark = "undecided" if found.startswith(UNDECIDED) else mark
            lines.append(f"- {check} ({mark}): {found} {advice}".rstrip())
        return "\n".join(lines)


def check_fit(
    idata: Any,
    W: Any = None,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    areas: Any = None,
    points: Any = None,
    periods: Any = None,
    random_seed: Any = None,
) -> FitCheck:
    """Check the sampling and the fit, and say what to try about each problem.

    The sampling is checked for divergences, R-hat, effective sample size, the block sampler's
    warm-up and several modes. The residuals are checked for spread, excess zeros, spatial pattern,
    trend, and correlation in time and within periods. Then come the reliability of leave-one-out,
    and whether a `Matern` field's range suits its mesh. Any likelihood will do. A check that cannot
    be made is marked so, with the reason. A result of :func:`~pymc_lattice.approximate` has no
    chains to check, and is named as an approximation.

    Parameters
    ----------
    idata : DataTree or InferenceData
    W : Graph, Grid or anything that Graph takes, optional
        The map of a model written by hand. A formula's model knows its map, points and periods.
    model : pymc.Model, optional
        Without it, only the sampling is checked.
    var_name : str, optional
        One observed variable. By default, all.
    areas : sequence, optional
        The id in W of each observation's area. It is not needed if one axis of the data has a value
        for each site. Any other axis is then taken for periods if its labels are numbers or dates,
        and otherwise for outcomes.
    points : array of shape (n, 2), DataFrame or GeoDataFrame, optional
        Each observation's coordinates.
    periods : sequence, optional
        Each observation's period, as values that sort in order of time. Like `areas` and `points`,
        it may be a dict by observed variable.
    random_seed : optional

    Returns
    -------
    FitCheck

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     check = pml.diagnostics.check_fit(pml.sample(random_seed=1), random_seed=1)
    """
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    where = {"W": W, "areas": areas, "points": points, "periods": periods}
    # R-hat of every site takes as long as all the rest, and does not hold the GIL.
    with ThreadPoolExecutor(1) as pool:
        of_sampling = pool.submit(sampling_findings, idata)
        of_model, residuals = _model_findings(idata, model, var_name, where, random_seed)
    findings = [*of_sampling.result(), *of_model]
    table = pd.DataFrame([f._replace(advice="") if f.passed else f for f in findings])
    return FitCheck(table.astype({"passed": "boolean"}).set_index("check"), residuals)


def _model_findings(
    idata: Any, model: pm.Model | None, var_name: Any, where: dict[str, Any], random_seed: Any
) -> tuple[list[Finding], Any]:
    """And any residuals."""
    findings, residuals = [mode_finding(idata, model)], None
    try:
        if model is None:
            given = where | {"var_name": var_name, "random_seed": random_seed}
            if unused := [name for name, value in given.items() if value is not None]:
                warn(f"{listing(unused)} is not used, since the residuals need model.")
            raise CannotCheck("It needs model.")
        variables, fit = observed_variables(model, var_name), Fit(idata)
    except CannotCheck as error:
        findings += [Finding(check, None, str(error)) for check in ("residuals", LEAVE_ONE_OUT)]
    else:
        misfits, residuals = residual_findings(placements(variables, **where), fit, random_seed)
        findings += [*misfits, *influence_findings(variables, fit), *_potentials(model)]
        findings += mesh_findings(idata, model, where["points"])
    return findings, residuals


def _potentials(model: pm.Model) -> list[Finding]:
    found = (
        f"{listing([potential.name for potential in model.potentials])} is taken as part of the "
        "prior. If it holds data or weights them, the checks of residuals do not apply: use "
        "pm.Censored or pm.CustomDist instead."
    )
    return [Finding("potentials", None, found)] * bool(model.potentials)
