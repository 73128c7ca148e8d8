import json
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")

SHARED = Path(__file__).parents[2] / "shared"


def _shared_file(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"{relative} is not distributed with the project")
    return path


@pytest.fixture(scope="session")
def reference():
    """Independently computed values, by name."""
    return json.loads(_shared_file("reference_values.json").read_text())


@pytest.fixture(scope="session")
def reference_data():
    """The path of a data file that may be read but not redistributed."""
    return lambda name: _shared_file(f"data/reference/{name}")
