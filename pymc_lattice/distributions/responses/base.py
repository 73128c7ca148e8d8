"""A distribution of independent values, from its draws and its probabilities."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param


class ResponseRV(SymbolicRandomVariable):
    """Each method takes the parameters in the order of the signature."""

    #: Whether a parameter may hold the observed value itself, as a censoring limit does.
    is_censored = False

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        """The next generator, and the values."""
        raise NotImplementedError

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        """Of each value."""
        raise NotImplementedError

    def log_cumulative(self, value: Any, *params: Any) -> TensorVariable:
        """The log-probability of at most each value."""
        raise NotImplementedError

    def possible_value(self, *params: Any) -> Any:
        """One at which the density is finite."""
        return 1

    @classmethod
    def dist(cls, *, size: Any = None, **params: Any) -> TensorVariable:
        """As a PyMC distribution's, with the parameters named and in order."""
        return cls.rv_op(*params.values(), size=size)

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """A new random variable."""
        params = tuple(
            x.astype("float64" if "float" in x.dtype else "int64")
            for x in map(pt.as_tensor, params)
        )
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        inputs = [rng.type(), size.type(), *(param.type() for param in params)]
        outputs = cls.draw(*inputs[2:], size=inputs[1], rng=inputs[0])
        return cls(inputs=inputs, outputs=list(outputs))(rng, size, *params)


@_logprob.register(ResponseRV)
def _response_logp(op: ResponseRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return op.log_density(values[0], *inputs[2:])


@_logcdf.register(ResponseRV)
def _response_logcdf(op: ResponseRV, value: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return op.log_cumulative(value, *inputs[2:])


@_support_point.register(ResponseRV)
def _response_support_point(op: ResponseRV, rv: Any, *inputs: Any) -> TensorVariable:
    return pt.full(inputs[1], op.possible_value(*inputs[2:]), rv.dtype)
