"""The errors of `pml.approximate` and the marginal likelihood, from the tests that bound them."""

import sys
from pathlib import Path

import pytest

if __name__ == "__main__":
    folder = Path(__file__).parents[2] / "tests" / "inference"
    sys.exit(pytest.main(["-q", "-s", "-m", "not case_study", str(folder)]))
