"""`trace`: a boundary as curves of evenly spaced points."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dmft._boundaries import systems
from dmft._boundaries.catalogue import Part, parts_of
from dmft._boundaries.ends import End, end_of
from dmft._boundaries.plane import Plane, occurs
from dmft._boundaries.records import Record, exact_end, from_exact, from_floats
from dmft._boundaries.window import Window, read_window
from dmft._core.errors import ConvergenceError, InputError
from dmft._core.parameters import read_count, read_digits
from dmft._core.progress import progress
from dmft._derivation.families import Kind
from dmft._files import provenance
from dmft._model.model import resolve
from dmft._numerics.continuation import Path, interpolate
from dmft._states.solve import ModelLike
from dmft._states.table import phase_names

MAX_POINTS = 100_000
_TOLERANCE = 2e-12  # a last Newton step longer than this is rounding noise, and calls for more digits
_SAMPLES = 16  # for each step of a path, to measure its length


@dataclass(frozen=True)
class Piece:
    """A traced curve, and its two ends."""

    curve: xr.Dataset
    ends: tuple[End, End]


def trace(
    boundary: str,
    mu: Any,
    sigma: Any,
    gamma: Any,
    *,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    digits: int | None = None,
    points: int = 200,
) -> list[xr.Dataset]:
    """Trace a boundary through a window of two parameters.

    Parameters
    ----------
    boundary
        "consensus", "ordering", "instability", "half", "majority", "polarisation", "fold" or "divergence",
        as the model has them; a condition on stable states, such as "phi = 0.9"; or an extremum, such as
        "max variance". That is over the first free parameter, unless it ends as in "over sigma".
    mu, sigma, gamma, parameters
        Two parameters in all are ranges `(low, high)`, and the rest are numbers.
    model, digits
        As in `solve`.
    points
        The number of points on each piece. They are evenly spaced in the window, both ends included.

    Returns
    -------
    list of xarray.Dataset
        One for each piece, and none if the boundary misses the window. Each holds the parameters and the
        fields of `FixedPoint` along `point`. The attributes `start` and `end` say why it ends: "edge",
        "closed", the name of a special point, or "unresolved" where float64 can follow it no further.
    """
    model, digits = resolve(model), read_digits(digits)
    window = read_window(model, mu, sigma, gamma, parameters, free=2)
    parts = parts_of(boundary, model, window.names[window.axes[0]])
    return [
        piece.curve for piece in pieces(parts, window, read_count(points, "points", 2, MAX_POINTS), digits)
    ]


def pieces(parts: list[Part], window: Window, count: int, digits: int | None) -> list[Piece]:
    """Trace the parts of a boundary."""
    found = []
    for part in parts:
        if not occurs(part, window):
            continue
        plane = Plane(part, window)
        if plane.setting.sigma == 0 and (
            part.kind == Kind.DIVERGENT or (part.kind == Kind.GENERAL and plane.setting.bias == 0)
        ):
            raise InputError(
                f"Tracing {part.boundary!r} needs some disorder. Give sigma above 0, or use locate."
            )
        found += [_piece(plane, path, count, digits) for path in plane.paths()]
    return found


def _piece(plane: Plane, path: Path, count: int, digits: int | None) -> Piece:
    window, system = plane.window, plane.system
    ends = end_of(plane, path.nodes[0], path.start), end_of(plane, path.nodes[-1], path.end)
    guesses, held_axes = _spread(plane, path, count)
    # A piece runs the way in which its second axis rises, or else its first.
    rises = (path.nodes[-1].x - path.nodes[0].x)[plane.first :]
    if rises[1] < -1e-9 or (abs(rises[1]) <= 1e-9 and rises[0] < 0):
        ends, guesses, held_axes = ends[::-1], guesses[::-1], held_axes[::-1]
    for row, end in zip((0, -1), ends, strict=True):
        if end.how == "on curve":
            (axis,) = end.held.keys() - window.held.keys()
            guesses[row], held_axes[row] = end.variables, axis
            guesses[row, plane.first + axis] = end.held[axis]
        else:
            # The place is kept by a regular point, and filled below.
            middle = (
                _spread(plane, path, 3)
                if count == 2
                else (guesses[count // 2 - 1 :], held_axes[count // 2 - 1 :])
            )
            guesses[row], held_axes[row] = middle[0][1], middle[1][1]

    errors = _converge(plane, guesses, held_axes)
    floats = from_floats(system, list(guesses.T))
    columns = {name: np.full(count, value, _dtype(name, digits)) for name, value in floats.items()}
    inner = [row for row in range(1, count - 1) if digits is not None or not errors[row] < _TOLERANCE]
    with progress(len(inner), plane.part.boundary) as bar:
        for row in inner:
            held = {
                **window.held,
                held_axes[row]: Fraction(repr(guesses[row, plane.first + held_axes[row]].item())),
            }
            _put(
                columns,
                row,
                from_exact(system, systems.solve(system, guesses[row].tolist(), held, digits), held, digits),
            )
            bar.update(1)
    for row, end in zip((0, -1), ends, strict=True):
        if digits is None and end.how == "special":
            _put(columns, row, from_floats(end.system, [np.float64(value) for value in end.variables]))
        elif digits is not None or end.how == "descend" or not errors[row] < _TOLERANCE:
            _put(columns, row, from_exact(end.system, exact_end(end, digits), end.held, digits))

    columns["phase"] = phase_names(window.model, columns.pop("role"))
    attrs = {
        "boundary": plane.part.boundary,
        "start": ends[0].name,
        "end": ends[1].name,
        "estimate": plane.part.kind == Kind.NONE,
        "axes": tuple(window.names[axis] for axis in window.axes),
    }
    variables = {name: xr.Variable(("point",), values, fastpath=True) for name, values in columns.items()}
    return Piece(
        xr.Dataset(variables, attrs=attrs | provenance(window.model, **window.inputs(), digits=digits)), ends
    )


def _dtype(name: str, digits: int | None) -> type:
    return {"role": int, "stable": bool}.get(name, float if digits is None else object)


def _put(columns: dict[str, NDArray[Any]], row: int, record: Record) -> None:
    for name, value in record.items():
        columns[name][row] = value.item() if isinstance(value, np.ndarray) else value


def _spread(plane: Plane, path: Path, count: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return the variables of evenly spaced points near the path, and for each the axis that it best crosses."""
    window, first, steps = plane.window, plane.first, len(path.nodes) - 1
    scales = plane.curve.scale(np.array([node.x for node in path.nodes[:-1]]))

    def at(places: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        segments = np.minimum(places.astype(np.intp), steps - 1)
        return interpolate(path.nodes, scales, segments, places - segments)

    places = np.arange(steps * _SAMPLES + 1) / _SAMPLES
    widths = [window.spans[axis][1] - window.spans[axis][0] for axis in window.axes]
    moves = np.diff(at(places)[0][:, first:], axis=0) / widths
    lengths = np.concatenate([[0], np.hypot(*moves.T).cumsum()])
    x, directions = at(np.interp(np.arange(count) * (lengths[-1] / (count - 1)), lengths, places))
    variables = np.empty((count, plane.system.width))
    variables[:, first:] = window.at({})
    variables[:, plane.system.free(window.held)] = x
    rates = abs(directions / plane.curve.scale(x))[:, first:]
    return variables, np.where(rates[:, 0] > rates[:, 1], *window.axes)


def _converge(
    plane: Plane, variables: NDArray[np.float64], held_axes: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Bring all points onto the curve at once, each with one axis held. Return the size of their last steps."""
    system, first, count = plane.system, plane.first, len(variables)
    evaluate, free = system.function("array"), system.free(plane.window.held)
    entries, rows = system.entries(free), np.arange(count)
    holds_first = held_axes == plane.window.axes[0]
    moving = np.where(holds_first, free[-1], free[-2])
    scale = plane.curve.scale(variables[:, free])
    scale = np.column_stack([scale[:, :first], np.where(holds_first, scale[:, -1], scale[:, -2])])
    matrix, residuals, previous = (
        np.empty((count, system.rows, system.rows)),
        np.empty((count, system.rows, 1)),
        np.inf,
    )
    for _ in range(8):
        with np.errstate(all="ignore"):
            output = evaluate(variables.T.copy())
        for row, indices in enumerate(entries):
            residuals[:, row, 0] = output[row]
            for column, index in enumerate(indices[:first]):
                matrix[:, row, column] = output[index]
            matrix[:, row, first] = np.where(holds_first, output[indices[-1]], output[indices[-2]])
        try:
            step = np.linalg.solve(matrix, residuals)[:, :, 0]
        except np.linalg.LinAlgError:
            break
        variables[:, :first] -= step[:, :first]
        variables[rows, moving] -= step[:, first]
        errors = abs(step / scale).max(axis=1)
        if errors.max() < _TOLERANCE or previous / 4 < errors.max() < 1e-6:
            return errors
        previous = errors.max()
    raise ConvergenceError(
        f"Some points of {plane.part.boundary!r} did not converge. Try another number of points."
    )
