"""A latent CARMA(1,1) under counts, beside the same model under nutpie.

nutpie gets the non-centred field and its diagonal mass matrix. The centred field and the low-rank
matrix were several times slower.
"""

import numpy as np
import pymc as pm

import pymc_lattice as pml
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.rates import nutpie_rate, sample_rate

SHAPE, SCALARS = (24, 24), ["theta", "sigma", "intercept"]
SHORT = pml.spectral.RationalSpectrum({(1, 0): 0.28, (0, 1): 0.2}, {(1, 0): 0.15, (0, 1): 0.25})
LONG = pml.spectral.RationalSpectrum({(1, 0): 0.28, (0, 1): 0.219}, {(1, 0): 0.1, (0, 1): 0.1})
#: nutpie's median over three seeds can differ threefold between runs.
SEEDS = range(1, 10)
CASES = {
    "Counts of about 5": (SHORT, 5),
    "Counts of about 50": (SHORT, 50),
    "Counts of about 5, near the bound": (LONG, 5),
}


def counts(truth: pml.spectral.RationalSpectrum, rate: float) -> pm.Model:
    """With the default prior and padding."""
    field = 0.4 * truth.simulate(SHAPE, random_seed=1)
    y = np.random.default_rng(1).poisson(rate * np.exp(field))
    with pm.Model() as model:
        (ar, ma), sigma = pml.CARMACoefficients("theta", 1, 1), pm.HalfNormal("sigma")
        options = {"likelihood": "embedded", "centered": False}
        x = pml.CARMA("x", pml.Grid(SHAPE), ar=ar, ma=ma, sigma=sigma, **options)
        pm.Poisson("y", pm.math.exp(pm.Normal("intercept", 0, 3) + x), observed=y)
    return model


def main() -> None:
    table("Latent CARMA(1,1), 24 × 24", "`pml.sample`", "nutpie", "Target")
    for name, case in CASES.items():
        model = counts(*case)
        ours = sample_rate(model, SCALARS, SEEDS, sampler="block")
        theirs = nutpie_rate(model, SCALARS, SEEDS)
        row(name, f"{ours:,.0f}", f"{theirs:,.1f} ({ours / theirs:.1f}×)", "10×")


if __name__ == "__main__":
    main()
