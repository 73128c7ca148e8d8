"""Evaluates parts of a PyMC model at the draws of any sampler."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from pymc_lattice._compat import group_of, inference_result
from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, joint_draws
from pymc_lattice.lattice.alignment import rows_in
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.latent_model import find_predictions
from pymc_lattice.reading.program import Program

Point = dict[Variable, np.ndarray]


class ObservedModel:
    """A model, one of its observed variables `rv`, and that variable's data `y`."""

    def __init__(self, model: pm.Model | None, var_name: str | None) -> None:
        self.model = model = pm.modelcontext(model)
        observed = {rv.name: rv for rv in model.observed_RVs}
        if var_name is None and len(observed) == 1:
            (var_name,) = observed
        if var_name not in observed:
            raise ValueError(
                f"var_name must name one observed variable. The model has {list(observed)}."
            )
        self.rv, self.graph = observed[var_name], ModelGraph(model, model.initial_point(0))
        self.y = np.asarray(self.graph.value(self.rv))
        predictions = find_predictions(self.graph)
        #: The free variables on which some density depends.
        self.unknowns = [rv for rv in model.free_RVs if rv not in predictions]

    def compile(self, outputs: Sequence[Variable]) -> Callable[[Point], Sequence[np.ndarray]]:
        """These expressions, as a function of the unknowns on their own scales."""
        used = [rv for rv in self.unknowns if rv in self.graph.sources(*outputs)]
        inputs = {rv: pt.tensor(dtype=rv.dtype, shape=self.graph.shape(rv)) for rv in used}
        function = Program(self.graph, inputs).compile(list(inputs.values()), outputs)
        return lambda point: function(*(point[rv] for rv in used))

    def draws(self, idata: Any) -> xr.Dataset:
        """The draws of the unknowns, checked against the model and in its order."""
        stored = group_of(idata, "observed_data").get(self.rv.name)
        if stored is not None and not np.array_equal(self._in_order(stored), self.y):
            raise ValueError(
                f"The model's data for {self.rv.name!r} are not those of the result. Pass the "
                "model that was sampled, with the data that it had."
            )
        draws = self._in_order(joint_draws(idata, [rv.name for rv in self.unknowns]))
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
        name, given = self.rv.name, self.model.named_vars_to_dims.get(self.rv.name, ())
        given = (*given, *[None] * (self.y.ndim - len(given)))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        coords = {
            dim: np.arange(n) if (labels := self._labels(dim)) is None else labels
            for dim, n in zip(dims, self.y.shape, strict=True)
        }
        return xr.DataArray(self.y, coords, dims, name)

    def labelled(self, values: np.ndarray, draws: xr.Dataset) -> xr.DataArray:
        """Values for each draw and observation, with their labels."""
        data, samples = self.data(), {dim: draws.get_index(dim) for dim in SAMPLE_DIMS}
        values = values.reshape(*map(len, samples.values()), *data.shape)
        return xr.DataArray(values, samples | dict(data.coords), (*samples, *data.dims), data.name)

    def sites(self, lattice: Lattice, areas: Any) -> np.ndarray:
        """Each observation's row in the lattice."""
        data, named = self.data(), self.model.named_vars
        if areas is not None:
            rows = lattice.index(np.ravel(areas) if np.ndim(areas) > 1 else areas)
        elif "row_area" in named and (labels := self._labels("area")) is not None:
            rows = rows_in(lattice, labels)[self.graph.value(named["row_area"])]
        elif data.shape == (lattice.n_nodes,) and self._labels(data.dims[0]) is not None:
            rows = rows_in(lattice, data.get_index(data.dims[0]))
        elif data.shape in ((lattice.n_nodes,), lattice.field_shape):
            rows = np.arange(lattice.n_nodes)
        else:
            rows = np.zeros(0, int)
        if np.size(rows) != data.size:
            raise ValueError(
                f"{data.name!r} has shape {data.shape}, on a lattice of {lattice.n_nodes} sites. "
                "Give the id of each observation's site in areas=."
            )
        return rows

    def _labels(self, dim: Any) -> Any:
        labels = self.model.coords.get(dim)
        return None if labels is None else as_labels(labels)

    def _in_order(self, stored: Any) -> Any:
        """Undo any sorting of the result by a coordinate."""
        for dim, index in stored.indexes.items():
            labels = self._labels(dim)
            if labels is not None and index.is_unique and not labels.equals(index):
                order = index.get_indexer(labels)
                if len(order) == len(index) and (order >= 0).all():
                    stored = stored.isel({dim: order})
        return stored
