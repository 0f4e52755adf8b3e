"""Crossings of a boundary at a fixed μ, found on its curves in the plane where μ is free too."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

from flint import arb

from dmft._boundaries import systems
from dmft._boundaries.catalogue import Part
from dmft._boundaries.ends import NOT_SPECIAL, end_of
from dmft._boundaries.plane import AT_CENTRE, TOO_WIDE, UNSTABLE, Plane
from dmft._boundaries.records import exact_end
from dmft._boundaries.sampled_crossings import (
    Crossing,
    bits_for,
    runs_along,
)
from dmft._boundaries.window import GAMMA, MU, SIGMA, Window
from dmft._core.errors import ConvergenceError
from dmft._numerics.balls import BITS_PER_DIGIT, ball, precision
from dmft._numerics.continuation import LIMIT, Node

_BLUR = 1e-13  # how far float64 can misplace a curve


def along_curves(part: Part, window: Window, digits: int | None) -> Iterator[Crossing]:
    """Trace the boundary with μ free as well, and see where it passes the given μ."""
    (axis,), mu = window.axes, window.held[MU]
    low, high = window.ranges[axis]
    # A little beyond the range, so that a crossing on its very end is met. The result is filtered exactly.
    margin = (abs(low) + abs(high)) / 10**9
    if axis == SIGMA:
        low, high = low * Fraction(99, 100), max(high * Fraction(101, 100), Fraction(1, 100))
    elif axis == GAMMA:
        low, high = low - (1 + low) / 1000, high + Fraction(1, 1000)
    elif low > margin:
        low, high = low - margin, high + margin
    others = {index: value for index, value in window.held.items() if index != MU}
    plane = Plane(part, Window(window.model, {MU: (mu - 1, mu + 1), axis: (low, high)}, others))
    system, first, target = plane.system, plane.first, float(mu)

    def refined(node: Node) -> Crossing:
        return Crossing(
            system, systems.solve(system, plane.variables(node.x), window.held, digits), window.held
        )

    for path in plane.whole_paths():
        path = plane.curve.with_turns(path, first, [target])
        touching = [abs(node.x[first] - target) < _BLUR * (1 + abs(target)) for node in path.nodes]
        if sum(touching) > 2:
            raise runs_along(part, window)
        for index, (before, after) in enumerate(pairwise(path.nodes)):
            if index and touching[index] and abs(before.tangent[first]) < 1e-5 * abs(before.tangent).max():
                raise ConvergenceError(
                    f"mu is within rounding of a turning point of {part.boundary!r}. Locate it along mu."
                )
            if (before.x[first] < target) != (after.x[first] < target):
                yield refined(plane.curve.reach(before, after, first, target)[1])
        for node, reason in ((path.nodes[0], path.start), (path.nodes[-1], path.end)):
            # A crossing can be nearer to an end than float64 places it, so the refined point is judged.
            if abs(node.x[first] - target) < (1e-7 if reason == UNSTABLE else _BLUR) * (1 + abs(target)):
                yield refined(node)
            yield from _in_last_gap(plane, node, reason, window, digits)


def _in_last_gap(
    plane: Plane, node: Node, reason: str, window: Window, digits: int | None
) -> Iterator[Crossing]:
    """Find a crossing between the last point that float64 reached and the singular end of the curve."""
    mu, first = window.held[MU], plane.first
    if reason not in (LIMIT, AT_CENTRE, TOO_WIDE) or abs(node.x[first] - mu) > 1e-3 * (1 + abs(mu)):
        return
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
        variables = systems.approach(plane.system, plane.variables(node.x), window.held, MU, tip_mu, bits)
        yield Crossing(
            plane.system, systems.solve(plane.system, variables, window.held, digits, bits), window.held
        )
