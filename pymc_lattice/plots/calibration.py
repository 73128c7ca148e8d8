"""Whether predictions are as sure as they should be."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_SIMULATED, _MOST_STEPS = 2000, 100


def plot_pit(pit: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The distribution function of probability integral transforms, less the uniform one.

    Above the band on the left and below it on the right, predictions are too sure; the other way
    round, too vague. All above or all below, they are too high or too low.

    Parameters
    ----------
    pit : Series or array_like
        From `pymc_lattice.diagnostics.loo_pit`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The band holds the whole curve of 95% of samples of independent uniform values.
    """
    values = np.sort(np.asarray(pit, float), axis=None)
    if not (len(values) and ((values >= 0) & (values <= 1)).all()):
        raise ValueError("pit must hold probabilities, from 0 to 1. Pass the result of loo_pit.")
    n, steps = len(values), min(len(values) + 1, _MOST_STEPS)
    levels = np.arange(steps + 1) / steps
    sd = np.sqrt(levels * (1 - levels) / n)
    counts = np.random.default_rng(0).multinomial(n, np.diff(levels), _N_SIMULATED).cumsum(axis=1)
    worst = (abs(counts[:, :-1] / n - levels[1:-1]) / sd[1:-1]).max(axis=1)
    band, ax = np.quantile(worst, 0.95) * sd, style.axes_or_new(ax)
    shares = np.r_[0, np.searchsorted(values, levels[1:], side="right") / n]
    ax.fill_between(levels, -band, band, color="0.88", linewidth=0, label="95% of uniform samples")
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.plot(levels, shares - levels, color=style.BLUE, label="observed")
    ax.set(xlabel="leave-one-out PIT", ylabel="share up to it, less the uniform share", xlim=(0, 1))
    ax.margins(y=0.25)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax
