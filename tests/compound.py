"""The Tweedie distribution, as SciPy's Poisson mixture of Gamma distributions."""

import numpy as np
from scipy import stats


class Tweedie:
    def __init__(self, mean, phi, p, most=400):
        mean, self.counts = np.asarray(mean, float)[..., None], np.arange(1, most)
        self.rate = mean ** (2 - p) / (phi * (2 - p))
        scale = phi * (p - 1) * mean ** (p - 1)
        self.totals = stats.gamma(self.counts * (2 - p) / (p - 1), scale=scale)
        self.shares, self.zero = (
            stats.poisson.pmf(self.counts, self.rate),
            np.exp(-self.rate[..., 0]),
        )

    def logpdf(self, y):
        terms = self.shares * self.totals.pdf(np.where(y > 0, y, 1)[..., None])
        return np.log(np.where(y > 0, terms.sum(axis=-1), self.zero))

    def cdf(self, y):
        return (y >= 0) * self.zero + (self.shares * self.totals.cdf(y[..., None])).sum(axis=-1)

    def rvs(self, rng):
        count, (shapes,) = rng.poisson(self.rate[..., 0]), self.totals.args
        return rng.gamma(count * shapes[0], self.totals.kwds["scale"][..., 0])
