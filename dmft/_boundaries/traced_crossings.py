"""Crossings of a boundary at a fixed μ, found on its curves in the plane where μ is free too."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

from flint import arb

from dmft._boundaries.ends import NOT_SPECIAL, end_of
from dmft._boundaries.limits import approach
from dmft._boundaries.plane import UNSTABLE, Plane
from dmft._boundaries.records import exact_end
from dmft._boundaries.sampled_crossings import Crossing, bits_for, runs_along
from dmft._core.errors import ConvergenceError
from dmft._numerics.balls import BITS_PER_DIGIT, ball, precision
from dmft._numerics.paths import LIMIT, CurveNode
from dmft._states.refinement import refine
from dmft._states.window import MU, SIGMA, Window
from dmft._theories.base import Part

# Relative distances in μ.
_BLUR = 1e-13  # how far float64 can misplace a curve
_END_BLUR = 1e-7  # and the place on it where the state loses its stability
_LAST_GAP = 1e-3  # between the last node of a curve and its singular end
_TURNING = 1e-5  # a curve whose slope in μ is less is at a turning point


def along_curves(part: Part, window: Window, digits: int | None) -> Iterator[Crossing]:
    """Trace the boundary with μ free as well, and see where it passes the given μ."""
    (axis,), mu = window.axes, window.held[MU]
    unit = Fraction(window.theory.parameter_units[MU])
    plane = Plane(part, window.changed({MU: (mu - unit, mu + unit), axis: _widened(window, unit)}))
    system, first, target, size = plane.system, plane.first, float(mu), float(unit + abs(mu))

    def refined(node: CurveNode) -> Crossing:
        return Crossing(system, refine(system, plane.variables(node.x), window.held, digits), window.held)

    for path in plane.whole_paths(sample=False):
        path = plane.curve.with_turns(path, first, [target])
        touching = [abs(node.x[first] - target) < _BLUR * size for node in path.nodes]
        if sum(touching) > 2:
            raise runs_along(part, window)
        for index, (before, after) in enumerate(pairwise(path.nodes)):
            if (
                index
                and touching[index]
                and abs(before.tangent[first]) < _TURNING * abs(before.tangent).max()
            ):
                raise ConvergenceError(
                    f"mu is within rounding of a turning point of {part.boundary!r}. Locate it along mu."
                )
            if (before.x[first] < target) != (after.x[first] < target):
                yield refined(plane.curve.reach(before, after, first, target)[1])
        for node, reason in ((path.nodes[0], path.start), (path.nodes[-1], path.end)):
            # A crossing can be nearer to an end than float64 places it, so the refined point is judged.
            gap = abs(node.x[first] - target) / size
            if gap < (_END_BLUR if reason == UNSTABLE else _BLUR):
                yield refined(node)
            if gap < _LAST_GAP and (reason == LIMIT or reason in plane.domain_constraints):
                yield from _in_last_gap(plane, node, reason, window, digits)


def _widened(window: Window, unit: Fraction) -> tuple[Fraction, Fraction]:
    """Go a little beyond the range, so that a crossing on its very end is met."""
    ((axis, (low, high)),) = window.limits.items()
    declared = window.model.schema[axis]
    if axis == SIGMA:
        return low * Fraction(99, 100), max(high * Fraction(101, 100), unit / 100)
    if declared.is_singular_at_low and declared.low is not None:
        return low - (low - declared.low) / 1000, high + Fraction(1, 1000)
    room = (abs(low) + abs(high)) / 10**9
    return (low - room, high + room) if low > room else (low, high)


def _in_last_gap(
    plane: Plane, node: CurveNode, reason: str, window: Window, digits: int | None
) -> Iterator[Crossing]:
    """Find a crossing between the last point that float64 reached and the singular end of the curve."""
    mu, first = window.held[MU], plane.first
    end = end_of(plane, node, reason)
    if end.how == "on curve":
        return
    bits = bits_for(window) + math.ceil((digits or 0) * BITS_PER_DIGIT)
    tip = exact_end(end, math.ceil(bits / BITS_PER_DIGIT / 2))
    with precision(bits):
        tip_mu = tip.variables[end.system.unknowns]
        at_tip, beyond = (
            abs(tip_mu - ball(mu)) < arb(2) ** (16 - bits // 2),
            (tip_mu - ball(mu)) * (node.x[first] - ball(mu)) > 0,
        )
    if at_tip:
        yield Crossing(end.system, exact_end(end, digits), {**end.held, MU: mu})
    elif not beyond and (end.how == "descend" or end.name not in NOT_SPECIAL):
        variables = approach(plane.system, plane.variables(node.x), window.held, MU, tip_mu, bits)
        yield Crossing(plane.system, refine(plane.system, variables, window.held, digits, bits), window.held)
