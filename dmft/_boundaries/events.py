"""Where a condition holds on the arcs of a branch. Every crossing, and every traced curve, begins as one."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from dmft._averages.effort import roughly
from dmft._numerics.arcs import INSIDE, KNOWN, LIMIT, STALLED, STILL, UNDEFINED, Arcs, Mask
from dmft._numerics.newton import Array
from dmft._numerics.zeros import Indices, firsts
from dmft._states.following import BLUR, MAY_BE_STABLE, Lines, along, blocked
from dmft._states.refinement import solve_floats
from dmft._theories.base import DECAY, MARGIN, ONSET, Branch, Modes, Part, Stretch, Wall
from dmft._theories.system import System, tabulate

LINES = 17  # across a plane
_OFF_CENTRE = 0.037  # of their gap, so that none runs along a value of special symmetry
_SAMPLES = 48  # at least, along a line: a condition can vary where the state does not
_PARTS = 8  # of a segment that is looked at more closely
_STEPS = 30
_SAME = 1e-7
_NOISE = 1e-9  # where a whole range of states is at rest, rounding gives a condition its sign
_STRAY = 0.1  # relative: a root this far from its bracket is another one
_UNDERFLOWING = 1e250  # a root this sensitive is where a far tail has underflowed
_JOINED = 0.02  # relative: two arcs that stall this close to each other meet in a corner


def sample_places(low: float, high: float, *, is_scale: bool, count: int = LINES) -> list[float]:
    """Return the ends of a range, and nearly even places between. A scale gets more where it is small."""
    places = np.linspace(low, high, count)
    places[1:-1] += _OFF_CENTRE * (high - low) / count
    small = (
        np.geomspace(max(places[1] / 8, 1.5 * low), places[1], 4)[:-1]
        if is_scale and places[1] > 4 * low
        else []
    )
    return np.insert(places, 1, small).tolist()


class Cut:
    """The states of a branch along some lines, closely enough sampled to show where a condition holds."""

    def __init__(self, branch: Branch, lines: Lines, walls: Sequence[Wall]) -> None:
        self.branch, self.lines, self.walls = branch, lines, walls
        arcs = along(branch, lines, walls)
        with roughly():
            segments = arcs.segments
            widths = np.ptp(arcs.family.limits, axis=0)[arcs.line[segments]]
            rises = abs(arcs.x[-1, segments + 1] - arcs.x[-1, segments]) / widths
            arcs = arcs.divided(segments, np.clip(np.ceil(_SAMPLES * rises), 1, _SAMPLES).astype(np.intp))
            # Another mode can set in just before one at zero frequency does.
            for _ in range(2 * bool(branch.onsets)):
                arcs = arcs.divided(_changes(arcs, self._settles(arcs)), _PARTS)
        self.arcs = arcs

    def variables(self, arcs: Arcs, x: Array | None = None, nodes: Indices | slice = slice(None)) -> Array:
        """Return all the variables at some nodes, or at the points `x` on their lines."""
        x = arcs.x[:, nodes] if x is None else x
        return np.vstack([x[:-1], self.lines.at(arcs.line[nodes], x[-1])])

    @cached_property
    def modes(self) -> Modes:
        """The modes at each node, which are NaN unless zero frequency leaves it stable."""
        tested, count = self._settles(self.arcs), len(self.arcs.arc)
        found = self.branch.modes(self.variables(self.arcs)[:, tested]) if tested.any() else None
        clearance = np.full((2, count), np.nan)
        onset = np.full((2, 0 if found is None else found.onset.shape[1], count), np.nan)
        if found is not None:
            clearance[:, tested], onset[:, :, tested] = found
        return Modes(clearance, onset)

    def loose_ends(self) -> list[tuple[float, str]]:
        """Return where a stable state ends for no known reason, or where the theory does, with any reason."""
        arcs = self.arcs
        is_lost = np.isin(
            arcs.end, [STALLED, UNDEFINED, *(k for k, wall in enumerate(self.walls) if wall.reason)]
        )
        nodes = np.flatnonzero(is_lost & self._settles(arcs))
        if len(nodes) and self.branch.onsets:
            nodes = nodes[~(self.modes.clearance[:, nodes] < 0).any(axis=0)]
        gaps = abs(arcs.x[:, nodes, None] - arcs.x[:, None]) / arcs.scale[:, nodes, None]
        goes_on = ((gaps < _JOINED).all(axis=0) & (arcs.arc[nodes, None] != arcs.arc)).any(axis=1)
        return [
            (arcs.x[-1, node], self.walls[arcs.end[node]].reason if arcs.end[node] >= 0 else "")
            for node in nodes[~goes_on | (arcs.end[nodes] != STALLED)].tolist()
        ]

    def _settles(self, arcs: Arcs) -> Mask:
        """Return the nodes that are stable at zero frequency. For a limit of states, the margin alone tells."""
        margin, decay = arcs.report[:2]
        is_inside = blocked(self.walls, arcs.report) == INSIDE
        return is_inside & (margin >= 0) & ((decay >= 0) | (not self.branch.is_state))


def cut_of(
    part: Part,
    parameters: Sequence[float],
    axis: int,
    span: tuple[float, float],
    across: tuple[int, tuple[float, ...]] | None = None,
) -> Cut:
    """Return the states that a part lies among: on one line, or on one for each value of another parameter."""
    branch = part.branch.base
    walls = branch.walls(parameters, DECAY if part.condition == ONSET else part.condition)
    return _cut(branch, tuple(parameters), axis, span, across, tuple(walls))


@lru_cache(maxsize=32)
def _cut(
    branch: Branch,
    parameters: tuple[float, ...],
    axis: int,
    span: tuple[float, float],
    across: tuple[int, tuple[float, ...]] | None,
    walls: tuple[Wall, ...],
) -> Cut:
    """Follow the branch. The boundaries of one window share that."""
    count = len(across[1]) if across else 1
    columns = np.tile(np.c_[list(parameters)], count)
    if across:
        columns[across[0]] = across[1]
    return Cut(branch, Lines(axis, columns, np.tile(np.c_[list(span)], count)), walls)


class Events:
    """The roots of a part's condition on a cut.

    Attributes
    ----------
    roots
        All the variables of each, in columns. They are solved in full, and can lie just beyond a line's end.
    unsolved
        The places on the lines at which the condition changes its sign beside a stable state, with no root.
    values
        The condition on the states that could be on the boundary.
    """

    def __init__(self, part: Part, cut: Cut) -> None:
        self._part, self._cut, arcs = part, cut, cut.arcs
        self.system = System(part.branch, (part.condition,), (cut.lines.axis,))
        with roughly():
            values = self._values(arcs)
            if part.condition != ONSET and len(dips := self._dips(arcs, values)):
                arcs = arcs.divided(np.union1d(dips - 1, dips), _PARTS)
                values = self._values(arcs)
        self.values = values[self._counts(arcs, 0) & np.isfinite(values)]
        may_count = self._counts(arcs, MAY_BE_STABLE)
        brackets = _changes(arcs, values > 0)
        brackets = brackets[np.isfinite(values[brackets] + values[brackets + 1])]
        brackets = brackets[self._counts(arcs, MAY_BE_STABLE, brackets)]
        # A root can also hide in a dip, and beyond the last node of an arc.
        dips = self._dips(arcs, values)
        beside = np.concatenate([dips - 1, dips + 1, self._ends(arcs, values)])
        beside = beside[may_count[beside]]
        share = values[brackets] / (values[brackets] - values[brackets + 1])
        points = np.hstack([arcs.between(brackets, share), arcs.x[:, beside]])
        nodes = np.append(brackets + (share > 0.5), beside)
        guesses = self._with_mode(cut.variables(arcs, points, nodes), nodes)
        self.roots, self.unsolved = np.zeros((self.system.width, 0)), np.zeros(0)
        promised = self._is_promised(arcs, brackets) & (
            np.minimum(values[brackets], values[brackets + 1]) < -_NOISE
        )
        if len(nodes):
            self._solve(arcs, guesses, points, nodes, np.append(promised, np.zeros(len(beside), bool)))

    def _solve(self, arcs: Arcs, guesses: Array, points: Array, nodes: Indices, promised: Mask) -> None:
        free, base = self.system.free(), self._cut.branch.count
        scale = np.ones((len(free), len(nodes)))
        scale[[*range(base), -1]] = arcs.scale[:, nodes]
        solved = solve_floats(self.system, guesses, free, scale, _STEPS)
        is_root = np.isfinite(solved.error) & (solved.sensitivity < _UNDERFLOWING)
        moves = abs(solved.x[free][[*range(base), -1]] - points) / arcs.scale[:, nodes]
        self.unsolved = points[-1, promised & ~(is_root & (moves < _STRAY).all(axis=0))]
        roots, line = solved.x[:, is_root], arcs.line[nodes[is_root]]
        self.roots = roots[:, firsts(roots[free], line, _SAME * scale[:, is_root])]

    def _values(self, arcs: Arcs) -> Array:
        part = self._part
        if part.condition == ONSET:
            return self._cut.modes.clearance[self._row]
        if part.condition in (MARGIN, DECAY):
            return arcs.report[(MARGIN, DECAY).index(part.condition)]
        if not len(arcs.arc):
            return np.zeros(0)
        output = self.system.residuals("array")(list(self._cut.variables(arcs)))
        return tabulate(output, [[self.system.unknowns]], len(arcs.arc))[0, 0]

    @property
    def _row(self) -> int:
        return list(self._cut.branch.onsets.values()).index(self._part.branch)

    def _with_mode(self, variables: Array, nodes: Indices) -> Array:
        """Put the unknowns of the nearest mode among the variables, if the part is an onset."""
        if self._part.condition != ONSET or not len(nodes):
            return variables
        count = self._cut.branch.count
        return np.vstack([variables[:count], self._cut.modes.onset[self._row][:, nodes], variables[count:]])

    def _counts(self, arcs: Arcs, least: float, segments: Indices | None = None) -> Mask:
        """Return the nodes, or the segments, at which the rates other than the condition reach `least`."""
        others = [row for row, own in enumerate((MARGIN, DECAY)) if own != self._part.condition]
        rates = arcs.report[others if self._part.stretch == Stretch.STABLE else []]
        if segments is not None:
            rates = np.maximum(rates[:, segments], rates[:, segments + 1])
        return (rates >= least).all(axis=0)

    def _is_promised(self, arcs: Arcs, brackets: Indices) -> Mask:
        """Return the brackets that are surely on the boundary."""
        is_sure = self._counts(arcs, -MAY_BE_STABLE) & (self._part.stretch == Stretch.STABLE)
        if self._cut.branch.onsets and len(brackets):
            others = np.delete(
                self._cut.modes.clearance, [self._row] if self._part.condition == ONSET else [], axis=0
            )
            grows = self._cut.arcs.x[:, (others < 0).any(axis=0)]
            is_sure &= ~(abs(arcs.x[..., None] - grows[:, None]) < _JOINED * arcs.scale[..., None]).all(
                axis=0
            ).any(axis=1)
        return is_sure[brackets] & is_sure[brackets + 1]

    @staticmethod
    def _dips(arcs: Arcs, values: Array) -> Indices:
        """Return the nodes at which the values turn back from 0, closer to it than to their neighbours."""
        middle = arcs.segments[np.isin(arcs.segments - 1, arcs.segments)]
        before, here, after = (values[middle + side] * np.sign(values[middle]) for side in (-1, 0, 1))
        rise = np.maximum(before, after) - here
        return middle[
            (here <= before)
            & (here < after)
            & (here < rise + BLUR * abs(values[np.isfinite(values)]).max(initial=0))
        ]

    @staticmethod
    def _ends(arcs: Arcs, values: Array) -> Indices:
        """Return the ends of arcs beyond which a root may lie: any loose one, and a limit that 0 is close to."""
        is_loose = (arcs.end > KNOWN) & ~np.isin(arcs.end, (LIMIT, STILL))
        return np.flatnonzero((is_loose | ((arcs.end == LIMIT) & (abs(values) < BLUR))) & np.isfinite(values))


def _changes(arcs: Arcs, flags: Mask) -> Indices:
    """Return the segments whose ends differ."""
    return arcs.segments[flags[arcs.segments] != flags[arcs.segments + 1]]
