"""Makes the draws of the Gaussian unknowns a known function of given normals."""

from pymc_lattice.inference.gaussian import lane
from pymc_lattice.inference.spectral import field, kernels


def fix_normals(monkeypatch, z):
    def fill(seeds, draws):
        draws[: len(z)] = z[: len(draws)]

    monkeypatch.setattr(lane, "standard_normal", lambda rng, size: z[:size].copy())
    monkeypatch.setattr(kernels, "fill_normals", fill)
    monkeypatch.setattr(field, "draw_unknowns", kernels.draw_unknowns.py_func)
