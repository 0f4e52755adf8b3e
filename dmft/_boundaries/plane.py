"""The curves of one part of a boundary in a plane of parameters, as paths in float64."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from dmft._boundaries.events import LINES, Events, cut_of, sample_places
from dmft._boundaries.folds import cusps, resolution
from dmft._boundaries.segments import TIE, borders_runaway, clearance, fate_at, motion, tiny_longitudinal
from dmft._numerics.continuation import Continuation
from dmft._numerics.corrector import Corrector
from dmft._numerics.curve import Curve
from dmft._numerics.paths import Guard, Node, Path, Vector, divide, keep
from dmft._numerics.roots import root
from dmft._states.window import GAMMA, MU, SIGMA, Window
from dmft._theories.base import LONGITUDINAL, REPLICON, DomainConstraint, Part, Segment
from dmft._theories.search import Fate
from dmft._theories.system import System

#: Why a path ends away from the window's edge, if not at a constraint.
UNSTABLE, MEAN_GROWS, MODE_GROWS = "unstable", "mean grows", "mode grows"
STABLE, CUSP, UNRESOLVED = "stable", "cusp", "unresolved"

_GAP = 1e-6, 1e-9  # to keep from a singular edge: as a share of the range, and at least
_OFF_ZERO = 1e-2  # of the gap between two lines
_MU_REACH = 100  # a curve is followed this many times further out in μ than the window, in case it returns
_ROUGH_CUT = 1e-5  # the share of a step to which a guard is located that only says yes or no
_ROUGH_REPORT = 1e-5  # a node's report is from before the last Newton step, and can be off by this


class Plane:
    """One part of a boundary, and a window with two free parameters.

    A point of a curve has the branch's unknowns, and then the two axes.
    """

    def __init__(self, part: Part, window: Window) -> None:
        self.part, self.window = part, window
        self.system = System(part.branch, (part.condition,), window.axes)
        self.first = self.system.unknowns  # the position of the first axis in a point
        self.spans = {axis: self._clear_of_singular_edges(axis) for axis in window.axes}
        constraints = part.branch.domain_constraints(window.inside, part.condition)
        self.domain_constraints = {
            f"constraint {index}": constraint for index, constraint in enumerate(constraints)
        }

    def variables(self, x: Vector) -> list[float]:
        """Return all the system's variables at a point of the curve."""
        values = x.tolist()
        return [
            *values[: self.first],
            *self.window.at(dict(zip(self.window.axes, values[self.first :], strict=True))),
        ]

    def paths(self) -> list[Path]:
        """Return the stretches of the curves that are inside the window and belong to the boundary."""
        if not (paths := self.whole_paths()):
            return []
        for index, axis in enumerate(self.window.axes, self.first):
            paths = [part for path in paths for part in self.curve.clip(path, index, *self.spans[axis])]
        for name, guard, is_smooth in self._cuts():
            if is_smooth:
                paths = [part for path in paths for part in self.curve.cut(path, name, guard)]
            else:
                denser = map(self._denser, paths)
                paths = [part for path in denser for part in self.curve.cut(path, name, guard, _ROUGH_CUT)]
        if self.part.segment == Segment.STABLE and self.part.branch.base.onsets:
            paths = [part for path in paths for part in self._without_growing_modes(path)]
        if self._is_fold:
            paths = [part for path in paths for part in divide(path, CUSP, cusps(self.curve, path))]
        # States can run along a curve while the parameters stand still. That is a point, and no boundary.
        return [path for path in paths if any(motion(self.curve, node) > 0 for node in path.nodes)]

    def whole_paths(self, *, sample: bool = True) -> list[Path]:
        """Follow every curve that the branch's own table meets, or with `sample`, lines across the window."""
        tabulated = self.part.branch.is_tabulated and MU in self.spans
        on_edges = self.part.branch.is_single and self._is_monotone
        seeds = list(self._from_table() if tabulated else self._from_edges() if on_edges else ())
        is_sampled = sample and not on_edges
        if not seeds and not (is_sampled and self._from_lines):
            return []
        spans = dict(self.spans)
        if tabulated:
            reach = _MU_REACH * max(
                [
                    self.window.theory.parameter_units[MU],
                    *map(abs, spans[MU]),
                    *(abs(seed[self.first]) for seed in seeds),
                ]
            )
            spans[MU] = -reach, reach
        rough = [name for name, constraint in self.domain_constraints.items() if constraint.singular] + [
            UNRESOLVED
        ] * self._is_fold
        continuation = Continuation(
            self.curve, dict(enumerate(spans.values(), self.first)), self._guards, rough
        )
        paths = continuation.follow_all(seeds)
        if is_sampled and not (paths and self._is_monotone):
            widths = np.array([math.inf] * self.first + [np.ptp(span) for span in self.spans.values()])
            paths = continuation.follow_all(self._from_lines, paths, widths)
        return paths

    @cached_property
    def curve(self) -> Curve:
        """The equations, and the scale of each variable: its distance from an origin, plus a typical size."""
        system, free = self.system, self.system.free()
        values = [0.0] * self.first + [*self.window.inside]
        equations = Corrector(system.linearised("scalar"), values, free, system.layout(free))
        unknowns = [(0.0, *scale) for scale in self.part.branch.scales(self.window.inside)]
        origin, weight, typical = np.array([*unknowns, *map(self._measure, self.window.axes)]).T
        return Curve(equations, lambda x: abs(x - origin) * weight + typical)

    def _measure(self, axis: int) -> tuple[float, float, float]:
        """Return the origin of an axis, the weight of the distance from it, and its typical size."""
        (low, high), (first, last) = self.window.spans[axis], self.spans[axis]
        unit = self.window.theory.parameter_units[axis]
        if axis == MU:
            return 0, 1, unit
        if axis == GAMMA:
            return -1, 1, 0
        if axis == SIGMA:
            return 0, 1, 0 if first > 0 else min(high, unit)
        for end in (low, high):
            if self._is_singular({axis: end, SIGMA: 0.0}) and not self._is_singular({SIGMA: 0.0}):
                # The axis is a noise. Until it reaches that of the disorder, the states do not depend on it.
                least_sigma = self.spans[SIGMA][0] if SIGMA in self.spans else self.window.inside[SIGMA]
                is_clear = (first, last) != (low, high)
                return (
                    end,
                    1,
                    0
                    if is_clear
                    else min(
                        high - low,
                        max(least_sigma / self.window.theory.parameter_units[SIGMA], _GAP[0]) * unit,
                    ),
                )
        return 0, 1, min(high - low, max(unit, high / 100, -low / 100))

    def _clear_of_singular_edges(self, axis: int) -> tuple[float, float]:
        """Return an axis's range, moved off an edge on which the branch is singular."""
        low, high = self.window.spans[axis]
        unit = self.window.theory.parameter_units[axis]
        gap = max(_GAP[0] * min(high - low, unit), _GAP[1] * unit)
        if axis == SIGMA:
            gap *= 100 if self.part.branch.uses_quadrature else 1  # balls cannot take a curve further
            corners = ({other: end} for other in self.window.axes for end in self.window.spans[other])
            is_near = low < gap and any(self._is_singular(at | {SIGMA: 0.0}) for at in corners)
            return gap if is_near else low, high
        if axis in (MU, GAMMA):
            return low, high
        gap *= 100 if self.part.branch.without_noise else 1  # the end is then solved for in that branch
        if self._is_singular({}):
            return low, high
        return low + gap * self._is_singular({axis: low}), high - gap * self._is_singular({axis: high})

    def _is_singular(self, places: dict[int, float]) -> bool:
        branch, parameters = self.part.branch, self.window.at(places)
        return branch.is_singular(parameters) or branch.is_sharp(parameters)

    @cached_property
    def _guards(self) -> dict[str, Guard]:
        """What must stay positive for the continuation to go on."""
        rows, count = self.system.rows, len(self.part.branch.watched)

        def height(constraint: DomainConstraint) -> Guard:
            return lambda node: constraint.height(node.report[rows : rows + count])

        guards = {name: height(constraint) for name, constraint in self.domain_constraints.items()}
        if self.part.segment == Segment.STABLE and self.part.condition != REPLICON:
            guards[UNSTABLE] = lambda node: node.report[rows] + TIE
        if self._is_fold:
            guards[UNRESOLVED] = partial(resolution, self.curve)
        return guards

    @property
    def _is_fold(self) -> bool:
        """Whether two states of the branch meet on the curve."""
        return self.part.condition == LONGITUDINAL and not self.part.branch.is_single

    def _cuts(self) -> Iterator[tuple[str, Guard, bool]]:
        """Yield what a finished path is cut by: the name of that end, the guard, and whether it is smooth."""
        part, rows, theory, axes = self.part, self.system.rows, self.window.theory, self.window.axes

        def parameters(node: Node) -> list[float]:
            return self.variables(node.x)[self.first :]

        def longitudinal(node: Node) -> float:
            value = node.report[rows + 1]
            if abs(value) < _ROUGH_REPORT:
                value = self.curve.equations.linearised(node.x)[1][rows + 1]
            return tiny_longitudinal(self.system, self.variables(node.x)) if abs(value) < TIE else value

        if part.segment in (Segment.STABLE, Segment.RUNAWAY) and part.condition != LONGITUDINAL:
            yield MEAN_GROWS, longitudinal, True
        if part.segment == Segment.UNSETTLED:
            yield STABLE, lambda node: (fate_at(theory, parameters(node)) == Fate.UNSTABLE) - 0.5, False
        elif part.segment == Segment.RUNAWAY:
            yield UNSTABLE, lambda node: -node.report[rows], True
            yield UNRESOLVED, lambda node: borders_runaway(theory, parameters(node), axes) - 0.5, False
        elif part.segment == Segment.DIVERGING:
            yield MEAN_GROWS, lambda node: -node.report[rows + 1], True
        elif part.segment == Segment.CALM:
            yield UNSTABLE, lambda node: node.report[rows] + TIE, True
        elif part.segment == Segment.FORMAL:
            yield UNSTABLE, lambda node: -node.report[rows] - TIE, True
        elif part.segment == Segment.COINCIDENT:
            yield UNRESOLVED, lambda node: TIE - abs(node.report[rows + 1]), True
        if part.condition.along:
            yield UNRESOLVED, lambda node: self.system.has_right_sense(node.report), True

    def _without_growing_modes(self, path: Path) -> list[Path]:
        """Return the parts of a path on which no mode of finite frequency grows."""

        def clearances(nodes: list[Node]) -> Vector:
            return clearance(self.part, np.array([self.variables(node.x) for node in nodes]).T)

        def edge(first: Node, second: Node) -> Node:
            return self.curve.event(first, second, lambda node: clearances([node])[0], _ROUGH_CUT)[1]

        return keep(path, MODE_GROWS, (clearances(path.nodes) >= 0).tolist(), edge)

    def _denser(self, path: Path) -> Path:
        """Add nodes, for a guard that only says yes or no."""
        count = math.ceil(LINES / len(path.nodes))
        nodes = [
            self.curve.between(*pair, k / count)
            for pair in itertools.pairwise(path.nodes)
            for k in range(count)
        ]
        return Path([*nodes, path.nodes[-1]], path.start, path.end)

    @cached_property
    def _is_monotone(self) -> bool:
        """Whether the part is one curve, which crosses an edge of the second axis if it is in view."""
        part, axes = self.part, self.window.axes
        return (
            axes[0] == MU
            and axes[1] <= GAMMA
            and not part.is_custom
            and part.branch.is_monotone(part.condition, self.window.inside)
        )

    @cached_property
    def _from_lines(self) -> list[Vector]:
        """The events on the window's edges, and on lines that cross it both ways."""
        seeds: list[Vector] = []
        for (axis, other), count in zip(
            itertools.permutations(self.window.axes), (LINES, LINES // 2 + 1), strict=True
        ):
            places = sample_places(*self.spans[other], is_scale=other == SIGMA, count=count)
            # Where a model's own parameter is 0, the branch can have other constraints than elsewhere.
            for end, inner in ((0, 1), (-1, -2)) * (other > GAMMA):
                places[end] = places[end] or places[inner] * _OFF_ZERO
            cut = cut_of(self.part, self.window.inside, axis, self.spans[axis], (other, tuple(places)))
            roots, (low, high) = Events(self.part, cut, self.system).some(), self.spans[axis]
            is_inside = abs(roots[self.first + axis] - (low + high) / 2) <= (high - low) * (
                0.5 + _ROUGH_CUT**2
            )
            seeds += list(roots[self.system.free()][:, is_inside].T)
        return seeds

    def _from_edges(self) -> Iterator[Vector]:
        """Yield the points at which the condition changes its sign along each edge of the window."""
        residuals, free = self.system.residuals("scalar"), self.system.free()

        def variables(place: complex) -> list[float]:
            parameters = self.window.at(dict(zip(self.spans, (place.real, place.imag), strict=True)))
            return [*(self.part.branch.single_state(parameters) or [math.nan] * self.first), *parameters]

        def value_on(start: complex, end: complex, share: float) -> float:
            return residuals(variables(start + share * (end - start)))[-1]

        (left, right), (low, high) = self.spans.values()
        corners = [complex(left, low), complex(right, low), complex(right, high), complex(left, high)]
        values = {corner: value_on(corner, corner, 0) for corner in corners}
        for start, end in itertools.pairwise([*corners, corners[0]]):
            if values[start] * values[end] <= 0:
                along = partial(value_on, start, end)
                share = root(along, (0.0, values[start]), (1.0, values[end]), _ROUGH_CUT)
                yield np.array(variables(start + share * (end - start)))[free]

    def _from_table(self) -> Iterator[Vector]:
        """Yield the roots at any μ that the branch finds at places along the second axis."""
        part, axis, free = self.part, self.window.axes[1], self.system.free()
        reach = max(map(abs, self.spans[MU])) if part.is_custom else 0
        places = (
            list(self.spans[axis])
            if self._is_monotone
            else sample_places(*self.spans[axis], is_scale=axis == SIGMA)
        )
        # The instability lies at strong disorder and the other lines at weak, so the likely edge is first.
        for place in places[:: -1 if part.condition == REPLICON else 1]:
            roots, _ = part.branch.along_mu(part.condition, self.window.at({axis: place}), reach)
            yield from (np.array(each)[free] for each in roots)
            if roots and self._is_monotone:
                return
