"""The posterior of two variances by dense algebra on a grid, for checking the sampler."""

import numpy as np
from scipy import linalg, special


def modes(covariance, flat):
    """The variances and directions of a covariance, without its part along the flat columns."""
    rest = linalg.null_space(flat.T)
    values, vectors = np.linalg.eigh(rest.T @ covariance @ rest)
    return np.where(values > 1e-10, values, 0), rest @ vectors


def normal_evidence(y, covariance, flat):
    """``log p(y)`` when y has the covariance ``a · covariance + b · I``, for arrays a and b."""
    values, vectors = modes(covariance, flat)
    squares = (y @ vectors) ** 2

    def log_evidence(a, b):
        variances = a[:, None] * values + b[:, None]
        return -(np.log(variances) + squares / variances).sum(axis=1) / 2

    return log_evidence


def poisson_evidence(y, exposure, covariance, flat, n_samples=1000):
    """As `normal_evidence`, for the log of a Poisson rate, by importance sampling."""
    values, vectors = modes(covariance, flat)
    n, rng, degrees = len(y), np.random.default_rng(0), 12
    is_random = np.r_[np.zeros(flat.shape[1]), np.ones(len(values))]
    offset = np.log(exposure)
    t = rng.normal(size=(n_samples // 2, n))
    t /= np.sqrt(rng.chisquare(degrees, (len(t), 1)) / degrees)
    t = np.vstack([t, -t])
    log_proposal = -(degrees + n) / 2 * np.log1p((t**2).sum(axis=1) / degrees)

    def in_one_batch(a, b):
        scales = np.sqrt(a[:, None] * values + b[:, None])
        M = np.concatenate(
            [np.broadcast_to(flat, (len(a), *flat.shape)), vectors * scales[:, None]], 2
        )
        eta = np.tile(np.log(y + 0.5), (len(a), 1))
        for _ in range(25):
            w = np.exp(eta)
            H = M.mT @ (w[..., None] * M) + np.diag(is_random)
            mode = np.linalg.solve(H, M.mT @ (y - w + w * (eta - offset))[..., None])
            eta += np.clip(offset + (M @ mode)[..., 0] - eta, -1, 1)
        root = np.linalg.cholesky(H)
        z = mode + np.linalg.inv(root).mT @ t.T
        eta = np.minimum(offset[:, None] + M @ z, 500)
        logs = y @ eta - np.exp(eta).sum(axis=1) - is_random @ z**2 / 2 - log_proposal
        return special.logsumexp(logs, axis=1) - np.log(np.einsum("kii->ki", root)).sum(axis=1)

    def log_evidence(a, b):
        batches = np.array_split(np.arange(len(a)), 1 + len(a) // 100)
        return np.concatenate([in_one_batch(a[k], b[k]) for k in batches])

    return log_evidence


def marginals(log_density, first_nodes, largest_mass):
    """For each of two coordinates, nodes and the distribution function at them.

    Intervals are halved around every summit, and until none holds more than `largest_mass`.
    """
    axes, known = [first_nodes] * 2, {}
    for _ in range(40):
        cells = [(s, t) for s in axes[0] for t in axes[1]]
        new = [cell for cell in cells if cell not in known]
        known.update(zip(new, log_density(*np.transpose(new)), strict=True))
        logs = np.reshape([known[cell] for cell in cells], (len(axes[0]), -1))
        density, found, halves = np.exp(logs - logs.max()), [], []
        for k, nodes in enumerate(axes):
            marginal = np.trapezoid(density, axes[1 - k], axis=1 - k)
            masses = np.diff(nodes) * (marginal[1:] + marginal[:-1]) / 2
            masses /= masses.sum()
            found.append((nodes, np.r_[0, masses.cumsum()]))
            # A summit between two nodes may be far higher than either.
            profile = logs.max(axis=1 - k)
            rises = np.diff(profile)
            is_summit = np.r_[False, (rises[:-1] > 0) & (rises[1:] <= 0), False]
            is_summit[1:-1] &= profile[1:-1] + rises[:-1] - rises[1:] > profile.max() - 10
            is_steep = abs(rises) > 0.7
            is_coarse = (masses > largest_mass) | (is_steep & (masses > largest_mass / 30))
            is_coarse |= is_steep & (is_summit[1:] | is_summit[:-1])
            halves.append(((nodes[1:] + nodes[:-1]) / 2)[is_coarse])
        if not any(map(len, halves)):
            assert all(cdf[1] < 1e-3 and cdf[-2] > 0.999 for _, cdf in found), "widen the grid"
            return found
        axes = [np.sort(np.r_[nodes, half]) for nodes, half in zip(axes, halves, strict=True)]
    raise AssertionError("the grid did not settle")
