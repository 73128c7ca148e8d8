"""A CARMA field on a free or masked grid, as part of a larger torus."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.carma.precision import CARMARV, CARMAPrecision, is_level
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.labels import raster_dims, register_dims
from pymc_lattice.distributions.core.random_variable import to_field, to_flat
from pymc_lattice.ops.constants import known_shape


class SpectralField(GaussianField):
    """The field with a given `CARMAPrecision` and coefficients."""

    @classmethod
    def dist(cls, precision: CARMAPrecision, c: Any, **kwargs: Any) -> TensorVariable:
        rng, size, *params = cls._from_precision(precision, c, **kwargs).owner.inputs
        return CARMARV.build(precision, True, *params, size=size, rng=rng)


def embed(
    name: str, rv: TensorVariable, dims: Any, observed: np.ndarray | None, **options: Any
) -> TensorVariable:
    """Add the whole torus to the model as ``name_torus``, and the grid's part as `name`."""
    precision, (_, _, mu, tau, c) = rv.owner.op.precision, rv.owner.inputs
    torus, positions, ndim = precision.torus, precision.positions, len(precision.shape)
    shapes = {"shape": known_shape(rv) or rv.type.shape}
    if (dims := convert_dims(dims)) is not None:
        shapes["dims"] = register_dims(pm.modelcontext(None), dims, precision.axes, shapes["shape"])
    if observed is not None:
        shapes["observed"] = observed.shape
    source, shape = list(shapes.items())[-1]
    if shape[-ndim:] != precision.shape or shapes.get("dims", shape) != shape:
        raise ValueError(
            f"{source} gives shape {shape}, but the field has shape "
            f"{shapes['dims'] if shape[-ndim:] == precision.shape else precision.shape}. "
            "The sites must be the last axes, with one value each."
        )
    batch = shape[:-ndim]
    if len(batch) < rv.ndim - ndim:
        raise ValueError(
            f"The parameters make a batch {shapes['shape']}, but {source} has {shape}."
        )

    if is_level(precision, mu):
        mu = pt.shape_padright(mu.squeeze(tuple(range(-ndim, 0))), len(torus.shape))
    else:
        # The mean outside the grid has no effect on the distribution of the sites inside.
        sites = to_flat(precision, mu + pt.zeros(precision.shape))
        mu = to_field(
            torus, pt.zeros((*tuple(sites.shape)[:-1], torus.n))[..., positions].set(sites)
        )
    if observed is not None:
        padded = np.full((*batch, torus.n), np.nan)
        padded[..., positions] = observed.reshape(*batch, -1)
        options["observed"] = padded.reshape(*batch, *torus.shape)
    with warnings.catch_warnings():
        if observed is None or not np.isnan(observed).any():
            warnings.simplefilter("ignore", ImputationWarning)
        field = SpectralField(
            f"{name}_torus", torus, c, mu=mu, tau=tau, shape=(*batch, *torus.shape), **options
        )
    part = to_field(precision, to_flat(torus, field)[..., positions])
    dims = dims or raster_dims(pm.modelcontext(None), name, precision.axes, part)
    return pm.Deterministic(name, part, dims=dims)
