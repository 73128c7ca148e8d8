"""A field on a full grid under equal Gaussian noise, where a fast transform replaces the factor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.state import Draw, State
from pymc_lattice.inference.laplace.base import Laplace
from pymc_lattice.inference.spectral.kernels import (
    combine,
    congruent,
    draw_unknowns,
    integrate,
    integrate_briefly,
)
from pymc_lattice.inference.spectral.quadrature import integrate_at_nodes, quadrature
from pymc_lattice.lanes.normals import seeds_and_room
from pymc_lattice.likelihoods import normal
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from pymc_lattice.linalg.jit import Vector, fixed, fixed_indices
from pymc_lattice.linalg.structure import SpectralStructure
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.linear_form import OFFSET, Weights
from pymc_lattice.model_reader.moving_average import MovingAverage
from pymc_lattice.model_reader.unknowns import Independent, Unknown

# Each covariate or offset is held as a dense image.
_MOST_IMAGES = 24
# Below this, winning back the GIL would take longer than the pass over the modes.
_LEAST_WORK_WITHOUT_GIL = 300_000
# With fewer modes, a pass over all of them is as fast as the quadrature.
_FEWEST_FOR_QUADRATURE = 2000


class Modes(NamedTuple):
    """At one θ, the field's modes have the precisions ``c @ eigenvalues``."""

    eigenvalues: Vector
    c: Vector
    #: What any filter multiplies each stored mode by, to give the field's.
    gains: Vector | None = None


class _Given(NamedTuple):
    modes: Modes
    #: The coefficients of the field's precision, the gain, and the noise's precision.
    scalars: tuple[Vector, float, float]
    #: The mixing, the Cholesky factor of β's precision, and β's mean.
    regression: tuple[Vector, Vector, Vector]
    precisions: Vector
    log_constant: float


class Squares(NamedTuple):
    """The quadratic forms in the joint log-density at a draw."""

    field: float
    noise: float
    #: One for each of the other unknowns, in the model's order.
    others: Vector


class SpectralField(Laplace):
    """For ``y = gain · field + X β + offsets + noise``. It keeps no state, so chains share it.

    A CARMA field's filter is diagonal too, so its modes are integrated like any other's.
    """

    def __init__(self, latent: LatentModel, field: Unknown, gain: Weights) -> None:
        structure, observations = field.structure, latent.observations
        assert isinstance(structure, SpectralStructure)
        self._field, self._n_unknowns = field, latent.n_unknowns
        self._products = latent.products.evaluator()
        self._inverse = structure.basis.arguments(inverse=True)
        is_free = structure.eigenvalues.any(axis=0) | (field.n_constraints == 0)
        self._eigenvalues, self._is_free = fixed(structure.eigenvalues), is_free.view(np.uint8)
        self._basis, self._taps = structure.basis, latent.priors[field.rv].taps
        others = [rv for rv in latent.unknowns if rv is not field.rv]
        scalars = [gain, Weights(*(part[:1] for part in observations.dispersion))]
        scalars += latent.priors[field.rv].coefficients
        scalars += [latent.priors[rv].coefficients[0] for rv in others]
        self._scalars = Weights(*map(np.concatenate, zip(*scalars, strict=True)))
        self._others = fixed_indices(
            np.r_[: field.start, field.start + field.size : latent.n_unknowns]
        )

        form = observations.predictor
        symbols = _other_symbols(latent, field)
        images = np.vstack([observations.y, form.matrix[:, symbols].T.toarray()])
        self._images = fixed([structure.basis.forward(image) for image in images])
        self.work = 3.0 * self._images.size * (len(images) + 2)
        self._integrate = integrate_briefly if self.work < _LEAST_WORK_WITHOUT_GIL else integrate
        self._rule: tuple[Vector, ...] = ()
        (first, *more) = structure.eigenvalues
        if not more and first.min() >= 0 and field.size >= _FEWEST_FOR_QUADRATURE:
            self._rule = quadrature(first, is_free, self._images)
            if not len(self._others):  # whose residual would take a pass over all modes
                self.work *= _FEWEST_FOR_QUADRATURE / field.size
        self._image_ids = np.r_[0, form.ids[symbols]][:, None]
        # The residual is images.T @ mixing @ [β, 1], once mixing's rows are scaled by products.
        columns = form.columns[symbols]
        self._mixing = np.zeros((len(images), len(self._others) + 1))
        self._mixing[0, -1] = 1
        place = np.where(columns == OFFSET, -1, np.searchsorted(self._others, columns))
        self._mixing[np.arange(1, len(images)), place] = -1

    @classmethod
    def if_possible(cls, latent: LatentModel) -> "SpectralField | None":
        """One, if the model has this form."""
        fields = [unknown for rv, unknown in latent.unknowns.items() if is_field(rv)]
        if not fields:
            return None
        observations, field = latent.observations, fields[0]
        if not (
            len(fields) == field.n_fields == 1
            and isinstance(field.structure, SpectralStructure)
            and (observations.family == TUNED_FAMILIES.index(normal.FAMILY)).all()
            and (observations.weight == 1).all()
            and len(observations.y) == field.size
            and all(u is field or _is_independent(u) for u in latent.unknowns.values())
            and latent.n_unknowns - field.size <= _MOST_IMAGES
            and len(_other_symbols(latent, field)) <= _MOST_IMAGES
        ):
            return None
        gain = None if any(map(np.ptp, observations.dispersion)) else _gain(latent, field)
        return None if gain is None else cls(latent, field, gain)

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        return list(map(self.marginal, pools))

    async def offer(self, pool: Vector, sites: Sites, floor: float = -np.inf) -> State:
        """As `Lane.offer`."""
        return self.marginal(pool)

    def marginal(self, pool: Vector) -> State:
        """The state with the unknowns integrated out."""
        products, p = self._products(pool), len(self._others)
        scalars = self._scalars.at(products)
        gain, w, c = scalars.item(0), scalars.item(1), scalars[2 : len(scalars) - p]
        precisions = scalars[len(scalars) - p :]
        modes = self._modes(products, c)
        spectrum, c = (modes.eigenvalues, self._is_free), modes.c
        if self._rule:
            gram, log_determinant = integrate_at_nodes(*self._rule, c, gain, w)
        else:
            gram, log_determinant = self._integrate(*spectrum, self._images, c, gain, w)
        if modes.gains is not None:  # the pool has the normaliser of the stored modes
            log_determinant += 2 * np.log(modes.gains).sum()
        mixing = self._mixing * products[self._image_ids]
        gram = congruent(gram, mixing)
        root, mean, squares = np.empty((0, 0)), np.empty(0), gram.item(p, p)
        if p:
            precision = gram[:p, :p] + np.diag(precisions)
            root, failed = linalg.lapack.dpotrf(precision, lower=True)
            if failed or not (root.diagonal() ** 2 > 1e-13 * precision.diagonal()).all():
                return State(np.nan, None, np.inf)
            mean = -linalg.lapack.dpotrs(root, gram[:p, p], lower=True)[0]
            # From the residual itself, since the Gram matrix loses digits to a large level.
            residual = np.empty((1, self._field.size))
            combine(self._images, mixing @ np.append(mean, 1), 0, residual[0])
            squares = self._integrate(*spectrum, fixed(residual), c, gain, w)[0][0, 0]
            squares += precisions @ mean**2
            log_determinant += 2 * np.log(root.diagonal()).sum()
        constant = pool.item(0) + self._field.size * np.log(w / math.tau) / 2
        regression = mixing, np.ascontiguousarray(root), mean
        given = _Given(modes, (c, gain, w), regression, precisions, constant)
        return State(constant - (log_determinant + squares) / 2, given)

    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        """As `Lane.draw`."""
        x, (field, noise, others) = self.draw_with_squares(state, rng, on_grid=True)
        return Draw(x, state.details.log_constant - (field + noise + sum(others)) / 2)

    def draw_with_squares(
        self, state: State, rng: np.random.Generator, *, on_grid: bool
    ) -> tuple[Vector, Squares]:
        """The unknowns and their squares. Unless `on_grid`, the field is left as its modes."""
        (modes, scalars, regression, precisions, _), others = state.details, self._others
        (seeds, x), start = seeds_and_room(rng, self._n_unknowns), self._field.start
        spectrum = modes.eigenvalues, self._is_free, self._images
        at_once = on_grid and modes.gains is None
        field, noise = draw_unknowns(
            seeds, x, start, others, spectrum, scalars, regression, self._inverse, at_once
        )
        if on_grid and not at_once:  # the Hartley transform is its own inverse
            own = x[start : start + self._field.size]
            own[:] = self._basis.forward(own / modes.gains)
        of_others = precisions * x[others] ** 2 if len(others) else precisions
        return x[: self._n_unknowns], Squares(field, noise, of_others)

    def _modes(self, products: Vector, c: Vector) -> Modes:
        if self._taps is None or not isinstance(self._field, MovingAverage):
            return Modes(self._eigenvalues, c)
        gains = self._field.form.gains(self._taps.at(products).ravel())
        return Modes(fixed((c @ self._eigenvalues / gains**2)[None]), np.ones(1), gains)


def _gain(latent: LatentModel, field: Unknown) -> Weights | None:
    """The one factor by which each site of the field enters its own row, and no other."""
    form, taps = latent.observations.predictor, latent.priors[field.rv].taps
    rows, constants, columns, ids = form.entries()
    is_first = (rows == 0) & (columns == field.start)
    if is_first.sum() != 1:
        return None
    gain, rng = Weights(constants[is_first], ids[is_first]), np.random.default_rng(0)
    # Two polynomials that agree at random values are the same.
    products = latent.products.evaluator()(1 + rng.random(latent.products.pool_size))
    x, stored = np.zeros(latent.n_unknowns), 1 + rng.random(field.shape)
    x[field.start : field.start + field.size] = stored.ravel()
    direct = (
        gain.at(products) * field.filtered(stored, *[taps.at(products)] if taps else ()).ravel()
    )
    error = abs(form.value(products, x, with_offsets=False) - direct).max()
    return gain if error <= 1e-13 * abs(direct).max() else None


def _is_independent(unknown: Unknown) -> bool:
    return type(unknown) in (Unknown, Independent) and not unknown.n_constraints


def _other_symbols(latent: LatentModel, field: Unknown) -> np.ndarray:
    form = latent.observations.predictor
    used = np.flatnonzero(np.bincount(form.matrix.indices))
    return used[
        (form.columns[used] < field.start) | (form.columns[used] >= field.start + field.size)
    ]
