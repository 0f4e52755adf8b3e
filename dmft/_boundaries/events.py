"""Where a condition holds on the arcs of a branch. Every crossing, and every traced curve, begins as one."""

import numpy as np

from dmft._averages.settings import roughly
from dmft._boundaries.sections import PARTS, WindowSection
from dmft._numerics.arcs import UNDEFINED, Arcs
from dmft._numerics.newton import Array, Indices
from dmft._numerics.zeros import firsts
from dmft._states.families import MAY_BE_STABLE
from dmft._states.lines import BLUR
from dmft._states.modes import modes_along
from dmft._states.refinement import solve_floats
from dmft._theories.base import EIGENVALUE_ROWS, LONGITUDINAL, ONSET, REPLICON, Part, Segment
from dmft._theories.search import SearchingTheory
from dmft._theories.system import System, tabulate

_STEPS = 30
_SAME = 1e-7
_NOISE = 1e-9  # where a whole range of states is at rest, rounding gives a condition its sign
_ASYMPTOTIC = 1e-4  # the parameter's share of the motion along an arc
_STRAY = 0.1  # relative: a root this far from its bracket is another one
_EPSILON, _VAGUE = 1e-15, 1e-4  # relative: a root that rounding moves by the second is made by rounding
_UNDERFLOWING = 1e250  # a root this sensitive is where a far tail has underflowed


class Events:
    """The roots of a part's condition on a section. `system` holds the condition, and has its axis."""

    def __init__(self, part: Part, section: WindowSection, system: System) -> None:
        self._part, self._section, self._system, arcs = part, section, system, section.arcs
        with roughly():
            values = self._condition(arcs)
            if part.condition != ONSET and len(dips := _dips(arcs, values)):
                arcs = arcs.divided(np.union1d(dips - 1, dips), PARTS)
                values = self._condition(arcs)
        self._arcs, self._values = arcs, values
        brackets = arcs.changes(values > 0)
        is_crossed = np.isfinite(values[brackets] + values[brackets + 1])
        eigenvalues = np.maximum(
            self._other_eigenvalues[:, brackets], self._other_eigenvalues[:, brackets + 1]
        )
        self._brackets = brackets[is_crossed & (eigenvalues >= MAY_BE_STABLE).all(axis=0)]

    @property
    def values(self) -> Array:
        """The condition on the states that could be on the boundary."""
        return self._values[(self._other_eigenvalues >= 0).all(axis=0) & np.isfinite(self._values)]

    def sign_changes(self) -> Array:
        """Return all the variables, in columns, of the roots between nodes of opposite sign."""
        brackets = self._brackets
        is_real = np.minimum(self._values[brackets], self._values[brackets + 1]) < -_NOISE
        return self._solved(brackets[is_real], brackets[:0])[0]

    def all_roots(self) -> tuple[Array, Array]:
        """Return all the roots, and the places at which a stable state must have a crossing.

        A root can also hide in a dip, or beyond the last node with a value, even off the line's end.
        """
        arcs, values = self._arcs, self._values
        dips = _dips(arcs, values)
        beside = np.concatenate([dips - 1, dips + 1, _last_nodes(arcs, values)])
        roots, unsolved = self._solved(
            self._brackets, beside[(self._other_eigenvalues[:, beside] >= MAY_BE_STABLE).all(axis=0)]
        )
        # Where an eigenvalue changes sign the phase does, so even a root that was found must not get lost.
        is_eigenvalue = self._part.condition in (REPLICON, LONGITUDINAL) and not isinstance(
            self._part.branch.theory, SearchingTheory
        )
        segments = (self._brackets if is_eigenvalue else unsolved).tolist()
        sure = np.array([each for each in segments if self._is_on_boundary(each)], np.intp)
        places = arcs.between(sure, values[sure] / (values[sure] - values[sure + 1]))[-1]
        (low, high), room = self._section.lines.spans[:, 0], BLUR * arcs.scale[-1, sure]
        return roots, places[np.isin(sure, unsolved) | ((low + room < places) & (places < high - room))]

    def _solved(self, brackets: Indices, beside: Indices) -> tuple[Array, Indices]:
        """Return the roots to which these segments and nodes lead, and the segments that hold none."""
        arcs, values, system, base = self._arcs, self._values, self._system, self._section.branch.count
        share = values[brackets] / (values[brackets] - values[brackets + 1])
        nodes, points = (
            np.append(np.where(share > 0.5, brackets + 1, brackets), beside),
            np.hstack([arcs.between(brackets, share), arcs.x[:, beside]]),
        )
        guesses = self._section.variables(arcs, points, nodes)
        if self._part.condition == ONSET:
            guesses = np.vstack(
                [guesses[:base], self._section.modes.onset[self._row][:, nodes], guesses[base:]]
            )
        if not (is_tried := np.isfinite(guesses.sum(axis=0))).any():
            return guesses[:, :0], brackets
        free, own = [*range(system.unknowns), system.unknowns + self._section.lines.axis], [*range(base), -1]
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
            return self._section.modes.clearance[self._row]
        if condition in (REPLICON, LONGITUDINAL):
            return arcs.report[(REPLICON, LONGITUDINAL).index(condition)]
        if not len(arcs.arc):
            return np.zeros(0)
        output = self._system.residuals("array")(list(self._section.variables(arcs)))
        return tabulate(output, [[self._system.unknowns]], len(arcs.arc))[0, 0]

    @property
    def _rounding(self) -> float:
        """The error of a condition that compares a number with a constant. With none it is relative."""
        return _EPSILON * abs(float(self._part.condition.expression.as_coeff_Add()[0]))

    @property
    def _row(self) -> int:
        """The row of `Modes` whose onset the part is."""
        return list(self._section.branch.onsets.values()).index(self._part.branch)

    @property
    def _other_eigenvalues(self) -> Array:
        """The eigenvalues that must not be negative on the boundary."""
        others = [row for row, own in enumerate((REPLICON, LONGITUDINAL)) if own != self._part.condition]
        return self._arcs.report[others if self._part.segment == Segment.STABLE else []]

    def _is_on_boundary(self, segment: int) -> bool:
        """Return whether a segment across which the condition changes sign is surely on the boundary."""
        ends = segment + np.arange(2)
        if self._part.condition == REPLICON and abs(self._arcs.report[EIGENVALUE_ROWS, ends]).max() < BLUR:
            # Under a faint drive both eigenvalues are tiny, and only the arc's far parts show the change.
            replicon, longitudinal = self._arcs.report[
                EIGENVALUE_ROWS, self._arcs.arc == self._arcs.arc[segment]
            ]
            return bool(longitudinal.min() > -BLUR and replicon.min() < -BLUR and replicon.max() > BLUR)
        is_stable = (
            self._part.segment == Segment.STABLE and (self._other_eigenvalues[:, ends] > -MAY_BE_STABLE).all()
        )
        if not (is_stable and self._values[ends].min() < -_NOISE):
            return False
        # Far out on an asymptote, a node that is slightly off its arc can have any eigenvalue.
        rise = np.diff(self._arcs.x[:, ends])[:, 0] / self._arcs.scale[:, segment]
        if abs(rise[-1]) < _ASYMPTOTIC * abs(rise).max():
            return False
        variables = self._section.variables(self._arcs, nodes=ends[[self._values[ends].argmax()]])
        return not (modes_along(self._section.branch, variables, ends[:1], ends[:1] >= 0).clearance < 0).any()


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
