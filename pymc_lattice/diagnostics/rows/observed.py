"""Evaluates parts of a PyMC model at the draws of any sampler."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph import Variable

from pymc_lattice._compat import group_of, inference_result, substituted
from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import (
    SAMPLE_DIMS,
    OnlyMoments,
    joint_draws,
    site_index,
    thinned,
)
from pymc_lattice.diagnostics.rows.imputation import as_given, unused_imputations
from pymc_lattice.diagnostics.rows.pattern_cells import cells_of
from pymc_lattice.distributions.responses.weighted import unweighted
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.model_reader.batches import Batched, RandomShape
from pymc_lattice.model_reader.graph import COMPILE_LOCK, ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.observations import row_weights
from pymc_lattice.model_reader.predictions import find_predictions
from pymc_lattice.model_reader.program import Program

Point = dict[Variable, np.ndarray]
Result = TypeVar("Result")


class CannotCheck(ValueError):
    """The model, or what is known of it, does not allow this check."""


class ObservedModel:
    """A model, one of its observed variables `rv`, and that variable's data `y`."""

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        self.graph, self.model, self.rv = graph, graph.model, rv
        self.y = np.asarray(graph.value(rv))
        #: rv without any weights, and the power on each value's likelihood.
        self.plain, self.weights = unweighted(rv)[0], row_weights(graph, rv)
        #: The name that the user gave it, and which of the user's values are in y.
        self.name, self.seen = as_given(graph, rv)
        #: Whether its values are independent given the unknowns, as those of a field are not.
        self.are_independent = not getattr(rv.owner.op, "ndim_supp", 0)
        #: If it is a point pattern, the cells in which it is checked.
        self.cells = cells_of(self.model, rv)
        unused = {*find_predictions(graph), *unused_imputations(graph)}
        #: The free variables on which some density depends.
        self.unknowns = [rv for rv in self.model.free_RVs if rv not in unused]
        self._given: list[Variable] = []

    def given(self, variables: Sequence[Variable]) -> "ObservedModel":
        """The same, for points that also hold values of these expressions."""
        other = copy(self)
        other._given = [var for var in variables if var not in self.unknowns]
        return other

    def compile(self, outputs: Sequence[Variable]) -> Callable[[Point], Sequence[np.ndarray]]:
        """These expressions, as a function of the unknowns on their own scales."""
        used = [rv for rv in self.unknowns if rv in self.graph.sources(*outputs)]
        used += self._given
        inputs = {rv: pt.tensor(dtype=rv.dtype, shape=self.graph.shape(rv)) for rv in used}
        function = Program(self.graph, inputs).compile(list(inputs.values()), outputs)
        return lambda point: function(*(point[rv] for rv in used))

    def uncompiled(self, outputs: Sequence[Variable]) -> Callable[[Point], Sequence[np.ndarray]]:
        """As `compile`, but in NumPy, for expressions that are safe from underflow."""
        inputs = [*self.unknowns, *self._given]
        try:
            function = Batched(self.graph, inputs, outputs)
        except RandomShape:
            return self.compile(outputs)
        return lambda point: [x[0] for x in function(1, *(point[rv][None] for rv in inputs))]

    def function(
        self, output: Variable, *extras: Variable, mode: Any = "NUMBA", random_seed: Any = None
    ) -> Callable[..., np.ndarray]:
        """``point, *extras -> output``. Unlike `compile`, this can make random draws."""
        inputs = {rv: rv.type() for rv in [*self.unknowns, *self._given]}
        data = {rv: pt.constant(self.graph.value(rv)) for rv in self.model.observed_RVs}
        data = {rv: rv.type.filter_variable(y.astype(rv.dtype)) for rv, y in data.items()}
        function = compile_pymc(
            [*inputs.values(), *extras],
            substituted(output, inputs | data),
            random_seed=random_seed,
            on_unused_input="ignore",
            mode=mode,
        )
        return lambda point, *values: function(*(point[rv] for rv in inputs), *values)

    def draws(self, idata: Any) -> xr.Dataset:
        """The draws of the unknowns, checked against the model and in its order."""
        stored = group_of(idata, "observed_data").get(self.rv.name)
        if stored is not None and not np.array_equal(self._in_order(stored), self.y):
            raise ValueError(
                f"The model's data for {self.rv.name!r} are not those of the result. Pass the "
                "model that was sampled, with the data that it had."
            )
        try:
            draws = self._in_order(joint_draws(idata, [rv.name for rv in self.unknowns]))
        except OnlyMoments as error:
            raise CannotCheck(str(error)) from None
        if wrong := [
            r.name for r in self.unknowns if draws[r.name].shape[2:] != self.graph.shape(r)
        ]:
            raise ValueError(
                f"The draws of {listing(wrong)} have another shape than in the model. Pass the "
                "model that was sampled, and all its areas."
            )
        return draws

    def points(self, draws: xr.Dataset) -> Iterator[Point]:
        """Each draw, chain after chain."""
        arrays = {rv: draws[rv.name].values for rv in self.unknowns}
        for at in np.ndindex(*(draws.sizes[dim] for dim in SAMPLE_DIMS)):
            yield {rv: np.array(x[at], rv.dtype, order="C") for rv, x in arrays.items()}

    def point(self, draws: xr.Dataset, index: int) -> Point:
        """One of the `points`."""
        at = divmod(index, draws.sizes["draw"])
        return {rv: np.array(draws[rv.name].values[at], rv.dtype) for rv in self.unknowns}

    def probes(self, draws: xr.Dataset, count: int) -> list[Point]:
        """At most this many draws, evenly spaced."""
        return list(self.points(thinned(draws, count)))[:count]

    def replicates(self, draws: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        """New data for each draw, of shape (draw, observation)."""
        self.require_memory_for(draws)
        new = pm.sample_posterior_predictive(
            inference_result({"posterior": draws}),
            self.model,
            var_names=[self.rv.name],
            random_seed=rng,
            progressbar=False,
        )
        return new["posterior_predictive"][self.rv.name].values.reshape(-1, self.y.size)

    def require_rows(self) -> None:
        """Refuse to score the pieces of a point pattern's window as if they were observations."""
        if self.cells is not None:
            raise CannotCheck(
                "A point pattern has no single observations to leave out. Compare its models by "
                "block_cv or marginal_likelihood."
            )

    def require_memory_for(self, draws: xr.Dataset) -> int:
        """The number of draws, if a value for each draw and observation fits in memory."""
        count = draws.sizes["chain"] * draws.sizes["draw"]
        require_memory(
            8 * count * self.y.size,
            f"A value for each of {count:,} draws and {self.y.size:,} observations",
            "Pass fewer draws, as in idata.isel(draw=slice(None, None, 10)).",
        )
        return count

    def data(self) -> xr.DataArray:
        """y, with the model's dimensions and labels."""
        return self._labelled_as(self.rv.name, self.y)

    def as_given(self) -> xr.DataArray:
        """Which values have data, in the shape and with the labels that the user gave."""
        return self._labelled_as(self.name, self.seen)

    def labels(self) -> pd.Index:
        """What the user calls each observation."""
        return site_index(self.as_given())[self.seen.ravel()]

    def labelled(self, values: np.ndarray, draws: xr.Dataset) -> xr.DataArray:
        """Values for each draw and observation, with their labels."""
        data, samples = self.data(), {dim: draws.get_index(dim) for dim in SAMPLE_DIMS}
        values = values.reshape(*map(len, samples.values()), *data.shape)
        return xr.DataArray(values, samples | dict(data.coords), (*samples, *data.dims), data.name)

    def _labelled_as(self, name: str, values: np.ndarray) -> xr.DataArray:
        given = self.model.named_vars_to_dims.get(name, ())
        given = (*given, *[None] * (values.ndim - len(given)))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        coords = {
            dim: np.arange(n) if (labels := self.coordinate(dim)) is None else labels
            for dim, n in zip(dims, values.shape, strict=True)
        }
        return xr.DataArray(values, coords, dims, name)

    def coordinate(self, dim: Any) -> Any:
        """Those of one of the model's dimensions, if it has any."""
        labels = self.model.coords.get(dim)
        return None if labels is None else as_labels(labels)

    def _in_order(self, stored: Any) -> Any:
        """Undo any sorting of the result by a coordinate."""
        for dim, index in stored.indexes.items():
            labels = self.coordinate(dim)
            if labels is not None and index.is_unique and not labels.equals(index):
                order = index.get_indexer(labels)
                if len(order) == len(index) and (order >= 0).all():
                    stored = stored.isel({dim: order})
        return stored


def observed_variables(model: pm.Model | None, var_name: str | None) -> list[ObservedModel]:
    """The observed variable of this name, or else all of them."""
    if not isinstance(model := pm.modelcontext(model), pm.Model):
        raise TypeError(f"model must be a pm.Model, not a {type(model).__name__}.")
    graph = ModelGraph(model, initial_point(model, None))
    found = [ObservedModel(graph, rv) for rv in model.observed_RVs]
    if var_name is not None:
        names = [observed.name for observed in found]
        found = [observed for observed in found if var_name in (observed.name, observed.rv.name)]
        if not found:
            raise ValueError(f"var_name must name one observed variable. The model has {names}.")
    if not found:
        raise CannotCheck(
            "The model has no observed variable. If a Potential holds the data, write it as a "
            "pm.CustomDist or pm.Censored with observed=."
        )
    return found


def unconstrained(graph: ModelGraph, rvs: Sequence[Variable], draws: xr.Dataset) -> np.ndarray:
    """One row for each draw, with these variables on the scales on which samplers move them."""
    count, transforms = draws.sizes["chain"] * draws.sizes["draw"], graph.model.rvs_to_transforms
    with COMPILE_LOCK:
        free = [
            x if transforms[x] is None else transforms[x].forward(x, *x.owner.inputs) for x in rvs
        ]
        function = Batched(graph, rvs, free)
    values = (draws[rv.name].values.reshape(count, *graph.shape(rv)) for rv in rvs)
    parts = [x.reshape(count, -1) for x in function(count, *values)]
    return np.hstack([np.zeros((count, 0)), *parts], dtype=float)


def where_possible(
    check: Callable[[ObservedModel], Result], variables: Sequence[ObservedModel]
) -> tuple[dict[ObservedModel, Result], str]:
    """The check of each variable that allows it, and why the others do not. One must."""
    results, reasons = {}, []
    for observed in variables:
        try:
            results[observed] = check(observed)
        except CannotCheck as error:
            reasons.append(str(error))
    if not results:
        raise CannotCheck(" ".join(reasons))
    return results, " ".join(reasons)


def by_variable(tables: Mapping[ObservedModel, Any], n_variables: int) -> Any:
    """One table or Series, with a level for the variables if the model has several."""
    if n_variables == 1:
        return next(iter(tables.values()))
    flat = {x.name: table.set_axis(table.index.to_flat_index()) for x, table in tables.items()}
    return pd.concat(flat, names=["variable", "observation"])
