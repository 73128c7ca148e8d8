"""The Moran scatter plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lattice.diagnostics.summaries.autocorrelation import local_moran, moran
from pymc_lattice.lattice.alignment import on_lattice
from pymc_lattice.lattice.graph import Graph, as_lattice
from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_moran(values: Any, W: Any, *, ax: "Axes | None" = None, n_names: int = 3) -> "Axes":
    """Each site's standardised value against its neighbours' mean. The line's slope is Moran's I.

    Parameters
    ----------
    values, W
        As in `pymc_lattice.moran`. Sites with a missing value are left out, and counted.
    ax : matplotlib.axes.Axes, optional
    n_names : int, default 3
        Name this many sites, those that add most to the statistic or take most from it.

    Returns
    -------
    matplotlib.axes.Axes
    """
    lattice = as_lattice(W, directed=True)
    x = on_lattice(values, lattice)
    known = np.flatnonzero(~np.isnan(x))
    graph = Graph(lattice.adjacency[known][:, known], lattice.ids[known], directed=True)
    test, table = moran(x[known], graph), local_moran(x[known], graph).dropna(subset="quadrant")
    ax, points = style.axes_or_new(ax), table[["value", "lag"]]
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    size = np.clip(3000 / len(points), 2, 16)
    ax.scatter(points["value"], points["lag"], size, style.BLUE, alpha=0.7, lw=0)
    line = f"I = {test.statistic:.2f}"
    ax.axline((0, points["lag"].mean()), slope=test.statistic, color=style.VERMILION, label=line)
    named = np.argsort(-table["statistic"].abs().to_numpy())[:n_names]
    style.name_points(ax, table.index[named], points.to_numpy()[named])
    left_out = len(x) - len(points)
    note = f"{left_out} without a value or a neighbour" if left_out else None
    ax.legend(title=note, title_fontsize="small", frameon=False, loc="upper left")
    ax.set(xlabel="standardised value", ylabel="mean of its neighbours")
    ax.margins(0.1)
    return ax
