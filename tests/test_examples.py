"""Every example in the README, the manual and the docstrings runs, and so does each case study."""

import doctest
import importlib
import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import skimage

import pymc_lattice as pml

pytestmark = pytest.mark.case_study

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def files_with(text, *patterns):
    paths = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return [str(path.relative_to(ROOT)) for path in paths if text in path.read_text("utf-8")]


@pytest.mark.parametrize("page", files_with("```python", "README.md", "docs/*.md"))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = (ROOT / page).read_text("utf-8"), {"__name__": "example"}
    if "import bambi" in text:
        pytest.importorskip("bambi")
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        lines_above = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(lines_above + block[1], str(ROOT / page), "exec"), namespace)


@pytest.mark.parametrize("path", files_with(">>> ", "pymc_lattice/**/*.py"))
def test_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(Path(path).with_suffix("").parts))
    runner = _QuietWhereNoOutputIsShown()
    names = {"np": np, "pm": pm, "pml": pml, "skimage": skimage}
    for test in doctest.DocTestFinder().find(module, globs=names):
        runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("study", files_with("# %%", "case_studies/*.py"))
def test_case_study(study, tmp_path, monkeypatch):
    monkeypatch.setenv("PML_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    with plt.rc_context():
        runpy.run_path(shutil.copy(ROOT / study, tmp_path), run_name="__main__")  # as a reader may
    plt.close("all")
    assert list(tmp_path.glob("*.png"))


class _QuietWhereNoOutputIsShown(doctest.DocTestRunner, doctest.OutputChecker):
    """Progress bars print, so an example that shows no output may have any."""

    def __init__(self):
        super().__init__(checker=self, verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)

    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)
