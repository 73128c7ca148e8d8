"""The problems that the benchmarks fit."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import pymc_lattice as pml


class Counts(NamedTuple):
    graph: pml.Graph
    cases: np.ndarray
    exposure: np.ndarray


def reference_folder(file: str) -> Path | None:
    """The folder of this file of reference data, which we may not ship, if it is at hand."""
    default = Path(__file__).parents[3] / "shared" / "data" / "reference"
    if not (path := Path(os.environ.get("PML_REFERENCE_DATA", default)) / file).exists():
        print(f"Skipping {file}: set PML_REFERENCE_DATA to its folder.", file=sys.stderr)
        return None
    return path.parent


def new_york() -> Counts | None:
    """Traffic injuries in 1,921 tracts."""
    if not (folder := reference_folder("nyc.csv")):
        return None
    tracts, edges = pd.read_csv(folder / "nyc.csv"), pd.read_csv(folder / "nyc_edges.csv")
    graph = pml.Graph.from_edges(edges["a"], edges["b"], ids=tracts["tract"])
    return Counts(graph, tracts["injuries"].to_numpy(), tracts["population"].clip(10).to_numpy())


def germany() -> Counts:
    data, graph = pml.datasets.germany_oral()
    return Counts(graph, data["cases"].to_numpy(), data["expected"].to_numpy())


def planar_weights(n: int) -> sparse.csr_array:
    """A map-like graph: the Delaunay triangulation of n random points."""
    triangles = spatial.Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    a, b = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    one_way = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(n, n))
    return one_way.maximum(one_way.T).tocsr()


def simulated(graph: pml.Graph) -> Counts:
    """Poisson counts, about 20 an area, under BYM2 with sigma 0.5 and rho 0.7."""
    import pymc as pm

    rng = np.random.default_rng(0)
    u = pm.draw(pml.ICAR.dist(graph, scaled=True), random_seed=0, mode="FAST_COMPILE")
    effect = 0.5 * (np.sqrt(0.7) * u + np.sqrt(0.3) * rng.normal(size=graph.n_nodes))
    exposure = rng.lognormal(2.5, 1.0, graph.n_nodes)
    return Counts(graph, rng.poisson(exposure * np.exp(effect)), exposure)


def noisy_camera(side: int = 128) -> np.ndarray:
    """A window of the 512 by 512 picture, which is tiled for a large one, with noise of sd 0.1."""
    from skimage import data

    clean = np.tile(data.camera(), (3, 3))[100 : 100 + side, 200 : 200 + side] / 255
    return clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
