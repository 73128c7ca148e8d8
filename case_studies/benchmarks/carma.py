"""CARMA(2, 2) for an observed image: log-density with gradient, beside one real FFT."""

import numpy as np
import pymc as pm
from scipy import fft
from threadpoolctl import threadpool_limits

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, report

TEXTURE = pml.spectral.RationalSpectrum(
    ar={(1, 0): 0.28, (0, 1): 0.2}, ma={(1, 0): 0.16, (0, 1): 0.29, (1, -1): 0.27}
)
SIDES = (512, 1024, 2048)


def times(side: int) -> tuple[float, float]:
    """Seconds for the whole model's logp and gradient, priors included, and for the best FFT."""
    image = TEXTURE.simulate((side, side), boundary="torus", random_seed=side)
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", 2, 2)
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        grid = pml.Grid(image.shape, boundary="torus")
        pml.CARMA("y", grid, ar=ar, ma=ma, mu=mu, sigma=sigma, observed=image)
    point = {
        "theta_free__": np.linspace(-1, 1, 8),
        "mu": np.array(0.1),
        "sigma_log__": np.array(0.1),
    }
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point)
    function.set_extra_values({})
    vector = np.hstack(list(point.values()))
    assert np.isfinite(np.hstack(function(vector))).all()
    peers = [best_time(lambda rfft2=rfft2: rfft2(image), 20) for rfft2 in (fft.rfft2, np.fft.rfft2)]
    return best_time(lambda: function(vector), 20), min(peers)


def main() -> None:
    with threadpool_limits(1):
        measured = {side: times(side) for side in SIDES}
    for side, (ours, peer) in measured.items():
        cells = f"{ours * 1e3:.3g} ms", f"{peer * 1e3:.3g} ms (one real FFT)", f"{ours / peer:.2f}"
        report(f"CARMA(2,2) logp and gradient, {side}×{side}", *cells, "≤ 2" * (side == 512))
    small, large = SIDES[0], SIDES[-1]
    growth = measured[large][0] / measured[small][0]
    n_log_n = large**2 * np.log(large) / (small**2 * np.log(small))
    cells = f"{growth:.1f} times", f"{n_log_n:.1f} times (n log n)", f"{growth / n_log_n:.2f}"
    report(f"CARMA(2,2) growth in cost, {small}×{small} to {large}×{large}", *cells, "≤ 1")


if __name__ == "__main__":
    main()
