"""A formula's term over the cells of a grid."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymc_lattice.models.effects.grids import Gridded

# Sides more unequal than this are probably in different units.
_MOST_STRETCH = 10


def term_images(
    mean: xr.DataArray, effect: "Gridded", dims: Sequence[str], ax: "Axes | None"
) -> Any:
    """A term's mean as an image, or as one for each period or level. `dims` are the grid's."""
    across, up = effect.axes[effect.across], effect.axes[1 - effect.across]
    mean = mean.transpose(..., dims[1 - effect.across], dims[effect.across])
    x, y, images = mean[mean.dims[-1]].to_numpy(), mean[mean.dims[-2]].to_numpy(), mean.to_numpy()
    norm, corners = style.scale(images, 0, False), np.c_[x[[0, -1]], effect.aspect * y[[0, -1]]]
    shape, (width, height) = style.map_shape(corners), np.ptp(corners, axis=0)
    is_to_scale = 1 / _MOST_STRETCH <= height / width <= _MOST_STRETCH

    def draw(own: Any, image: np.ndarray) -> Any:
        cells = own.pcolormesh(x, y, image, norm=norm, cmap=style.DIVERGING, rasterized=True)
        own.set_aspect(effect.aspect if is_to_scale else "auto")
        own.yaxis.set_inverted(effect.is_numbered)
        own.locator_params(integer=effect.is_numbered, nbins=5)
        own.ticklabel_format(useOffset=False, scilimits=(-4, 8))
        own.xaxis.label.set(**style.literal(across.column))
        own.yaxis.label.set(**style.literal(up.column))
        return cells

    if mean.ndim == 2:
        ax = style.axes_or_new(ax, (6.5, 0.8 + 4.8 * shape))
        style.add_colour_bar(draw(ax, images), ax, mean.name, images)
        return ax
    if ax is not None:
        raise ValueError(
            f"{mean.name!r} needs several images, so it makes its own figure. Leave out ax."
        )
    axes = style.panels(len(images), shape)
    for own, title, image in zip(axes, mean.get_index(mean.dims[0]), images, strict=True):
        cells = draw(own, image)
        own.title.set(**style.literal(title))
    style.add_colour_bar(cells, list(axes), mean.name, images)
    return axes
