"""The cache of machine code never serves what is stale or damaged."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import numba
import pytensor.tensor as pt
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from scipy import sparse

from pymc_lattice.linalg import machine_code
from pymc_lattice.linalg.jit import kernel
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.ops.tails import LogTail

ROOT = Path(__file__).parents[2]
DAMAGES = {
    "empty": lambda data: b"",
    "half": lambda data: data[: len(data) // 2],
    "half zeros": lambda data: data[: len(data) // 2].ljust(len(data), b"\0"),
}


def double(x):
    return 2 * x


def is_from_the_cache(compiler, x=21):
    function = compiler(double)
    assert function(x) == 2 * x
    return bool(function.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
@pytest.mark.parametrize(
    ("compiler", "files"),
    [(kernel, "*.nbc"), (numba.njit(cache=True), "*.nbc"), (numba.njit(cache=True), "*.nbi")],
    ids=["ours", "numba's code, as PyTensor stores it", "numba's index"],
)
def test_a_half_written_file_is_compiled_again_and_replaced(folder, compiler, files, damage):
    assert [is_from_the_cache(compiler) for _ in range(2)] == [False, True]
    (path,) = folder.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert [is_from_the_cache(compiler) for _ in range(2)] == [False, True]


def test_one_signature_never_gets_the_code_of_another(folder):
    assert [is_from_the_cache(kernel, x) for x in (1, 1.5, 1, 1.5)] == [False, False, True, True]
    shutil.copy(*folder.rglob("*.nbc"))
    assert sorted(is_from_the_cache(kernel, x) for x in (1, 1.5)) == [False, True]


def test_a_cache_that_cannot_be_written_costs_only_time(folder):
    is_from_the_cache(kernel)
    (path,) = folder.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert [is_from_the_cache(kernel) for _ in range(2)] == [False, False]
    assert list(path.parent.iterdir()) == [path]


def test_recompiling_empties_the_cache(folder):
    is_from_the_cache(kernel)
    kernel(double).recompile()
    assert not is_from_the_cache(kernel)


def with_sources(monkeypatch, **changes):
    sources = [x._replace(**changes) if x.layer == "lanes" else x for x in machine_code._SOURCES]
    monkeypatch.setattr(machine_code, "_SOURCES", sources)


def test_a_process_whose_source_has_changed_neither_reads_nor_writes(folder, monkeypatch):
    is_from_the_cache(kernel)
    with_sources(monkeypatch, modified=0)
    assert [is_from_the_cache(kernel, x) for x in (1, 1.5)] == [False, False]
    assert len(list(folder.rglob("*.nbc"))) == 1


def test_the_keys_of_ops_follow_the_source(monkeypatch):
    x = pt.dvector()
    products = SparseProduct(sparse.eye_array(3))(x).owner

    def keys():
        return [
            numba_funcify_and_cache_key(op, node=products)[1] for op in (products.op, LogTail())
        ]

    first = keys()
    assert keys() == first
    with_sources(monkeypatch, digest=b"edited")
    assert len({*first, *keys()} - {None}) == 4
    with_sources(monkeypatch, modified=0)
    assert keys() == [None, None]


def test_only_layers_that_cannot_be_imported_are_left_out_of_a_key():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = [name for row in contracts["contracts"][0]["layers"] for name in row.split(" | ")]
    assert list(machine_code.UPPER_LAYERS) == layers[: len(machine_code.UPPER_LAYERS)]


def package_with_a_probe(folder, value):
    """A copy, with a kernel whose own file says nothing of the value that it returns."""
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "pymc_lattice", folder / "pymc_lattice", ignore=ignore)
    (package / "lanes" / "probe.py").write_text(
        "from pymc_lattice.linalg.jit import kernel\n"
        "from pymc_lattice.linalg.probe import inner\n"
        "outer = kernel(lambda: inner())\n"
    )
    (package / "linalg" / "probe.py").write_text(
        f"from pymc_lattice.linalg.jit import inlined\ninner = inlined(lambda: {value})\n"
    )
    return package


def probe(python, folder):
    """The kernel's value in a new process, and whether it came from the cache."""
    code = "from pymc_lattice.lanes.probe import outer; print(outer(), len(outer.stats.cache_hits))"
    value, hits = subprocess.check_output([python, "-c", code], cwd=folder).split()
    return int(value), bool(int(hits))


@pytest.mark.slow
def test_an_edit_beneath_a_kernel_renews_it_and_one_above_does_not(tmp_path):
    package = package_with_a_probe(tmp_path, 1)
    assert probe(sys.executable, tmp_path) == (1, False)
    (package / "plots" / "probe.py").touch()
    assert probe(sys.executable, tmp_path) == (1, True)
    inner = package / "linalg" / "probe.py"
    inner.write_text(inner.read_text().replace("1", "22"))
    assert probe(sys.executable, tmp_path) == (22, False)


@pytest.mark.long
def test_an_upgrade_with_pip_renews_a_kernel_whose_own_file_is_the_same(tmp_path):
    venv.create(home := tmp_path / "venv")
    python, libraries = home / "bin" / "python", next(home.glob("lib/*/site-packages"))
    (libraries / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    for value in 1, 2:
        source = package_with_a_probe(tmp_path / f"source{value}", value).parent
        shutil.copy(ROOT / "README.md", source)
        project = (ROOT / "pyproject.toml").read_text()
        (source / "pyproject.toml").write_text(
            project.replace('\nversion = "', f'\nversion = "{value}0')
        )
        subprocess.run([python, "-m", "hatchling", "build", "-t", "wheel"], cwd=source, check=True)
        (wheel,) = source.glob("dist/*.whl")
        install = [python, "-m", "pip", "install", "--upgrade", "--no-deps", "--no-index", wheel]
        subprocess.run(install, check=True)
        assert bool(list(libraries.rglob("*.nbc"))) == (value == 2)  # pip leaves the old code
        assert [probe(python, tmp_path) for _ in range(2)] == [(value, False), (value, True)]
