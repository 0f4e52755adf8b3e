"""Pseudo-arclength continuation: a curve followed from its seeds, to limits or until a guard fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmft._numerics.corrector import CONVERGED
from dmft._numerics.curve import CROSSING_STEP, Curve
from dmft._numerics.paths import CLOSED, LIMIT, SLACK, STALLED, CurveNode, Guard, Path, Vector, length, spline

# Lengths are relative to the scale of the curve.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.3, 0.8, 1e-9
_LAST_STEP = 0.1  # how near a curve is taken to a rough guard
_TARGET_TURN, _SHARPEST_TURN = 0.2, 0.45  # radians in one step
_CORNER_STEP = 1e-7  # a turn that is still sharp over a step this short is a corner, and is taken
_LONGEST_CORRECTION = 0.25  # of a step; a longer one has landed on another branch
_SAME = 1e-6  # points this close are one
_INDISTINCT = 1e-3  # a point this close to the spline of a path is taken to be on it
_BULGE = 0.14  # of a chord: the most that the curve strays from it
_SAMPLES = 16  # of a spline in each step
_MOST_STEPS = 3000


@dataclass(frozen=True)
class Continuation:
    """A curve, the `limits` (low, high) of those variables that have any, and what must stay positive.

    A guard is an event function, at whose zero the curve ends.
    Those named in `rough` keep the curve off a singular point, so it stops just short of their zeros.
    """

    curve: Curve
    limits: Mapping[int, tuple[float, float]]
    guards: Mapping[str, Guard]
    rough: Sequence[str] = ()

    def follow(self, seed: CurveNode) -> Path:
        """Follow the curve both ways from `seed`, until it meets a limit or a guard, closes or stalls."""
        forward, end = self._march(seed)
        if end == CLOSED:
            return Path(forward, CLOSED, CLOSED)
        backward, start = self._march(seed.reversed())
        return Path([*map(CurveNode.reversed, backward[:0:-1]), *forward], start, end)

    def follow_all(
        self, seeds: Sequence[Vector], known: Sequence[Path] = (), view: Vector | None = None
    ) -> list[Path]:
        """Return the `known` paths, and those through any of the points near `seeds`, each once.

        With `view`, the extent of each variable that is of interest, the seeds must be on the curve. One that
        cannot be told from a path at that size is then passed over with no evaluation.
        """
        paths, pending = list(known), list(seeds)
        for path in paths:
            pending = self._apart_from(path, pending, view)
        while pending:
            seed = self._seed(pending.pop(0))
            if seed is None or any(not guard(seed) >= 0 for guard in self.guards.values()):
                continue
            if any(self._lies_on(seed, path) for path in paths):
                continue
            new = self.follow(seed)
            if len(new.nodes) > 1:
                # A path that hugs an edge can stop early, and is then part of a later one.
                paths = [*(old for old in paths if not self._is_within(old, new)), new]
                pending = self._apart_from(new, pending, view)
        return paths

    def _seed(self, guess: Vector) -> CurveNode | None:
        """Return the point of the curve next to a guess. One on a limit stays there."""
        for index, (low, high) in self.limits.items():
            on_limit = guess[index] <= low or guess[index] >= high
            if on_limit and (node := self.curve.pin(guess, index, min(max(guess[index], low), high))):
                return node
        node = self.curve.nearest(guess)
        return node if node and not self._overstepped(node) else None

    def _apart_from(self, path: Path, points: list[Vector], view: Vector | None) -> list[Vector]:
        if view is None:
            return points
        at, places = spline(path.nodes, self.curve.scale, _SAMPLES)
        line = at(places).T
        return [
            x
            for x in points
            if _distances((line - x) / np.minimum(self.curve.scale(x), view))[0].min() > _INDISTINCT
        ]

    def _is_within(self, path: Path, other: Path) -> bool:
        middle = len(path.nodes) // 2
        return all(self._lies_on(node, other) for node in (path.nodes[middle], path.nodes[middle - 1]))

    def _lies_on(self, seed: CurveNode, path: Path) -> bool:
        scale = self.curve.scale(seed.x)
        points = (np.array([node.x for node in path.nodes]) - seed.x) / scale
        if abs(points).max(axis=1).min() < _SAME:
            return True
        distances, chords = _distances(points)
        across = seed.tangent / scale**2

        def ahead(node: CurveNode) -> float:
            return float((node.x - seed.x) @ across)

        return any(
            ahead(first) * ahead(second) <= 0
            and abs((self.curve.event(first, second, ahead)[1].x - seed.x) / scale).max() < _SAME
            for first, second in (
                path.nodes[index : index + 2] for index in np.flatnonzero(distances < _BULGE * chords)
            )
        )

    def _march(self, seed: CurveNode) -> tuple[list[CurveNode], str]:
        nodes, stride, curvature = [seed], _FIRST_STEP, np.zeros(len(seed.x))
        while len(nodes) < _MOST_STEPS and stride > _SHORTEST_STEP:
            last = nodes[-1]
            scale = self.curve.scale(last.x)
            direction = last.tangent / length(last.tangent / scale)
            step, edge = self._step_to_limit(
                last.x.tolist(), direction.tolist(), (SLACK * scale).tolist(), stride
            )
            if step <= SLACK:
                return nodes, LIMIT
            guess = last.x + step * (direction + step * curvature)
            node = None if edge is None else self.curve.pin(guess, *edge)
            if edge is None or node is None:  # a curve that only grazes a limit cannot be pinned to it
                node, edge = self.curve.equations.correct(guess, direction / scale**2, scale), None
            elif direction[edge[0]] < 0:
                node = node.reversed()
            if node is None:
                stride, curvature = step / 2, 0 * curvature
                continue
            change = node.tangent / length(node.tangent / scale) - direction
            turn = length(change / scale)
            # A sharp turn, a long correction or a change of orientation means a landing on another branch.
            correction = length((node.x - guess) / scale)
            has_swerved = turn > _SHARPEST_TURN or correction > _LONGEST_CORRECTION * step + CONVERGED
            at_corner = stride < _CORNER_STEP and correction < 10 * _CORNER_STEP
            has_crossed = node.is_right_handed != last.is_right_handed and step > CROSSING_STEP
            if (has_swerved and not at_corner) or has_crossed:
                stride, curvature = step / 2, 0 * curvature
                continue
            if too_near := [name for name in self.rough if self.guards[name](node) < 0]:
                if step < _LAST_STEP:
                    return nodes, too_near[0]
                stride = step / 3
                continue
            if stop := self._first_stop(last, node):
                share, end, reason = stop
                if share > 0:
                    nodes.append(end)
                return nodes, reason
            if len(nodes) > 3 and _passes(seed, last, node, scale):
                return [*nodes, seed], CLOSED
            nodes.append(node)
            if edge is not None:
                return nodes, LIMIT
            if turn > _SHARPEST_TURN:
                stride, curvature = _LAST_STEP**2, 0 * curvature
                continue
            stride = min(_LONGEST_STEP, step * min(2.0, _TARGET_TURN / (turn + CONVERGED)))
            curvature = change / (2 * step)
        return nodes, STALLED

    def _first_stop(self, last: CurveNode, node: CurveNode) -> tuple[float, CurveNode, str] | None:
        """Return the earliest event of a step, if there is any: its share of the step, node and name."""
        stops = []
        for name, guard in self.guards.items():
            if guard(node) < 0:
                share, end = self.curve.event(last, node, guard) if guard(last) > 0 else (0.0, last)
                stops.append((share, end, name))
        for edge in self._overstepped(node):
            stops.append((*self.curve.reach(last, node, *edge), LIMIT))
        return min(stops, key=lambda stop: stop[0]) if stops else None

    def _overstepped(self, node: CurveNode) -> list[tuple[int, float]]:
        """Return the variables that are past a limit, each with that limit."""
        x, slack = node.x.tolist(), (SLACK * self.curve.scale(node.x)).tolist()
        return [
            (index, low if x[index] < low else high)
            for index, (low, high) in self.limits.items()
            if not low - slack[index] <= x[index] <= high + slack[index]
        ]

    def _step_to_limit(
        self, x: list[float], direction: list[float], slack: list[float], step: float
    ) -> tuple[float, tuple[int, float] | None]:
        """Shorten a step so that it lands on a limit and not past it, and say on which."""
        edge = None
        for index, (low, high) in self.limits.items():
            rate = direction[index]
            value = high if rate > 0 else low
            if abs(value - x[index]) + slack[index] < step * abs(rate):
                step, edge = max(0.0, (value - x[index]) / rate), (index, value)
        return step, edge


def _distances(points: Vector) -> tuple[Vector, Vector]:
    """Return the distance of each segment of a polyline from the origin, and its length."""
    chords = np.diff(points, axis=0)
    squares = (chords**2).sum(axis=1)
    shares = np.clip(-(points[:-1] * chords).sum(axis=1) / np.maximum(squares, SLACK**2), 0, 1)
    return np.sqrt(((points[:-1] + shares[:, None] * chords) ** 2).sum(axis=1)), np.sqrt(squares)


def _passes(seed: CurveNode, last: CurveNode, node: CurveNode, scale: Vector) -> bool:
    """Return whether a step goes through the seed again, in the direction in which the curve left it."""
    chord, offset = (node.x - last.x) / scale, (seed.x - last.x) / scale
    if length(offset) > 2 * length(chord):
        return False
    share = offset @ chord / (chord @ chord)
    return bool(
        0 < share <= 1
        and length(offset - share * chord) < 0.1 * length(chord)
        and (seed.tangent / scale) @ chord > 0
    )
