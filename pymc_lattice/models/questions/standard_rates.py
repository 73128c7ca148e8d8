"""Rates for each person, crude or directly standardised."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._messages import listing, warn
from pymc_lattice.models.origin import Part
from pymc_lattice.models.questions.fitted_rates import FittedRates, are_empty
from pymc_lattice.models.questions.groups import Division, Groups
from pymc_lattice.models.responses.links import OF_A_SHARE
from pymc_lattice.models.tables.columns import Columns, Mask


def rate_matrix(
    part: Part, fitted: FittedRates, groups: Groups, population: Any, standard: Any
) -> sparse.csr_array:
    """From the rows' rates for a unit of their size to the groups' rates for one person."""
    people = _people(part, fitted, population) * fitted.rows.weight
    strata, shares = np.zeros(len(people), np.intp), np.ones(1)
    if standard is None:
        strata[_rows_in_doubt(groups, np.isnan(people) & fitted.is_complete)] = -1
    else:
        strata, shares = _strata(part.columns, standard, groups)
    people = np.nan_to_num(people)
    divisions = {**groups.divisions, None: Division(strata, pd.RangeIndex(len(shares)))}
    by_cell = fitted.averaging(Groups(divisions, len(people)), people, evens=standard is not None)
    is_empty = are_empty(by_cell).reshape(groups.count, -1)
    if (is_partial := ~is_empty.all(axis=1, keepdims=True) & is_empty & (shares > 0)).any():
        group, stratum = (x[0] for x in is_partial.nonzero())
        raise ValueError(
            f"{listing(groups.names(np.array([group])) if groups.divisions else ['all'])} has no "
            f"row in the stratum {listing(standard.index[[stratum]])}, so it has no standardised "
            "rate. Fit with a row for each stratum, which may have no population and no count, or "
            "leave that stratum out of standard."
        )
    # A row without people or exposure has the size for each person that its stratum has.
    is_known = (people > 0) & (fitted.size > 0)
    sizes, totals = (np.bincount(strata + 1, x * is_known) for x in (fitted.size, people))
    with np.errstate(all="ignore"):
        units = np.where(is_known, fitted.size / people, (sizes / totals)[strata + 1])
    by_group = sparse.kron(sparse.eye_array(groups.count), shares[None], format="csr")
    return by_group @ by_cell @ sparse.diags_array(units)


def _people(part: Part, fitted: FittedRates, population: Any) -> NDArray[np.float64]:
    if part.design.family.is_of_times:
        raise ValueError("A survival model has ratios of hazards, and no rates. Ask for those.")
    population = part.settings.population if population is None else population
    if population is None and part.design.family.link in OF_A_SHARE:
        return fitted.rows.size
    if population is None:
        raise ValueError("Rates need population=, the column of people or person-years at risk.")
    people = part.columns.exposures(population, np.where(part.counted, 0, np.nan))
    remedy = "Name the column from which the exposure was computed."
    is_lacking = (people == 0) & part.counted
    part.columns.refuse(population, is_lacking, "no people in rows with exposure", remedy)
    return people


def _rows_in_doubt(groups: Groups, is_unknown: Mask) -> Mask:
    """Those of the groups in which one of several rows has no population."""
    codes = groups.codes + 1
    in_doubt = np.isin(codes, codes[is_unknown]) & (np.bincount(codes)[codes] > 1) & (codes > 0)
    if count := len(np.unique(codes[in_doubt])):
        warn(
            f"{count:,} groups have a row without its population, so their crude rates are NaN. "
            "Fit with the populations filled in, or ask for standardised rates."
        )
    return in_doubt


def _strata(columns: Columns, standard: Any, groups: Groups) -> tuple[NDArray[np.intp], NDArray]:
    """Each row's place in the standard population, and that population's shares."""
    if not isinstance(standard, pd.Series) or None in standard.index.names:
        raise TypeError(
            "standard must be a Series whose index is named after the column of strata, as in "
            "pd.Series({'young': 0.8, 'old': 0.2}).rename_axis('age')."
        )
    numbers = standard.to_numpy(float, na_value=np.nan)
    if not (standard.index.is_unique and (numbers >= 0).all() and 0 < numbers.sum() < np.inf):
        raise ValueError("standard must have one number for each stratum, and none below 0.")
    if both := [name for name in standard.index.names if name in groups.divisions]:
        raise ValueError(f"{listing(both)} is in both by and standard. Leave it out of one.")
    given, n_rows = Columns(standard.to_frame(" "), standard.index), len(columns.labels)
    divisions = {}
    for name in standard.index.names:
        levels = given.levels(name, np.ones(len(standard), bool))
        codes = np.r_[columns.codes(name, levels), given.codes(name, levels)]
        divisions[name] = Division(np.where(codes < len(levels), codes, -1), levels)
    codes = Groups(divisions, n_rows + len(standard)).codes
    strata = pd.Index(codes[n_rows:]).get_indexer(codes[:n_rows])
    remedy = "Add them to standard, with 0 to leave them out."
    for name in standard.index.names:
        is_stray = (strata < 0) & ~columns.blanks(name)
        columns.refuse(name, is_stray, "strata that the standard lacks", remedy)
    return strata, numbers / numbers.sum()
