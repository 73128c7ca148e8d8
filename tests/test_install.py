"""What pyproject.toml declares is what the package needs."""

import ast
import subprocess
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions, requires, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from pymc_lattice._compat import IS_PYMC_6

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = [ast.parse(path.read_bytes()) for path in (ROOT / "pymc_lattice").rglob("*.py")]
NODES = [node for source in SOURCES for node in ast.walk(source)]


def by_name(requirements):
    """Of two for one package, the one for this Python."""
    parsed = sorted(
        map(Requirement, requirements), key=lambda r: not r.marker or r.marker.evaluate()
    )
    return {canonicalize_name(r.name): r for r in parsed}


REQUIRED = by_name(PROJECT["dependencies"])
EXTRAS = {
    extra: by_name(requirements)
    for extra, requirements in PROJECT["optional-dependencies"].items()
    if extra not in ("test", "lint", "docs", "bench")
}
OPTIONAL = {name: r for extra in EXTRAS.values() for name, r in extra.items()}
providers_of_modules = cache(packages_distributions)


def undeclared(modules, declared):
    providers = providers_of_modules()
    packages = {module.partition(".")[0] for module in modules}
    return {
        package
        for package in packages - sys.stdlib_module_names - {"pymc_lattice"}
        if declared.keys().isdisjoint(map(canonicalize_name, providers.get(package, [package])))
    }


def test_every_imported_package_is_declared():
    modules = {a.name for node in NODES if isinstance(node, ast.Import) for a in node.names}
    modules |= {node.module for node in NODES if isinstance(node, ast.ImportFrom)}
    assert {"llvmlite", "pymetis"} <= modules
    assert undeclared(modules, REQUIRED | OPTIONAL) == set()


def test_the_extra_that_an_error_names_has_the_missing_package():
    calls = [n for n in NODES if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "require"]
    wanted = [[argument.value for argument in call.args] for call in calls]
    for extra in "geo", "plots":
        modules = {module for module, named in wanted if named == extra}
        assert modules
        assert undeclared(modules, EXTRAS[extra]) == set()
    assert {named for _, named in wanted} == {"geo", "plots"}


def test_every_dependency_has_a_lower_bound_that_is_tested():
    pins = subprocess.check_output([sys.executable, ROOT / ".ci" / "lowest_versions.py"], text=True)
    pinned = by_name(pins.splitlines())
    for name, requirement in (REQUIRED | OPTIONAL).items():
        (lowest,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
        assert pinned[name].specifier == f"=={lowest}"


def test_no_nutpie_is_allowed_that_pymc_refuses():
    (ours,) = (bound.version for bound in REQUIRED["nutpie"].specifier)
    theirs = [r for r in map(Requirement, requires("pymc")) if r.name == "nutpie"]
    assert theirs or not IS_PYMC_6
    assert all(ours in requirement.specifier for requirement in theirs)


@pytest.mark.skipif(not IS_PYMC_6, reason="the newest PyTensor needs PyMC 6")
def test_no_pytensor_is_allowed_beyond_the_minor_version_that_is_tested():
    major, minor = Version(version("pytensor")).release[:2]
    assert f"{major}.{minor + 1}.0" not in REQUIRED["pytensor"].specifier


@pytest.mark.parametrize(
    ("platform", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(platform, machine, has_wheel):
    environment = {"sys_platform": platform, "platform_machine": machine}
    assert REQUIRED["pymetis"].marker.evaluate(environment) == has_wheel


@pytest.mark.slow
def test_the_package_loads_without_its_optional_libraries():
    # ArviZ 0 needs matplotlib, so it stays.
    code = """if True:
        import sys
        absent = "dask geopandas jax libpysal networkx numpyro pymetis shapely skimage".split()
        absent += ["pyproj", "rioxarray"]
        sys.modules.update(dict.fromkeys(absent))
        import pymc_lattice as pml
        for name in pml.__all__:
            for inner in getattr(getattr(pml, name), "__all__", []):
                getattr(getattr(pml, name), inner)
        print(*pml.diagnostics.spatial_blocks(pml.Grid(6), 3))
    """
    blocks = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert blocks.split() == list("001122")


def test_a_plain_install_has_a_netcdf_writer():
    assert {"h5netcdf", "h5py"} <= REQUIRED.keys()
