"""Maps and surveys of the kinds that people fit with TMB and R-INLA."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import ndimage, special

import pymc_lattice as pml
from case_studies.benchmarks import problems


class Survey(NamedTuple):
    table: pd.DataFrame
    W: Any
    family: str

    def model(self) -> pm.Model:
        """The field is called f."""
        priors = {"intercept": pm.Normal.dist(0, 5)}
        if "area" in self.table:
            offset = " + offset(off)" if self.table["off"].any() else ""
            term, priors = f"bym2(area, name='f'){offset}", {}
        elif self.table["year"].any():
            term = "ar1(year, name='f'):matern(sx, sy)"
            priors["f_range_sx_sy"] = pm.InverseGamma.dist(1, 0.2)
        else:
            term, priors["f_range"] = "matern(sx, sy, name='f')", pm.InverseGamma.dist(1, 0.2)
        options = {"family": self.family, "W": self.W, "priors": priors}
        return pml.models.regression(f"obs ~ {term}", self.table, **options)


def observe(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))


def new_york(rng: np.random.Generator, share: float = 1.0) -> Survey | None:
    if (counts := problems.new_york()) is None:
        return None
    columns = {"obs": rng.binomial(counts.cases, share), "off": np.log(counts.exposure)}
    return Survey(pd.DataFrame({"area": counts.graph.ids} | columns), counts.graph, "poisson")


def germany(rng: np.random.Generator, family: str, level: float, sigma: float) -> Survey:
    graph = pml.datasets.germany_oral().graph
    eta = level + pm.draw(pml.BYM2.dist(graph, sigma, 0.7), random_seed=rng, mode="FAST_COMPILE")
    table = pd.DataFrame({"area": graph.ids, "obs": observe(rng, family, eta), "off": 0.0})
    return Survey(table, graph, family)


def points(
    rng: np.random.Generator,
    n: int,
    family: str,
    level: float,
    sigma: float,
    edge: float,
    years: int = 1,
) -> Survey:
    """A Matérn field of range 0.25, drawn on a fine torus. Its years have a correlation of 0.7."""
    w = 2 * np.pi * np.fft.fftfreq(1024, 1 / 320)
    spectrum, rows, field = (8 / 0.25**2 + w[:, None] ** 2 + w**2) ** -2.0, [], 0.0
    for year in range(years):
        noise = np.fft.fft2(rng.normal(size=spectrum.shape))
        new = np.fft.ifft2(noise * np.sqrt(spectrum / spectrum.mean())).real
        field, xy = 0.7 * field + 0.51**0.5 * new if year else new, rng.uniform(size=(2, n))
        eta = level + sigma * ndimage.map_coordinates(field, 320 * xy, order=1)
        columns = {"sx": xy[0], "sy": xy[1], "year": year, "obs": observe(rng, family, eta)}
        rows.append(pd.DataFrame(columns | {"off": 0.0}))
    table = pd.concat(rows, ignore_index=True)
    mesh = pml.Mesh.from_points(table[["sx", "sy"]], max_edge=edge, margin=0.5)
    return Survey(table, mesh, family)


Maker = Callable[[np.random.Generator], Survey | None]

TIMED: dict[str, Maker] = {
    "New York, BYM2": new_york,
    "2,000 binary points": lambda rng: points(rng, 2000, "bernoulli", -0.5, 1.5, 0.03),
    "500 counts in each of 5 years": lambda rng: points(rng, 500, "poisson", 0.5, 0.8, 0.06, 5),
}
#: Each observation says little, which is where Laplace's approximation errs.
SPARSE: dict[str, Maker] = {
    "New York, a twentieth of the cases": lambda rng: new_york(rng, 0.05),
    "544 binary areas": lambda rng: germany(rng, "bernoulli", 0, 1.5),
    "544 areas with a rare disease": lambda rng: germany(rng, "poisson", -1.2, 1),
    "300 binary points": lambda rng: points(rng, 300, "bernoulli", -0.5, 2, 0.05),
}
