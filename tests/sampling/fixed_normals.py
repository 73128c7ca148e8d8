"""Makes the movers' draws a known function of given normals."""

from pymc_lattice.sampling.block import sparse_movers, spectral_kernels, spectral_mover


def fix_normals(monkeypatch, z):
    def fill(seeds, draws):
        draws[: len(z)] = z[: len(draws)]

    monkeypatch.setattr(sparse_movers, "standard_normal", lambda rng, size: z[:size].copy())
    monkeypatch.setattr(spectral_kernels, "fill_normals", fill)
    monkeypatch.setattr(spectral_mover, "draw_unknowns", spectral_kernels.draw_unknowns.py_func)
