"""Conditional autoregressions that approximate a given spectrum."""

import numpy as np
from scipy import optimize

from pymc_lattice._messages import warn
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lags import lags_within, whole_number
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.scoring import WhittleDeviance, minimise
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.window import Window

_SITES_FOR_THE_START = 2**14


def approximate_car(
    target: RationalSpectrum,
    order: int,
    *,
    method: str = "matching",
    symmetry: str = "none",
    max_lag: int | None = None,
) -> RationalSpectrum:
    """The conditional autoregression (CAR) of this order closest to a spectrum, with its variance.

    Parameters
    ----------
    target : RationalSpectrum
    order : int
        The order of the CAR's neighbourhood.
    method : {"matching", "least_squares"}
        Matching makes the correlations equal on the neighbourhood, which is what maximum
        likelihood does on endless data. Least squares minimises ``Σ (r_target − r)² / |u|`` over
        the lags u, and so follows the distant correlations better.
    symmetry : {"none", "reflection", "complete"}
        Under a symmetry, matching equates the mean correlation of each class of lags.
    max_lag : int, default 30
        Least squares uses the lags with no entry beyond this.

    Examples
    --------
    >>> target = pml.spectral.RationalSpectrum(ma={(1, 0): 0.2, (0, 1): 0.2})
    >>> pml.spectral.approximate_car(target, 2).correlation([(1, 0), (0, 1)]).round(6)
    array([0.2, 0.2])
    """
    if method not in ("matching", "least_squares"):
        raise ValueError(f"method must be 'matching' or 'least_squares', not {method!r}.")
    if max_lag is not None and method == "matching":
        warn("max_lag has no effect on matching. Leave it out, or use method='least_squares'.")
    max_lag = 30 if max_lag is None else max_lag
    form = RationalForm.of_order(order, 0, target.ndim or 1, symmetry)
    A = form.A
    if target.ndim is None or order == 0:
        return RationalSpectrum(sigma=np.sqrt(target.variance))
    if method == "matching":
        lags = A.lags
    else:
        lags = np.array(lags_within(whole_number(max_lag, "max_lag", np.abs(A.lags).max()), A.ndim))
    wanted, weights = target.correlation(lags), np.linalg.norm(lags, axis=1) ** -0.5

    def misfit(z: Vector) -> Vector:
        errors = RationalSpectrum(A.terms(A.from_free(z))).correlation(lags) - wanted
        return errors @ A.membership if method == "matching" else errors * weights

    start = A.to_free(_match_on_torus(target, form))
    best = optimize.least_squares(misfit, start, ftol=1e-12, xtol=1e-10, gtol=1e-12, max_nfev=60)
    if method == "matching" and np.abs(best.fun).max() > 1e-6:
        raise ValueError(
            f"No CAR of order {order} was found with the target's correlations: the closest is off "
            f"by {np.abs(best.fun).max():.2g}. Raise the order, or use method='least_squares'."
        )
    ar = A.terms(A.from_free(best.x))
    return RationalSpectrum(ar, sigma=np.sqrt(target.variance / RationalSpectrum(ar).variance))


def _match_on_torus(target: RationalSpectrum, form: RationalForm) -> Vector:
    """A start, from a convex problem. It is kept off the bound, where the gradient vanishes."""
    A = form.A
    side = max(round(_SITES_FOR_THE_START ** (1 / A.ndim)), 2 * np.abs(A.lags).max() + 1)
    window = Window((int(side),) * A.ndim)
    deviance = WhittleDeviance(form, window, target.fourier_density(window.shape), debiased=False)
    c = minimise(deviance, np.zeros(A.size)).coefficients
    return c / max(A.gauge(c)[0] / (1 - 1e-5), 1)
