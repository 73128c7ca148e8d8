"""Prints how each request that is too large ends, in a process that is limited to 4 GB."""

import json
import re
import resource
from pathlib import Path

import geopandas
import numpy as np
import shapely
from scipy import sparse

import pymc_lattice as pml

POINTS = np.random.default_rng(0).random((100_000, 2))
CAR = pml.spectral.RationalSpectrum({(1, 0): 0.2, (0, 1): 0.1})
HUGE = 100_000, 100_000


def star():
    return pml.Graph.from_edges(np.zeros(50_000, int), np.arange(1, 50_001))


def overlapping():
    return geopandas.GeoDataFrame(geometry=shapely.box(*POINTS[:20_000].T, 2, 2))


def one_site():
    return pml.Grid((1000, 1000), mask=np.pad([[True]], (0, 999)))


def product():
    return pml.Kronecker.dist(*[pml.ICAR.dist(pml.Grid((300, 300)))] * 2)


def padded():
    return pml.CARMA.dist(pml.Grid((9, 9)), CAR.ar, likelihood="embedded", padding=100_000)


REQUESTS = {
    "grid": lambda: pml.Grid(HUGE),
    "grid's edges": lambda: pml.Grid((20_000, 20_000)).adjacency,
    "grid's order": lambda: pml.Grid((9, 9), order=10**9),
    "edges of a high order": lambda: pml.Grid((1000, 1000), order=1000).adjacency,
    "grid's axes": lambda: pml.Grid((2,) * 20),
    "images": lambda: one_site().to_image(np.zeros((4000, 1))),
    "band": lambda: pml.Graph.from_distance_band(POINTS, 2),
    "nearest": lambda: pml.Graph.from_knn(POINTS, 50_000),
    "polygons": lambda: pml.Graph.from_geodataframe(overlapping()),
    "stan": lambda: pml.Graph.from_stan([1], [2], 2 * 10**9),
    "empty matrix": lambda: pml.Graph(sparse.coo_array((10**10, 10**10))),
    "stencil": lambda: pml.IGMRF.dist(pml.Grid((5000, 5000))),
    "squared hub": lambda: pml.IGMRF.dist(star(), stencil="squared"),
    "SAR hub": lambda: pml.SAR.dist(star(), 0.5),
    "product": product,
    "periods": lambda: pml.SpaceTime.dist(pml.Grid((100, 100)), 10**7),
    "variables": lambda: pml.MCAR.dist(pml.Grid(4), np.eye(2000)),
    "padding": padded,
    "spectrum": lambda: CAR.fourier_density(HUGE),
    "simulated field": lambda: CAR.simulate(HUGE),
    "simulated draws": lambda: CAR.simulate((100, 100), draws=10**6),
    "long coefficient": lambda: pml.spectral.RationalSpectrum({HUGE: 0.1}),
    "long SAR coefficient": lambda: CAR.from_sar({HUGE: 0.1}),
    "long lag": lambda: CAR.covariance((0, 10**10)),
    "long first lag": lambda: CAR.covariance((10**10, 0)),
    "blocks": lambda: CAR.aggregate(HUGE),
    "max_lag": lambda: pml.spectral.approximate_car(CAR, 1, method="least_squares", max_lag=10**5),
    "diagonalisation": lambda: pml.spectral.diagonalization_error(CAR, HUGE),
}


def names(count, joiner):
    return joiner.join(f"v{k}" for k in range(count))


ROWS = np.arange(20_000)
TABLE = {f"v{k}": ROWS % (k + 2) for k in range(60)}
TABLE |= {"y": POINTS[ROWS, 0], "x": POINTS[ROWS, 1], "many": ROWS % 5000}
TABLE |= {"a": ROWS % 1000, "b": ROWS // 20}
FORMULAS = {
    "long product": names(25, "*"),
    "high power": f"({names(60, '+')})**{10**9}",
    "many levels": "C(many)",
    "many computed levels": "C(x // 1e-6)",
    "product of levels": "C(a):C(b)",
    "product of many factors": ":".join(f"C(v0 + {k})" for k in range(40)),
    "ten crossed factors": ":".join(f"C(v{k} > 0)" for k in range(10)),
    "listed levels": "C(v0, levels=range(10**9))",
    "product of splines": "bs(x, df=100):bs(a, df=100)",
    "long expression": f"I({'+'.join('x' * 5000)})",
    "expression just too long": f"I({'+'.join('x' * 210)})",
    "long sum": names(5000, "+"),
    "long text": "x + " * 10**6 + "x",
    "deep brackets": "(" * 5000 + "x" + ")" * 5000,
    "deep calls": "log(" * 5000 + "x" + ")" * 5000,
    "many signs": f"I({'-' * 20_000}x)",
    "spline": "bs(x, df=10**9)",
    "spline's degree": "bs(x, degree=10**9)",
    "natural spline": "cr(x, 10**9)",
    "polynomial": "poly(x, 10**9)",
    "hashed": "hashed(x, 10**9)",
}


def formula_outcome(terms):
    return outcome(
        lambda: pml.models.regression(f"y ~ {terms}", TABLE, family="normal"), ValueError
    )


def outcome(request, refusal=MemoryError):
    try:
        request()
    except refusal as error:
        return str(error)
    return "accepted"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
    outcomes = {name: outcome(request) for name, request in REQUESTS.items()}
    formulas = {name: formula_outcome(terms) for name, terms in FORMULAS.items()}
    # Not from getrusage, which counts the parent's peak too.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    edges = pml.Graph.from_distance_band(POINTS, 0.003).n_edges
    print(json.dumps({"outcomes": outcomes, "formulas": formulas, "peak": peak, "edges": edges}))
