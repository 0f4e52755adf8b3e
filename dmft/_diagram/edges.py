"""Edges between phases that have no equation, such as where the theory stops applying.

Each is located on the lines of a mesh on the unit square, and its crossings are joined in each cell.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import shapely
from numpy.typing import NDArray

Axis = tuple[float, ...]
#: Given the horizontal and the vertical values of a grid, returns the phase at each of its points.
PhaseMap = Callable[[Axis, Axis], NDArray[np.str_]]
Point = tuple[float, float]

_CELLS, _PLACES = 31, 24  # along each side of the square, and the places along each side of a cell
_INSET = 1e-4  # a phase on the square's very edge can be one of its own, as at σ = 0


def phase_edges(
    phase_map: PhaseMap, region: shapely.Geometry
) -> tuple[list[shapely.LineString], set[frozenset[str]]]:
    """Return the lines in a region across which the phase changes, and the phases that they part."""
    cells: dict[tuple[int, int], dict[frozenset[str], list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point, pair, beside in _crossings(phase_map):
        if shapely.intersects_xy(region, *point):
            for cell in beside:
                cells[cell][pair].append(point)
    segments = [segment for crossings in cells.values() for segment in _joined(crossings)]
    lines = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(segments))) if segments else []
    return list(lines), {pair for crossings in cells.values() for pair in crossings}


def _crossings(phase_map: PhaseMap) -> Iterator[tuple[Point, frozenset[str], list[tuple[int, int]]]]:
    """Yield each change of phase along the mesh: its place, the two phases, and the cells on either side."""
    places = np.linspace(0, 1, _CELLS * _PLACES + 1)
    fine, coarse = (tuple(each.clip(_INSET, 1 - _INSET)) for each in (places, places[::_PLACES]))
    for order, phases in ((1, phase_map(fine, coarse)), (-1, phase_map(coarse, fine).T)):
        for index, line in np.argwhere(phases[1:] != phases[:-1]).tolist():
            x, y = ((places[index] + places[index + 1]) / 2, places[line * _PLACES])[::order]
            cells = ((index // _PLACES, side)[::order] for side in (line - 1, line) if 0 <= side < _CELLS)
            yield (x, y), frozenset(map(str, phases[index : index + 2, line])), [(i, j) for i, j in cells]


def _joined(crossings: dict[frozenset[str], list[Point]]) -> Iterator[tuple[Point, Point]]:
    """Join the crossings of one cell: those of one edge in pairs, and what is left where the edges meet."""
    single = []
    for points in map(sorted, crossings.values()):
        while len(points) > 1:
            first = points.pop()
            second = min(points, key=lambda other: np.hypot(*np.subtract(other, first)))
            points.remove(second)
            yield first, second
        single += points
    if len(single) > 1:
        meeting = tuple(np.mean(single, axis=0))
        yield from ((point, meeting) for point in single)
