"""Reading neighbour files: growth with size, and libpysal's GAL reader on the same file."""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import libpysal

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, report

SHAPES = (250, 400), (1000, 1000)


def read_with_libpysal(path: Path) -> Any:
    """libpysal's neighbour lists, without the further cost of their sparse matrix."""
    file = libpysal.io.open(str(path))
    try:
        return file.read()
    finally:
        file.close()


def seconds(read: Any, path: Path, n_nodes: int) -> float:
    """The better of two readings of a small file, or one reading of a large one."""
    if n_nodes < 500_000:
        return best_time(partial(read, path), repeats=2)
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore")
    graphs = [pml.Graph(pml.Grid(shape).adjacency) for shape in SHAPES]
    with tempfile.TemporaryDirectory() as folder:
        for suffix in "gal", "graph", "gwt", "mtx", "csv":
            path, times = Path(folder) / f"grid.{suffix}", []
            for graph in graphs:
                graph.write(path)
                times.append(seconds(pml.Graph.read, path, graph.n_nodes))
                if suffix == "gal":
                    peer = seconds(read_with_libpysal, path, graph.n_nodes)
                    report(
                        f"Read a GAL file of {graph.n_nodes:,} nodes",
                        f"{times[-1]:.2f} s",
                        f"libpysal {peer:.2f} s",
                        f"{peer / times[-1]:.1f}× as fast",
                        "faster",
                    )
            report(
                f"Read .{suffix}, 100,000 and 1,000,000 nodes",
                f"{times[0]:.2f} s, {times[1]:.2f} s",
                ratio=f"{times[1] / times[0]:.0f}× the time",
                target="about 10×",
            )


if __name__ == "__main__":
    main()
