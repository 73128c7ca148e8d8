"""Relative risks and rates of any groups of a model's rows."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.adjustment import Adjustment, adjustments_of
from pymc_lattice.models.origin import Part, Settings, checked_reference, outcome_of
from pymc_lattice.models.questions.fitted_rates import FittedRates, are_empty
from pymc_lattice.models.questions.groups import Groups, group_names
from pymc_lattice.models.questions.own_groups import OwnGroups
from pymc_lattice.models.questions.standard_rates import rate_matrix
from pymc_lattice.models.tables.columns import as_names
from pymc_lattice.models.within_areas import WithinAreas, WithinLayers


def relative_risks(
    idata: Any,
    model: pm.Model,
    by: str | Sequence[str] | None = None,
    *,
    outcome: str | None = None,
    areas: pd.DataFrame | None = None,
    within: str | Sequence[str] | None = None,
    adjust_for: str | Sequence[str] | None = None,
    reference: float | Literal["mean"] | None = None,
    per: float | None = None,
    population: str | None = None,
    standard: pd.Series | None = None,
) -> xr.DataArray:
    """Draws of the relative risk or the rate in groups of the fitted rows, such as areas by years.

    A group's relative risk is its fitted count over the count that its rows would have at the
    rates of the whole table, as ``relative_risk`` is for an area.

    Parameters
    ----------
    idata, model
        As in `predict`.
    by : str or sequence of str, optional
        Columns of the model's table, whether or not the formula uses them. By default, the areas.
    outcome : str, optional
        The response's name, if the model has several.
    areas : DataFrame or GeoDataFrame, optional
        One row for each area, with further columns for `by`, such as its region.
    within : str or sequence of str, optional
        Some of `by`. Each risk is then relative to that of its own year, say, or disease.
    adjust_for : str or sequence of str, optional
        The terms to standardise away. By default they are the model's, but the differences between
        the years, say, in `by` remain. So risks by area and year are adjusted for age, and show the
        trend.
    reference : float or "mean", optional
        As in `regression`. By default, the model's.
    per : float, optional
        Give rates for this many people, such as 100,000, in place of relative risks.
    population : str, optional
        For rates, the column of people or person-years. By default it is the trials, or the
        population of a disease map.
    standard : Series, optional
        For directly standardised rates: the standard population's numbers or shares. Its index is
        named after the table's column of strata, or has a level for each of several.

    Returns
    -------
    DataArray
        Called ``relative_risk`` or ``rate``, along ``chain``, ``draw`` and each of `by`. A group
        without a row is NaN: to have it predicted, fit with rows for it that have no response,
        and that have their exposure or population if there are several.

    See Also
    --------
    aggregate, pymc_lattice.diagnostics.area_table, pymc_lattice.plots.plot_trends

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> counties["side"] = np.where(counties.bounds["minx"] < -80, "west", "east")
    >>> model = pml.models.disease_map(counties, graph, cases="SID74", population="BIR74")
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> risks = pml.models.relative_risks(idata, model, by="side")
    >>> rates = pml.models.relative_risks(idata, model, by="side", per=1000)
    """
    part = outcome_of(model, outcome).parts[0]
    if not part.design.family.has_risks or part.design.scope.part:
        raise ValueError(
            "A hurdle, an ordinal model and one with the identity link have no relative risks. Use "
            "aggregate with how='mean'."
        )
    table = OwnGroups(part, areas)
    names = table.default_names() if by is None else group_names("by", by)
    groups, fitted = table.groups(names), FittedRates(idata, model, part)
    groups.require_memory_for(fitted.draws.count)
    if per is None and population is None and standard is None:
        bases = group_names("within", within)
        if strays := [name for name in bases if name not in names]:
            raise ValueError(f"within has {listing(strays)}, so by needs that too.")
        level = _reference(part.settings, reference, bases)
        risks = _Risks(part, fitted, table, adjust_for)
        name, values = "relative_risk", risks.of(names, level)
        if bases:
            values /= risks.of(bases, level)[groups.places_among(table.groups(bases))]
    else:
        if not all(x is None for x in (within, adjust_for, reference)):
            raise ValueError(
                "within, adjust_for and reference are for relative risks, and per, population and "
                "standard for rates. Give only one kind."
            )
        if not (per is None or (isinstance(per, Real) and 0 < float(per) < np.inf)):
            raise ValueError(f"per must be a positive number, not {per!r}.")
        matrix = rate_matrix(part, fitted, groups, population, standard) * (per or 1)
        name, values = "rate", np.hstack([matrix @ batch.rates for batch in fitted.batches()])
        values[are_empty(matrix)] = np.nan
    table.require_used_areas(names)
    return groups.labelled(values.T, fitted.draws.samples, name, table.area_column(names))


class _Risks:
    """An area's risk in a layer, such as a year, is its risk within that layer times the layer's.

    The first is adjusted as the model's own risks are, so for each disease's own effect of age. The
    second is not adjusted for what sets the layers apart.
    """

    def __init__(self, part: Part, fitted: FittedRates, table: OwnGroups, chosen: Any) -> None:
        self._design, self._part = part.design, part
        self._fitted, self._table, self._chosen = fitted, table, chosen

    def of(self, names: list[Hashable], level: float | None) -> NDArray[np.float64]:
        """Relative to `level`, or else to the mean; of shape (group, draw)."""
        table = self._table
        groups, layers = table.groups(names), table.groups(table.layers(names))
        if not layers.divisions:
            # As the model's own variable is.
            is_own = any(map(table.is_area, names)) and not self._part.settings.is_disease_map
            return self._ratios(groups, None, self._adjustment(), level, prefers_fitted=is_own)
        of_layers = self._ratios(layers, None, self._adjustment(layers), level)
        if len(layers.divisions) == len(names):
            return of_layers
        within = self._ratios(groups, layers, self._adjustment(), None)
        return within * of_layers[groups.places_among(layers)]

    def _ratios(
        self,
        groups: Groups,
        base: Groups | None,
        adjustment: Adjustment | None,
        level: float | None,
        *,
        prefers_fitted: bool = False,
    ) -> NDArray[np.float64]:
        fitted, parts = self._fitted, []
        evens = prefers_fitted or adjustment is not None
        own = fitted.averaging(groups, fitted.size, prefers_fitted=prefers_fitted, evens=evens)
        others, partner = fitted.overall, np.zeros(groups.count, np.intp)
        if base is not None:
            others = fitted.averaging(base, fitted.size, evens=evens)
            partner = groups.places_among(base)
        for rates, expected in fitted.batches(adjustment):
            with np.errstate(invalid="ignore", divide="ignore"):
                risks = own @ rates / (level or (others @ rates)[partner])
                if expected is not None:
                    risks /= own @ expected / (others @ expected)[partner]
            parts.append(risks)
        return np.where(are_empty(own)[:, None], np.nan, np.hstack(parts))

    def _adjustment(self, layers: Groups | None = None) -> Adjustment | None:
        part, rows = self._part, self._fitted.rows
        table = rows.mass, part.columns, part.counted
        chosen = part.settings.adjust_for
        compared = WithinLayers(layers.codes, *table) if layers else None
        if self._chosen is not None:
            chosen, compared = as_names(self._chosen), None
        # Without a map, the layers take the place of the areas.
        areas = WithinAreas(
            layers.codes if layers and not self._design.areas else part.area, *table
        )
        found = adjustments_of(self._design, rows, areas, part.settings.factors, chosen, compared)
        if len(found) > 1:
            raise ValueError(
                "A covariate varies within areas, but more between them, so it may describe the "
                "people, as age does, or the area, as its income does. Name the terms of the first "
                "kind in adjust_for, or pass adjust_for=() if there are none."
            )
        return found[0]


def _reference(settings: Settings, given: Any, bases: Sequence[Hashable]) -> float | None:
    """None stands for the fitted mean."""
    if bases and given is not None:
        raise ValueError("within chooses the reference too. Give it or reference, not both.")
    if bases or given is not None:
        return checked_reference(given)
    if settings.has_two_references:
        raise ValueError(
            "The offset may hold expected counts, but does not add up to the cases. Pass "
            "reference=1 for risk relative to them, or reference='mean' for the table's rate."
        )
    return settings.reference
