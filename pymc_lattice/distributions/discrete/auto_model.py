"""What Besag's discrete auto-models share: one random variable and its three likelihoods."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, factln
from pymc.distributions.distribution import (
    PartialObservedRV,
    SymbolicRandomVariable,
    _support_point,
)
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_lattice._compat import isfinite, standard_normal
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.grid import Grid, field_axes, lag_adjacency
from pymc_lattice.ops import recursion
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.ops.sweeps import DrawField, Sites, as_sites
from pymc_lattice.ops.unknown_constant import UnknownConstant
from pymc_lattice.structures.first_order import grid_lags

LIKELIHOODS = ("exact", "exchange", "pseudo")

NO_PERFECT_DRAW = (
    "No perfect draw of this field was found: its dependence is too strong, or its parameters "
    "are out of range. Narrow their priors, or pass sweeps= to accept an approximate Gibbs run."
)


class AutoModel:
    """The fixed part of ``p(z) ∝ Π h_i(z_i) exp(Σ α_i z_i + β Σ_edges w_ij z_i z_j)``.

    h is the binomial coefficient, or ``1 / z!`` where `trials` is infinite. Fields and alpha are
    flat, along the last axis. So are the `couplings`: one β, or one for each axis of a grid.
    """

    def __init__(
        self,
        lattice: Lattice,
        trials: np.ndarray,
        likelihood: str,
        sweeps: int | None,
        by_axis: bool = False,
    ) -> None:
        self.lattice, self.trials = lattice, trials
        self.likelihood, self.sweeps = likelihood, sweeps
        self.shape, self.n, self.W = lattice.field_shape, lattice.n_nodes, lattice.adjacency
        #: The edges that each coupling multiplies.
        self.by_axis, self.layers = by_axis, [self.W]
        if by_axis and isinstance(lattice, Grid):
            self.layers = [lag_adjacency(lattice, [u]) for u in grid_lags(lattice)]
        self.axes = field_axes(lattice)
        self.is_poisson = bool(np.isinf(trials[0]))
        self.name = "AutoPoisson" if self.is_poisson else "Autologistic"

    @cached_property
    def sites(self) -> Sites:
        """The lattice, ready for sweeps."""
        return as_sites(self.layers, self.trials)

    def flat(self, x: TensorVariable) -> TensorVariable:
        """Fields, or what broadcasts to them, along one last axis."""
        n_batch = x.ndim - len(self.shape)
        batch = tuple(x.shape)[:n_batch]
        flat = pt.broadcast_to(x, (*batch, *self.shape)).reshape((*batch, self.n))
        return pt.specify_shape(flat, (*x.type.shape[:n_batch], self.n))

    def couplings(self, beta: TensorVariable) -> TensorVariable:
        """The user's beta, with one entry for each layer along a last axis."""
        return beta if self.by_axis else beta[..., None]

    def is_valid(self, beta: TensorVariable) -> TensorVariable:
        """Whether the field exists with these couplings."""
        return (beta <= 0 if self.is_poisson else isfinite(beta)).all(axis=-1)

    def log_base(self, z: TensorVariable) -> TensorVariable:
        """``log h_i(z_i)`` at each site."""
        if self.is_poisson:
            return -factln(z)
        if (self.trials <= 1).all():
            return pt.zeros_like(z)
        return factln(self.trials) - factln(z) - factln(self.trials - z)

    def logp(
        self, z: TensorVariable, alpha: TensorVariable, beta: TensorVariable
    ) -> TensorVariable:
        """The chosen log-likelihood of float fields z inside the support."""
        pull = sum(beta[..., k, None] * SparseProduct(W)(z) for k, W in enumerate(self.layers))
        if self.likelihood == "pseudo":
            eta = alpha + pull
            cumulant = pt.exp(eta) if self.is_poisson else self.trials * pt.softplus(eta)
            return (self.log_base(z) + z * eta - cumulant).sum(axis=-1)
        energy = (self.log_base(z) + z * (alpha + pull / 2)).sum(axis=-1)
        if self.likelihood == "exact":
            return energy - self._log_partition(alpha, beta)
        parameters = alpha.sum() + beta.sum()
        if fixed_value(parameters) is not None:
            return energy
        return energy - UnknownConstant()(parameters)

    def require_recursion(self, log_rate: float = 0.0) -> None:
        """Refuse a lattice too wide for the exact constant. `log_rate` bounds Poisson counts."""
        states = recursion.poisson_states(log_rate) if self.is_poisson else self.trials.max() + 1
        width = self._order_and_width[1]
        if (width + 1) * np.log2(states) > np.log2(recursion.MOST_TERMS):
            raise ValueError(
                f"This lattice is too wide for likelihood='exact': with {states:.0f} values per "
                f"site and a short side of {width}, the recursion has {states:.0f}**{width + 1} "
                f"terms per step, and the limit is 2**{recursion.MOST_TERMS.bit_length() - 1}. Use "
                "likelihood='exchange' (exact inference, by pml.sample) or 'pseudo' (approximate)."
            )

    @cached_property
    def _log_partition(self) -> recursion.LogPartition:
        self.require_recursion(-10.0)
        return recursion.LogPartition(
            recursion.as_band(self.layers, self.trials, *self._order_and_width)
        )

    @cached_property
    def _order_and_width(self) -> tuple[np.ndarray, int]:
        candidates = [np.arange(self.n)]
        if isinstance(grid := self.lattice, Grid):
            positions = np.array(np.unravel_index(grid.ids, grid.shape))
            candidates.append(np.lexsort(positions[np.argsort(grid.shape)]))
        return recursion.narrowest_order(self.W, candidates)


class AutoModelRV(SymbolicRandomVariable):
    """A discrete auto-model. The node's inputs are rng, size, alpha and beta."""

    field: AutoModel

    @classmethod
    def build(
        cls, field: AutoModel, *params: Any, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """A new random variable with parameters alpha and beta."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = [rng.type(), size.type(), *(param.type() for param in params)]
        alpha, beta = field.flat(inputs[2]), field.couplings(inputs[3])
        batch = _batch_shape(field, *inputs[1:])
        # The bits of one normal seed the sweeps of each field.
        next_rng, seeds = standard_normal(batch, inputs[0])
        z = DrawField(field.sites, field.sweeps)(alpha, beta, seeds)
        z = CheckAndRaise(ValueError, NO_PERFECT_DRAW)(z, isfinite(z).all())
        # JAX skips that check, and would turn a failure's NaN into a plausible field of zeros.
        draws = pt.switch(isfinite(z), z, -1).astype("int64").reshape((*batch, *field.shape))
        draws = pt.specify_shape(draws, (None,) * len(batch) + field.shape)
        core = ",".join(f"n{axis}" for axis in range(len(field.shape)))
        op = cls(
            inputs=inputs,
            outputs=[next_rng, draws],
            extended_signature=f"[rng],[size],({core}),({'k' * field.by_axis})->[rng],({core})",
            name=field.name,
        )
        op.field = field
        op._print_name = (field.name, f"\\operatorname{{{field.name}}}")
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> TensorVariable:
        return self.build(self.field, *params, **kwargs)


def whole_of(rv: TensorVariable) -> TensorVariable:
    """rv, or the field of which it is the observed or the missing part."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def auto_models(variables: Any) -> list[TensorVariable]:
    """The discrete fields that these random variables are, or are parts of. Each comes once."""
    wholes = dict.fromkeys(map(whole_of, variables))
    return [rv for rv in wholes if isinstance(rv.owner.op, AutoModelRV)]


def parameters_at_values(model: pm.Model, rv: TensorVariable) -> list[TensorVariable]:
    """A field's alpha and its couplings in terms of value variables, with one row per field."""
    field, (_, size, alpha, beta) = rv.owner.op.field, rv.owner.inputs
    batch = _batch_shape(field, size, alpha, beta)
    pairs = (field.flat(alpha), field.n), (field.couplings(beta), len(field.layers))
    rows = [pt.broadcast_to(x, (*batch, n)).reshape((-1, n)) for x, n in pairs]
    return model.replace_rvs_by_values(rows)


@_logprob.register(AutoModelRV)
def _auto_logp(op: AutoModelRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (value,), (_, _, alpha, beta), field = values, inputs, op.field
    value = pt.specify_shape(value, (None,) * (value.ndim - len(field.shape)) + field.shape)
    z, beta = field.flat(value).astype("float64"), field.couplings(beta)
    in_support = (z >= 0) & (z <= field.trials) & pt.eq(z, pt.floor(z))
    logp = field.logp(pt.switch(in_support, z, 0), field.flat(alpha), beta)
    is_valid = field.is_valid(beta)
    logp = pt.switch(in_support.all(axis=-1) & is_valid & ~pt.isnan(logp), logp, -np.inf)
    requirement = "beta <= 0" if field.is_poisson else "a finite beta"
    return check_parameters(logp, is_valid, msg=f"{field.name} needs {requirement}")


@_support_point.register(AutoModelRV)
def _auto_start(op: AutoModelRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    alpha, trials = inputs[2], op.field.trials.reshape(op.field.shape)
    mean = pt.exp(alpha) if op.field.is_poisson else trials * pt.sigmoid(alpha)
    # Not from rv's own shape, which may take a draw to find.
    shape = (*_batch_shape(op.field, *inputs[1:]), *op.field.shape)
    return pt.full(shape, pt.floor(mean + 0.5), dtype=rv.dtype)


def _batch_shape(field: AutoModel, size: Any, alpha: Any, beta: Any) -> tuple[Any, ...]:
    if not rv_size_is_none(size):
        return tuple(size)
    return tuple(pt.broadcast_shape(field.flat(alpha)[..., 0], field.couplings(beta)[..., 0]))
