"""The disease-mapping model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_lattice._messages import listing, warn
from pymc_lattice.distributions.gaussian.bym2 import BYM2
from pymc_lattice.distributions.gaussian.car import CAR
from pymc_lattice.distributions.gaussian.icar import ICAR
from pymc_lattice.distributions.gaussian.leroux import Leroux
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.models import coarsened
from pymc_lattice.models.columns import as_names, as_table
from pymc_lattice.models.count_checks import warn_if_cut_off, warn_if_dates
from pymc_lattice.models.graph_checks import warn_if_wrong_graph
from pymc_lattice.models.priors import Priors
from pymc_lattice.models.rows import Profiles, Rows, area_profiles, read_rows
from pymc_lattice.models.suppression import Counts, common_rate
from pymc_lattice.ops.constants import fixed_value

# The parameters that each choice brings.
_FIELDS = {"bym2": ["rho"], "icar": [], "leroux": ["rho"], "car": ["alpha"]}
_LIKELIHOODS = {"poisson": [], "binomial": [], "negative_binomial": ["concentration"]}
_LARGEST_LIKELY_RATIO = 20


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
    field: Literal["bym2", "icar", "leroux", "car"] = "bym2",
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """A model of counts in areas, with a spatial effect on their relative risk.

    A row's count has mean ``expected * exp(intercept + covariates @ beta + effect[area])``.
    Under the binomial likelihood, that predictor is added to the logit of the overall rate.

    Parameters
    ----------
    data : DataFrame or dict of columns
        Rows in any order, any number an area. An area with no row, or with an empty count,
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
        Numeric columns. `beta` is in their own units.
    likelihood : {"poisson", "binomial", "negative_binomial"}
    field : {"bym2", "icar", "leroux", "car"}
        The prior of `effect`. The ICAR is scaled.
    priors : dict, optional
        Replaces defaults, by name, with a ``.dist()`` or with a number that fixes the parameter.

        ================= ==================================================================
        ``intercept``     Normal(0, 5), at the mean of the covariates
        ``beta``          Normal(0, 1) for a change of one standard deviation in a covariate
        ``sigma``         HalfNormal(1)
        ``rho``           Beta(0.5, 0.5) for BYM2; Uniform(0, 1) for Leroux
        ``alpha``         Uniform(0, 1), for CAR
        ``concentration`` LogNormal(4, 2); the negative binomial's variance is
                          ``mean + mean**2 / concentration``
        ================= ==================================================================

    Returns
    -------
    pymc.Model
        ``relative_risk`` and ``effect`` lie along ``area``, labelled by the graph's ids. The
        observed ``cases`` lie along ``row``, labelled by position in `data`, and the data
        ``row_area`` give each row's position in ``area``. If any count is suppressed, the data
        ``cases_lower`` and ``cases_upper`` hold each row's range. In ``cases``, and in predictive
        draws of it, a count in that range is then recorded as its lower end.

    Warns
    -----
    UserWarning
        If small counts seem to have been left out, or the graph looks wrong for the table.

    Notes
    -----
    Where covariates differ among an area's rows, its relative risk is the mean of theirs,
    weighted by exposure. An area with no covariates is given their mean, with a warning.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> model = pml.models.disease_map(data, graph, cases="cases", expected="expected")
    """
    field = _choice("field", field, _FIELDS)
    likelihood = _choice("likelihood", likelihood, _LIKELIHOODS)
    is_binomial, names = likelihood == "binomial", as_names(covariates)
    if (expected is None) == (population is None):
        raise ValueError("Give either expected= or population=, as the name of a column.")
    if is_binomial and population is None:
        raise ValueError("The binomial likelihood needs population=, the numbers at risk.")
    if len(set(names)) < len(names):
        raise ValueError(f"The covariates {listing(names, 30)} have a repeat. List each once.")
    parameters = ["intercept", *["beta"] * bool(names), "sigma", *_FIELDS[field]]
    chosen = Priors(priors, parameters + _LIKELIHOODS[likelihood])
    graph = W if isinstance(W, Graph) else Graph(W)
    table = as_table(data)
    all_rows = read_rows(
        table,
        graph,
        ids=ids,
        cases=cases,
        suppressed=suppressed,
        exposure=expected if population is None else population,
        covariates=names,
        are_trials=is_binomial,
    )
    rows, profiles = all_rows.counted(), area_profiles(all_rows, graph)
    rate = 1.0 if population is None else _overall_rate(rows, is_binomial)
    if population is None and "intercept" not in chosen:
        _warn_if_not_expected_counts(rows, expected)
    warn_if_wrong_graph(graph, table, all_rows.area)
    warn_if_dates(rows, graph, cases)
    warn_if_cut_off(all_rows, graph, cases, is_binomial)

    coords = {"area": graph.ids, "row": rows.position} | ({"covariate": names} if names else {})
    with pm.Model(coords=coords, model=None) as model:
        intercept, beta = chosen.coefficients(rows.covariates)
        effect = _effect(field, graph, chosen)

        def predictor(area: Any, X: np.ndarray) -> TensorVariable:
            """The logit of the probability for a binomial, and otherwise the log relative risk."""
            eta = intercept + effect[area] if beta is None else intercept + X @ beta + effect[area]
            return special.logit(rate) + eta if is_binomial else eta

        eta = predictor(profiles.area, profiles.covariates)
        by_area = _area_means(pt.sigmoid(eta) / rate if is_binomial else pt.exp(eta), profiles)
        pm.Deterministic("relative_risk", by_area, dims="area")
        by_row = predictor(pm.Data("row_area", rows.area, dims="row"), rows.covariates)
        _observe(likelihood, by_row, rows, rate, chosen)
    return model


def _choice(argument: str, value: Any, options: Mapping[str, Any]) -> Any:
    name = str(value).lower()
    if name not in options:
        raise ValueError(f"{argument} must be one of {listing(options)}, not {value!r}.")
    return name


def _overall_rate(rows: Rows, is_binomial: bool) -> float:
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


def _warn_if_not_expected_counts(rows: Rows, column: Any) -> None:
    least, most, expected = rows.lower.sum(), rows.upper.sum(), rows.exposure.sum()
    observed = np.clip(expected, least, most)
    bound = "" if least == most else "at most " if observed == most else "at least "
    if abs(np.log((observed + 1) / (expected + 1))) > np.log(_LARGEST_LIKELY_RATIO):
        warn(
            f"There are {bound}{observed:,.0f} cases, but {column!r} adds up to {expected:,.1f}. "
            f"If it holds numbers at risk, pass population={column!r} in place of expected=."
        )


def _effect(field: str, graph: Graph, priors: Priors) -> TensorVariable:
    sigma = priors.bounded("sigma", pm.HalfNormal.dist(1))
    if field == "icar":
        return ICAR("effect", graph, scaled=True, sigma=sigma, dims="area")
    if field == "bym2":
        return BYM2("effect", graph, sigma, priors.bounded("rho", pm.Beta.dist(0.5, 0.5)), "area")
    dependence = priors.bounded(_FIELDS[field][0], pm.Uniform.dist(0, 1))
    return (CAR if field == "car" else Leroux)(
        "effect", graph, dependence, sigma=sigma, dims="area"
    )


def _area_means(values: TensorVariable, profiles: Profiles) -> TensorVariable:
    n_areas = profiles.area[-1] + 1
    if len(profiles.area) == n_areas:
        return values
    return pt.zeros(n_areas)[profiles.area].inc(profiles.share * values)


def _observe(likelihood: str, eta: TensorVariable, rows: Rows, rate: float, priors: Priors) -> None:
    expected = pm.Data("expected", rate * rows.exposure, dims="row")
    observed = {"observed": rows.lower.astype(np.int64), "dims": "row"}
    is_exact = np.array_equal(rows.lower, rows.upper)
    if likelihood == "poisson":
        if is_exact:
            pm.Poisson("cases", expected * pt.exp(eta), **observed)
        else:
            _observe_ranges(coarsened.CoarsenedPoissonRV, rows, pt.log(expected) + eta)
    elif likelihood == "binomial":
        trials = pm.Data("population", rows.exposure.astype(np.int64), dims="row")
        if is_exact:
            pm.Binomial("cases", trials, pt.sigmoid(eta), **observed)
        else:
            _observe_ranges(coarsened.CoarsenedBinomialRV, rows, eta, trials)
    else:
        alpha = priors.bounded("concentration", pm.LogNormal.dist(4, 2))
        if (fixed := fixed_value(alpha)) is not None and fixed <= 0:
            raise ValueError(f"concentration must be positive, but got {fixed}.")
        if is_exact:
            pm.NegativeBinomial("cases", mu=expected * pt.exp(eta), alpha=alpha, **observed)
        else:
            family = coarsened.CoarsenedNegativeBinomialRV
            _observe_ranges(family, rows, pt.log(expected) + eta, alpha)


def _observe_ranges(family: type[coarsened.CoarsenedRV], rows: Rows, *params: Any) -> None:
    model = pm.modelcontext(None)
    # Constants, not pm.Data, since the form of the density depends on them.
    lower = pt.constant(rows.lower.astype(np.int64), name="cases_lower")
    upper = pt.constant(rows.upper.astype(np.int64), name="cases_upper")
    for end in lower, upper:
        model.register_data_var(end, dims=("row",))
    cases = family.rv_op(lower, upper, *params, size=len(rows.lower))
    model.register_rv(cases, "cases", observed=rows.lower.astype(np.int64), dims="row")
