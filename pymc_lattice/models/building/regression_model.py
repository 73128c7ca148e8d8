"""Regression with random effects, from a formula."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_lattice.models.building.arguments import Request, refuse_risk_arguments, requests_of
from pymc_lattice.models.building.builder import build
from pymc_lattice.models.building.count_checks import AreaCounts, refuse_damaged_counts
from pymc_lattice.models.building.fixed_part import FixedPart, fixed_parts
from pymc_lattice.models.building.graph_checks import refuse_wrong_graph
from pymc_lattice.models.building.offsets import may_be_another_reference, require_logs
from pymc_lattice.models.building.outcome_maps import maps_by_outcome
from pymc_lattice.models.building.random_part import terms_of
from pymc_lattice.models.building.rough_rates import strata_matrix
from pymc_lattice.models.building.trust import trusted
from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.copies import Copy
from pymc_lattice.models.effects.from_formula import Shared, maps_of
from pymc_lattice.models.effects.naming import RESERVED, Dimensions
from pymc_lattice.models.effects.surfaces import take_meshes
from pymc_lattice.models.formula.code import Code
from pymc_lattice.models.origin import Outcome, Part, Recipe, Settings, checked_reference
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.area_labels import area_labels
from pymc_lattice.models.tables.columns import Columns, as_names, as_table

_BETA_SD = 2.5
_SCREENS = ("counts", "graph")


def regression(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: str | Sequence[str],
    link: str | Sequence[str | None] | None = None,
    W: Any = None,
    priors: Mapping[str, Any] | None = None,
    weights: str | Sequence[str | None] | None = None,
    trials: str | Sequence[str | None] | None = None,
    standard_errors: str | Sequence[str | None] | None = None,
    suppressed: Mapping[Any, tuple[int, int] | None] | Sequence[Any] | None = None,
    reference: float | Literal["mean"] | Sequence[Any] | None = None,
    adjust_for: str | Sequence[Any] | None = None,
    trust: str | Sequence[str] = (),
) -> pm.Model:
    """A regression with spatial, temporal, smooth and group effects.

    **A formula is Python code**, so never take one from someone you do not trust. Column names and
    cell values are never evaluated.

    Parameters
    ----------
    formula : str or list of str
        As in R: ``"cases ~ offset(log(expected)) + C(race) + bym2(county) + rw2(year)"``. The
        random effects are ``iid``, ``icar``, ``bym``, ``bym2``, ``leroux``, ``car``, ``rw1``,
        ``rw2``, ``ar1`` and, for points, ``matern(x, y)``, or ``matern(geometry)`` for a
        GeoDataFrame in any reference system. On a grid, whose cells two columns number or give the
        centres of, they are ``icar(row, col)``, ``rw2(row, col)`` and
        ``carma(row, col, p=1, q=1)``. ``income:icar(county)`` is a varying slope, and
        ``ar1(year):leroux(county)`` a separable product. A response may be censored, as in
        ``censored(time, right=died == 0)``, which for ``"cox"`` also takes ``entry=`` and
        ``breaks=``. ``correlated(disease):icar(county)`` gives each disease a field, with
        correlations between them. In a list, each formula is an outcome, and
        ``copy('bym2_county')`` is another's term times a loading. Two formulas of one response are
        a hurdle's: that of the presence, and then that of the positive values.
    data : DataFrame, dict of columns or xarray Dataset, or a list of one for each formula
        Rows in any order. A row without a response adds nothing to the likelihood.
    family : str
        ``"normal"``, ``"student_t"``, ``"poisson"``, ``"negative_binomial"``, ``"binomial"``,
        ``"bernoulli"``, ``"beta_binomial"``, ``"beta"``, ``"gamma"``, ``"lognormal"``,
        ``"tweedie"``, ``"ordinal"``, ``"weibull"`` or ``"cox"``; ``"zero_inflated_"`` before
        ``"poisson"``, ``"negative_binomial"`` or ``"binomial"``; or ``"hurdle_"`` before
        ``"gamma"``, ``"lognormal"``, ``"poisson"`` or ``"negative_binomial"``. This and each
        argument below, but `W`, `priors` and `trust`, may be a list with a value for each formula.
        One value serves every formula that can take it.
    link : str, optional
        ``"probit"`` or ``"cloglog"`` in place of ``"logit"``, for shares, ordered classes and a
        hurdle's presence; or ``"log"`` in place of ``"identity"``.
    W : Graph, anything that Graph takes, Mesh, or a dict of these by column, optional
        Without a mesh, ``matern`` builds its own. A term on a grid takes none. The dict also holds
        the polygons of any barrier: ``matern(x, y, barrier='land')`` takes ``W={"land": land}``.
    priors : dict, optional
        Replaces defaults, by the names in `prior_table`, with a ``.dist()`` or with a number that
        fixes the parameter. Write ``tau`` for a final ``sigma`` to put the prior on the precision.
        Another parameter's name ties this one to it. For ``"normal"``, ``{"noise_sigma": 0}``
        means exactly no nugget. The residual is then a term with a value of its own for each row,
        such as ``ar1(row):ar1(col)``.
    weights : str, optional
        A column of powers on the rows' likelihoods: a weight of 3 equals three such rows. This is
        not a design-based analysis of a survey.
    trials : str, optional
        The column of numbers at risk, which the binomial families need.
    standard_errors : str, optional
        For ``"normal"`` and ``"student_t"``, a column that takes the place of ``noise_sigma``.
    suppressed : dict, optional
        The range of counts that each mark stands for, as in `disease_map`.
    reference : float or "mean", optional
        The rate at which ``relative_risk`` is 1. By default it is the fitted mean of all rows. Give
        1 for risks relative to the expected counts in the offset.
    adjust_for : str or sequence of str, optional
        The terms that ``relative_risk`` is standardised for, such as ``["age", "rw1_year"]``. By
        default, those that vary mostly within areas. ``()`` gives the crude risk. For each of
        several formulas, give a list of such lists.
    trust : str or sequence of str, optional
        ``"counts"`` or ``"graph"``, to take as it is an input that would be refused for looking
        damaged.

    Returns
    -------
    pymc.Model
        With ``intercept``, ``beta`` along ``covariate``, and each term, named as ``bym2_county``
        is. With a graph, ``area_mean`` is each area's fitted mean for one unit of exposure or one
        trial, and ``relative_risk`` is its indirectly standardised ratio to `reference`. The
        identity link gives only the first, and a survival model only the second, which is a ratio
        of hazards. Hurdle and ordinal models have neither. If the table leaves `reference` or
        `adjust_for` in doubt, the model holds each reading in its place, such as
        ``risk_vs_expected`` and ``risk_vs_mean``, and tables and maps ask which is meant. Among
        several outcomes, these names start with the response's, as in ``lung_intercept``, and so do
        those of terms that several formulas have. In a hurdle they start with ``presence_`` or
        ``positive_``.

    See Also
    --------
    predict, marginal_means, prior_table, disease_map

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + rw2(NWBIR74 / BIR74) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    """
    given: dict[str, Any] = {
        "formula": formula,
        "family": family,
        "link": link,
        "weights": weights,
        "trials": trials,
        "standard_errors": standard_errors,
        "suppressed": suppressed,
        "reference": reference,
    }
    tables = [data]
    if isinstance(formula, list | tuple):
        given = {name: list(x) if isinstance(x, tuple) else x for name, x in given.items()}
        if isinstance(data, list | tuple):
            if len(data) != len(formula):
                raise ValueError(
                    f"There are {len(formula)} formulas, but {len(data)} tables. Give one table "
                    "for each, or one for all."
                )
            tables = list({id(table): table for table in data}.values())
            given["table_of"] = [list(map(id, tables)).index(id(table)) for table in data]
    given["adjust_for"] = None if adjust_for is None else as_names(adjust_for)
    return regression_of(*map(as_table, tables), W=W, priors=priors, trust=trust, **given)


def regression_of(
    *tables: pd.DataFrame, W: Any, trust: Any, layouts: Sequence[Any] = (), **given: Any
) -> pm.Model:
    """From all the arguments of `regression`, and the knots and meshes of a saved fit."""
    requests, vouched = requests_of(tables, given), trusted(trust, _SCREENS)
    random = [term for request in requests for x in request.formulas for term in x.random]
    meshes, W = take_meshes(W, [call for term in random for call in term.calls])
    names = [Columns(table, table.index).names for table in tables]
    maps = maps_of(W, random, list(dict.fromkeys(name for own in names for name in own)))
    taken = set(RESERVED).union(*(request.family.names for request in requests))
    shared = Shared(maps, meshes, iter(layouts), Dimensions(frozenset(taken)), taken)
    areas = maps_by_outcome(requests, maps, tables, shared.dimensions)
    columns, sites = zip(*map(_placed, [tables[x.table] for x in requests], areas), strict=True)
    fixed = list(map(partial(fixed_parts, is_alone=len(requests) == 1), requests, columns, areas))
    for request, own_columns, on_map, area in zip(requests, columns, areas, sites, strict=True):
        if not maps:
            refuse_risk_arguments(request)
        if on_map is not None and "graph" not in vouched:
            refuse_wrong_graph(on_map.graph, own_columns.table, area)

    every = [part for own in fixed for part in own]
    spreads = [part.design.family.scales(part.rows.sample)[1] for part in every]
    for part, terms in zip(every, terms_of(every, spreads, shared), strict=True):
        part.design.terms.extend(terms)
        taken.update(dim for term in terms for dim in term.dims)
    outcomes, used = [], [list(maps) for _ in tables]
    for request, own, area in zip(requests, fixed, sites, strict=True):
        name = f"{request.name}_response" if request.name in taken else request.name
        parts = [_screened(request, name, part, area, vouched) for part in own]
        outcomes.append(Outcome(request.name, parts, request.table))
        used[request.table] += _columns_on_the_left(request, names[request.table])

    graphs = {column: x.graph for column, x in maps.items()}
    is_by_column = isinstance(W, Mapping) and set(W) == set(maps)
    given["W"] = graphs if is_by_column else next(iter(graphs.values()), None)
    terms = [x for part in every for x in part.design.terms if not isinstance(x, Copy)]
    given["layouts"] = [x.layout for term in terms if not term.implied_by for x in term.effects]
    return build(
        outcomes, given["priors"], Recipe.of("regression", given | {"trust": _SCREENS}, used)
    )


def _placed(table: pd.DataFrame, areas: Areas | None) -> tuple[Columns, NDArray[np.intp]]:
    """The table's columns, and each row's site."""
    if areas is None:
        return Columns(table, table.index), np.zeros(len(table), np.intp)
    columns = Columns(table, area_labels(table, areas.graph, areas.column))
    return columns, areas.rows(columns)


def _screened(
    request: Request, name: str, fixed: FixedPart, area: NDArray[np.intp], vouched: Any
) -> Part:
    """With its settings, unless its offset or its counts look wrong."""
    formula, design, rows, offsets, response, size = fixed
    family, sample, areas, part = design.family, rows.sample, design.areas, design.scope.part
    strata = partial(strata_matrix, design, rows.columns, rows.counted)
    if family.has_exposure and offsets:
        require_logs(formula.offsets, offsets, rows.columns, response.middle.clip(0), strata)
    has_rates = bool(areas and family.support is None and design.size and not part)
    if areas and has_rates and not formula.censoring and "counts" not in vouched:
        counts = AreaCounts(np.arange(len(area)), area, *response, size)
        refuse_damaged_counts(counts, areas.graph, formula.response.expr, family.has_trials, strata)
    totals = Response(*(sample.weight * x for x in sample.response)), sample.weight * sample.size
    is_open = request.reference is None and has_rates and family.has_exposure
    settings = Settings(
        f"{request.name}_{part}" if part else name,
        "trials" if family.has_trials else "exposure",
        *family.scales(sample),
        _BETA_SD * rows.span.inflation,
        checked_reference(request.reference),
        has_two_references=is_open and may_be_another_reference(formula.offsets, *totals),
        adjust_for=request.adjust_for,
        factors={str(term): term.factors for term in formula.fixed},
    )
    return Part(design, rows.columns, area, rows.counted, sample, settings)


def _columns_on_the_left(request: Request, names: Sequence[Any]) -> list[Any]:
    """And that of any weights."""
    formula = request.formulas[0]
    left = formula.response, *formula.censoring.values(), *formula.follow_up.values()
    weights = [] if request.weights is None else [request.weights]
    return [*weights, *(name for x in left for name, _ in Code(x).columns(names))]
