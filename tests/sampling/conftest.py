from types import SimpleNamespace

import pytest
from pymc.pytensorf import compile as compile_pymc


@pytest.fixture
def without_compiling(monkeypatch):
    """Run the samplers' model functions in Python, for tests that take few steps."""

    def interpret(inputs, outputs, mode, **kwargs):
        function = compile_pymc(inputs, outputs, mode="FAST_COMPILE", **kwargs)
        return SimpleNamespace(vm=SimpleNamespace(jit_fn=function))

    monkeypatch.setattr("pymc_lattice.reading.program.compile_pymc", interpret)
