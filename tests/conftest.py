import gc
import json
import sys
from pathlib import Path

import matplotlib
import pytensor
import pytensor.link.c.cvm  # It loads only while there is a compiler.
import pytest
from hypothesis import settings

pytest_plugins = ["tests.compiling", "tests.nuts_references"]

matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")

# PyTensor spends a second of C compilation on each new operation, even inside a graph that was to
# run in Python. So tests get the compiler only if they ask for it. numba and JAX are unaffected.
COMPILER, pytensor.config.cxx = pytensor.config.cxx, ""
# It would note, for each variable, the line of code that made it.
pytensor.config.traceback__limit = 0

TESTS = Path(__file__).parent
# Data that we may not redistribute lie beside the checkout, if anywhere.
RESTRICTED_DATA = TESTS.parents[1] / "shared" / "data" / "reference"


def pytest_addoption(parser):
    parser.addoption(
        "--renew-references", action="store_true", help="repeat and store the long runs of NUTS"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "like_nuts" in item.fixturenames:
            item.add_marker("has_reference")
    # While one worker compiles the sampler's kernels, the other should do without them.
    items.sort(key=lambda item: TESTS / "lattice" not in item.path.parents)
    # Else the collector walks through every imported module, for a tenth of the whole run.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def c_compiler(request):
    marks = {mark.name for mark in request.node.iter_markers()}
    if marks & {"long", "case_study"}:
        flags = {"cxx": COMPILER}
    elif "compiles_c" in marks:
        flags = {"cxx": COMPILER, "gcc__cxxflags": "-O0 -g0"}
    else:
        flags = {}
    with pytensor.config.change_flags(**flags):
        yield


@pytest.fixture(scope="session")
def reference():
    """Independently computed values, by name. `reference/README.md` defines them."""
    return json.loads((TESTS / "reference" / "values.json").read_text())


@pytest.fixture(scope="session")
def reference_data():
    """The path of a data file that may be read but not redistributed."""

    def path_of(name):
        if not (RESTRICTED_DATA / name).exists():
            pytest.skip(f"{name} may not be distributed with the project")
        return RESTRICTED_DATA / name

    return path_of


@pytest.fixture(params=["with METIS", "without METIS"])
def with_and_without_metis(request, monkeypatch):
    if request.param == "with METIS":
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)
