"""Pseudo-arclength continuation of the curve on which n equations in n + 1 variables vanish."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from dmft._core.errors import ConvergenceError
from dmft._numerics.roots import root

Vector = NDArray[np.float64]

LIMIT, CLOSED = "limit", "closed"
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.3, 0.8, 1e-9
_LAST_STEP = 0.1  # how near a curve is taken to a rough guard
_TARGET_TURN, _SHARPEST_TURN = 0.2, 0.45  # radians in one step
_MOST_STEPS = 3000
_SLACK = 1e-13  # how far past an edge a curve may be that runs along it


class Node(NamedTuple):
    """A point of the curve, its direction there, and whatever else the equations reported."""

    x: Vector
    tangent: Vector
    report: Any


#: A curve goes on while this is positive.
Guard = Callable[[Node], float]


@dataclass(frozen=True)
class Path:
    """A stretch of a curve, and why it ends at each end: `LIMIT`, `CLOSED` or the name of a guard."""

    nodes: list[Node]
    start: str
    end: str


@dataclass(frozen=True)
class Curve:
    """The equations, and the scale on which each variable is measured.

    `evaluate` returns a matrix, which is the Jacobian with the residuals as a last column, and a report.
    The guards named in `rough` keep the curve off a singular point, so it stops just short of their zeros.
    """

    evaluate: Callable[[Vector], tuple[NDArray[np.float64], Any]]
    scale: Callable[[Vector], Vector]
    rough: tuple[str, ...] = ()

    def correct(self, guess: Vector, normal: Vector, scale: Vector | None = None) -> Node | None:
        """Go from `guess` to the curve within the plane that `normal` gives, or return None.

        The tangent of the result points to the side of `normal`.
        """
        scale = self.scale(guess) if scale is None else scale
        size = len(guess)
        matrix = np.zeros((size, size + 2))
        matrix[-1, :size], matrix[-1, -1] = normal, 1.0
        x, previous = guess, math.inf
        for _ in range(8):
            try:
                matrix[:-1, :-1], report = self.evaluate(x)
            except (ArithmeticError, ValueError):
                return None
            _, _, solution, singular = dgesv(matrix[:, :size], matrix[:, size:])
            step = _length(solution[:, 0] / scale)
            if singular or not step < min(1.0, previous):
                # Rounding stops the steps from shrinking near a singular end. By then they are small.
                return Node(x, solution[:, 1], report) if not singular and step < 1e-7 else None
            x = x - solution[:, 0]
            if step < 1e-9 or (previous < math.inf and step < 1e-6 and step * step < 1e-9 * previous):
                return Node(x, solution[:, 1], report)
            previous = step
        return None

    def pin(self, guess: Vector, index: int, value: float) -> Node | None:
        """Return the point near `guess` at which one variable has `value`."""
        guess, normal = guess.copy(), np.zeros(len(guess))
        guess[index], normal[index] = value, 1.0
        node = self.correct(guess, normal)
        if node is not None:
            node.x[index] = value
        return node

    def between(self, first: Node, second: Node, share: float) -> Node:
        """Return the point of the curve at `share` of the way between two neighbouring nodes."""
        if share in (0, 1):
            return second if share else first
        scale = self.scale(first.x)
        guess = spline([first, second], self.scale)(np.array([share]))[0]
        along = first.tangent / _length(first.tangent / scale) + second.tangent / _length(
            second.tangent / scale
        )
        node = self.correct(guess, along / scale**2, scale)
        if node is None:
            raise ConvergenceError("The curve was lost between two of its points.")
        return node

    def event(self, first: Node, second: Node, guard: Guard, tolerance: float = 1e-9) -> tuple[float, Node]:
        """Return where a guard changes sign between two nodes, as the share of the way and as a node."""
        tried = {0.0: first, 1.0: second}

        def value(share: float) -> float:
            tried[share] = self.between(first, second, share)
            return guard(tried[share])

        share = root(value, (0.0, guard(first)), (1.0, guard(second)), tolerance)
        return share, tried[share]

    def follow(self, seed: Node, low: Vector, high: Vector, guards: Mapping[str, Guard]) -> Path:
        """Follow the curve both ways from `seed`, until it reaches a limit, fails a guard or closes."""
        forward, end = self._march(seed, low, high, guards)
        if end == CLOSED:
            return Path(forward, CLOSED, CLOSED)
        backward, start = self._march(_reversed(seed), low, high, guards)
        return Path([*map(_reversed, backward[:0:-1]), *forward], start, end)

    def _march(
        self, seed: Node, low: Vector, high: Vector, guards: Mapping[str, Guard]
    ) -> tuple[list[Node], str]:
        nodes, length, bend = [seed], _FIRST_STEP, np.zeros(len(seed.x))
        limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()
        while len(nodes) < _MOST_STEPS and length > _SHORTEST_STEP:
            last = nodes[-1]
            scale = self.scale(last.x)
            direction = last.tangent / _length(last.tangent / scale)
            step, edge = _room(last.x, direction, low, high, limited, length)
            if step <= _SLACK:
                return nodes, LIMIT
            guess = last.x + step * (direction + step * bend)
            if edge is None:
                node = self.correct(guess, direction / scale**2, scale)
            else:
                node = self.pin(guess, *edge)
                node = _reversed(node) if node is not None and direction[edge[0]] < 0 else node
            if node is None:
                length, bend = step / 2, 0 * bend
                continue
            change = node.tangent / _length(node.tangent / scale) - direction
            turn = _length(change / scale)
            # A sharp turn or a long correction means that the step landed on another branch.
            if turn > _SHARPEST_TURN or _length((node.x - guess) / scale) > 0.25 * step + 1e-9:
                length, bend = step / 2, 0 * bend
                continue
            if too_near := [name for name in self.rough if name in guards and guards[name](node) < 0]:
                if step < _LAST_STEP:
                    return nodes, too_near[0]
                length = step / 3
                continue
            if stop := self._first_stop(last, node, low, high, limited, guards):
                return [*nodes, stop[1]] if stop[0] > 0 else nodes, stop[2]
            if len(nodes) > 3 and _passes(seed, last, node, scale):
                return [*nodes, seed], CLOSED
            nodes.append(node)
            if edge is not None:
                return nodes, LIMIT
            length = min(_LONGEST_STEP, step * min(2.0, _TARGET_TURN / (turn + 1e-9)))
            bend = change / (2 * step)
        raise ConvergenceError("The continuation stalled, probably at a singular point of the curve.")

    def _first_stop(
        self,
        last: Node,
        node: Node,
        low: Vector,
        high: Vector,
        limited: list[int],
        guards: Mapping[str, Guard],
    ) -> tuple[float, Node, str] | None:
        """Return the earliest event of a step, if there is any."""
        stops = [
            (*self.event(last, node, guard), name) if guard(last) > 0 else (0.0, last, name)
            for name, guard in guards.items()
            if guard(node) < 0
        ]
        for index in limited:
            for side, value in ((1, low[index]), (-1, high[index])):
                if side * (node.x[index] - value) < -_SLACK:
                    stops.append((*self.reach(last, node, index, value), LIMIT))
        return min(stops, key=lambda stop: stop[0], default=None)

    def reach(self, first: Node, second: Node, index: int, value: float) -> tuple[float, Node]:
        """Return where one variable takes `value` between two nodes, as `event` does."""
        share, near = self.event(first, second, lambda node: node.x[index] - value)
        near.x[index] = value
        return share, near

    def with_turns(self, path: Path, index: int, values: Sequence[float]) -> Path:
        """Add one variable's turning points that come near any of `values`, so that no crossing hides."""
        nodes = path.nodes[:1]
        for first, second in pairwise(path.nodes):
            if first.tangent[index] * second.tangent[index] < 0:
                scale = self.scale(first.x)
                within = _length((second.x - first.x) / scale) * scale[index]
                if any(abs(first.x[index] - value) < within for value in values):
                    share, turn = self.event(first, second, lambda n: n.tangent[index] / _length(n.tangent))
                    nodes += [turn] if 0 < share < 1 else []
            nodes.append(second)
        return Path(nodes, path.start, path.end)

    def clip(self, path: Path, index: int, low: float, high: float) -> list[Path]:
        """Return the parts of a path on which one variable is within limits."""
        paths = [self.with_turns(path, index, (low, high))]
        for side, value in ((1, low), (-1, high)):
            paths = [
                part
                for each in paths
                for part in _split(
                    each,
                    LIMIT,
                    [side * (node.x[index] - value) >= -_SLACK for node in each.nodes],
                    lambda first, second, value=value: self.reach(first, second, index, value)[1],  # type: ignore[misc]
                )
            ]
        return paths

    def cut(self, path: Path, name: str, guard: Guard, tolerance: float = 1e-9) -> list[Path]:
        """Return the parts of a path on which a guard holds."""
        inside = [guard(node) >= 0 for node in path.nodes]
        return _split(
            path, name, inside, lambda first, second: self.event(first, second, guard, tolerance)[1]
        )


def spline(nodes: Sequence[Node], scale: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """Return the cubics through the nodes, as a function of places from 0 to the number of steps."""
    x, tangent = np.array([node.x for node in nodes]), np.array([node.tangent for node in nodes])
    chord = x[1:] - x[:-1]
    squares = ((np.array([chord, tangent[:-1], tangent[1:]]) / scale(x[:-1])) ** 2).sum(axis=2, keepdims=True)
    start, end = (
        tangent[:-1] * np.sqrt(squares[0] / squares[1]),
        tangent[1:] * np.sqrt(squares[0] / squares[2]),
    )
    cubic = start + end - 2 * chord
    coefficients = np.array([x[:-1], start, chord - start - cubic, cubic])

    def at(places: Vector) -> Vector:
        steps = np.minimum(places.astype(np.intp), len(chord) - 1)
        s, (constant, linear, square, cube) = (places - steps)[:, None], coefficients[:, steps]
        return constant + s * (linear + s * (square + s * cube))

    return at


def _split(path: Path, name: str, inside: list[bool], crossing: Callable[[Node, Node], Node]) -> list[Path]:
    if all(inside):
        return [path]
    parts, nodes, start = [], path.nodes[: int(inside[0])], path.start
    for index, (first, second) in enumerate(pairwise(path.nodes)):
        if inside[index] != inside[index + 1]:
            edge = crossing(first, second)
            if inside[index]:
                parts.append(Path(nodes if edge is first else [*nodes, edge], start, name))
            nodes, start = ([] if inside[index] or edge is second else [edge]), name
        if inside[index + 1]:
            nodes.append(second)
    if inside[-1]:
        parts.append(Path(nodes, start, path.end))
    if path.start == CLOSED and len(parts) > 1 and inside[0]:
        last = parts.pop()
        parts[0] = Path(last.nodes + parts[0].nodes[1:], last.start, parts[0].end)
    return [part for part in parts if len(part.nodes) > 1]


def _room(
    x: Vector, direction: Vector, low: Vector, high: Vector, limited: list[int], step: float
) -> tuple[float, tuple[int, float] | None]:
    """Shorten a step so that it lands on a limit and not past it, and say on which."""
    edge = None
    for index in limited:
        rate = direction[index]
        value = high[index] if rate > 0 else low[index]
        if abs(value - x[index]) + _SLACK < step * abs(rate):
            step, edge = max(0.0, (value - x[index]) / rate), (index, value)
    return step, edge


def _passes(seed: Node, last: Node, node: Node, scale: Vector) -> bool:
    """Return whether a step goes through the seed again, in the direction in which the curve left it."""
    chord, offset = (node.x - last.x) / scale, (seed.x - last.x) / scale
    share = offset @ chord / (chord @ chord)
    return bool(
        0 < share <= 1
        and _length(offset - share * chord) < 0.1 * _length(chord)
        and (seed.tangent / scale) @ chord > 0
    )


def _reversed(node: Node) -> Node:
    return Node(node.x, -node.tangent, node.report)


def _length(vector: Vector) -> float:
    return math.hypot(*vector.tolist())
