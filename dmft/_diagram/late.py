"""The lines of the late state, which divide the unstable part of a diagram."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from dmft._boundaries.trace import runs_backwards
from dmft._diagram.diagram import Diagram
from dmft._diagram.edges import Axis
from dmft._diagram.levels import Array, Level, find_level
from dmft._diagram.regions import merged, regions
from dmft._dynamics.late.iteration import NoState
from dmft._dynamics.late.observables import PLACES
from dmft._dynamics.late.states import GAMMAS, Solver, ageing_phase, require_gamma
from dmft._model.provenance import portable, provenance
from dmft._states.window import GAMMA, Window

HALF, ORDERING = "late_half", "late_ordering"

# The error to aim for in φ, at the nodes and between them.
_TOL = 3e-3
# A line ends at a special point if it comes this close, as a share of the window.
_NEAR = 0.01
# The regions are cut with a tolerance of half the longest chord.
_CHORD = 0.005


def with_late_lines(diagram: Diagram, seed: int) -> Diagram:
    """Return the diagram with the late lines and their bands, and its unstable phases named by them."""
    window, model = diagram.window, diagram.model
    names = {model.phases[role] for role in ("unstable", "unstable_split")}
    unstable = _in_unit_square(window, [each for name in names for each in diagram.phases.get(name, [])])
    if len(model.symbolic.bounds) < 2 and not unstable.is_empty:
        warnings.warn(
            "A model with one bound has no late lines. Where the divergence line borders an unstable phase, "
            "it is still that of the formal solution: test points near it with `late`.",
            stacklevel=3,
        )
    if len(model.symbolic.bounds) < 2 or unstable.is_empty:
        return diagram
    region = unstable.intersection(_within_reach(window, unstable))
    beyond = merged([unstable.difference(region)])
    region = shapely.MultiPolygon(merged([region]))

    special = {name: _place(window, point) for name, point in diagram.points.items()}
    levels = _levels(window, region, np.reshape(list(special.values()), (-1, 2)), seed)
    lines = {name: level.lines() for name, level in levels.items()}

    def phase_map(across: Axis, up: Axis) -> NDArray[np.str_]:
        places = np.stack(np.meshgrid(across, up, indexing="ij"), axis=-1).reshape(-1, 2)
        above = {name: level(places)[:, 0] > 0 for name, level in levels.items()}
        signs = zip(~above[HALF], above.get(ORDERING, np.zeros(len(places), bool)), strict=True)
        found = [ageing_phase(model, split=split, ordered=ordered) for split, ordered in signs]
        return np.where(shapely.intersects(region, shapely.points(places)), found, "").reshape(
            len(across), -1
        )

    cuts = [shapely.LineString(line) for each in lines.values() for line in each]
    cuts += list(shapely.get_parts(region.boundary))
    found = regions([shapely.get_coordinates(cut.segmentize(_CHORD)) for cut in cuts], phase_map)
    found.pop("", None)
    if beyond:
        found[model.phases["undetermined"]] = beyond
    phases = {name: polygons for name, polygons in diagram.phases.items() if name not in names}
    for name in sorted(found, key=lambda name: (name not in names, name)):
        phases[name] = phases.get(name, []) + _in_window(window, found[name])
    curves = [
        curve for name in levels for curve in _curves(window, name, levels[name], lines[name], special, seed)
    ]
    bands = {name: _in_window(window, merged([level.band()])) for name, level in levels.items()}
    bands = {name: polygons for name, polygons in bands.items() if polygons}
    return replace(diagram, curves=diagram.curves + curves, phases=phases, bands=bands, seed=seed)


def _within_reach(window: Window, unstable: shapely.Geometry) -> shapely.Polygon:
    """Return the part of the unit square in which Γ allows a late state, or refuse if that is of no use."""
    corners = np.array([[0.0, 0.0], [1.0, 1.0]])
    if GAMMA not in window.axes:
        require_gamma(window.inside[GAMMA])
        return shapely.box(*corners.ravel())
    low, high = window.spans[GAMMA]
    corners[:, window.axes.index(GAMMA)] = ((np.array(GAMMAS) - low) / (high - low)).clip(0, 1)
    box = shapely.box(*corners.ravel())
    if not box.area or not unstable.intersection(box).area:
        require_gamma(_point(window, np.array(unstable.representative_point().coords[0]))[GAMMA])
    if not box.covers(unstable):
        warnings.warn(
            f"The late state is found for gamma from {GAMMAS[0]:g} to {GAMMAS[1]:g}. Beyond that, the "
            "unstable phases are left undetermined.",
            stacklevel=4,
        )
    return box


def _levels(window: Window, region: shapely.Geometry, landmarks: Array, seed: int) -> dict[str, Level]:
    solver = Solver(window.theory, seed, _TOL, bins=1)

    def points(places: Array) -> list[list[float]]:
        found = [_point(window, place) for place in places]
        for point in found:  # nodes of the outline are measured just beyond it
            point[GAMMA] = min(max(point[GAMMA], GAMMAS[0]), GAMMAS[1])
        return found

    def excess(places: Array) -> Array:
        estimates = [state.estimate for state in solver.states(points(places))]
        if any(np.isnan(each.value).all() for each in estimates):
            raise NoState
        return np.array([(each.value[PLACES["phi"]] - 0.5, each.error[PLACES["phi"]]) for each in estimates])

    measures = {HALF: excess}
    if solver.process(window.inside).mirrored:
        measures[ORDERING] = lambda places: np.array(solver.orderings(points(places)))
    return {name: find_level(region, landmarks, measure, _TOL) for name, measure in measures.items()}


def _curves(
    window: Window, name: str, level: Level, lines: Sequence[Array], special: Mapping[str, Array], seed: int
) -> Iterator[xr.Dataset]:
    def ending(place: Array) -> str:
        gaps = {name: float(np.hypot(*(place - point))) for name, point in special.items()}
        if gaps and min(gaps.values()) < _NEAR:
            return min(gaps, key=gaps.__getitem__)
        return "edge" if np.isin(place.round(9), (0, 1)).any() else "unresolved"

    for line in lines:
        line = line[::-1] if runs_backwards(line[-1] - line[0]) else line
        places, errors = window.from_unit(line), level.shifts(line) * np.ptp(window.corners, axis=0)
        columns = dict(zip(window.ranges, places.T, strict=True))
        columns |= {f"{axis}_error": error for axis, error in zip(window.ranges, errors.T, strict=True)}
        start, end = ("closed",) * 2 if (line[0] == line[-1]).all() else map(ending, line[[0, -1]])
        attrs = {
            "boundary": name,
            "start": start,
            "end": end,
            "estimate": False,
            "axes": tuple(window.ranges),
        }
        attrs |= provenance(window.model, **window.values, seed=seed)
        yield portable(xr.Dataset({key: ("point", column) for key, column in columns.items()}, attrs=attrs))


def _point(window: Window, place: Array) -> list[float]:
    return window.at(dict(zip(window.axes, window.from_unit(place).tolist(), strict=True)))


def _place(window: Window, point: Any) -> Array:
    given = [
        point.parameters[axis] if axis in point.parameters else getattr(point, axis) for axis in window.ranges
    ]
    return window.to_unit(np.array(given, float))


def _in_unit_square(window: Window, polygons: Sequence[shapely.Polygon]) -> shapely.Geometry:
    return shapely.union_all([shapely.transform(polygon, window.to_unit) for polygon in polygons])


def _in_window(window: Window, polygons: Sequence[shapely.Polygon]) -> list[shapely.Polygon]:
    return [shapely.transform(polygon, window.from_unit) for polygon in polygons]
