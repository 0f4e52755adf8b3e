"""Where a condition holds on the arcs of a branch. Every crossing, and every traced curve, begins as one."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from dmft._averages.settings import roughly
from dmft._numerics.arcs import INSIDE, STILL, UNDEFINED, Arcs
from dmft._numerics.newton import Array, Indices, Mask
from dmft._numerics.zeros import firsts
from dmft._states.families import MAY_BE_STABLE, blocked, broken
from dmft._states.following import along
from dmft._states.lines import BLUR, Lines
from dmft._states.modes import modes_along
from dmft._states.refinement import solve_floats
from dmft._theories.base import LONGITUDINAL, ONSET, REPLICON, Branch, DomainConstraint, Modes, Part, Segment
from dmft._theories.system import System, tabulate

LINES = 17  # across a plane
_OFF_CENTRE = 0.037  # of their gap, so that none runs along a value of special symmetry
_SAMPLES = 48  # along a line, and a third as many in a plane: a condition can vary where the state does not
_PARTS = 8  # of a segment that is looked at more closely
_STEPS = 30
_SAME = 1e-7
_NOISE = 1e-9  # where a whole range of states is at rest, rounding gives a condition its sign
_ASYMPTOTIC = 1e-4  # the parameter's share of the motion along an arc
_STRAY = 0.1  # relative: a root this far from its bracket is another one
_EPSILON, _VAGUE = 1e-15, 1e-4  # relative: a root that rounding moves by the second is made by rounding
_UNDERFLOWING = 1e250  # a root this sensitive is where a far tail has underflowed


def sample_places(low: float, high: float, *, is_scale: bool, count: int = LINES) -> list[float]:
    """Return the ends of a range, and nearly even places between. A scale gets more where it is small."""
    places = np.linspace(low, high, count)
    places[1:-1] += _OFF_CENTRE * (high - low) / count
    if is_scale and places[1] > 4 * low:
        places = np.insert(places, 1, np.geomspace(max(places[1] / 8, 1.5 * low), places[1], 4)[:-1])
    return places.tolist()


class Cut:
    """The states of a branch along some lines, closely enough sampled to show where a condition holds."""

    def __init__(self, branch: Branch, lines: Lines, constraints: Sequence[DomainConstraint]) -> None:
        self.branch, self.lines, self.domain_constraints = branch, lines, constraints
        self._is_plane = lines.spans.shape[1] > 1
        arcs = along(branch, lines, constraints)
        with roughly():
            segments = arcs.segments
            widths = np.ptp(arcs.family.limits, axis=0)[arcs.line[segments]]
            rises = abs(arcs.x[-1, segments + 1] - arcs.x[-1, segments]) / widths
            arcs = arcs.divided(
                segments,
                np.clip(np.ceil(_SAMPLES * rises / (1 + 2 * self._is_plane)), 1, _SAMPLES).astype(np.intp),
            )
            # Another mode can set in just before one at zero frequency does.
            for _ in range(2 * bool(branch.onsets and not self._is_plane)):
                arcs = arcs.divided(arcs.changes(self._settles(arcs)), _PARTS)
        self.arcs = arcs

    def variables(self, arcs: Arcs, x: Array | None = None, nodes: Indices | slice = slice(None)) -> Array:
        """Return all the variables at some nodes, or at the points `x` on their lines."""
        x = arcs.x[:, nodes] if x is None else x
        return np.vstack([x[:-1], self.lines.at(arcs.line[nodes], x[-1])])

    @cached_property
    def modes(self) -> Modes:
        """The modes at each node, which are NaN unless zero frequency leaves it stable."""
        # Close to another boundary the test is dear, and in a plane other lines mostly show the same onset.
        # Closed forms can afford it, and a clipped state oscillates nowhere else.
        least = -MAY_BE_STABLE * (self._is_plane and self.branch.uses_quadrature)
        tested = self._settles(self.arcs) & (self.arcs.report[:2] > least).all(axis=0)
        return modes_along(self.branch, self.variables(self.arcs), self.arcs.arc, tested)

    def loose_ends(self) -> list[tuple[float, str]]:
        """Return where a stable state ends for no known reason, or where the theory does, with any reason."""
        arcs = self.arcs
        is_lost = np.isin(
            arcs.end,
            [UNDEFINED, *(k for k, constraint in enumerate(self.domain_constraints) if constraint.reason)],
        )
        is_lost[broken(arcs)] = True
        # Under a faint drive both eigenvalues fade together, and rounding hides the replicon's root.
        fades = [
            k
            for k, constraint in enumerate(self.domain_constraints)
            if constraint.singular and constraint.beyond is None
        ]
        settles, is_plain = self._settles(arcs), (abs(arcs.report[:2]) > BLUR).all(axis=0)
        is_lost &= settles
        for end in np.flatnonzero(
            np.isin(arcs.end, [STILL, *fades]) & (abs(arcs.report[0]) <= BLUR)
        ).tolist():
            plain = np.flatnonzero(is_plain & (arcs.arc == arcs.arc[end]))
            last = plain[abs(plain - end).argmin()] if len(plain) else end
            is_lost[end] |= settles[last]
        nodes = np.flatnonzero(is_lost)
        modes = modes_along(self.branch, self.variables(arcs, nodes=nodes), nodes, nodes >= 0)
        return [
            (arcs.x[-1, node], self.domain_constraints[arcs.end[node]].reason if arcs.end[node] >= 0 else "")
            for node in nodes[~(modes.clearance < 0).any(axis=0)].tolist()
        ]

    def _settles(self, arcs: Arcs) -> Mask:
        """Return the nodes that are stable at zero frequency. For a diverging shape the replicon tells."""
        replicon, longitudinal = arcs.report[:2]
        is_inside = blocked(self.domain_constraints, arcs.report) == INSIDE
        return is_inside & (replicon >= 0) & ((longitudinal >= 0) | (not self.branch.is_state))


def cut_of(
    part: Part,
    parameters: Sequence[float],
    axis: int,
    span: tuple[float, float],
    across: tuple[int, tuple[float, ...]] | None = None,
) -> Cut:
    """Return the states that a part lies among: on one line, or on one for each value `across`."""
    branch = part.branch.base
    constraints = branch.domain_constraints(
        parameters, LONGITUDINAL if part.condition == ONSET else part.condition
    )
    return _cut(branch, tuple(parameters), axis, span, across, tuple(constraints))


@lru_cache(maxsize=32)
def _cut(
    branch: Branch,
    parameters: tuple[float, ...],
    axis: int,
    span: tuple[float, float],
    across: tuple[int, tuple[float, ...]] | None,
    constraints: tuple[DomainConstraint, ...],
) -> Cut:
    """Follow the branch. The boundaries of one window share that."""
    count = len(across[1]) if across else 1
    columns = np.tile(np.c_[list(parameters)], count)
    if across:
        columns[across[0]] = across[1]
    return Cut(branch, Lines(axis, columns, np.tile(np.c_[list(span)], count)), constraints)


class Events:
    """The roots of a part's condition on a cut. `system` holds the condition, and has the cut's axis."""

    def __init__(self, part: Part, cut: Cut, system: System) -> None:
        self._part, self._cut, self._system, arcs = part, cut, system, cut.arcs
        with roughly():
            values = self._condition(arcs)
            if part.condition != ONSET and len(dips := _dips(arcs, values)):
                arcs = arcs.divided(np.union1d(dips - 1, dips), _PARTS)
                values = self._condition(arcs)
        self._arcs, self._values = arcs, values
        brackets = arcs.changes(values > 0)
        is_crossed = np.isfinite(values[brackets] + values[brackets + 1])
        rates = np.maximum(self._rates[:, brackets], self._rates[:, brackets + 1])
        self._brackets = brackets[is_crossed & (rates >= MAY_BE_STABLE).all(axis=0)]

    @property
    def values(self) -> Array:
        """The condition on the states that could be on the boundary."""
        return self._values[(self._rates >= 0).all(axis=0) & np.isfinite(self._values)]

    def some(self) -> Array:
        """Return all the variables, in columns, of the roots between nodes of opposite sign."""
        brackets = self._brackets
        is_real = np.minimum(self._values[brackets], self._values[brackets + 1]) < -_NOISE
        return self._solved(brackets[is_real], brackets[:0])[0]

    def all(self) -> tuple[Array, Array]:
        """Return all the roots, and the places at which a stable state must have a crossing.

        A root can also hide in a dip, or beyond the last node with a value, even off the line's end.
        """
        arcs, values = self._arcs, self._values
        dips = _dips(arcs, values)
        beside = np.concatenate([dips - 1, dips + 1, _last_nodes(arcs, values)])
        roots, unsolved = self._solved(
            self._brackets, beside[(self._rates[:, beside] >= MAY_BE_STABLE).all(axis=0)]
        )
        # Where a rate changes its sign the phase does, so there even a root that was found must not get lost.
        is_rate = self._part.condition in (REPLICON, LONGITUDINAL) and not self._part.branch.theory.search
        segments = (self._brackets if is_rate else unsolved).tolist()
        promised = np.array([each for each in segments if self._is_promised(each)], np.intp)
        places = arcs.between(promised, values[promised] / (values[promised] - values[promised + 1]))[-1]
        (low, high), room = self._cut.lines.spans[:, 0], BLUR * arcs.scale[-1, promised]
        return roots, places[np.isin(promised, unsolved) | ((low + room < places) & (places < high - room))]

    def _solved(self, brackets: Indices, beside: Indices) -> tuple[Array, Indices]:
        """Return the roots to which these segments and nodes lead, and the segments that hold none."""
        arcs, values, system, base = self._arcs, self._values, self._system, self._cut.branch.count
        share = values[brackets] / (values[brackets] - values[brackets + 1])
        nodes, points = (
            np.append(brackets + (share > 0.5), beside),
            np.hstack([arcs.between(brackets, share), arcs.x[:, beside]]),
        )
        guesses = self._cut.variables(arcs, points, nodes)
        if self._part.condition == ONSET:
            guesses = np.vstack([guesses[:base], self._cut.modes.onset[self._row][:, nodes], guesses[base:]])
        if not (is_tried := np.isfinite(guesses.sum(axis=0))).any():
            return guesses[:, :0], brackets
        free, own = [*range(system.unknowns), system.unknowns + self._cut.lines.axis], [*range(base), -1]
        scale = np.ones((len(free), len(nodes)))
        scale[own] = arcs.scale[:, nodes]
        solved = solve_floats(system, guesses[:, is_tried], free, scale[:, is_tried], _STEPS)
        guesses[:, is_tried], is_root = solved.x, is_tried.copy()
        is_root[is_tried] = np.isfinite(solved.error) & (solved.sensitivity < _UNDERFLOWING)
        if self._part.branch.theory.uses_quadrature:
            is_root[is_tried] &= solved.sensitivity * self._rounding < _VAGUE
        if self._part.condition != ONSET and is_root.any():
            # On an asymptote the steps are minute, however far the condition is from 0.
            left = system.linearised("array")(list(guesses[:, is_root]))[system.unknowns]
            is_root[is_root] = abs(left) < _NOISE + BLUR * np.nanmedian(abs(values))
        is_near = is_root & (abs(guesses[free][own] - points) < _STRAY * scale[own]).all(axis=0)
        roots = guesses[:, is_root]
        kept = firsts(roots[free], arcs.line[nodes[is_root]], _SAME * scale[:, is_root])
        return roots[:, kept], brackets[~is_near[: len(brackets)]]

    def _condition(self, arcs: Arcs) -> Array:
        condition = self._part.condition
        if condition == ONSET:
            return self._cut.modes.clearance[self._row]
        if condition in (REPLICON, LONGITUDINAL):
            return arcs.report[(REPLICON, LONGITUDINAL).index(condition)]
        if not len(arcs.arc):
            return np.zeros(0)
        output = self._system.residuals("array")(list(self._cut.variables(arcs)))
        return tabulate(output, [[self._system.unknowns]], len(arcs.arc))[0, 0]

    @property
    def _rounding(self) -> float:
        """The error of a condition that compares a number with a constant. With none it is relative."""
        return _EPSILON * abs(float(self._part.condition.expression.as_coeff_Add()[0]))

    @property
    def _row(self) -> int:
        """The row of `Modes` whose onset the part is."""
        return list(self._cut.branch.onsets.values()).index(self._part.branch)

    @property
    def _rates(self) -> Array:
        """The rates that must not be negative on the boundary."""
        others = [row for row, own in enumerate((REPLICON, LONGITUDINAL)) if own != self._part.condition]
        return self._arcs.report[others if self._part.segment == Segment.STABLE else []]

    def _is_promised(self, segment: int) -> bool:
        """Return whether a segment across which the condition changes sign is surely on the boundary."""
        ends = segment + np.arange(2)
        if self._part.condition == REPLICON and abs(self._arcs.report[:2, ends]).max() < BLUR:
            # Under a faint drive both rates are tiny, and only the arc's far parts show the change.
            replicon, longitudinal = self._arcs.report[:2, self._arcs.arc == self._arcs.arc[segment]]
            return bool(longitudinal.min() > -BLUR and replicon.min() < -BLUR and replicon.max() > BLUR)
        is_stable = self._part.segment == Segment.STABLE and (self._rates[:, ends] > -MAY_BE_STABLE).all()
        if not (is_stable and self._values[ends].min() < -_NOISE):
            return False
        # Far out on an asymptote, a node that is slightly off its arc can have any rate.
        rise = np.diff(self._arcs.x[:, ends])[:, 0] / self._arcs.scale[:, segment]
        if abs(rise[-1]) < _ASYMPTOTIC * abs(rise).max():
            return False
        variables = self._cut.variables(self._arcs, nodes=ends[[self._values[ends].argmax()]])
        return not (modes_along(self._cut.branch, variables, ends[:1], ends[:1] >= 0).clearance < 0).any()


def _dips(arcs: Arcs, values: Array) -> Indices:
    """Return the nodes at which the values turn back from 0, closer to it than to their neighbours."""
    middle = arcs.segments[np.isin(arcs.segments - 1, arcs.segments)]
    before, here, after = (values[middle + side] * np.sign(values[middle]) for side in (-1, 0, 1))
    blur = BLUR * np.median(abs(values[np.isfinite(values)])) if np.isfinite(values).any() else 0
    return middle[(here <= before) & (here < after) & (2 * here < np.maximum(before, after) + blur)]


def _last_nodes(arcs: Arcs, values: Array) -> Indices:
    """Return the nodes beyond which no value is known, if they head for 0 or their arc goes on unseen."""
    has_value = np.isfinite(values)
    linked = arcs.segments[has_value[arcs.segments] & has_value[arcs.segments + 1]]
    change = np.zeros(len(values))
    change[linked] = change[linked + 1] = abs(values[linked + 1] - values[linked])
    is_last = np.bincount(np.append(linked, linked + 1), minlength=len(values)) < 2
    is_loose = (arcs.end >= UNDEFINED) & has_value
    return np.flatnonzero(is_last & (is_loose | (abs(values) < 2 * change + BLUR)))
