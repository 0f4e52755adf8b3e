"""First points on the curves of a part of a boundary, from which continuation sets out.

Each is the branch's unknowns and then the two axes, whose ranges are `spans`.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise, permutations

import numpy as np

from dmft._boundaries.axes import Span
from dmft._boundaries.events import Events
from dmft._boundaries.sections import LINES, sample_places, section_of
from dmft._numerics.paths import Vector
from dmft._numerics.roots import root
from dmft._states.window import MU, SIGMA, Window
from dmft._theories.base import REPLICON, Part
from dmft._theories.system import System

_OFF_ZERO = 1e-2  # of the gap between two lines
_ON_EDGE = 1e-5  # the share of an edge to which a seed on it is located
_ROUNDING = 1e-10  # of a range: a seed this far outside is on its end


def is_monotone(part: Part, window: Window) -> bool:
    """Return whether the part is one curve, which crosses an edge of the second axis if it is in view."""
    across, up = window.axes
    if across != MU or window.model.schema.is_own(up) or part.is_custom:
        return False
    return part.branch.is_monotone(part.condition, window.inside)


def seeds_on_lines(part: Part, window: Window, spans: Mapping[int, Span], system: System) -> list[Vector]:
    """Return the roots of the condition on the window's edges, and on lines that cross it both ways."""
    seeds: list[Vector] = []
    for (axis, other), count in zip(permutations(window.axes), (LINES, LINES // 2 + 1), strict=True):
        places = sample_places(*spans[other], is_scale=other == SIGMA, count=count)
        if window.model.schema.is_own(other):
            # Where such a parameter is 0, the branch can have other constraints than elsewhere.
            for end, inner in ((0, 1), (-1, -2)):
                if places[end] == 0:
                    places[end] = places[inner] * _OFF_ZERO
        section = section_of(part, window.inside, axis, spans[axis], (other, tuple(places)))
        roots, (low, high) = Events(part, section, system).sign_changes(), spans[axis]
        is_inside = abs(roots[system.unknowns + axis] - (low + high) / 2) <= (high - low) * (0.5 + _ROUNDING)
        seeds += list(roots[system.free()][:, is_inside].T)
    return seeds


def seeds_on_edges(part: Part, window: Window, spans: Mapping[int, Span], system: System) -> Iterator[Vector]:
    """Yield where the condition changes its sign along each edge of the window, in a branch of one state."""
    residuals = system.residuals("scalar")

    # A place in the plane is a complex number, which makes the way along an edge one formula.
    def variables(place: complex) -> list[float]:
        parameters = window.at(dict(zip(spans, (place.real, place.imag), strict=True)))
        return [*(part.branch.single_state(parameters) or [math.nan] * system.unknowns), *parameters]

    def value_on(start: complex, end: complex, share: float) -> float:
        return residuals(variables(start + share * (end - start)))[-1]

    (left, right), (low, high) = spans.values()
    corners = [complex(left, low), complex(right, low), complex(right, high), complex(left, high)]
    values = {corner: value_on(corner, corner, 0) for corner in corners}
    for start, end in pairwise([*corners, corners[0]]):
        if values[start] * values[end] <= 0:
            share = root(partial(value_on, start, end), (0.0, values[start]), (1.0, values[end]), _ON_EDGE)
            yield np.array(variables(start + share * (end - start)))[system.free()]


def seeds_along_mu(part: Part, window: Window, spans: Mapping[int, Span], system: System) -> Iterator[Vector]:
    """Yield the roots at any μ that the branch finds by itself, at places along the second axis."""
    axis, is_one_curve = window.axes[1], is_monotone(part, window)
    reach = max(map(abs, spans[MU])) if part.is_custom else 0
    places = list(spans[axis]) if is_one_curve else sample_places(*spans[axis], is_scale=axis == SIGMA)
    if part.condition == REPLICON:  # it lies at strong disorder, and the other lines at weak
        places.reverse()
    for place in places:
        roots, _ = part.branch.along_mu(part.condition, window.at({axis: place}), reach)
        yield from (np.array(each)[system.free()] for each in roots)
        if roots and is_one_curve:
            return
