"""What a release stored still opens, with the same contents."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pymc_lattice as pml
from tests.models.panel import log_density

FOLDER = Path(__file__).parent / "b8e0976"
OF_FORMULAS = FOLDER.with_name("a7c458e")
IDS = ["Köln", "01001", "01003", "isle"]
WEIGHTS = np.array([[0, 2, 0.5, 0], [2, 0, 1, 0], [0.5, 1, 0, 0], [0, 0, 0, 0]])
GRAPH_FILES = {
    "graph.csv": (IDS, WEIGHTS),
    "graph.gal": (IDS, WEIGHTS > 0),
    "graph.graph": (None, WEIGHTS > 0),
    "graph.gwt": (IDS, WEIGHTS),
    "graph.mtx": (None, WEIGHTS),
}


def test_every_stored_file_has_a_test():
    first, second = ({path.name for path in folder.iterdir()} for folder in (FOLDER, OF_FORMULAS))
    assert first == {*GRAPH_FILES, "interface.json", "north_carolina.nc"}
    assert second == {"interface.json", "mesh.npz", "panel.csv", "panel.nc"}


@pytest.mark.parametrize("name", GRAPH_FILES)
def test_a_graph_file(name):
    graph, (ids, weights) = pml.Graph.read(FOLDER / name), GRAPH_FILES[name]
    assert_array_equal(graph.adjacency.toarray(), weights)
    if ids is not None:
        assert list(graph.ids) == ids


def test_a_saved_fit():
    table = pml.diagnostics.area_table(az.from_netcdf(FOLDER / "north_carolina.nc"))
    assert len(table) == 100
    assert table.loc["37007", "mean"] == pytest.approx(2.419835, abs=1e-6)


def test_a_saved_fit_of_a_formula_predicts_as_it_did():
    folder = OF_FORMULAS
    table, mesh = pd.read_csv(folder / "panel.csv"), pml.Mesh(**np.load(folder / "mesh.npz"))
    W = {"area": pml.Graph.from_edges(list("abcde"), list("bcdef")), ("x", "y"): mesh}
    formula = "cases ~ offset(log(expected)) + scale(dose) + bym2(area) + rw1(year) + matern(x, y)"
    idata, new = az.from_netcdf(folder / "panel.nc"), table.head(3).assign(dose=1.0)
    model = pml.models.regression(formula, table, family="poisson", W=W)
    assert pml.models.predict(idata, model, new).mean() == pytest.approx(29.207890, abs=1e-5)
    other = pml.models.regression(formula, table[1:], family="poisson", W=W)
    with pytest.raises(ValueError, match="not from this model"):
        pml.models.predict(idata, other, new)


@pytest.mark.filterwarnings("ignore:ValuedVar")  # from the oracle's constants
def test_a_fit_of_format_1_has_the_density_and_the_predictions_that_it_had():
    idata, model = pml.load(FOLDER.with_name("saved_fits") / "format_1.nc")
    point = {rv.name: idata["posterior"][rv.name].values[-1, -1] for rv in model.free_RVs}
    table = pd.read_csv(OF_FORMULAS / "panel.csv")
    new = table.assign(band=pd.cut(table["dose"], 2)).head(3)
    assert log_density(model, point) == pytest.approx(-21.114831, abs=1e-5)
    assert pml.models.predict(idata, model, new).mean() == pytest.approx(29.105766, abs=1e-5)
