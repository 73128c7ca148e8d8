"""The ellipse of a Matérn field's ranges, in coordinates that are smooth where it is a circle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.ops.constants import fixed_value

#: The labels of the two coordinates, and the sd of each under the default prior.
COMPONENTS, PRIOR_SD = ("cos", "sin"), 0.5


class Stretch(NamedTuple):
    """``log(ratio) · (cos 2 angle, sin 2 angle)``."""

    u: Any
    v: Any

    @property
    def is_fixed(self) -> bool:
        """Whether each is one known number."""
        return all(x is not None and x.ndim == 0 for x in map(fixed_value, self))

    @property
    def ratio(self) -> TensorVariable:
        """The longest range over the shortest."""
        return pt.exp(pt.sqrt(self.u**2 + self.v**2))

    @property
    def angle(self) -> TensorVariable:
        """The direction of the longest, from 0 to π."""
        return (np.pi + pt.arctan2(-self.v, -self.u)) / 2

    @property
    def weights(self) -> tuple[Any, Any, Any]:
        """Those of `TENSORS` in ``H = exp([[u, v], [v, -u]])``, whose determinant is 1."""
        # The tiny number changes no digit of H, and keeps its gradient finite at a ratio of 1.
        t = pt.sqrt(self.u**2 + self.v**2 + 1e-20)
        return pt.cosh(t), self.u * pt.sinh(t) / t, self.v * pt.sinh(t) / t


class Anisotropy:
    r"""An unknown ratio and angle for `Matern`, under a prior that shrinks towards a ratio of 1.

    The angle means nothing at a ratio of 1, so a sampler moves poorly in those two. This samples

    .. math:: \log(\text{ratio})\, (\cos 2\,\text{angle},\ \sin 2\,\text{angle})
              \sim N(0, \sigma^2 I),

    under which all directions are equally likely, and
    :math:`P(\text{ratio} > r) = \exp(-\log^2 r / 2 \sigma^2)`.

    Parameters
    ----------
    name : str
        That of the two coordinates. The model also gets ``{name}_ratio`` and ``{name}_angle``.
    sigma : float, default 0.5
        By default the ratio is over 3.4 with probability 0.05.

    Attributes
    ----------
    ratio : tensor
        The longest range over the shortest.
    angle : tensor
        The direction of the longest, in radians anticlockwise from the x axis, from 0 to π. Those
        two ends are one direction, so do not average draws that lie near both.

    Examples
    --------
    >>> mesh = pml.Mesh.from_points(pml.datasets.baltimore()[["X", "Y"]], max_edge=8)
    >>> with pm.Model():
    ...     x = pml.Matern("x", mesh, 40, anisotropy=pml.Anisotropy("anisotropy"))
    """

    def __init__(self, name: str, sigma: float = PRIOR_SD) -> None:
        if (value := fixed_value(sigma)) is None or value.ndim or not 0 < value < np.inf:
            raise ValueError(f"sigma must be one positive number, not {sigma!r}.")
        pm.modelcontext(None).add_coord(dim := f"{name}_component", COMPONENTS)
        vector = pm.Normal(name, 0, sigma, dims=dim)
        self._stretch = Stretch(vector[0], vector[1])
        self.ratio, self.angle = add_ratio_and_angle(vector, f"{name}_{{}}".format).values()


def add_ratio_and_angle(
    vector: TensorVariable, name_of: Callable[[str], str]
) -> dict[str, TensorVariable]:
    """Add them to the current model. The angle's tag has its `period`."""
    stretch = Stretch(vector[0], vector[1])
    ratio = pm.Deterministic(name_of("ratio"), stretch.ratio)
    angle = pm.Deterministic(name_of("angle"), stretch.angle)
    angle.tag.period = np.pi
    return {name_of("ratio"): ratio, name_of("angle"): angle}


def stretch_of(anisotropy: Any) -> Stretch:
    """From an `Anisotropy`, or from a ratio and an angle."""
    if isinstance(anisotropy, Anisotropy | Stretch):
        return anisotropy._stretch if isinstance(anisotropy, Anisotropy) else anisotropy
    is_sequence = isinstance(anisotropy, tuple | list) or np.ndim(anisotropy) == 1
    if hasattr(anisotropy, "owner") or not is_sequence or len(anisotropy) != 2:
        raise TypeError(
            f"anisotropy must be a pair (ratio, angle), not {anisotropy!r}. To estimate both, "
            "pass pml.Anisotropy('anisotropy'), or in a formula write anisotropy=True."
        )
    ratio, angle = (pt.cast(as_parameter(x), "float64") for x in anisotropy)
    if (value := fixed_value(ratio)) is not None and not ((value >= 1) & (value < np.inf)).all():
        raise ValueError(
            "In anisotropy=(ratio, angle), the ratio is the longest range over the shortest, so "
            f"it must be finite and at least 1, but got {value}."
        )
    if (value := fixed_value(angle)) is not None and not (abs(value) <= 2 * np.pi).all():
        raise ValueError(
            "In anisotropy=(ratio, angle), the angle is in radians, anticlockwise from the x "
            f"axis, but got {value}. Convert degrees with np.radians."
        )
    return Stretch(pt.log(ratio) * pt.cos(2 * angle), pt.log(ratio) * pt.sin(2 * angle))
