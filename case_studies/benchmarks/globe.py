"""The accuracy of fields on the sphere, and of the projection that matern(geometry) makes."""

import numpy as np

import pymc_lattice as pml
from case_studies.benchmarks.harness import row, table
from tests.globes import RADIUS, cap, covariance_error, simulated

CENTRES = {"20°E, 35°N": (20, 35), "Date line": (180, -17), "North pole": (0, 90)}
N_DATA_SETS = 20


def covariances() -> None:
    table("Range (km)", "max_edge", "Vertices", *CENTRES)
    for range_, is_graded in (RADIUS, False), (1000, True):
        for sides in 5, 10, 20:
            errors = []
            for centre in CENTRES.values():
                places = np.r_[cap(centre, range_, 150), [centre]]
                mesh = pml.Mesh.sphere(places if is_graded else None, max_edge=range_ / sides)
                errors.append(f"{covariance_error(mesh, places, range_):.3f}")
            row(f"{range_:,.0f}", f"range / {sides}", f"{mesh.n_nodes:,}", *errors)


def fit(data, arguments, engine=pml.approximate):
    model = pml.models.regression(f"value ~ matern({arguments}, name='f')", data, family="normal")
    idata = engine(model=model, random_seed=1, quiet=True)
    limits = [
        np.quantile(idata["posterior"][x], [0.025, 0.5, 0.975]) for x in ("f_range", "f_sigma")
    ]
    return np.array(limits), pml.models.predict(idata, model, data, summary=True)


def in_words(limits) -> list[str]:
    return [f"{b:.4g} ({a:.4g} to {c:.4g})" for a, b, c in limits]


def projections() -> None:
    table("Place", "Fit", "Range", "Sigma", "Rms difference of predictions, in posterior sds")
    for name, crs in ("Date line", 32760), ("North pole", 32661):
        data = simulated(cap(CENTRES[name], 200, 300), 150)
        x, y = data.to_crs(crs).get_coordinates().to_numpy().T / 1000
        (ours, own), (theirs, other) = fit(data, "geometry"), fit(data.assign(x=x, y=y), "x, y")
        difference = np.sqrt((((own["mean"] - other["mean"]) / other["sd"]) ** 2).mean())
        row(name, "in degrees", *in_words(ours), f"{difference:.2f}")
        row(name, f"EPSG:{crs}", *in_words(theirs), "")


def recovery() -> None:
    truth = np.array([5000, 1])
    data = [simulated(cap((0, 0), 20_000, 600, k), truth[0], k) for k in range(N_DATA_SETS)]
    found = np.array([fit(x, "geometry, max_edge=800")[0] for x in data])
    table("Engine", "Range (5,000 km)", "Sigma (1)")
    row("sample, first data set", *in_words(fit(data[0], "geometry, max_edge=800", pml.sample)[0]))
    row("approximate, first data set", *in_words(found[0]))
    row("approximate, mean of the medians", *(f"{x:.4g}" for x in found[..., 1].mean(axis=0)))
    covered = ((found[..., 0] < truth) & (truth < found[..., 2])).sum(axis=0)
    row("approximate, 95% intervals that cover", *(f"{x} of {N_DATA_SETS}" for x in covered))


if __name__ == "__main__":
    covariances()
    projections()
    recovery()
