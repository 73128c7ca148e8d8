"""The limit on memory, and the requests that it refuses."""

import pytest

from pymc_lattice import _memory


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
