"""A part of a curve as a chain of points with their directions, and what needs no equations to do."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

LIMIT, CLOSED, STALLED = "limit", "closed", "stalled"
#: Relative to the scale: how far past an edge a curve may be that runs along it.
SLACK = 1e-13


class CurveNode(NamedTuple):
    """A point of the curve, its direction there, and whatever else the equations reported.

    `is_right_handed` is the sign of the Jacobian bordered by the tangent. It changes where curves cross.
    """

    x: Vector
    tangent: Vector
    report: Any
    is_right_handed: bool

    def reversed(self) -> "CurveNode":
        """Return the same point, headed the other way."""
        return CurveNode(self.x, -self.tangent, self.report, not self.is_right_handed)


#: An event function: a curve goes on while it is positive.
Guard = Callable[[CurveNode], float]


@dataclass(frozen=True)
class Path:
    """A part of a curve, and why it ends at each end: `LIMIT`, `CLOSED`, `STALLED` or a guard."""

    nodes: list[CurveNode]
    start: str
    end: str


def divide(path: Path, name: str, marks: Mapping[int, CurveNode]) -> list[Path]:
    """Return the parts of a path between `marks`, each of which follows the node of its index."""
    if not marks:
        return [path]
    parts, nodes, start = [], path.nodes[:1], path.start
    for index, node in enumerate(path.nodes[1:]):
        if (mark := marks.get(index)) is not None:
            parts.append(Path(nodes if mark is nodes[-1] else [*nodes, mark], start, name))
            nodes, start = [mark], name
        if node is not mark:
            nodes.append(node)
    parts.append(Path(nodes, start, path.end))
    if path.start == CLOSED:
        first, last = parts[0], parts.pop()
        parts[0] = Path(last.nodes + first.nodes[1:], last.start, first.end)
    return parts


def keep(
    path: Path, name: str, inside: list[bool], crossing: Callable[[CurveNode, CurveNode], CurveNode]
) -> list[Path]:
    """Return the parts of a path whose nodes are `inside`, each as far as its `crossing` to the others."""
    marks = {
        index: crossing(*path.nodes[index : index + 2])
        for index in range(len(inside) - 1)
        if inside[index] != inside[index + 1]
    }
    first_inside = 0 if inside[0] else 1  # the parts alternate
    return [part for part in divide(path, name, marks)[first_inside::2] if len(part.nodes) > 1]


def spline(
    nodes: Sequence[CurveNode], scale: Callable[[Vector], Vector], samples: int
) -> tuple[Callable[[Vector], Vector], Vector]:
    """Return the cubics through the nodes, and that many `samples` of their argument in each step.

    The argument counts the steps. The cubics give their points in columns.
    """
    x, tangent = np.array([node.x for node in nodes]), np.array([node.tangent for node in nodes])
    sizes, chords = scale(x), x[1:] - x[:-1]
    lengths = np.hypot.reduce(2 * chords / (sizes[1:] + sizes[:-1]), axis=1, keepdims=True)
    rates = tangent / np.hypot.reduce(tangent / sizes, axis=1, keepdims=True)
    steps = np.array([x[:-1], chords, rates[:-1] * lengths, rates[1:] * lengths]).transpose(0, 2, 1)

    def at(places: Vector) -> Vector:
        step = np.minimum(places.astype(np.intp), len(chords) - 1)
        start, chord, leaving, arriving = steps.take(step, axis=2)
        return hermite(start, chord, leaving, arriving, places - step)

    return at, np.arange(len(chords) * samples + 1) / samples


def hermite(start: Any, chord: Any, leaving: Any, arriving: Any, share: Any) -> Any:
    """Return the cubic that covers `chord` as `share` goes from 0 to 1, given its rates at both ends.

    SciPy's own would take longer to import than a whole diagram takes to trace.
    """
    rest = 1 - share
    return start + share * (chord + rest * (rest * (leaving - chord) + share * (chord - arriving)))


def length(vector: Vector) -> float:
    """Return the length of a short vector, in a fraction of NumPy's time."""
    return math.hypot(*vector.tolist())
