"""What the package exports, and what importing it costs."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_lattice as pml

# Each of these names is a promise to users. Add to them; never remove one.
PUBLIC = {
    "": """AR1 Anisotropy AutoNormal AutoNormalCoefficients AutoPoisson Autologistic BYM2 BlockStep
        CAR CARMA CARMACoefficients
        DiscreteGibbsStep ExchangeStep GMRF GibbsStep Graph GraphError Grid ICAR IGMRF Kronecker
        Leroux MCAR Matern Mesh PCMixing SAR SpaceTime approximate load moran sample sample_many
        save datasets diagnostics fields kunsch models plots spectral theory""",
    ".datasets": """AreaData baltimore columbus germany_oral hopkins_forest mercer_hall_wheat
        nc_sids us_counties""",
    ".diagnostics": """FitCheck Moran area_table block_cv check_fit criteria hot_spots local_moran
        loo loo_pit marginal_likelihood moran residual_moran residual_variogram sensitivity
        spatial_blocks spatial_share with_log_likelihood""",
    ".fields": "FullConditional correlations full_conditional precision_matrix variances",
    ".kunsch": "Parameters Surface contrast_covariance parameters surface_from_slopes variogram",
    ".models": """MarginalMeans aggregate disease_map expected_counts marginal_means predict
        point_process prior_table regression relative_risks summary""",
    ".plots": """choropleth plot_convergence plot_exceedance plot_field plot_graph plot_lag_tables
        plot_mesh plot_moran plot_overview plot_pit plot_risk plot_spectra plot_surface plot_term
        plot_anisotropy plot_intensity plot_prediction plot_trends plot_uncertainty
        small_multiples""",
    ".spectral": """Identification RationalSpectrum SpectralFit approximate_car compare_orders
        select_order
        daniell diagonalization_error fit free_lags identify periodogram""",
    ".theory": """Autoregression GibbsField block_car_to_precision brook_log_ratio car_to_precision
        car_to_sar precision_to_car precision_to_sar sar_to_car sar_to_precision""",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names(module):
    imported = importlib.import_module(f"pymc_lattice{module}")
    assert sorted(imported.__all__) == sorted(PUBLIC[module].split())
    assert [name for name in imported.__all__ if not getattr(imported, name).__doc__] == []


def test_the_reference_lists_every_top_level_name():
    listed = (Path(__file__).parents[1] / "docs" / "api.rst").read_text().split()
    assert set(pml.__all__) <= set(listed)


@pytest.mark.slow
def test_importing_loads_no_optional_library():
    code = "import sys, pymc_lattice as pml; pml.Grid(3); pml.Graph; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pymc_lattice.lattice.graph" in loaded
    assert not {"geopandas", "jax", "libpysal", "matplotlib", "shapely"} & set(loaded)


@pytest.mark.slow
def test_fitting_leaves_jax_unloaded():
    """ArviZ registers it lazily. Two fits on threads that both set off its import would fail."""
    code = """if True:
        import sys, pymc_lattice as pml
        data, graph = pml.datasets.germany_oral()
        with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
            pml.sample(20, random_seed=1, progressbar=False)
            pml.approximate(20, random_seed=1, progressbar=False)
        print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pymc_lattice.inference.explore.surrogate" in loaded
    assert "jax.numpy" not in loaded


def test_a_missing_extra_is_reported_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ImportError, match=r"needs geopandas.*pip install .*\[geo\]"):
        pml.datasets.nc_sids()
