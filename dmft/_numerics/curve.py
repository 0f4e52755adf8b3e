"""The curve on which n equations in n + 1 variables vanish: its points, and events between two of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dmft._core.errors import ConvergenceError
from dmft._numerics.corrector import CONVERGED, Corrector
from dmft._numerics.paths import LIMIT, SLACK, CurveNode, Guard, Path, Vector, hermite, keep, length
from dmft._numerics.roots import root

#: Relative to the scale: two curves that come this close cross, and do not turn away from each other.
CROSSING_STEP = 1e-5
_LEVEL = 1e-12  # a variable with a smaller slope is constant, and its turns are rounding


@dataclass(frozen=True)
class Curve:
    """The equations, and the scale on which each variable is measured."""

    equations: Corrector
    scale: Callable[[Vector], Vector]

    def pin(self, guess: Vector, index: int, value: float) -> CurveNode | None:
        """Return the point near `guess` at which one variable has `value`, headed where that grows."""
        guess, normal = guess.copy(), np.zeros(len(guess))
        guess[index], normal[index] = value, 1.0
        node = self.equations.correct(guess, normal, self.scale(guess))
        if node is not None:
            node.x[index] = value
        return node

    def nearest(self, guess: Vector) -> CurveNode | None:
        """Return the point of the curve next to `guess`, whichever way the curve runs there."""
        scale, jacobian = self.scale(guess), self.equations.linearised(guess)[0][:, :-1]
        if not np.isfinite(jacobian).all():
            return None
        return self.equations.correct(guess, np.linalg.svd(jacobian * scale)[2][-1] / scale, scale)

    def between(self, first: CurveNode, second: CurveNode, share: float) -> CurveNode:
        """Return the point of the curve at `share` of the way between two neighbouring nodes."""
        if share in (0, 1):
            return second if share else first
        scale, chord = self.scale(first.x), second.x - first.x
        span = length(chord / scale)
        start, end = (node.tangent / length(node.tangent / scale) for node in (first, second))
        guess = hermite(first.x, chord, span * start, span * end, share)
        node = self.equations.correct(guess, (start + end) / scale**2, scale)
        if node is None and span < 10 * CROSSING_STEP:
            return second if share > 0.5 else first
        if node is None:
            raise ConvergenceError("The curve was lost between two of its points.")
        return node

    def event(
        self, first: CurveNode, second: CurveNode, guard: Guard, tolerance: float = CONVERGED
    ) -> tuple[float, CurveNode]:
        """Return where a guard changes sign between two nodes, as the share of the way and as a node."""
        tried = {0.0: first, 1.0: second}

        def value(share: float) -> float:
            tried[share] = self.between(first, second, share)
            return guard(tried[share])

        share = root(value, (0.0, guard(first)), (1.0, guard(second)), tolerance)
        return share, tried[share]

    def reach(self, first: CurveNode, second: CurveNode, index: int, value: float) -> tuple[float, CurveNode]:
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
                within = length((second.x - first.x) / scale) * scale[index]
                slope = max(abs(n.tangent[index]) / length(n.tangent / scale) for n in (first, second))
                is_level = slope < _LEVEL * scale[index]
                if not is_level and any(abs(first.x[index] - value) < within for value in values):
                    share, turn = self.event(first, second, lambda n: n.tangent[index] / length(n.tangent))
                    if 0 < share < 1:
                        nodes.append(turn)
            nodes.append(second)
        return Path(nodes, path.start, path.end)

    def clip(self, path: Path, index: int, low: float, high: float) -> list[Path]:
        """Return the parts of a path on which one variable is within limits."""
        above = self._beside(self.with_turns(path, index, (low, high)), index, low, 1)
        return [part for each in above for part in self._beside(each, index, high, -1)]

    def _beside(self, path: Path, index: int, value: float, side: int) -> list[Path]:
        """Return the parts of a path on which one variable is above a value (`side` 1) or below it (-1)."""
        inside = [side * (node.x[index] - value) >= -SLACK * self.scale(node.x)[index] for node in path.nodes]
        return keep(path, LIMIT, inside, lambda first, second: self.reach(first, second, index, value)[1])

    def cut(self, path: Path, name: str, guard: Guard, tolerance: float = CONVERGED) -> list[Path]:
        """Return the parts of a path on which a guard holds."""
        inside = [guard(node) >= 0 for node in path.nodes]

        def edge(first: CurveNode, second: CurveNode) -> CurveNode:
            try:
                return self.event(first, second, guard, tolerance)[1]
            except ConvergenceError:
                # Next to a singular end the equations are all rounding. The rest of the path is still good.
                return first if guard(first) >= 0 else second

        return keep(path, name, inside, edge)
