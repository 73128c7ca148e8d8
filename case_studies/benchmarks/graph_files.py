"""Reading neighbour files: growth with size, and speed against libpysal."""

import tempfile
import warnings
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, report

SHAPES = (100, 100), (250, 400), (1000, 1000)


def libpysal_seconds(path: Path) -> float:
    """The time for its neighbour lists, without the further cost of their sparse matrix."""

    def read() -> None:
        file = libpysal.io.open(str(path))
        file.read()
        file.close()

    return best_time(read, 1)


def write(graph: pml.Graph, path: Path) -> None:
    """Write a graph in the format or the layout that the file's name gives."""
    if path.stem == "grid":
        return graph.write(path)
    i, j = graph.adjacency.nonzero()
    if path.stem == "headerless":
        return pd.DataFrame({"i": i, "j": j}).to_csv(path, index=False, header=False)
    table = pd.DataFrame({"OBJECTID": np.arange(len(i)) + 1, "MYID": i, "NID": j, "WEIGHT": 1})
    return table.to_csv(path, index=False)


def measure(path: Path, graphs: list[pml.Graph]) -> None:
    """Report on one kind of file."""
    ours = []
    for graph in graphs:
        write(graph, path)
        ours.append(best_time(lambda: pml.Graph.read(path), 4 if graph.n_nodes < 500_000 else 1))
    sizes = ", ".join(f"{graph.n_nodes:,}" for graph in graphs)
    report(f"Read {path.name}, {sizes} nodes", ", ".join(f"{time:.3g} s" for time in ours))
    if path.suffix == ".gal":
        peer = libpysal_seconds(path)
        cells = [f"{ours[-1]:.2f} s", f"libpysal {peer:.2f} s", f"{peer / ours[-1]:.1f}× as fast"]
        report(f"Read a GAL file of {graphs[-1].n_nodes:,} nodes", *cells, "faster")


def main(shapes: tuple[tuple[int, int], ...] = SHAPES) -> None:
    warnings.simplefilter("ignore")
    graphs = [pml.Graph(pml.Grid(shape).adjacency) for shape in shapes]
    names = [f"grid.{suffix}" for suffix in ("gal", "graph", "gwt", "mtx", "csv")]
    with tempfile.TemporaryDirectory() as folder:
        for name in *names, "headerless.csv", "arcgis.csv":
            measure(Path(folder, name), graphs)


if __name__ == "__main__":
    main()
