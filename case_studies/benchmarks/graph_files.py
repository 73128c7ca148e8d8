"""Reading neighbour files: growth with size, against the last release and against libpysal."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd

import pymc_lattice as pml
from case_studies.benchmarks.harness import ROOT, released, report

SHAPES = (100, 100), (250, 400), (1000, 1000)
# Run with a copy of the package as the working folder, so that it is the one imported.
READER = """
import sys, time, warnings
from pymc_lattice import Graph
warnings.simplefilter("ignore")
for path in sys.stdin:
    start = time.process_time()
    Graph.read(path.strip())
    print(time.process_time() - start, flush=True)
"""


def start_reader(folder: Path) -> subprocess.Popen:
    """A process that reads each file it is told to, with the package in `folder`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", READER], cwd=folder, text=True, **pipes)


def seconds(readers: list[subprocess.Popen], path: Path, repeats: int) -> np.ndarray:
    """Each reader's least processor time, as they take turns."""
    times = np.empty((repeats, len(readers)))
    for turn, k in np.ndindex(times.shape):
        print(path, file=readers[k].stdin, flush=True)
        times[turn, k] = float(readers[k].stdout.readline())
    return times.min(axis=0)


def libpysal_seconds(path: Path) -> float:
    """The time for its neighbour lists, without the further cost of their sparse matrix."""
    start = time.process_time()
    file = libpysal.io.open(str(path))
    file.read()
    file.close()
    return time.process_time() - start


def write(graph: pml.Graph, path: Path) -> None:
    """Write a graph in the format or the layout that the file's name gives."""
    if path.stem == "grid":
        return graph.write(path)
    i, j = graph.adjacency.nonzero()
    if path.stem == "headerless":
        return pd.DataFrame({"i": i, "j": j}).to_csv(path, index=False, header=False)
    table = pd.DataFrame({"OBJECTID": np.arange(len(i)) + 1, "MYID": i, "NID": j, "WEIGHT": 1})
    return table.to_csv(path, index=False)


def measure(readers: list[subprocess.Popen], path: Path, graphs: list[pml.Graph]) -> None:
    """Report on one kind of file. The first reader is ours, and any second the release's."""
    times = []
    for graph in graphs:
        write(graph, path)
        times.append(seconds(readers, path, repeats=5 if graph.n_nodes < 500_000 else 2))
    ours, *release = np.transpose(times)
    sizes = ", ".join(f"{graph.n_nodes:,}" for graph in graphs)
    cells = [", ".join(f"{time:.3g} s" for time in row) for row in (ours, *release)]
    if release:
        ratios = ", ".join(f"{ratio:.2f}×" for ratio in ours / release[0])
        cells = [cells[0], f"release {cells[1]}", f"{ratios} the time", "at most 1×"]
    report(f"Read {path.name}, {sizes} nodes", *cells)
    if path.suffix == ".gal":
        peer = libpysal_seconds(path)
        cells = [f"{ours[-1]:.2f} s", f"libpysal {peer:.2f} s", f"{peer / ours[-1]:.1f}× as fast"]
        report(f"Read a GAL file of {graphs[-1].n_nodes:,} nodes", *cells, "faster")


def main(shapes: tuple[tuple[int, int], ...] = SHAPES) -> None:
    warnings.simplefilter("ignore")
    graphs = [pml.Graph(pml.Grid(shape).adjacency) for shape in shapes]
    with released() as folder, start_reader(ROOT) as ours, start_reader(folder) as release:
        for suffix in "gal", "graph", "gwt", "mtx", "csv":
            measure([ours, release], folder / f"grid.{suffix}", graphs)
        measure([ours, release], folder / "headerless.csv", graphs)
        measure([ours], folder / "arcgis.csv", graphs)


if __name__ == "__main__":
    main()
