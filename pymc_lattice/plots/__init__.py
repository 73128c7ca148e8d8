"""Maps and diagnostic plots, in matplotlib."""

from pymc_lattice.plots.calibration import plot_pit
from pymc_lattice.plots.choropleths import choropleth, small_multiples
from pymc_lattice.plots.ellipses import plot_anisotropy
from pymc_lattice.plots.grids import plot_field
from pymc_lattice.plots.lattices import plot_graph
from pymc_lattice.plots.maps import plot_convergence, plot_exceedance, plot_risk, plot_uncertainty
from pymc_lattice.plots.meshes import plot_mesh
from pymc_lattice.plots.overview import plot_overview
from pymc_lattice.plots.patterns import plot_intensity
from pymc_lattice.plots.predictions import plot_prediction
from pymc_lattice.plots.scatter import plot_moran
from pymc_lattice.plots.spectra import plot_lag_tables, plot_spectra
from pymc_lattice.plots.surfaces import plot_surface
from pymc_lattice.plots.terms import plot_term
from pymc_lattice.plots.trends import plot_trends

__all__ = [
    "choropleth",
    "plot_anisotropy",
    "plot_convergence",
    "plot_exceedance",
    "plot_field",
    "plot_graph",
    "plot_intensity",
    "plot_lag_tables",
    "plot_mesh",
    "plot_moran",
    "plot_overview",
    "plot_pit",
    "plot_prediction",
    "plot_risk",
    "plot_spectra",
    "plot_surface",
    "plot_term",
    "plot_trends",
    "plot_uncertainty",
    "small_multiples",
]
