"""The progress display says when it is compiling, and only then."""

import numba
import pytest

from pymc_lattice.sampling.run.display import Display


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("part", ["stage", "bars"])
def test_compiling_is_shown(part, compiles, monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    display = Display(True, None)

    def work(refresh):
        def inner():
            pass

        numba.extending.overload(inner)(lambda: refresh() or (lambda: None))
        if compiles:
            numba.njit(lambda: inner())()
        refresh()

    if part == "stage":
        with display.stage("Reading"):
            work(lambda: display._console.print(end=""))
    else:
        with display.bars(["Chain 0"], 10) as show:
            work(lambda: show([3]))
    shown = capsys.readouterr().out
    assert ("Compiling" in shown) == compiles
    assert ("Reading" if part == "stage" else "Chain 0") in shown
