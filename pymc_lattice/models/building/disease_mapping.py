"""The disease-mapping model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
from scipy import special

from pymc_lattice._messages import choice, listing
from pymc_lattice.models.building import sizes
from pymc_lattice.models.building.builder import build
from pymc_lattice.models.building.count_checks import AreaCounts, refuse_damaged_counts
from pymc_lattice.models.building.graph_checks import refuse_wrong_graph
from pymc_lattice.models.building.response import with_sizes
from pymc_lattice.models.building.rough_rates import strata_matrix
from pymc_lattice.models.building.trust import trusted
from pymc_lattice.models.design import Design
from pymc_lattice.models.effects.areas import SPATIAL, Areas
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.covariates import Covariates
from pymc_lattice.models.origin import Outcome, Part, Recipe, Settings
from pymc_lattice.models.responses.families import FAMILIES
from pymc_lattice.models.responses.values import Sample
from pymc_lattice.models.tables.area_labels import area_labels, as_graph
from pymc_lattice.models.tables.columns import Columns, Mask, as_names, as_table
from pymc_lattice.models.tables.suppression import Counts, common_rate, read_counts

_LARGEST_LIKELY_RATIO = 20
_SCREENS = ("counts", "expected", "graph")


def disease_map(
    data: Any,
    W: Any,
    *,
    cases: str,
    expected: str | None = None,
    population: str | None = None,
    suppressed: Mapping[Any, tuple[int, int] | None] | None = None,
    ids: Any = None,
    covariates: str | Sequence[str] = (),
    likelihood: Literal["poisson", "binomial", "negative_binomial"] = "poisson",
    field: Literal["bym2", "bym", "icar", "leroux", "car"] = "bym2",
    priors: Mapping[str, Any] | None = None,
    adjust_for: str | Sequence[str] | None = None,
    trust: str | Sequence[str] = (),
) -> pm.Model:
    """A model of counts in areas, with a spatial effect on their relative risk.

    A row's count has mean ``expected * exp(intercept + covariates @ beta + effect[area])``.
    Under the binomial likelihood, that predictor is added to the logit of the overall rate.

    Parameters
    ----------
    data : DataFrame, dict of columns or xarray Dataset
        Rows in any order, any number per area. An area with no row, or with an empty count,
        stays in the graph and is predicted.
    W : Graph or anything that Graph takes
    cases : str
        The column of counts. A suppressed count may be a range, such as ``<5``, ``<=5`` or ``1-9``.
        If the column shows zeros and no other count under 5, ``<5`` means 1 to 4. Such a row
        contributes the probability of its range.
    expected, population : str
        Give one: the column of expected counts (see `expected_counts`), or that of the numbers
        at risk. With `population`, which the binomial needs, risks are relative to the overall
        rate in the rows that have a count, which is estimated if some are suppressed.
    suppressed : dict, optional
        The least and the most that each mark in `cases` stands for, as in ``{"*": (1, 9)}``. A
        mark may be text, a code such as -1, or ``""`` for empty cells. None in place of a range
        means that the count is unknown.
    ids : str or sequence, optional
        The column of area ids, or the ids themselves. By default, the column that the graph's
        ids were taken from, or else the index.
    covariates : str or sequence of str
        Columns. `beta` is in their own units. A categorical column, or one of text, is coded
        against its first level.
    likelihood : {"poisson", "binomial", "negative_binomial"}
    field : {"bym2", "bym", "icar", "leroux", "car"}
        The prior of `effect`. The ICAR is scaled, in BYM too.
    priors : dict, optional
        Replaces defaults, by name, with a ``.dist()`` or with a number that fixes the parameter.
        `regression` has the other ways to name one.

        ================= ==================================================================
        ``intercept``     Normal(0, 5), at the mean of the covariates
        ``beta``          Normal(0, 1) for a change of one standard deviation in a covariate
        ``sigma``         HalfNormal(1)
        ``iid_sigma``     HalfNormal(1), for BYM's independent part
        ``rho``           Beta(0.5, 0.5) for BYM2; Uniform(0, 1) for Leroux
        ``alpha``         Uniform(0, 1), for CAR
        ``concentration`` LogNormal(4, 2); the negative binomial's variance is
                          ``mean + mean**2 / concentration``
        ================= ==================================================================
    adjust_for : str or sequence of str, optional
        The covariates that ``relative_risk`` is standardised for. By default, those that vary
        mostly within areas, as age does. ``()`` gives the crude risk. If a covariate is in doubt,
        the model holds ``risk_adjusted`` and ``risk_unadjusted``, and tables and maps ask.
    trust : str or sequence of str, optional
        Any of ``"counts"``, ``"expected"`` and ``"graph"``, to take as it is an input that would
        be refused for looking damaged.

    Returns
    -------
    pymc.Model
        ``relative_risk`` and ``effect`` lie along ``area``, labelled by the graph's ids. The
        observed ``cases`` lie along ``row``, labelled by position in `data`, and the data
        ``row_area`` give each row's position in ``area``. If any count is suppressed, the data
        ``cases_lower`` and ``cases_upper`` hold each row's range. In ``cases``, and in predictive
        draws of it, a count in that range is then recorded as its lower end.

    Raises
    ------
    ValueError
        Also if small counts seem to have been left out, a count looks like a date or a code,
        `expected` looks like a population, or the graph looks wrong for the table.

    Notes
    -----
    An area's relative risk is its fitted count over the count that its rows would have at the
    map's rates for their covariates in `adjust_for`. An area with no covariates takes, in each
    draw, those of an area at random.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> model = pml.models.disease_map(data, graph, cases="cases", expected="expected")
    """
    field = choice("field", field, SPATIAL)
    likelihood = choice("likelihood", likelihood, ["poisson", "binomial", "negative_binomial"])
    is_binomial, names = likelihood == "binomial", as_names(covariates)
    if (expected is None) == (population is None):
        raise ValueError("Give either expected= or population=, as the name of a column.")
    if is_binomial and population is None:
        raise ValueError("The binomial likelihood needs population=, the numbers at risk.")
    if len(set(names)) < len(names):
        raise ValueError(f"The covariates {listing(names, 30)} have a repeat. List each once.")
    graph, table = as_graph(W), as_table(data)
    columns = Columns(table, area_labels(table, graph, ids))
    exposure = expected if population is None else population
    area, trials = graph.index(columns.labels), exposure if is_binomial else None
    at_risk = partial(sizes.trials, trials) if is_binomial else partial(sizes.multiple, 1, exposure)
    counts = partial(read_counts, columns, cases, suppressed=suppressed)
    response, exposures, counted = with_sizes(counts, at_risk, columns, trials)
    all_rows = AreaCounts(np.arange(len(area)), area, *response, exposures)
    rows = all_rows.where(counted)
    fixed = _covariates(names, columns, counted)
    rate = 1.0 if population is None else _overall_rate(rows, is_binomial)
    vouched = trusted(trust, _SCREENS)
    if "graph" not in vouched:
        refuse_wrong_graph(graph, table, area)

    column = ids if isinstance(ids, str) else getattr(ids, "name", None)
    is_named = isinstance(column, str) and column in columns.names
    areas = Areas(graph, column if is_named else None, is_findable=is_named or ids is None)
    terms = [Term("effect", "", [SPATIAL[field](areas)], ["area"])]
    offset, size = None, partial(sizes.multiple, rate, exposure)
    settings = Settings(
        "cases", "expected", reference=1.0, is_disease_map=True, population=population
    )
    if adjust_for is not None:
        settings = settings._replace(adjust_for=as_names(adjust_for))
    if is_binomial:
        offset, size = partial(sizes.constant, special.logit(rate)), partial(sizes.trials, exposure)
        settings = settings._replace(size="population", reference=rate)
    design = Design(FAMILIES[likelihood], fixed, terms, areas, offset, size, None, [exposure])
    if "counts" not in vouched:
        strata = partial(strata_matrix, design, columns, counted)
        refuse_damaged_counts(all_rows, graph, cases, is_binomial, strata)
    if population is None and "expected" not in vouched:
        _require_expected_counts(rows, expected)
    arguments = {
        "W": graph,
        "cases": cases,
        "expected": expected,
        "population": population,
        "suppressed": suppressed,
        "ids": ids if isinstance(ids, str | None) else columns.labels,
        "covariates": names,
        "likelihood": likelihood,
        "field": field,
        "priors": priors,
        "adjust_for": settings.adjust_for,
        "trust": _SCREENS,
    }
    recipe = Recipe.of("disease_map", arguments, [[cases]])
    ones = np.ones(counted.sum())
    sample = Sample(response.take(counted), 0 * ones, exposures[counted], ones)
    part = Part(design, columns, area, counted, sample, settings)
    model = build([Outcome("cases", [part])], priors, recipe)
    if is_binomial:
        pm.Data("expected", rate * rows.exposure, dims="row", model=model)
    return model


def _covariates(names: list[Any], columns: Columns, counted: Mask) -> Covariates:
    covariates = Covariates.of_columns(names, columns, counted)
    is_flat = np.ptp(covariates.matrix(columns, counted)[counted], axis=0) == 0
    if is_flat.any():
        raise ValueError(
            f"The covariate {covariates.labels[is_flat.argmax()]!r} is the same in every row with "
            "a count. Leave it out: the model has an intercept."
        )
    return covariates


def _overall_rate(rows: AreaCounts, is_binomial: bool) -> float:
    rate = common_rate(Counts(rows.lower, rows.upper), rows.exposure)
    if rate == 0 and rows.upper.any():
        raise ValueError(
            "Every count may be 0, so the overall rate cannot be estimated. Give expected= from "
            "the rates of another population."
        )
    if rate == 0 or (is_binomial and rate >= 1):
        raise ValueError(
            f"The overall rate is {rate:g}, so risks relative to it are undefined. Check the "
            "counts, or give expected= from the rates of another population."
        )
    return float(rate)


def _require_expected_counts(rows: AreaCounts, column: Any) -> None:
    least, most, expected = rows.lower.sum(), rows.upper.sum(), rows.exposure.sum()
    observed = np.clip(expected, least, most)
    bound = "" if least == most else "at most " if observed == most else "at least "
    if abs(np.log((observed + 1) / (expected + 1))) > np.log(_LARGEST_LIKELY_RATIO):
        raise ValueError(
            f"There are {bound}{observed:,.0f} cases, but {column!r} adds up to {expected:,.1f}. "
            f"If it holds numbers at risk, pass population={column!r} in place of expected=. "
            "If the risk really is that far from the standard, pass trust='expected'."
        )
