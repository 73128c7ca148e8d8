"""Maps and diagnostic plots, in matplotlib."""

from pymc_lattice.plots.choropleths import choropleth, small_multiples
from pymc_lattice.plots.maps import plot_risk
from pymc_lattice.plots.spectra import plot_lag_tables, plot_spectra

__all__ = ["choropleth", "plot_lag_tables", "plot_risk", "plot_spectra", "small_multiples"]
