"""The limit on memory, and the requests that it refuses."""

import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice import _memory
from pymc_lattice._compat import inference_result
from pymc_lattice.lattice.grid import neighbour_lags


def test_refusal_gives_the_size_the_limit_and_the_remedy(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 6 * 10**9)
    _memory.require_memory(6 * 10**9, "This", "Ask for less.")
    with pytest.raises(MemoryError, match=r"This needs about 80 GB .* use 6 GB\. Ask for less\."):
        _memory.require_memory(8e10, "This", "Ask for less.")


def test_limits_of_control_groups_include_those_above(tmp_path):
    files = {
        "cgroup": "4:memory:/old\n3:cpu:/other\n0::/jobs/this\n",
        "memory/old/memory.limit_in_bytes": "3000\n",
        "memory/other/memory.limit_in_bytes": "1\n",
        "jobs/this/memory.max": "max\n",
        "jobs/memory.max": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _memory._cgroup_limits(tmp_path / "cgroup", tmp_path) == [3000, 2000]
    assert _memory._cgroup_limits(tmp_path / "absent", tmp_path) == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
@pytest.mark.slow
def test_oversized_requests_are_refused_before_they_allocate():
    command = [sys.executable, "-m", "tests.oversized_requests"]
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(command, cwd=Path(__file__).parents[1], env=env, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    found = json.loads(run.stdout)
    size_and_remedy = r"needs about [\d.]+ [GT]B of memory, .* may use [\d.]+ GB\. [A-Z].*\.$"
    assert {k: v for k, v in found["outcomes"].items() if not re.search(size_and_remedy, v)} == {}
    assert "4,999,950,000 pairs" in found["outcomes"]["band"]
    assert {
        k: v for k, v in found["formulas"].items() if not re.search(r"limit (is|of) \d", v)
    } == {}
    assert found["peak"] < 1.5e9
    # A narrow band on the same points is still built.
    assert found["edges"] == pytest.approx(100_000**2 / 2 * np.pi * 0.003**2, rel=0.02)


def test_a_factor_that_fills_in_too_much_is_refused(monkeypatch):
    a, b = np.random.default_rng(0).permutation(4000).reshape(2, -1)
    graph = pml.Graph.from_edges(np.r_[:3999, a], np.r_[1:4000, b])
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10**6)
    with pytest.raises(MemoryError, match="Cholesky factor for 3,999 unknowns"):
        pml.ICAR.dist(graph, scaled=True)


def test_a_log_likelihood_too_large_to_hold_is_refused(monkeypatch):
    draws = inference_result({"posterior": xr.Dataset({"mu": (("chain", "draw"), np.eye(2, 500))})})
    with pm.Model():
        pml.CAR("y", pml.Grid(200), 0.5, mu=pm.Normal("mu"), observed=np.zeros(200))
        monkeypatch.setattr(_memory, "memory_limit", lambda: 10**6)
        with pytest.raises(MemoryError, match="1,000 draws and 200 observations"):
            pml.diagnostics.loo(draws)


@pytest.mark.parametrize(("ndim", "most"), [(1, 5), (2, 30), (3, 12)])
def test_the_search_for_a_neighbourhood_stops_at_the_right_distance(ndim, most):
    box = [u for u in itertools.product(range(most, -most - 1, -1), repeat=ndim) if u > (0,) * ndim]
    squares = {u: np.dot(u, u) for u in box}
    for order, longest in enumerate(sorted(set(squares.values()))[:most], start=1):
        expected = sorted((u for u in box if squares[u] <= longest), key=squares.get)
        assert neighbour_lags(ndim, order) == expected


def test_a_high_order_on_a_small_grid_joins_all_sites():
    np.testing.assert_array_equal(pml.Grid((3, 4), order=2000).adjacency.toarray(), 1 - np.eye(12))
