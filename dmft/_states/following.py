"""The one way to a branch's states: follow it from where they are known.

A branch knows states at some values of σ, and is followed along σ from those. Along any other parameter it
is followed between seeds, whose states are found in the same way.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from dmft._averages.settings import roughly
from dmft._numerics.arcs import Arcs, side_by_side
from dmft._numerics.marching import follow
from dmft._numerics.newton import Array, Indices
from dmft._states.families import family_of, in_gaps
from dmft._states.lines import BLUR, Lines, best_axis, groups, lines_through, seed_places
from dmft._states.polishing import DEGREE, Guesses, States, guesses_on, interpolated, polished, unpolished
from dmft._states.window import SIGMA
from dmft._theories.base import LONGITUDINAL, LONGITUDINAL_ROW, REPLICON_ROW, Branch, DomainConstraint

_FOLD_PARTS = 8  # of a segment in which something happens
_GOLDEN_SECTION = [0.382, 0.618]  # a place in a range at which nothing special is likely to happen


def states_at(branch: Branch, points: Array, *, from_starts: bool = False, exact: bool = True) -> States:
    """Return every state of a branch at points, which are columns of parameters.

    With `from_starts`, each is reached along σ, and none from its neighbours. Unless `exact`, those whose
    fluctuations plainly grow stay rough.
    """
    parts = [_nothing(branch)]
    for some in _alike(branch, points):
        found = _regular_states(branch, points[:, some], from_starts, exact)
        first_run = 1 + max(part.run.max(initial=0) for part in parts)
        parts.append(
            found._replace(point=some[found.point], run=first_run + found.run, lost=some[found.lost])
        )
    return States(*side_by_side(parts))


def guesses_at(branch: Branch, parameters: Sequence[float]) -> list[list[float]]:
    """Return rough unknowns of the states at one point, and of those that end close to it."""
    if (listed := branch.states(parameters)) is not None:
        return [list(state) for state in listed]
    lines, line = lines_through(np.c_[list(parameters)], SIGMA)
    arcs = arcs_along(branch, lines)
    return guesses_on(arcs, line, lines.spans[0]).x[:-1].T.tolist()


def arcs_along(
    branch: Branch,
    lines: Lines,
    constraints: Sequence[DomainConstraint] | None = None,
    *,
    from_starts: bool = False,
) -> Arcs:
    """Return a branch's arcs along lines, roughly and a little beyond their ends."""
    middle = lines.spans.shape[1] // 2
    typical = lines.at(np.array([middle]), lines.spans[:, middle] @ _GOLDEN_SECTION)
    if constraints is None:
        constraints = branch.domain_constraints(typical[:, 0].tolist(), LONGITUDINAL)
    family = family_of(branch, lines, constraints)
    every = np.arange(lines.spans.shape[1])
    with roughly():
        if from_starts or (
            lines.axis == SIGMA
            and not _lists_states(branch, typical)
            and best_axis(branch, lines.parameters) == SIGMA
        ):
            known, line = _known(branch, lines.at(every, family.limits[1]))
        else:
            line, places = seed_places(branch, lines, family.limits)
            # Many seeds at odd places are dear, unless the branch lists its states.
            if len(every) == 1 or _lists_states(branch, typical):
                born_on, born_at = _beside_branch_points(lines, constraints, typical, family.limits)
                line, places = np.append(line, born_on), np.append(places, born_at)
            found = states_at(branch, lines.at(line, places), from_starts=len(every) == 1)
            known, line = np.vstack([found.unknowns, places[found.point]]), line[found.point]
        arcs = follow(family, known, line)
        return arcs.divided(arcs.turning(), _FOLD_PARTS)


def _regular_states(branch: Branch, points: Array, from_starts: bool, exact: bool) -> States:
    """Return the states at points where the branch exists, and has the same constraints."""
    if _lists_states(branch, points):
        x, point = _known(branch, points)
        return polished(branch, points, Guesses(point, x, np.zeros(len(point), bool), point, x[:0]))
    axis = SIGMA if from_starts else best_axis(branch, points)
    lines, line = lines_through(points, axis)
    arcs = arcs_along(branch, lines, from_starts=from_starts)
    guesses = guesses_on(arcs, line, points[axis])
    is_plain = np.isfinite(guesses.watched[REPLICON_ROW]) & (not exact)
    rough, guesses = unpolished(branch, points, guesses.taken(is_plain)), guesses.taken(~is_plain)
    is_dense = np.bincount(guesses.run)[guesses.run] > 2 * DEGREE
    is_dense &= guesses.run < len(arcs.arc)
    dense = guesses.taken(is_dense)
    dense = dense.taken(np.lexsort((dense.x[-1], dense.run)))
    filled = interpolated(branch, lines, arcs, dense) if is_dense.any() else None
    found = polished(branch, points, guesses.taken(~is_dense), dense, filled)
    return States(*side_by_side([found, rough._replace(lost=in_gaps(arcs, line, points[axis]))]))


def _alike(branch: Branch, points: Array) -> list[Indices]:
    """Group the points at which the branch exists. That changes only at zero, or at the end of a range."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    first, kind = groups(np.select([points == 0, points == low, points == high], [1, 2, 3]))
    alike = defaultdict(list)
    for index, parameters in enumerate(points[:, first].T.tolist()):
        if branch.exists(parameters) and not branch.is_singular(parameters):
            alike[len(branch.domain_constraints(parameters, None)), parameters[SIGMA] == 0].append(index)
    return [np.flatnonzero(np.isin(kind, alike[key])) for key in sorted(alike)]


def _lists_states(branch: Branch, points: Array) -> bool:
    return branch.states(points[:, 0].tolist()) is not None


def _known(branch: Branch, points: Array) -> tuple[Array, Indices]:
    """Return the states that the branch lists, or starts from, as unknowns and σ, and the point of each."""
    if not _lists_states(branch, points):
        return branch.starts_at(points)
    found = [
        [*state, parameters[SIGMA], index]
        for index, parameters in enumerate(points.T.tolist())
        for state in cast(Iterable[Sequence[float]], branch.states(parameters))
    ]
    table = np.array(found, float).reshape(-1, branch.count + 2).T
    return table[:-1], table[-1].astype(np.intp)


def _beside_branch_points(
    lines: Lines, constraints: Sequence[DomainConstraint], typical: Array, limits: Array
) -> tuple[Indices, Array]:
    """Return seeds beside where the branch beyond a constraint turns unstable, and this one is born."""
    line, places, at = [np.zeros(0, np.intp)], [np.zeros(0)], typical[:, 0].tolist()
    for parent in dict.fromkeys(constraint.beyond for constraint in constraints):
        if parent and parent.is_state and parent.exists(at) and not parent.is_singular(at):
            arcs = arcs_along(parent, lines)
            arcs = arcs.divided(arcs.changes(arcs.report[LONGITUDINAL_ROW] > 0), _FOLD_PARTS)
            first = arcs.changes(arcs.report[LONGITUDINAL_ROW] > 0)
            before, after = arcs.report[LONGITUDINAL_ROW, [first, first + 1]]
            place = arcs.between(first, before / (before - after))[-1]
            line += [arcs.line[first]] * 2
            places += [place + side * 2 * BLUR * arcs.scale[-1, first] for side in (-1, 1)]
    on, where = np.concatenate(line), np.concatenate(places)
    is_inside = (limits[0, on] < where) & (where < limits[1, on])
    return on[is_inside], where[is_inside]


def _nothing(branch: Branch) -> States:
    none = np.zeros(0, np.intp)
    return States(
        none, np.zeros((branch.count, 0)), np.zeros((len(branch.watched), 0)), np.zeros(0), none, none
    )
