"""The proper conditional autoregression."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import fast_basis
from pymc_lattice.linalg.laplacian import adjacency_eigenvalues
from pymc_lattice.linalg.pencil import Pencil
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.structures import first_order


class CAR(GaussianField):
    r"""The proper conditional autoregression, with precision :math:`\tau (D - \alpha W)`.

    D holds the row sums of W. An isolate is an independent ``Normal(mu, sigma)``.

    Conditional autoregressions are due to Besag [1]_; Rue and Held [2]_ give their theory.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    alpha : tensor_like
        The strength of the dependence, between -1 and 1.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `alpha` and over 1,000 sites, the log-determinant is interpolated between exact
    factorisations, to about twelve digits.

    References
    ----------
    .. [1] Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems.
       Journal of the Royal Statistical Society B 36, 192-236.
    .. [2] Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications.
       Chapman & Hall/CRC.

    Examples
    --------
    >>> with pm.Model():
    ...     alpha = pm.Beta("alpha", 2, 2)
    ...     x = pml.CAR("x", pml.datasets.columbus().graph, alpha, sigma=0.5, dims="area")
    """

    @classmethod
    def dist(cls, W: Any, alpha: Any, **kwargs: Any) -> TensorVariable:
        lattice = as_lattice(W)
        structure = remembered(lattice, "car", lambda: _structure(lattice))
        return cls._from_precision(CARPrecision(structure, lattice), alpha, **kwargs)


class CARPrecision(SparsePrecision):
    name = "CAR"
    parameters: ClassVar = {"alpha": 0}
    requirement = "-1 < alpha < 1 (for alpha = 1, use pml.ICAR)"

    def coefficients(self, alpha: Any) -> Sequence[Any]:
        return [1.0, -alpha]

    def is_valid(self, alpha: Any) -> TensorVariable:
        return abs(alpha) < 1


def _structure(lattice: Lattice) -> Structure:
    W = lattice.adjacency
    D = sparse.diags_array(W.sum(axis=1)) + first_order.isolate_identity(lattice)
    basis = fast_basis(lattice)
    if basis is None or basis.kind != "hartley":  # D varies along a free border
        return Pencil([D, W], ends=[[1, -1], [1, 1]])
    lags = first_order.grid_lags(lattice)
    eigenvalues = adjacency_eigenvalues(basis, lags)
    return SpectralStructure([D, W], basis, [2.0 * len(lags), eigenvalues])
