"""What a release stored still opens, with the same contents."""

import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_lattice as pml

FOLDER = Path(__file__).parent / "b8e0976"
IDS = ["Köln", "01001", "01003", "isle"]
WEIGHTS = np.array([[0, 2, 0.5, 0], [2, 0, 1, 0], [0.5, 1, 0, 0], [0, 0, 0, 0]])
GRAPH_FILES = {
    "graph.csv": (IDS, WEIGHTS),
    "graph.gal": (IDS, WEIGHTS > 0),
    "graph.graph": (None, WEIGHTS > 0),
    "graph.gwt": (IDS, WEIGHTS),
    "graph.mtx": (None, WEIGHTS),
}
# A pickle finds its class by these paths.
PICKLED_CLASSES = {
    "datasets.loaders.AreaData": pml.datasets.AreaData,
    "diagnostics.autocorrelation.Moran": pml.diagnostics.Moran,
    "diagnostics.verdict.FitCheck": pml.diagnostics.FitCheck,
    "fields.FullConditional": pml.fields.FullConditional,
    "kunsch.Parameters": pml.kunsch.Parameters,
    "kunsch.Surface": pml.kunsch.Surface,
    "lattice.errors.GraphError": pml.GraphError,
    "lattice.graph.Graph": pml.Graph,
    "lattice.grid.Grid": pml.Grid,
    "spectral.fitting.SpectralFit": pml.spectral.SpectralFit,
    "spectral.identification.Identification": pml.spectral.Identification,
    "spectral.spectrum.RationalSpectrum": pml.spectral.RationalSpectrum,
    "theory.conversions.Autoregression": pml.theory.Autoregression,
    "theory.gibbs_field.GibbsField": pml.theory.GibbsField,
}


@pytest.fixture
def objects():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def test_every_stored_file_has_a_test():
    tested = {*GRAPH_FILES, "interface.json", "north_carolina.nc", "objects.pickle"}
    assert {path.name for path in FOLDER.iterdir()} == tested


@pytest.mark.parametrize("name", GRAPH_FILES)
def test_a_graph_file(name):
    graph, (ids, weights) = pml.Graph.read(FOLDER / name), GRAPH_FILES[name]
    assert_array_equal(graph.adjacency.toarray(), weights)
    if ids is not None:
        assert list(graph.ids) == ids


def test_a_pickled_graph(objects):
    graph = objects["graph"]
    assert list(graph.ids) == IDS
    assert_array_equal(graph.adjacency.toarray(), WEIGHTS)
    assert list(graph.index(["isle", "01001"])) == [3, 1]
    assert (graph.n_components, graph.n_edges, graph.is_directed) == (2, 3, False)
    triangle = np.diag(WEIGHTS.sum(axis=1))[:3, :3] - WEIGHTS[:3, :3]
    variances = pml.fields.variances(pml.ICAR.dist(graph))
    assert_allclose(variances, [*np.diag(np.linalg.pinv(triangle)), 1])


def test_a_pickled_grid(objects):
    grid, sites = objects["grid"], np.argwhere(np.arange(12).reshape(3, 4) > 0)
    assert (grid.shape, grid.boundary, grid.order) == ((3, 4), "free", 1)
    assert_array_equal(np.argwhere(grid.mask), sites)
    assert_array_equal(grid.adjacency.toarray(), abs(sites[:, None] - sites).sum(axis=2) == 1)


def test_a_pickled_spectrum(objects):
    spectrum = objects["spectrum"]
    assert (spectrum.ar, spectrum.ma, spectrum.sigma) == ({(1, 0): 0.2, (0, 1): 0.1}, {}, 1)
    expected = 1 / (1 - 0.4 * np.cos(0.5) - 0.2 * np.cos(2))
    assert spectrum.density((0.5, 2)) == pytest.approx(expected)


def test_a_saved_fit():
    table = pml.diagnostics.area_table(az.from_netcdf(FOLDER / "north_carolina.nc"))
    assert len(table) == 100
    assert table.loc["37007", "mean"] == pytest.approx(2.419835, abs=1e-6)


def test_a_saved_fit_of_a_formula_predicts_as_it_did():
    folder = FOLDER.with_name("a7c458e")
    table, mesh = pd.read_csv(folder / "panel.csv"), pml.Mesh(**np.load(folder / "mesh.npz"))
    W = {"area": pml.Graph.from_edges(list("abcde"), list("bcdef")), ("x", "y"): mesh}
    formula = "cases ~ offset(log(expected)) + scale(dose) + bym2(area) + rw1(year) + matern(x, y)"
    idata, new = az.from_netcdf(folder / "panel.nc"), table.head(3).assign(dose=1.0)
    model = pml.models.regression(formula, table, family="poisson", W=W)
    assert pml.models.predict(idata, model, new).mean() == pytest.approx(29.207890, abs=1e-5)
    other = pml.models.regression(formula, table[1:], family="poisson", W=W)
    with pytest.raises(ValueError, match="not from this model"):
        pml.models.predict(idata, other, new)


@pytest.mark.parametrize("path", PICKLED_CLASSES)
def test_a_pickle_finds_its_class(path):
    module, _, name = f"pymc_lattice.{path}".rpartition(".")
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is PICKLED_CLASSES[path]
