import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_lattice import spectral
from pymc_lattice.plots.spectra import plot_lag_tables, plot_spectra

MODEL = spectral.RationalSpectrum({(1, 0): 0.3, (1, -1): 0.15})
IMAGE = MODEL.simulate((40, 33), random_seed=0)
SERIES_MODEL = spectral.RationalSpectrum({1: 0.4})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_spectra_share_a_scale_and_put_each_frequency_in_its_place():
    figure = plot_spectra(IMAGE, [MODEL, spectral.fit(IMAGE, 1)])
    assert [ax.get_title() for ax in figure.axes[:3]] == ["data (smoothed)", "model 1", "CAR(1)"]
    data, model = (ax.images[0] for ax in figure.axes[:2])
    assert data.norm is model.norm
    left, right, bottom, top = model.get_extent()
    frequency = top + (bottom - top) * 25.5 / 40, left + (right - left) * 7.5 / 33
    assert model.get_array()[25, 7] == pytest.approx(MODEL.density(frequency))


def test_lag_tables_show_the_estimates_and_bracket_the_doubtful():
    found = spectral.identify(IMAGE, 2, n_bootstrap=30, random_seed=0)
    axes = plot_lag_tables(found, {r"$\cost$": MODEL}).axes
    axes[0].figure.canvas.draw()
    assert axes[1].get_title() == r"$\cost$: correlation"
    assert axes[0].images[0].get_array()[1, 1] == found.lags.loc[(1, -1), "correlation"]
    inverse = [[0, 0, 1, 0, 0], [0, -0.15, -0.3, 0, 0], [0, 0, 0, 0, 0]]
    assert_allclose(axes[3].images[0].get_array(), inverse, atol=1e-9)
    labels = np.reshape([text.get_text() for text in axes[2].texts], (3, 5))
    assert not labels[1, 2].startswith("(") and labels[2, 4].startswith("(")


def test_lag_tables_leave_a_nugget_out_of_the_fit_if_it_is_out_of_the_data():
    noisy = IMAGE + np.random.default_rng(0).normal(0, 0.7, IMAGE.shape)
    fit = spectral.fit(noisy, 2, nugget=True)
    for nugget, title in (0.7, "data less noise"), (False, "data"):
        axes = plot_lag_tables(spectral.identify(noisy, 2, nugget=nugget, n_bootstrap=0), fit).axes
        assert axes[0].get_title() == f"{title}: correlation"
        assert (abs(axes[3].images[0].get_array()[2]).max() < 1e-9) == bool(nugget)


def test_series_and_models_without_data():
    series = SERIES_MODEL.simulate(200, random_seed=0)
    _, line = plot_spectra(series, SERIES_MODEL).axes[0].lines
    assert_allclose(line.get_ydata(), 1 / (1 - 0.8 * np.cos(line.get_xdata())))
    table = plot_lag_tables(series, SERIES_MODEL).axes[1].images[0].get_array()
    assert_allclose(table, [0.5 ** np.arange(4)])
    assert len(plot_lag_tables(models=MODEL).axes) == len(plot_spectra(models=MODEL).axes) == 2


@pytest.mark.parametrize("plot", [plot_spectra, plot_lag_tables])
def test_what_cannot_be_drawn_is_refused(plot):
    for data, models in (IMAGE, SERIES_MODEL), (np.stack([IMAGE] * 3, axis=-1), ()):
        with pytest.raises(ValueError, match="one dimension, or all two"):
            plot(data, models)
    with pytest.raises(ValueError, match="Give an image"):
        plot(MODEL)
