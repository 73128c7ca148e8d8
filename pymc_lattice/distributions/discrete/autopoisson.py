"""The auto-Poisson field."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.discrete.base import DiscreteField
from pymc_lattice.lattice.graph import as_lattice


class AutoPoisson(DiscreteField):
    r"""A field of counts that inhibit their neighbours.

    .. math:: p(z) \propto \prod_i \frac{1}{z_i!}
        \exp\Big(\sum_i \alpha_i z_i + \beta \sum_{i < j} w_{ij} z_i z_j\Big)

    Given the others, site i is Poisson with log rate :math:`\alpha_i + \beta \sum_j w_{ij} z_j`.

    It is one of Besag's auto-models [1]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    alpha : tensor_like
        The log rate when all neighbours are 0: one value, or one for each site, as in
        ``log(exposure) + X @ b``.
    beta : tensor_like
        The interaction, at most 0. The field does not exist for a positive one.
    likelihood : {"exact", "exchange", "pseudo"}, default "exact"
        As for `Autologistic`. "pseudo" is an approximation. "exact" sums the counts up to a tail
        of about 1e-15, so it needs a short side of at most 2 or 3; a rate that would take over
        2**19 terms per site has log-density ``-inf``.
    by_axis : bool, default False
        As for `Autologistic`.
    sweeps : int, optional
        Draw approximately, by a Gibbs run of this length from all zeros. By default draws are
        perfect, by coupling from the past, and dependence too strong for that is an error.

    References
    ----------
    .. [1] Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems.
       Journal of the Royal Statistical Society B 36, 192-236.

    Examples
    --------
    >>> grid = pml.Grid((20, 20))
    >>> counts = pm.draw(pml.AutoPoisson.dist(grid, 1.0, -0.1), random_seed=0)
    >>> with pm.Model():
    ...     alpha, inhibition = pm.Normal("alpha"), pm.HalfNormal("inhibition", 0.3)
    ...     z = pml.AutoPoisson("z", grid, alpha, -inhibition, "exchange", observed=counts)
    """

    @classmethod
    def dist(
        cls, W: Any, alpha: Any, beta: Any, likelihood: str = "exact", **kwargs: Any
    ) -> TensorVariable:
        lattice = as_lattice(W)
        unbounded = np.full(lattice.n_nodes, np.inf)
        return cls._from_trials(lattice, unbounded, alpha, beta, likelihood, **kwargs)
