"""Regression with random effects, from a formula."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pymc_lattice._messages import choice
from pymc_lattice.models.building import sizes
from pymc_lattice.models.building.builder import build
from pymc_lattice.models.building.count_checks import AreaCounts, refuse_damaged_counts
from pymc_lattice.models.building.graph_checks import refuse_wrong_graph
from pymc_lattice.models.building.offsets import may_be_another_reference, require_logs
from pymc_lattice.models.building.response import read_response, with_sizes
from pymc_lattice.models.building.rough_rates import strata_matrix
from pymc_lattice.models.building.trust import trusted
from pymc_lattice.models.design import Design, Reader, read_or
from pymc_lattice.models.effects.from_formula import KINDS, TermReader, maps_of
from pymc_lattice.models.effects.identification import FittedRows
from pymc_lattice.models.effects.naming import RESERVED, as_name
from pymc_lattice.models.effects.period_codes import refuse_coded_columns
from pymc_lattice.models.effects.surfaces import take_meshes
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.covariates import Covariates, Quantity
from pymc_lattice.models.formula.parts import Parts, parts_of
from pymc_lattice.models.formula.span import FixedSpan
from pymc_lattice.models.origin import Recipe, Settings, checked_reference
from pymc_lattice.models.responses.families import FAMILIES, Family
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.area_labels import area_labels
from pymc_lattice.models.tables.columns import Columns, as_names, as_table

_BETA_SD = 2.5
_SCREENS = ("counts", "graph")


def regression(
    formula: str,
    data: Any,
    *,
    family: str,
    W: Any = None,
    priors: Mapping[str, Any] | None = None,
    trials: str | None = None,
    standard_errors: str | None = None,
    suppressed: Mapping[Any, tuple[int, int] | None] | None = None,
    reference: float | Literal["mean"] | None = None,
    adjust_for: str | Sequence[str] | None = None,
    trust: str | Sequence[str] = (),
) -> pm.Model:
    """A regression with spatial, temporal, smooth and group effects.

    **A formula is Python code**, so never take one from someone you do not trust. Column names and
    cell values are never evaluated.

    Parameters
    ----------
    formula : str
        As in R: ``"cases ~ offset(log(expected)) + C(race) + bym2(county) + rw2(year)"``. The
        random effects are ``iid``, ``icar``, ``bym``, ``bym2``, ``leroux``, ``car``, ``rw1``,
        ``rw2``, ``ar1`` and, for points, ``matern(x, y)``. ``income:icar(county)`` is a varying
        slope, and ``ar1(year):leroux(county)`` a separable product. A response may be censored,
        as in ``censored(time, right=died == 0)``.
    data : DataFrame, dict of columns or xarray Dataset
        Rows in any order. A row without a response adds nothing to the likelihood.
    family : str
        ``"normal"``, ``"student_t"``, ``"poisson"``, ``"negative_binomial"``, ``"binomial"``,
        ``"bernoulli"``, ``"beta_binomial"``, ``"beta"``, ``"gamma"`` or ``"weibull"``; or
        ``"zero_inflated_"`` before ``"poisson"``, ``"negative_binomial"`` or ``"binomial"``.
    W : Graph, anything that Graph takes, Mesh, or a dict of these by column, optional
        Without a mesh, ``matern`` builds its own.
    priors : dict, optional
        Replaces defaults, by the names in `prior_table`, with a ``.dist()`` or with a number that
        fixes the parameter. Write ``tau`` for a final ``sigma`` to put the prior on the precision.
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
        default, those that vary mostly within areas. ``()`` gives the crude risk.
    trust : str or sequence of str, optional
        ``"counts"`` or ``"graph"``, to take as it is an input that would be refused for looking
        damaged.

    Returns
    -------
    pymc.Model
        With ``intercept``, ``beta`` along ``covariate``, and each term, named as ``bym2_county``
        is. With a graph, ``area_mean`` is each area's fitted mean for one unit of exposure or one
        trial, and ``relative_risk`` is its indirectly standardised ratio to `reference`. Normal
        and Student-t models have only the first, and Weibull models only the second, which is a
        ratio of hazards. If the table leaves `reference` or `adjust_for` in doubt, the model holds
        each reading in its place, such as ``risk_vs_expected`` and ``risk_vs_mean``, and tables
        and maps ask which is meant.

    See Also
    --------
    predict, prior_table, disease_map

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + rw2(NWBIR74 / BIR74) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    """
    return regression_of(
        as_table(data),
        formula=formula,
        family=choice("family", family, FAMILIES),
        W=W,
        priors=priors,
        trials=trials,
        standard_errors=standard_errors,
        suppressed=suppressed,
        reference=reference,
        adjust_for=None if adjust_for is None else as_names(adjust_for),
        trust=trust,
    )


def regression_of(
    table: pd.DataFrame, *, W: Any, trust: Any, layouts: Sequence[Any] = (), **given: Any
) -> pm.Model:
    """From all the arguments of `regression`, and the knots and meshes of a saved fit."""
    family, trials, standard_errors = given["family"], given["trials"], given["standard_errors"]
    reference, adjust_for = given["reference"], given["adjust_for"]
    kind, names = FAMILIES[family], Columns(table, table.index).names
    parts = parts_of(given["formula"], {name: x.n_columns for name, x in KINDS.items()}, names)
    meshes, W = take_meshes(W, [call for term in parts.random for call in term.calls])
    vouched = trusted(trust, _SCREENS)
    _check_arguments(family, trials, standard_errors, reference, adjust_for, W)
    maps = maps_of(W, parts.random, names)
    areas = next(iter(maps.values()), None)
    labels = table.index if areas is None else area_labels(table, areas.graph, areas.column)
    columns = Columns(table, labels)
    area = np.zeros(len(table), np.intp) if areas is None else areas.rows(columns)

    offsets = [Quantity([x], columns, "An offset is a number.") for x in parts.offsets]
    offset_reader, size_reader = _offset_and_size(offsets, kind, trials)
    values = partial(read_response, parts, family, columns, given["suppressed"])
    response, size, counted = with_sizes(values, size_reader, columns, trials)

    covariates = Covariates(parts.fixed, columns, counted, has_intercept=parts.has_intercept)
    X = covariates.matrix(columns, counted)[counted]
    span = FixedSpan(X, covariates.labels, parts.has_intercept)
    offset = read_or(0.0, offset_reader, columns, counted)[counted]
    centre, spread = _scales(kind, response.middle[counted], offset, size[counted])
    refuse_coded_columns(parts, columns)
    if areas is not None and "graph" not in vouched:
        refuse_wrong_graph(areas.graph, table, area)
    fitted = FittedRows(columns, counted, X, span)
    terms = TermReader(fitted, maps, meshes, spread, layouts).read(parts.random)
    errors = None if standard_errors is None else partial(sizes.standard_errors, standard_errors)
    read = [name for x in offsets for name in x.sources]
    read += [name for name in (trials, standard_errors) if name is not None]
    design = Design(kind, covariates, terms, areas, offset_reader, size_reader, errors, read)
    strata = partial(strata_matrix, design, columns, counted)
    if kind.link == "log" and offsets:
        require_logs(parts.offsets, offsets, columns, response.middle, strata)
    has_rates = areas and kind.support is None and size_reader
    if areas and has_rates and not parts.censoring and "counts" not in vouched:
        rows = AreaCounts(np.arange(len(table)), area, *response, size)
        refuse_damaged_counts(rows, areas.graph, parts.response.expr, kind.has_trials, strata)

    has_two_references = bool(reference is None and has_rates and kind.link == "log") and (
        may_be_another_reference(
            parts.offsets, Response(*(x[counted] for x in response)), size[counted]
        )
    )
    settings = Settings(
        _response_name(parts, design),
        "trials" if kind.has_trials else "exposure",
        centre,
        spread,
        _BETA_SD * span.inflation,
        checked_reference(reference),
        has_two_references=has_two_references,
        adjust_for=adjust_for,
        factors={str(term): term.factors for term in parts.fixed},
    )
    graphs = {column: x.graph for column, x in maps.items()}
    given["W"] = graphs if isinstance(W, Mapping) and set(W) == set(maps) else areas and areas.graph
    given["layouts"] = [x.layout for term in terms if not term.implied_by for x in term.effects]
    left = parts.response, *parts.censoring.values()
    used = [*maps, *(name for x in left for name, _ in Code(x).columns(names))]
    recipe = Recipe.of("regression", given | {"trust": _SCREENS}, used)
    return build(design, columns, area, response, counted, given["priors"], settings, recipe)


def _check_arguments(
    family: str, trials: Any, errors: Any, reference: Any, adjust_for: Any, W: Any
) -> None:
    kind = FAMILIES[family]
    if kind.has_trials and trials is None:
        raise ValueError(
            f"The {family} family needs trials=, the column of numbers at risk. For one trial in "
            "each row, use family='bernoulli'."
        )
    if trials is not None and not kind.has_trials:
        raise ValueError(
            f"The {family} family has no trials. Leave out trials=; for an exposure, add "
            "offset(log(column)) to the formula."
        )
    if errors is not None and kind.link != "identity":
        raise ValueError(
            f"standard_errors= is for the normal and student_t families, not {family}."
        )
    for name, value in {"reference": reference, "adjust_for": adjust_for}.items():
        if value is not None and (kind.link == "identity" or W is None):
            raise ValueError(
                f"Without a graph in W, or for this family, there is no relative risk. "
                f"Drop {name}=."
            )


def _offset_and_size(
    offsets: Sequence[Quantity], family: Family, trials: Any
) -> tuple[Reader | None, Reader | None]:
    """Under a log link the offset is a row's size, so that it may be the log of 0."""
    if family.link == "log":
        return None, partial(sizes.exposure, offsets) if offsets else None
    size = partial(sizes.trials, trials) if family.has_trials else None
    return partial(sizes.offset, offsets) if offsets else None, size


def _scales(
    family: Family, y: np.ndarray, offset: np.ndarray, size: np.ndarray
) -> tuple[float, float]:
    """As `Settings.centre` and `Settings.spread`."""
    if family.link == "identity":
        rest = y - offset
        return float(rest.mean()), float(rest.std() or abs(rest[0]) or 1)
    if family.link == "hazard":
        return float(np.log(y.mean())), 1.0
    # Half a case keeps the centre finite when there are none.
    spare = 0.5 * (family.support is None or family.distribution is pm.Bernoulli)
    if family.link == "log":
        return float(np.log((y.sum() + spare) / size.sum())), 1.0
    return float(special.logit((y.sum() + spare) / (size.sum() + 2 * spare)) - offset.mean()), 1.0


def _response_name(parts: Parts, design: Design) -> str:
    name = as_name(column_of(parts.response) or "response")
    taken = {*RESERVED, *(x for term in design.terms for x in (term.name, *term.dims))}
    return f"{name}_response" if name in taken else name
