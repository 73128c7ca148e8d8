"""The matrix of numbers that some terms of a formula make of a table, or of new rows."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.expansion import INTERCEPT, Nested
from pymc_lattice.models.formula.expression import Expression, computing
from pymc_lattice.models.formula.limits import Width, count_coefficients, require_few_coefficients
from pymc_lattice.models.formula.row_wise import as_rows
from pymc_lattice.models.tables.columns import Columns, Mask

_NOT_NUMBERS = "Correct them. If the column holds categories, convert it with .astype('category')."
_POINTS_ON_A_CURVE = 200


class Covariates:
    """Learns the levels of factors from the `counted` rows, and whatever else it needs from all.

    An intercept decides how factors are coded, but is not among the columns. `sources` gives the
    table's column for any name in the terms that is not its own.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        columns: Columns,
        counted: Mask,
        *,
        has_intercept: bool = False,
        sources: dict[str, Hashable] | None = None,
    ) -> None:
        self.has_intercept = has_intercept
        known = set(sources or columns.names)
        self._uses = {
            str(term): [use for factor in term.factors for use in Code(factor).columns(known)]
            for term in terms
        }
        uses = dict.fromkeys(use for own in self._uses.values() for use in own)
        self._sources = sources or {name: name for name, _ in uses}
        self._named = {str(self._sources.get(str(term), term)): term for term in terms}
        for factor in {x for term in terms for x in term.factors if not sources}:
            _require_few_levels(factor, columns, counted)
        self._levels = {
            name: columns.levels(source, counted)
            for name, source in self._sources.items()
            if (name, False) not in uses or columns.holds_categories(source)
        }
        for name, levels in self._levels.items():
            if len(levels) == 1 and has_intercept:
                raise ValueError(
                    f"The covariate {self._sources[name]!r} is the same in every row with a "
                    "response. Leave it out: the model has an intercept."
                )
        frame = self._frame(columns, np.zeros_like(counted))
        if frame.empty and self._sources:
            columns.require_values(self._sources.values(), counted)
        frame = frame.reset_index(drop=True)
        self._expressions: dict[Factor, Expression] = {}
        self._widths: dict[Factor, Width] = {}
        values = self._learn(terms, frame, columns)
        self._spec = SimpleFormula([INTERCEPT] * has_intercept + list(map(_looked_up, terms)))
        self._spec = self._code(self._spec, values, frame).model_spec
        #: The name of each column.
        self.labels: list[Any] = list(self._spec.column_names[has_intercept:])
        self._ranges = {
            name: (x.min(), x.max()) for name, x in frame.items() if name not in self._levels
        }

    @classmethod
    def of_columns(cls, names: Sequence[Hashable], columns: Columns, counted: Mask) -> "Covariates":
        """These columns of the table beside an intercept, whatever they are called."""
        sources = {f"x{k}_": name for k, name in enumerate(names)}
        terms = [Term([Factor(name, eval_method="lookup")]) for name in sources]
        made = cls(terms, columns, counted, has_intercept=True, sources=sources)
        for k, label in enumerate(made.labels):
            name, bracket, level = label.partition("[")
            made.labels[k] = f"{sources[name]}[{level}" if bracket else sources[name]
        if not all(isinstance(label, int) for label in made.labels):  # netCDF holds no mixture
            made.labels = list(map(str, made.labels))
        return made

    @property
    def terms(self) -> list[str]:
        """The terms as they were written, or as the names of the columns that they stand for."""
        return list(self._named)

    @property
    def sources(self) -> list[Hashable]:
        """The table's columns that the terms use."""
        return list(self._sources.values())

    @property
    def has_factors(self) -> bool:
        """Whether any term is coded by levels."""
        return any(_is_coded(self._spec, factor) for factor in self._expressions)

    def matrix(self, columns: Columns, required: Mask, *, allow_minus_inf: bool = False) -> NDArray:
        """One row for each of the table's. One that is not `required` may be NaN."""
        frame = self._frame(columns, required)
        X = np.full((len(required), len(self.labels)), np.nan)
        if len(frame) and self.labels:
            X[frame.index] = self._evaluate(self._spec, frame)[:, self.has_intercept :]
        is_complete = np.zeros((len(X), 1), bool)
        is_complete[frame.index] = True
        is_bad = is_complete & ~np.isfinite(X) & ~(np.isneginf(X) & allow_minus_inf)
        for label, bad in zip(self.labels, (is_bad & required[:, None]).T, strict=True):
            if bad.any():
                raise ValueError(
                    f"{label} is infinite or undefined at {listing(columns.labels[bad])}, as the "
                    "log of 0 is. Correct those rows, or change the formula."
                )
        return np.where(is_bad, np.nan, X)

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows in which no cell that the terms use is empty."""
        blanks = [columns.blanks(x, self._levels.get(name)) for name, x in self._sources.items()]
        return ~np.any([np.zeros(len(columns.labels), bool), *blanks], axis=0)

    def curve(self, term: str) -> tuple[pd.Index, NDArray] | None:
        """For a term in one numeric column: values over that column's range, and the term's."""
        names = {name for name, _ in self._uses[str(self._named[term])]}
        if len(names) != 1 or names & self._levels.keys():
            return None
        (name,), spec = names, self._spec.subset([_looked_up(self._named[term])])
        if any(_is_coded(spec, factor) for factor in self._named[term].factors):
            return None
        x = np.linspace(*self._ranges[name], _POINTS_ON_A_CURVE)
        return pd.Index(x, name=self._sources[name]), self._evaluate(spec, pd.DataFrame({name: x}))

    def has_basis(self, term: str) -> bool:
        """Whether a term has a spline or a polynomial, whose coefficients mean little alone."""
        widths = (self._widths[factor] for factor in self._named[term].factors)
        return any(width.size > 1 and not width.has_levels for width in widths)

    def sources_of(self, term: str) -> dict[Hashable, bool]:
        """The table's columns that a term uses, and whether each is read by its levels."""
        uses = self._uses[str(self._named[term])]
        return {self._sources[name]: name in self._levels for name, _ in uses}

    def columns_of(self, term: str) -> NDArray[np.intp]:
        """Which columns a term makes."""
        return np.array(self._spec.term_indices[self._named[term]], np.intp) - self.has_intercept

    def _frame(self, columns: Columns, required: Mask) -> pd.DataFrame:
        """The rows that have every value, indexed by position."""
        cells: dict[Any, Any] = {}
        for name, source in self._sources.items():
            levels = self._levels.get(name)
            columns.require_values([source], required, levels)
            if levels is None:
                cells[name] = columns.numbers(source, _NOT_NUMBERS)
                continue
            codes = columns.codes(source, levels)
            columns.refuse(
                source,
                (codes >= len(levels)) & required,
                "levels that no fitted row has",
                f"It has coefficients only for {listing(levels, 10)}. An iid term allows new ones.",
            )
            known = np.where(codes < len(levels), codes, -1)
            cells[name] = pd.Categorical.from_codes(known, levels)
        return pd.DataFrame(cells, range(len(required))).dropna()

    def _learn(self, terms: Sequence[Term], frame: pd.DataFrame, columns: Columns) -> dict:
        """The value of each factor, if the matrix that they make is not too large."""
        values, widths, least = {}, self._widths, 0
        for factor in dict.fromkeys(x for term in terms for x in term.factors):
            own = Expression(factor, frame, lambda x: columns.possible_levels(self._sources[x]))
            self._expressions[factor], values[factor.expr] = own, own.values(frame)
            widths[factor] = _width(factor, values[factor.expr])
            least += widths[factor].size - 1
            require_few_coefficients(least, factor if len(widths) == 1 else "The formula")
        count, n_rows = count_coefficients(terms, widths), len(columns.labels)
        require_memory(
            32 * n_rows * count,
            f"A matrix of {n_rows:,} rows and about {count:,} covariates",
            "For a factor with many levels, use an iid term.",
        )
        for term in terms:
            outer = term.origin.factors if isinstance(term, Nested) and term.origin else ()
            if any(_is_measured(values[x.expr], widths[x]) for x in outer if x in widths):
                raise ValueError(
                    f"In a formula, a/b nests b in the groups of a, but {term.origin} holds "
                    f"numbers. Write a ratio as I(a / b), groups as C(a)/b, or else add {term}."
                )
        return values

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> NDArray[np.float64]:
        frame = frame.reset_index(drop=True)
        factors = {x for term in spec.formula if term != INTERCEPT for x in term.factors}
        values = {x.expr: self._expressions[x].values(frame) for x in factors}
        return np.asarray(self._code(spec, values, frame), float)

    def _code(self, spec: Any, values: dict[str, Any], frame: pd.DataFrame) -> Any:
        with computing(" + ".join(self._uses)), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(
                pd.DataFrame(index=frame.index), context=values, na_action="ignore", output="numpy"
            )


class Quantity:
    """One number for each row, from a product of factors."""

    def __init__(self, factors: Sequence[Factor], columns: Columns, remedy: str) -> None:
        term, everywhere = Term(factors), np.ones(len(columns.labels), bool)
        self.text = str(term)
        for factor in factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                columns.numbers(factor.expr, remedy)
        self._covariates = Covariates([term], columns, everywhere)
        if self._covariates.has_factors or len(self._covariates.labels) != 1:
            raise ValueError(f"{self.text} must be one number for each row. {remedy}")
        #: The table's columns that it uses.
        self.sources = self._covariates.sources

    def values(self, columns: Columns, required: Mask, **options: bool) -> NDArray[np.float64]:
        """As `Covariates.matrix`."""
        return self._covariates.matrix(columns, required, **options)[:, 0]

    def complete_rows(self, columns: Columns) -> Mask:
        """As `Covariates.complete_rows`."""
        return self._covariates.complete_rows(columns)

    def where_given(self, columns: Columns) -> NDArray[np.float64]:
        """The values, which are NaN only where a cell that they need is empty."""
        for name in self.sources:
            columns.require_clear_blanks(name, self.text)
        return self.values(columns, self.complete_rows(columns))


def _require_few_levels(factor: Factor, columns: Columns, counted: Mask) -> None:
    """Refuse a column such as an id at once, since sorting its levels would take long."""
    code = Code(factor)
    name = column_of(next(iter(code.arguments()[0]), factor) if code.function == "C" else factor)
    if name is not None and (code.function or columns.cells(name).dtype == "category"):
        require_few_coefficients(columns.cells(name)[counted].nunique() - 1, factor)


def _looked_up(term: Term) -> Term:
    """formulaic only codes the values, so it looks each one up and evaluates nothing."""
    return Term(Factor(x.expr, eval_method="lookup") for x in term.factors)


def _is_coded(spec: Any, factor: Factor) -> bool:
    return "categories" in spec.encoder_state.get(factor.expr, (None, {}))[1]


def _width(factor: Factor, value: Any) -> Width:
    rows, kind = as_rows(value), getattr(getattr(value, "__formulaic_metadata__", 0), "kind", None)
    is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    if kind is not Factor.Kind.CATEGORICAL and not is_category and rows.dtype.kind != "O":
        return Width(rows.shape[1], False)
    levels = pd.unique(rows[:, 0])
    if hidden := [x for x in levels if isinstance(x, str) and x.startswith("__")]:
        raise ValueError(
            f"{factor} has the level {listing(hidden)}, and formulaic leaves out a level that "
            "starts with two underscores. Rename it."
        )
    return Width(len(levels), True)


def _is_measured(value: Any, width: Width) -> bool:
    """Whether a factor holds numbers that are more than a yes or a no."""
    return not width.has_levels and len(np.unique(as_rows(value))) > 2
