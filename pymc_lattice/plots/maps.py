"""Maps of a posterior."""

from typing import TYPE_CHECKING, Any

from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, draws_of
from pymc_lattice.plots.choropleths import choropleth

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_risk(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map the posterior mean of a ratio, on a diverging logarithmic scale centred at 1."""
    mean = draws_of(idata, var_name).mean(SAMPLE_DIMS, skipna=False)
    label = var_name.replace("_", " ")
    return choropleth(mean, polygons, ids=ids, ax=ax, label=label, centre=1, log=True)
