"""What the tests of `pml.approximate` measure."""

import warnings

import numpy as np

import pymc_lattice as pml


class HandedOver(Exception):
    pass


def approximation_or_reason(model, monkeypatch, seed=1, **options):
    """The draws and None; or None and the reason, without the exact run that would follow."""

    def stop(*args, **kwargs):
        raise HandedOver

    monkeypatch.setattr("pymc_lattice.sampling.run.approximation.sample", stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return pml.approximate(model=model, random_seed=seed, quiet=True, **options), None
        except HandedOver:
            return None, str(caught[-1].message).partition("since ")[2].partition(". ")[0]


def errors(ours, exact):
    """For each value, the error of the mean in sds, and the relative error of the sd."""
    ours, exact = (np.reshape(x, (x.shape[0] * x.shape[1], -1)) for x in (ours, exact))
    sd = exact.std(axis=0)
    varies = sd > 1e-12
    shifts = abs(ours.mean(axis=0) - exact.mean(axis=0))[varies] / sd[varies]
    return shifts, abs(ours.std(axis=0)[varies] / sd[varies] - 1)
