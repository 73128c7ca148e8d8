"""The autologistic (Ising) and auto-binomial fields."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.distributions.core.labels import check_labels
from pymc_lattice.distributions.discrete.base import DiscreteField
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import field_axes
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.ops.sweeps import MOST_COUNT


class Autologistic(DiscreteField):
    r"""A field of binary or binomial sites that depend on their neighbours.

    .. math:: p(z) \propto \prod_i \binom{n_i}{z_i}
        \exp\Big(\sum_i \alpha_i z_i + \beta \sum_{i < j} w_{ij} z_i z_j\Big)

    Given the others, site i is binomial with log-odds :math:`\alpha_i + \beta \sum_j w_{ij} z_j`.

    ==============  ===============================================================
    likelihood      log-density
    ==============  ===============================================================
    ``"exact"``     normalised by recursion; a binary grid's short side is up to 18
    ``"exchange"``  lacks its constant; `ExchangeStep` gives the exact posterior
    ``"pseudo"``    an approximation: the sum of the log full conditionals
    ==============  ===============================================================

    It is one of Besag's auto-models [1]_. Draws use coupling from the past [2]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    alpha : tensor_like
        The log-odds when all neighbours are 0: one value, or one for each site, as in ``X @ b``.
    beta : tensor_like
        The interaction. Neighbours attract if it is positive.
    likelihood : {"exact", "exchange", "pseudo"}, default "exact"
    n : int or array of int, default 1
        The fixed number of trials at each site.
    by_axis : bool, default False
        On a Grid of order 1, the last axis of `beta` then has one entry for each of the grid's.
    sweeps : int, optional
        Draw approximately, by a Gibbs run of this length from all zeros. By default draws are
        perfect, by coupling from the past, and dependence too strong for that is an error.

    Notes
    -----
    NaN in `observed` marks a missing site. Those are drawn with the parameters, as
    ``name_unobserved``, and `name` is then the completed field. ``"pseudo"`` does not take them.

    References
    ----------
    .. [1] Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems.
       Journal of the Royal Statistical Society B 36, 192-236.
    .. [2] Propp, J. G. and Wilson, D. B. (1996). Exact sampling with coupled Markov chains and
       applications to statistical mechanics. Random Structures and Algorithms 9, 223-252.

    Examples
    --------
    >>> present = pml.datasets.hopkins_forest() > 0
    >>> with pm.Model():
    ...     alpha, beta = pm.Normal("alpha", 0, 2), pm.Normal("beta", 0, 0.5)
    ...     z = pml.Autologistic("z", pml.Grid((40, 40)), alpha, beta, "exchange", observed=present)
    """

    @classmethod
    def dist(
        cls, W: Any, alpha: Any, beta: Any, likelihood: str = "exact", *, n: Any = 1, **kwargs: Any
    ) -> TensorVariable:
        lattice = as_lattice(W)
        return cls._from_trials(lattice, _trials(n, lattice), alpha, beta, likelihood, **kwargs)


def _trials(n: Any, lattice: Lattice) -> np.ndarray:
    check_labels("n", n, field_axes(lattice))
    trials = fixed_value(as_parameter(n))
    if trials is None:
        raise ValueError("n must be fixed. Pass the numbers of trials as an array.")
    if trials.shape not in ((), lattice.field_shape):
        raise ValueError(
            f"n has shape {trials.shape}, but a field has shape {lattice.field_shape}. "
            "Give one number of trials, or one for each site."
        )
    if not ((trials >= 0) & (trials <= MOST_COUNT) & (trials == np.floor(trials))).all():
        raise ValueError("n must hold whole numbers of trials, from 0 to 2**30.")
    return np.broadcast_to(trials, lattice.field_shape).flatten()
