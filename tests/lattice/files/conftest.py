import pytest

from pymc_lattice import Graph


@pytest.fixture
def read(tmp_path):
    def read(suffix, content, **options):
        path = tmp_path / f"map.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Graph.read(path, **options)

    return read
