"""Gaussian fields with a rational spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import warn
from pymc_lattice.distributions.carma.borders import checked_padding, taper_for
from pymc_lattice.distributions.carma.embedding import SpectralField, embed
from pymc_lattice.distributions.carma.mean import GuidedNormal
from pymc_lattice.distributions.carma.precision import (
    CARMAPrecision,
    TorusPrecision,
    WindowPrecision,
)
from pymc_lattice.distributions.core.arguments import (
    MODEL_KEYWORDS,
    as_flag,
    as_floats,
    as_parameter,
)
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.labels import check_labels
from pymc_lattice.lattice.grid import Grid, field_axes
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.spectral.images import check_varies
from pymc_lattice.spectral.lags import checked_terms
from pymc_lattice.spectral.rational_form import LEAST_MARGIN, RationalForm
from pymc_lattice.spectral.whittle import WHITTLE_LIKELIHOODS
from pymc_lattice.spectral.window import Window

_LIKELIHOODS = ("exact", *WHITTLE_LIKELIHOODS, "embedded")


class CARMA(GaussianField):
    r"""A stationary field on a grid, with the rational spectrum :math:`\sigma^2 B / A`.

    .. math::

        A(\lambda) = 1 - 2 \sum_u \mathrm{ar}_u \cos(u \cdot \lambda), \qquad
        B(\lambda) = 1 + 2 \sum_u \mathrm{ma}_u \cos(u \cdot \lambda)

    Both must be positive at every frequency. On a full torus the density and the draws are
    exact. On any other grid, `likelihood` must say how the borders are treated.

    CARMA stands here for conditional autoregressive moving average, a lattice model. It is not
    the continuous-time model of that name. The approximate likelihoods are Whittle's [1]_ and its
    debiased form [2]_.

    Parameters
    ----------
    grid : Grid
        In any dimension, and of order 1: the lags set the neighbours.
    ar, ma : dict, optional
        Coefficients by lag, with one key for each ± pair, in axis order. They may be random;
        `CARMACoefficients` is a prior that keeps them valid.
    likelihood : {"exact", "whittle", "debiased_whittle", "embedded"}
        ``"whittle"`` is the approximation that joins opposite borders of data without gaps.
        ``"debiased_whittle"`` is the approximation that compares their periodogram with its
        expectation on this grid. ``"embedded"`` makes the grid part of a larger torus, the
        variable ``name_torus``, whose other sites are sampled too; it suits latent fields.
    taper : float, optional
        For the Whittle likelihoods, the share of each axis under a cosine bell. With a taper or
        a mask, the log-likelihood is scaled to the effective number of sites. By default it is
        0.2 under debiased Whittle if the borders of the observed image leak, and otherwise 0.
    padding : int or tuple of int, optional
        How much the larger torus exceeds the grid. It serves "embedded", the covariances of
        "debiased_whittle", and draws. By default it is the grid's own side, or more if the
        correlations of fixed coefficients, or of a typical draw of random ones, reach further.
        Under "embedded", fixed coefficients whose range is shorter than the grid get only that.
    mu : tensor_like, default 0
        The mean: one value, or one for each site. For an unknown mean, see `mean_prior`.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which a latent field is drawn. The
        block sampler, which `sample` prefers for a latent field, treats both forms alike.

    Notes
    -----
    An observed array with one mean is reduced to its periodogram when the model is compiled.
    `pm.Data`, or a random mean for each site, costs a transform at every evaluation.

    Missing observations are imputed under "exact" and "embedded". The Whittle likelihoods refuse
    them: leave them out with the grid's mask.

    References
    ----------
    .. [1] Whittle, P. (1954). On stationary processes in the plane. Biometrika 41, 434-449.
    .. [2] Guillaumin, A. P., Sykulski, A. M., Olhede, S. C. and Simons, F. J. (2022). The debiased
       spatial Whittle likelihood. Journal of the Royal Statistical Society B 84, 1526-1557.

    Examples
    --------
    >>> image = skimage.data.grass()[:128, :128]
    >>> with pm.Model():
    ...     ar, ma = pml.CARMACoefficients("theta", 2, 2, start=pml.spectral.fit(image, 2, 2))
    ...     sigma = pm.HalfNormal("sigma", 50)
    ...     mu = pml.CARMA.mean_prior("mu", 128, 50, image=image, ar=ar, ma=ma, scale=sigma)
    ...     grid = pml.Grid(image.shape, boundary="torus")
    ...     pml.CARMA("y", grid, ar=ar, ma=ma, mu=mu, sigma=sigma, observed=image)
    """

    def __new__(
        cls, name: str, *args: Any, dims: Any = None, observed: Any = None, **kwargs: Any
    ) -> TensorVariable:
        if not isinstance(name, str):
            raise TypeError("The first argument is the variable's name. Use CARMA.dist.")
        likelihood = kwargs.get("likelihood")
        if likelihood in WHITTLE_LIKELIHOODS and observed is None:
            raise ValueError(
                f"likelihood={likelihood!r} approximates the likelihood of observed data, and is "
                "not a distribution for a latent field. Use likelihood='embedded'."
            )
        if observed is not None and not as_flag("centered", kwargs.get("centered"), True):
            raise ValueError("centered=False is for latent fields, but this one is observed.")
        options = {key: kwargs.pop(key) for key in ("centered", *MODEL_KEYWORDS) if key in kwargs}
        rv = cls.dist(*args, **kwargs)
        precision, values = rv.owner.op.precision, None
        if observed is not None:
            values = _checked_observations(precision, observed, likelihood)
        is_open = likelihood == "debiased_whittle" and kwargs.get("taper") is None
        if is_open and values is not None and (taper := taper_for(precision.grid, values)):
            kwargs["taper"] = taper
            precision = cls.dist(*args, **kwargs).owner.op.precision
        if likelihood == "embedded":
            return embed(name, rv, dims, values, **options)
        shared = {k: v for k, v in kwargs.items() if k in ("mu", "sigma", "tau", "shape", "size")}
        c = rv.owner.inputs[-1]
        return SpectralField(name, precision, c, dims=dims, observed=observed, **shared, **options)

    @classmethod
    def dist(
        cls,
        grid: Grid,
        ar: Mapping[Any, Any] | None = None,
        ma: Mapping[Any, Any] | None = None,
        *,
        likelihood: str = "exact",
        taper: float | None = None,
        padding: int | Sequence[int] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if not isinstance(grid, Grid):
            raise TypeError(f"CARMA needs a pml.Grid, not a {type(grid).__name__}: lags need axes.")
        if grid.order != 1:
            warn("The grid's order has no effect on CARMA. Give the further lags in ar or ma.")
        ar, ma = checked_terms("ar", ar, grid.ndim), checked_terms("ma", ma, grid.ndim)
        if not ar and not ma:
            ar = {(1,) + (0,) * (grid.ndim - 1): 0.0}
        form = RationalForm.of_lags(ar, ma, grid.ndim)
        entries = [as_parameter(value) for value in (*ar.values(), *ma.values())]
        c = _stacked(entries)
        for P in form.polynomials:
            values = fixed_value(_stacked(entries[P.part]))
            for row in [] if values is None else values.reshape(-1, P.size):
                P.check(row)
        if (values := fixed_value(c)) is not None:
            c = pt.as_tensor(values)
        precision = _precision(form, c, grid, likelihood, taper or 0.0, padding)
        return SpectralField.dist(precision, c, **kwargs)

    @staticmethod
    def mean_prior(
        name: str,
        mu: Any,
        sigma: Any,
        *,
        image: Any,
        ar: Mapping[Any, Any] | None = None,
        ma: Mapping[Any, Any] | None = None,
        scale: Any = 1.0,
    ) -> TensorVariable:
        """Add ``Normal(mu, sigma)`` to the model, as the mean of one observed CARMA field.

        The mean of n sites has a variance of about ``f(0) / n``, which is unbounded near the bound
        of the valid coefficients. With `pm.Normal` the posterior is then a funnel, in which NUTS
        diverges. This is the same prior, but NUTS moves it in units of its conditional spread.

        Parameters
        ----------
        name : str
        mu, sigma : float or scalar tensor
            The prior's mean and standard deviation.
        image : array_like
            The field's observations. Like the arguments below, they choose the sampler's
            coordinates and have no effect on the posterior.
        ar, ma : dict, optional
            The field's coefficients.
        scale : float or scalar tensor, default 1
            The field's sigma.
        """
        values = as_floats(image)
        if not len(seen := values[np.isfinite(values)]):
            raise ValueError("image has no finite values. Give the field's observations.")
        A, B = (
            1 + sign * 2 * sum(map(as_parameter, checked_terms(keyword, terms, None).values()))
            for keyword, terms, sign in (("ar", ar, -1), ("ma", ma, 1))
        )
        mu, sigma, scale = map(as_parameter, (mu, sigma, scale))
        # Invalid coefficients must reach the field, which gives them a log-density of -inf.
        error = scale * pt.sqrt(pt.maximum(B, LEAST_MARGIN) / pt.maximum(A, LEAST_MARGIN))
        if mu.ndim or sigma.ndim or error.ndim:
            raise ValueError("mean_prior is for one field, with one mean. Use pm.Normal for more.")
        if (value := fixed_value(sigma)) is not None and not 0 < value < np.inf:
            raise ValueError(f"sigma must be positive and finite, but is {value}.")
        return GuidedNormal(name, mu, sigma, as_parameter(seen.mean()), error / len(seen) ** 0.5)


def _stacked(entries: list[TensorVariable]) -> TensorVariable:
    """The entries along a last axis. Those of one `CARMACoefficients` are taken as a whole."""
    positions = [getattr(entry.tag, "coefficient_position", None) for entry in entries]
    if None not in positions and len({entry.owner.inputs[0] for entry in entries}) == 1:
        # This halves the graph of the gradient, and the time to compile it.
        vector = entries[0].owner.inputs[0]
        is_whole = positions == list(range(vector.type.shape[-1]))
        return vector if is_whole else vector[..., np.array(positions)]
    return pt.stack(pt.broadcast_arrays(*entries), axis=-1)


def _precision(
    form: RationalForm, c: TensorVariable, grid: Grid, likelihood: str, taper: float, padding: Any
) -> CARMAPrecision:
    if likelihood not in _LIKELIHOODS:
        raise ValueError(f"likelihood must be one of {_LIKELIHOODS}, not {likelihood!r}.")
    if taper and likelihood not in WHITTLE_LIKELIHOODS:
        raise ValueError(f"A taper needs a Whittle likelihood, not likelihood={likelihood!r}.")
    if grid.boundary == "torus" and padding is not None:
        raise ValueError("A torus has no borders to pad. Use a free grid, or no padding.")
    if likelihood != "exact":
        if grid.boundary == "torus":
            padding = 0
        else:
            padding = checked_padding(form, c, grid, padding, likelihood == "embedded")
        window = Window(grid.shape, grid.mask, taper, padding)
        if likelihood == "whittle":
            window.require_no_gaps()
        return WindowPrecision(form, grid, window, likelihood)
    if grid.boundary != "torus" or grid.mask is not None:
        raise ValueError(
            f"CARMA is exact only on a full torus, and {grid} is not one. Say how to treat its "
            "borders: likelihood='debiased_whittle' or 'whittle' for observed data, or 'embedded' "
            "to make it part of a larger torus. If the data do wrap round, use boundary='torus'."
        )
    return TorusPrecision(form, grid.shape, field_axes(grid))


def _checked_observations(precision: CARMAPrecision, observed: Any, likelihood: Any) -> np.ndarray:
    """The observations as floats, with NaN where they are missing."""
    check_labels("observed", observed, precision.axes)
    is_tensor = isinstance(observed, TensorVariable)
    if is_tensor and likelihood == "embedded" and fixed_value(observed) is None:
        raise ValueError("likelihood='embedded' needs observed to be an array, not pm.Data.")
    values = as_floats(observed)
    if np.isinf(values).any():
        raise ValueError("observed has infinite values. Mark missing values with NaN.")
    if likelihood in WHITTLE_LIKELIHOODS and np.isnan(values).any():
        raise ValueError(
            f"observed has {np.isnan(values).sum()} missing values, which a Whittle likelihood "
            "cannot impute. Use pml.Grid(image.shape, mask=seen) with observed=image[seen], or "
            "likelihood='embedded'."
        )
    if values.shape[-len(precision.shape) :] == precision.shape:
        for image in values.reshape(-1, precision.n):
            if len(seen := image[~np.isnan(image)]) > 1:
                check_varies(seen)
    return values
