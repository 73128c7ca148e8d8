"""Leroux's compromise between an intrinsic field and independent effects."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_flag
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.zero_sum import with_zero_sum
from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import fast_basis
from pymc_lattice.linalg.laplacian import laplacian, laplacian_eigenvalues
from pymc_lattice.linalg.pencil import Pencil
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.structures import first_order


class Leroux(GaussianField):
    r"""The Leroux field, with precision :math:`\tau (\rho R + (1 - \rho) I)`.

    ``R = D - W`` is the graph's Laplacian. An isolate has variance ``sigma**2 / (1 - rho)``.

    It runs from independent effects to an intrinsic field as `rho` goes from 0 to 1 [1]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    rho : tensor_like
        From 0 (independent effects) up to, but not including, 1 (an ICAR).
    constrained : bool, default False
        Condition on a zero sum of ``x - mu`` over all sites, so that an intercept holds the level.
        This is one constraint, even on a map with islands. The density is normalised on that
        plane; as for an `ICAR`, it ignores the level of an observed field.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `rho` on a graph of over 1,000 sites, the log-determinant is interpolated
    between exact factorisations, to about twelve digits.

    References
    ----------
    .. [1] Leroux, B. G., Lei, X. and Breslow, N. (2000). Estimation of disease rates in small
       areas: a new mixed model for spatial dependence. In Statistical Models in Epidemiology, the
       Environment, and Clinical Trials, 179-191. Springer.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pml.Leroux("x", pml.Grid((20, 25)), rho=pm.Uniform("rho"), sigma=0.5)
    """

    @classmethod
    def dist(cls, W: Any, rho: Any, *, constrained: bool = False, **kwargs: Any) -> TensorVariable:
        lattice, constrained = as_lattice(W), as_flag("constrained", constrained, False)
        structure = remembered(lattice, "leroux", lambda: _structure(lattice))
        precision = LerouxPrecision(structure, lattice)
        if constrained and lattice.n_nodes == 1:
            raise ValueError("One site with a zero sum is not random. Use constrained=False.")
        return cls._from_precision(
            with_zero_sum(precision) if constrained else precision, rho, **kwargs
        )


class LerouxPrecision(SparsePrecision):
    name = "Leroux"
    parameters: ClassVar = {"rho": 0}
    requirement = "0 <= rho < 1 (for rho = 1, use pml.ICAR)"

    def coefficients(self, rho: Any) -> Sequence[Any]:
        return [rho, 1 - rho]

    def is_valid(self, rho: Any) -> TensorVariable:
        return (rho >= 0) & (rho < 1)


def _structure(lattice: Lattice) -> Structure:
    R = laplacian(lattice.adjacency)
    terms = [R, first_order.identity(lattice)]
    if (basis := fast_basis(lattice)) is None:
        # The second end lies a little past I, so that rho = 0 is an inner point.
        return Pencil(terms, ends=[[1, 0], [-1 / (4 * R.max() + 1), 1]])
    eigenvalues = laplacian_eigenvalues(basis, first_order.grid_lags(lattice))
    return SpectralStructure(terms, basis, [eigenvalues, 1.0])
