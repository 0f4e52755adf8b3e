"""Evenly spaced points along a path, all brought onto the curve at once."""

import numpy as np
from numpy.typing import NDArray

from dmft._boundaries.plane import Plane
from dmft._numerics.newton import newton
from dmft._numerics.paths import Path, Vector, spline
from dmft._theories.system import tabulate

_SAMPLES = 16  # for each step of a path, to measure its length
_STEPS = 10


def spread(plane: Plane, path: Path, count: int) -> tuple[Vector, NDArray[np.bool_]]:
    """Return evenly spaced points near the path, in columns, and whether each best crosses the first axis."""
    first, widths = plane.first, [high - low for low, high in plane.window.spans.values()]
    at, places = spline(path.nodes, plane.curve.scale, _SAMPLES)
    samples = at(places)[first:]
    moves = samples[:, 1:] - samples[:, :-1]
    lengths = np.zeros(len(places))
    np.hypot(moves[0] / widths[0], moves[1] / widths[1]).cumsum(out=lengths[1:])
    chosen = np.interp(np.arange(count) * (lengths[-1] / (count - 1)), lengths, places)
    x = at(chosen)
    rates = abs(moves).take(places[1:-1].searchsorted(chosen), axis=1) / plane.curve.scale(x.T).T[first:]
    return x, rates[0] > rates[1]


def converge(plane: Plane, x: Vector, holds_first: NDArray[np.bool_]) -> tuple[Vector, Vector]:
    """Move each column of `x` onto the curve, with its first axis held or else its second.

    Returns
    -------
    tuple
        For each point, the error that is left, and the error that a unit residual would mean. A point that
        rounding keeps from settling, as beside a singular end, stays where it is with an infinite error.
    """
    system, first, free = plane.system, plane.first, plane.system.free()
    evaluate, layout = system.linearised("array"), system.layout(free)
    values = [0.0] * first + list(plane.window.inside)
    held, scale = np.where(holds_first, x[-2], x[-1]), plane.curve.scale(x.T).T

    def packed(rows: Vector) -> Vector:
        return np.vstack([rows[:first], np.where(holds_first, rows[-1], rows[-2])])

    def unpacked(own: Vector, which: NDArray[np.intp] | slice) -> list[Vector]:
        holds = holds_first[which]
        return [*own[:first], np.where(holds, held[which], own[-1]), np.where(holds, own[-1], held[which])]

    def linearise(own: Vector, which: NDArray[np.intp]) -> Vector:
        for index, row in zip(free, unpacked(own, which), strict=True):
            values[index] = row  # type: ignore[call-overload]
        table = tabulate(evaluate(values), layout, len(which))
        np.copyto(table[:, first], table[:, first + 1], where=holds_first[which])
        table[:, first + 1] = table[:, -1]
        return table[:, :-1]

    solved = newton(linearise, packed(x), packed(scale), _STEPS)
    x[:] = unpacked(solved.x, slice(None))
    return solved.error, solved.sensitivity
