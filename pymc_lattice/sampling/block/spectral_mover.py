"""A field on a full grid under equal Gaussian noise, where a fast transform replaces the factor."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.lanes.normals import standard_normal
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector, fixed, kernel
from pymc_lattice.linalg.structure import SpectralStructure
from pymc_lattice.linalg.transforms import fast_transform
from pymc_lattice.reading.latent_model import LatentModel
from pymc_lattice.reading.linear_form import OFFSET, Weights
from pymc_lattice.reading.unknowns import Independent, Unknown
from pymc_lattice.sampling.block.mover import Draw, Mover, State

# Each covariate or offset is held as a dense image.
_MOST_IMAGES = 24


class _Given(NamedTuple):
    coefficients: Vector
    gain: float
    noise_precision: float
    mixing: Vector
    root: Vector
    mean: Vector
    precisions: Vector
    log_constant: float


class SpectralMover(Mover):
    """For ``y = gain · field + X β + offsets + noise``. It keeps no state, so chains share it."""

    def __init__(self, latent: LatentModel, field: Unknown, gain: Weights) -> None:
        structure, observations = field.structure, latent.observations
        assert isinstance(structure, SpectralStructure)
        self._field, self._n_unknowns = field, latent.n_unknowns
        self._products = latent.products.evaluator()
        self._inverse = structure.basis.arguments(inverse=True)
        self._eigenvalues = fixed(structure.eigenvalues)
        self._is_free = fixed(structure.eigenvalues.any(axis=0) | (field.n_constraints == 0))
        others = [rv for rv in latent.unknowns if rv is not field.rv]
        scalars = [gain, Weights(*(part[:1] for part in observations.dispersion))]
        scalars += latent.priors[field.rv].coefficients
        scalars += [latent.priors[rv].coefficients[0] for rv in others]
        self._scalars = Weights(*map(np.concatenate, zip(*scalars, strict=True)))
        self._others = np.delete(np.arange(latent.n_unknowns), field.start + np.arange(field.size))

        form = observations.predictor
        symbols = _other_symbols(latent, field)
        images = np.vstack([observations.y, form.matrix[:, symbols].T.toarray()])
        self._images = fixed([structure.basis.forward(image) for image in images])
        self.work = 3.0 * self._images.size * (len(images) + 2)
        self._image_ids = np.r_[0, form.ids[symbols]]
        # The residual is images.T @ mixing @ [β, 1], once mixing's rows are scaled by products.
        columns = form.columns[symbols]
        self._mixing = np.zeros((len(images), len(self._others) + 1))
        self._mixing[0, -1] = 1
        place = np.where(columns == OFFSET, -1, np.searchsorted(self._others, columns))
        self._mixing[np.arange(1, len(images)), place] = -1

    @classmethod
    def if_possible(cls, latent: LatentModel) -> "SpectralMover | None":
        """The mover, if the model has this form."""
        fields = [unknown for rv, unknown in latent.unknowns.items() if is_field(rv)]
        observations, field = latent.observations, fields[0]
        if not (
            len(fields) == field.n_fields == 1
            and isinstance(field.structure, SpectralStructure)
            and is_gaussian(observations.family).all()
            and len(observations.y) == field.size
            and all(u is field or _is_independent(u) for u in latent.unknowns.values())
            and latent.n_unknowns - field.size <= _MOST_IMAGES
            and len(_other_symbols(latent, field)) <= _MOST_IMAGES
        ):
            return None
        rows, constants, columns, ids = observations.predictor.entries()
        own = (columns >= field.start) & (columns < field.start + field.size)
        sites = np.arange(field.size)
        is_direct = np.array_equal(rows[own], sites) and np.array_equal(
            columns[own] - field.start, sites
        )
        if not is_direct or any(map(np.ptp, (constants[own], ids[own], *observations.dispersion))):
            return None
        return cls(latent, field, Weights(constants[own][:1], ids[own][:1]))

    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        products, p = self._products(pool), len(self._others)
        scalars = self._scalars.constants * products[self._scalars.ids]
        gain, w, c = scalars[0], scalars[1], scalars[2 : len(scalars) - p]
        spectrum = self._eigenvalues, self._is_free
        gram, log_determinant = _integrate(*spectrum, self._images, c, gain, w)
        mixing = self._mixing * products[self._image_ids, None]
        gram = mixing.T @ gram @ mixing
        root, mean, squares = gram[:p, :p], gram[:p, p], gram[p, p]
        if p:
            precision = root + np.diag(scalars[-p:])
            root, failed = linalg.lapack.dpotrf(precision, lower=True)
            if failed or not (root.diagonal() ** 2 > 1e-13 * precision.diagonal()).all():
                return State(np.nan, None, np.inf)
            mean = -linalg.lapack.dpotrs(root, mean, lower=True)[0]
            # From the residual itself, since the Gram matrix loses digits to a large level.
            residual = fixed(_spectrum(self._images, mixing @ np.append(mean, 1))[None])
            squares = _integrate(*spectrum, residual, c, gain, w)[0][0, 0] + scalars[-p:] @ mean**2
            log_determinant += 2 * np.log(root.diagonal()).sum()
        constant = pool[0] + self._field.size * np.log(w / (2 * np.pi)) / 2
        given = _Given(c, gain, w, mixing, root, mean, scalars[len(scalars) - p :], constant)
        return State(constant - (log_determinant + squares) / 2, given)

    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        (c, gain, w, mixing, root, beta, precisions, constant), field = state.details, self._field
        x = standard_normal(rng, self._n_unknowns)
        if len(beta):
            beta = beta + linalg.lapack.dtrtrs(root, x[self._others], lower=True, trans=1)[0]
            x[self._others] = beta
        modes, weights = x[field.start : field.start + field.size], mixing @ np.append(beta, 1)
        spectrum = self._eigenvalues, self._is_free
        squares = _draw_modes(*spectrum, self._images, c, gain, w, weights, modes)
        fast_transform(*self._inverse, modes)
        return Draw(x, constant - (squares + precisions @ beta**2) / 2)


def _is_independent(unknown: Unknown) -> bool:
    return type(unknown) in (Unknown, Independent) and not unknown.n_constraints


def _other_symbols(latent: LatentModel, field: Unknown) -> np.ndarray:
    form = latent.observations.predictor
    used = np.unique(form.matrix.indices)
    return used[
        (form.columns[used] < field.start) | (form.columns[used] >= field.start + field.size)
    ]


@kernel
def _spectrum(eigenvalues: Vector, c: Vector) -> Vector:
    q = np.zeros(eigenvalues.shape[1])
    for k in range(len(c)):
        for j in range(len(q)):
            q[j] += c[k] * eigenvalues[k, j]
    return q


@kernel
def _integrate(
    eigenvalues: Vector, is_free: Vector, images: Vector, c: Vector, gain: float, w: float
) -> tuple[Vector, float]:
    """The images' products under the data's marginal precision, and ``log det P`` of the field."""
    marginal, pivots = _spectrum(eigenvalues, c), np.empty(len(is_free))
    for j in range(len(pivots)):
        pivots[j] = marginal[j] + gain * gain * w if is_free[j] else 1.0
        marginal[j] = w * marginal[j] / pivots[j] if is_free[j] else w
    total, product = 0.0, 1.0
    for pivot in pivots:
        product *= pivot
        if not 1e-100 < product < 1e100:
            total += np.log(product)
            product = 1.0
    gram = np.empty((len(images), len(images)))
    for a in range(len(images)):
        for b in range(a + 1):
            inner = 0.0
            for j in range(len(pivots)):
                inner += marginal[j] * images[a, j] * images[b, j]
            gram[a, b] = gram[b, a] = inner
    return gram, total + np.log(product)


@kernel
def _draw_modes(
    eigenvalues: Vector,
    is_free: Vector,
    images: Vector,
    c: Vector,
    gain: float,
    w: float,
    weights: Vector,
    z: Vector,
) -> float:
    """Turn standard normals z into the field's modes. Returns their squares and the noise's."""
    q, residual, squares = _spectrum(eigenvalues, c), _spectrum(images, weights), 0.0
    for j in range(len(z)):
        sd = is_free[j] / np.sqrt(q[j] + gain * gain * w + (1 - is_free[j]))
        z[j] = sd * (z[j] + sd * gain * w * residual[j])
        squares += q[j] * z[j] ** 2 + w * (residual[j] - gain * z[j]) ** 2
    return squares
