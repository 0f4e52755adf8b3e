"""The part of the unit square in which a cheap test holds. This is geometry alone."""

from collections.abc import Callable

import numpy as np
import shapely
from contourpy import contour_generator
from numpy.typing import NDArray

_CELLS, _HALVINGS = 160, 40


def region_where(holds: Callable[[NDArray[np.float64]], NDArray[np.bool_]]) -> shapely.Geometry:
    """Return the region in which a test of rows of coordinates holds.

    Its outline crosses the edges of a grid at points that are found by halving, so it follows a jump too.
    """
    ticks = np.linspace(0, 1, _CELLS + 1)
    grid = holds(np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)).reshape(len(ticks), -1)
    filled = contour_generator(z=grid.astype(float), fill_type="OuterOffset").filled(0.5, 2)
    rings = (np.split(points, offsets[1:-1]) for points, offsets in zip(*filled, strict=True))
    rough = shapely.MultiPolygon([(shell, holes) for shell, *holes in rings])

    def onto_outline(middles: NDArray[np.float64]) -> NDArray[np.float64]:
        near, far = np.floor(middles + 0.25), np.ceil(middles - 0.25)
        at_near = grid[near[:, 1].astype(int), near[:, 0].astype(int)]
        for _ in range(_HALVINGS):
            middles = (near + far) / 2
            is_same = (holds(middles / _CELLS) == at_near)[:, None]
            near, far = np.where(is_same, middles, near), np.where(is_same, far, middles)
        return middles / _CELLS

    return rough if rough.is_empty else shapely.transform(rough, onto_outline).buffer(0)
