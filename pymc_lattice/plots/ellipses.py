"""The range of a Matérn field in each direction."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_DRAWS, _N_SHOWN = 1000, 30


def plot_anisotropy(
    idata: Any,
    model: Any,
    *,
    var_name: str | None = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the ellipse of the points that are one range away from the origin.

    The line is the posterior median of the range in each direction, and the band its interval. The
    band mixes doubt about the size with doubt about the shape, so a few draws are shown too.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model
        With a `Matern` field or a ``matern`` term that has an anisotropy.
    var_name : str, optional
        The field, if the model has several.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> formula = "log(PRICE) ~ matern(X, Y, max_edge=12, anisotropy=True)"
    >>> model = pml.models.regression(formula, pml.datasets.baltimore(), family="normal")
    >>> ax = pml.plots.plot_anisotropy(pml.sample(200, model=model, random_seed=1), model)
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, not {prob}.")
    name, (size, ratio, angle) = _ellipses(idata, model, var_name)
    turn = np.linspace(0, 2 * np.pi, 361)
    along, across = np.cos(turn - angle), np.sin(turn - angle)
    ranges, rays = size / np.sqrt(along**2 / ratio + across**2 * ratio), np.exp(1j * turn)
    low, middle, high = np.quantile(ranges, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0) * rays
    band, few = np.r_[high, low[::-1]], ranges[:: max(len(ranges) // _N_SHOWN, 1)] * rays
    circle = np.median(size) * rays

    ax = style.axes_or_new(ax, (5.5, 5.5))
    label = f"{100 * prob:g}% interval"
    ax.fill(band.real, band.imag, color=style.BLUE, alpha=0.15, linewidth=0, label=label)
    ax.plot(few.real.T, few.imag.T, color=style.BLUE, alpha=0.25, linewidth=0.5)
    ax.plot(circle.real, circle.imag, "--", color="0.3", linewidth=1, label="ratio of 1")
    ax.plot(middle.real, middle.imag, color=style.BLUE, linewidth=2, label="median")
    ax.set(aspect=1, adjustable="datalim", xlabel="distance along x", ylabel="distance along y")
    ax.title.set(**style.literal(f"Range of {name}"))
    style.add_key(ax)
    return ax


def _ellipses(idata: Any, model: Any, var_name: str | None) -> tuple[str, np.ndarray]:
    """The field's name; and a column of draws for each of its range, ratio and angle."""
    # These import PyMC, which maps need not.
    from pymc_lattice.diagnostics.rows.observed import observed_variables
    from pymc_lattice.distributions.gaussian.matern_factors import matern_factors
    from pymc_lattice.ops.constants import PYTHON_MODE

    factors = {x.rv.name: x for rv in model.basic_RVs for x in matern_factors(rv) if x.stretch}
    if not factors:
        raise ValueError(
            "The model has no field with an anisotropy. Write matern(x, y, anisotropy=True)."
        )
    name = next(iter(factors)) if var_name is None and len(factors) == 1 else var_name
    if name not in factors:
        raise ValueError(f"Choose var_name from the fields with an anisotropy: {listing(factors)}.")
    factor: Any = factors[name]
    parts = factor.range, factor.stretch.ratio, factor.stretch.angle
    if any(x.ndim for x in parts):
        raise ValueError(f"{name!r} is a batch of fields with several ellipses. Plot one field.")
    observed = observed_variables(model, None)[0]
    points = observed.probes(observed.draws(idata), _N_DRAWS)
    functions = [observed.function(x, mode=PYTHON_MODE) for x in parts]
    return str(name), np.array([list(map(f, points)) for f in functions], float)[..., None]
