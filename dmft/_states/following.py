"""The one way to a branch's states: follow it from where they are known.

A branch knows states at some values of σ, and is followed along σ from those. Along any other parameter it
is followed between stations, whose states are found in the same way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmft._averages.effort import roughly
from dmft._numerics.arcs import (
    INSIDE,
    KNOWN,
    LIMIT,
    STALLED,
    UNDEFINED,
    Arcs,
    Family,
    Mask,
    places_in_runs,
    unit,
)
from dmft._numerics.marching import follow
from dmft._numerics.newton import Array
from dmft._numerics.zeros import Indices, firsts
from dmft._states.refinement import NEARLY_SINGULAR, natural_scale, solve_floats
from dmft._states.window import GAMMA, SIGMA
from dmft._theories.base import DECAY, Branch, Wall
from dmft._theories.system import System, tabulate

#: States closer than this, relative to the branch's scale, are one.
SAME = 1e-6
#: Relative to a parameter's scale: how far rough averages can misplace an arc, with room to spare.
BLUR = 3e-3
#: A rough rate above this may be that of a stable state.
MAY_BE_STABLE = -0.03

_STATION_GAP, _MOST_STATIONS = 0.5, 12  # the gap is relative to the parameter's scale
_OFF_CENTRE = 0.13  # of a gap, so that no station lies on a value of special symmetry
_REACH = 0.5, 1.3  # arcs along σ are followed from and to these multiples of what is asked
_LEAST_SIGMA = 1e-7  # in its unit: arcs stop here, and Newton's method goes on to weaker disorder
#: The step within which an arc reaches an end: a singular wall, another if plainly unstable or not, or a stall.
_CLOSE_TO_SINGULAR, _CLOSE_IF_UNSTABLE, _CLOSE, _CLOSE_IF_STALLED = 0.1, 0.05, 8e-3, 4e-4
_PLAINLY_UNSTABLE = -0.3
_JOINED = 0.02  # relative: two arcs that stall this close to each other meet in a corner
_FOLD_PARTS = 8
_STEPS = 40
_STRAY = 0.15  # relative: a solution this far from its arc is another one
_DEGREE = 16  # of the polynomial that fills a stretch of a fine grid
_SMOOTH = 5e-12  # and its last coefficients, if it is as good as a solution


class Lines(NamedTuple):
    """Lines along the parameter `axis`, each a column of all the parameters and of the ends of its range."""

    axis: int
    parameters: Array
    spans: Array

    def at(self, line: Indices, places: Array) -> Array:
        """Return all the parameters at some places on some lines."""
        parameters = self.parameters[:, line]
        parameters[self.axis] = places
        return parameters


class States(NamedTuple):
    """States along the last axis.

    Attributes
    ----------
    point
        The point at which each is.
    watched
        The values of `Branch.watched`.
    stretch
        The same number for states that lie close together on one arc.
    lost
        The points at which an arc promised a stable state, and none was found.
    """

    point: Indices
    unknowns: Array
    watched: Array
    error: Array
    stretch: Indices
    lost: Indices


def states_at(branch: Branch, points: Array, *, from_starts: bool = False) -> States:
    """Return every state of a branch at points, which are columns of parameters.

    With `from_starts`, each is reached along σ, and none from its neighbours.
    """
    parts = [_nothing(branch)]
    for some in _alike(branch, points):
        found = _regular_states(branch, points[:, some], from_starts)
        offset = sum(len(part.point) for part in parts)
        parts.append(
            found._replace(point=some[found.point], stretch=found.stretch + offset * 8, lost=some[found.lost])
        )
    return States(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def guesses_at(branch: Branch, parameters: Sequence[float]) -> list[list[float]]:
    """Return rough unknowns of the states at one point, and of those that end close to it."""
    if (listed := branch.states(parameters)) is not None:
        return [list(state) for state in listed]
    lines, line = _lines(np.c_[list(parameters)], SIGMA)
    arcs = along(branch, lines)
    return _guesses(arcs, line, lines.spans[0]).x[:-1].T.tolist()


def along(
    branch: Branch, lines: Lines, walls: Sequence[Wall] | None = None, *, from_starts: bool = False
) -> Arcs:
    """Return a branch's arcs along lines, rough and a little beyond their ends. Walls are counted in order."""
    typical = lines.at(
        np.array([middle := lines.spans.shape[1] // 2]), lines.spans[:, middle] @ [0.382, 0.618]
    )
    walls = branch.walls(typical[:, 0].tolist(), DECAY) if walls is None else walls
    family = _family(branch, lines, walls)
    every = np.arange(lines.spans.shape[1])
    with roughly():
        if from_starts or (
            lines.axis == SIGMA
            and not _lists_states(branch, typical)
            and _best_axis(branch, lines.parameters) == SIGMA
        ):
            known, line = _known(branch, lines.at(every, family.limits[1]))
        else:
            line, places = _stations(branch, lines, family.limits)
            # Many stations at odd places are dear, unless the branch lists its states.
            if len(every) == 1 or _lists_states(branch, typical):
                born_on, born_at = _beside_branch_points(lines, walls, typical, family.limits)
                line, places = np.append(line, born_on), np.append(places, born_at)
            found = states_at(branch, lines.at(line, places))
            known, line = np.vstack([found.unknowns, places[found.point]]), line[found.point]
        arcs = follow(family, known, line)
        return arcs.divided(arcs.turning(), _FOLD_PARTS)


def _regular_states(branch: Branch, points: Array, from_starts: bool) -> States:
    """Return the states at points where the branch exists, and has the same walls."""
    if _lists_states(branch, points):
        x, point = _known(branch, points)
        return _solved(branch, points, _Guesses(point, x, np.zeros(len(point), bool), point))
    axis = SIGMA if from_starts else _best_axis(branch, points)
    lines, line = _lines(points, axis)
    arcs = along(branch, lines, from_starts=from_starts)
    guesses = _guesses(arcs, line, points[axis])
    is_dense = np.bincount(guesses.stretch)[guesses.stretch] > 2 * _DEGREE
    is_dense &= guesses.stretch < len(arcs.arc)
    dense = guesses.taken(is_dense)
    dense = dense.taken(np.lexsort((dense.x[-1], dense.stretch)))
    filled = _interpolated(branch, lines, arcs, dense) if is_dense.any() else None
    found = _solved(branch, points, guesses.taken(~is_dense), dense, filled)
    return found._replace(lost=np.append(found.lost, _in_gaps(arcs, line, points[axis])))


def _lists_states(branch: Branch, points: Array) -> bool:
    return branch.states(points[:, 0].tolist()) is not None


def _known(branch: Branch, points: Array) -> tuple[Array, Indices]:
    """Return the states that the branch lists, or starts from, as unknowns and σ, and the point of each."""
    found = []
    for index, parameters in enumerate(points.T.tolist()):
        listed = branch.states(parameters)
        states = (
            branch.starts(parameters) if listed is None else ([*each, parameters[SIGMA]] for each in listed)
        )
        found += [[*state, index] for state in states]
    table = np.array(found, float).reshape(-1, branch.count + 2).T
    return table[:-1], table[-1].astype(np.intp)


def _nothing(branch: Branch) -> States:
    none = np.zeros(0, np.intp)
    return States(
        none, np.zeros((branch.count, 0)), np.zeros((len(branch.watched), 0)), np.zeros(0), none, none
    )


# Which lines to follow


def _alike(branch: Branch, points: Array) -> list[Indices]:
    """Group the points at which the branch exists. That changes only at zero, or at the end of a range."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    first, kind = groups((points == 0) + 2 * (points == low) + 4 * (points == high))
    keys = []
    for parameters in points[:, first].T.tolist():
        exists = branch.exists(parameters) and not branch.is_singular(parameters)
        keys.append(2 * len(branch.walls(parameters, None)) + (parameters[SIGMA] == 0) if exists else -1)
    return [np.flatnonzero(np.array(keys)[kind] == key) for key in sorted(set(keys) - {-1})]


def groups(columns: np.ndarray) -> tuple[Indices, Indices]:
    """Return the first of each set of equal columns, and the set of each column."""
    label = np.zeros(columns.shape[1], np.intp)
    for row in columns[(columns != columns[:, :1]).any(axis=1)]:
        values, place = np.unique(row, return_inverse=True)
        label = np.unique(label * len(values) + place, return_inverse=True)[1]
    return np.unique(label, return_index=True)[1], label


def _lines(points: Array, axis: int) -> tuple[Lines, Indices]:
    """Return the lines along an axis through some points, and the line of each."""
    first, line = groups(np.delete(points, axis, axis=0))
    spans = np.tile(points[axis, first], (2, 1))
    np.minimum.at(spans[0], line, points[axis])
    np.maximum.at(spans[1], line, points[axis])
    return Lines(axis, points[:, first], spans), line


def _best_axis(branch: Branch, points: Array) -> int:
    """Return the axis whose stations leave the fewest lines along σ, since each of those needs its starts."""

    def cost(columns: Array) -> int:
        return len(groups(np.delete(columns, SIGMA, axis=0))[0])

    costs = {SIGMA: cost(points) - 2}
    for axis in np.flatnonzero((points != points[:, :1]).any(axis=1)).tolist():
        if axis != SIGMA:
            lines, _ = _lines(points, axis)
            costs[axis] = cost(lines.at(*_stations(branch, lines, _limits(branch, lines))))
    return min(costs, key=costs.__getitem__)


def _units(branch: Branch, lines: Lines) -> Array:
    """Return, for each line, the size below which the scale of its parameter does not fall."""
    if lines.axis > GAMMA:
        return 2 ** np.round(np.log2(abs(lines.spans).max(axis=0).clip(1e-300) / 4))
    return np.full(
        lines.spans.shape[1], branch.theory.parameter_units[lines.axis] / (1 + (lines.axis == SIGMA))
    )


def _limits(branch: Branch, lines: Lines) -> Array:
    """Go a little beyond each range, since rough averages can move a fold out of it."""
    low, high = lines.spans
    if lines.axis == SIGMA:
        return np.maximum(
            lines.spans * np.c_[list(_REACH)], _LEAST_SIGMA * _units(branch, lines) * (high > 0)
        )
    # A model's own parameter may make no sense beyond 0, or far beyond its range.
    sizes = abs(lines.spans) + _units(branch, lines) * (lines.axis <= GAMMA)
    room = (
        BLUR * sizes
        if lines.axis <= GAMMA
        else np.minimum(BLUR * sizes, np.maximum(high - low, BLUR * sizes / 10) / 2)
    )
    return lines.spans + room * [[-1], [1]]


def _stations(branch: Branch, lines: Lines, limits: Array) -> tuple[Indices, Array]:
    """Return the line and the place of each station: the limits, and between them fixed places on its scale."""
    units = _units(branch, lines)
    low, high = np.arcsinh(limits / units)
    gap = _STATION_GAP * np.ceil((high - low) / _STATION_GAP / _MOST_STATIONS).clip(1)
    first, last = np.floor(low / gap - _OFF_CENTRE + 0.3), np.ceil(high / gap - _OFF_CENTRE - 0.3)
    counts = (last - first).clip(1).astype(np.intp) + 1
    line, index = np.repeat(np.arange(len(counts)), counts), places_in_runs(counts)
    inner = units[line] * np.sinh((first[line] + index + _OFF_CENTRE) * gap[line])
    return line, np.select([index == 0, index == counts[line] - 1], list(limits[:, line]), inner)


def _beside_branch_points(
    lines: Lines, walls: Sequence[Wall], typical: Array, limits: Array
) -> tuple[Indices, Array]:
    """Return stations on both sides of where the branch beyond a wall turns unstable, and this one is born."""
    line, places, at = [np.zeros(0, np.intp)], [np.zeros(0)], typical[:, 0].tolist()
    for parent in dict.fromkeys(wall.beyond for wall in walls):
        if parent and parent.is_state and parent.exists(at) and not parent.is_singular(at):
            arcs = along(parent, lines)
            arcs = arcs.divided(arcs.changes(arcs.report[1] > 0), _FOLD_PARTS)
            first = arcs.changes(arcs.report[1] > 0)
            before, after = arcs.report[1, [first, first + 1]]
            place = arcs.between(first, before / (before - after))[-1]
            line += [arcs.line[first]] * 2
            places += [place + side * 2 * BLUR * arcs.scale[-1, first] for side in (-1, 1)]
    line, places = np.concatenate(line), np.concatenate(places)
    is_inside = (limits[0, line] < places) & (places < limits[1, line])
    return line[is_inside], places[is_inside]


def _family(branch: Branch, lines: Lines, walls: Sequence[Wall]) -> Family:
    count, axis, limits = branch.count, lines.axis, _limits(branch, lines)
    system = System(branch, (), (axis,))
    evaluate, entries = system.linearised("array"), system.entries(system.free())
    layout = [[*indices, row] for row, indices in enumerate(entries)]
    watched = [list(range(count, count + len(branch.watched)))]
    # A parameter that is the same on all lines stays a single number, which saves array operations.
    others = [row if (row != row[0]).any() else row[0] for row in lines.parameters]
    typical = np.append(np.zeros(count), lines.parameters[:, 0])[:, None]
    of_unknowns, units = natural_scale(system, typical, range(count)), _units(branch, lines)
    # Nothing tells the scale of a model's own parameter but its range.
    widest = 2 * (limits[1] - limits[0]) if axis > GAMMA else np.full(len(units), np.inf)
    is_singular = np.array([wall.singular for wall in walls] + [False] * -INSIDE)

    def linearise(x: Array, line: Indices) -> tuple[Array, Array]:
        parameters = [each[line] if each.ndim else each for each in others]
        parameters[axis] = x[-1]
        output = evaluate([*x[:-1], *parameters])
        table = tabulate(output, layout, len(line)) if count else np.zeros((0, 2, len(line)))
        return table, tabulate(output, watched, len(line))[0]

    def scale(x: Array, line: Indices) -> Array:
        return np.vstack([of_unknowns(x[:-1]), np.minimum(abs(x[-1]) + units[line], widest[line])])

    def closeness(report: Array, end: Indices) -> Array:
        by_margin = np.where(report[0] < _PLAINLY_UNSTABLE, _CLOSE_IF_UNSTABLE, _CLOSE)
        return np.where(
            is_singular[end], _CLOSE_TO_SINGULAR, np.where(end == STALLED, _CLOSE_IF_STALLED, by_margin)
        )

    return Family(linearise, scale, limits, lambda report: blocked(walls, report), closeness)


def blocked(walls: Sequence[Wall], watched: Array) -> Indices:
    """Return the first wall that each state is beyond, or `INSIDE`, or `UNDEFINED` if it has no rates."""
    first = np.where(np.isnan(watched[:2]).any(axis=0), UNDEFINED, INSIDE)
    for index, wall in reversed(list(enumerate(walls))):
        height = wall.height(watched)
        first = np.where(np.isnan(height), np.maximum(first, UNDEFINED), np.where(height > 0, first, index))
    return first


# From arcs to states


class _Guesses(NamedTuple):
    """Rough states at points. One is `promised` if it may be stable, and its arc surely passes the point."""

    point: Indices
    x: Array
    promised: Mask
    stretch: Indices

    def taken(self, which: Mask | Indices) -> "_Guesses":
        return _Guesses(*(each[..., which] for each in self))


def tips(arcs: Arcs) -> tuple[Indices, Array]:
    """Return the nodes beyond which an arc may go on unseen, and how far in its parameter.

    They are its loose ends, and the neighbours of a fold.
    """
    rate, segments = unit(arcs.tangent / arcs.scale)[-1], arcs.segments
    folds = segments[rate[segments] * rate[segments + 1] <= 0]
    nodes = np.concatenate([np.flatnonzero(arcs.end > KNOWN), folds, folds + 1])
    gap = 3 * arcs.family.closeness(arcs.report[:, nodes], arcs.end[nodes]) * np.nan_to_num(abs(rate[nodes]))
    return nodes, (BLUR + gap) * arcs.scale[-1, nodes]


def broken(arcs: Arcs) -> Indices:
    """Return where an arc has stalled, unless another goes on, it is plainly unstable, or only its state moves."""
    nodes = np.flatnonzero((arcs.end == STALLED) & (arcs.report[0] > _PLAINLY_UNSTABLE))

    def goes_on(node: int) -> bool:
        others = (arcs.line == arcs.line[node]) & (arcs.arc != arcs.arc[node])
        gaps = abs(arcs.x[:, others] - arcs.x[:, [node]]) / arcs.scale[:, [node]]
        own = abs(arcs.x[:, arcs.arc == arcs.arc[node]] - arcs.x[:, [node]]) / arcs.scale[:, [node]]
        is_asymptote = (own[:-1, own[-1] < BLUR] > 0.5).any()
        return bool(is_asymptote or (gaps < _JOINED).all(axis=0).any())

    return np.array([node for node in nodes.tolist() if not goes_on(node)], np.intp)


def _in_gaps(arcs: Arcs, line: Indices, places: Array) -> Indices:
    """Return the points at which the indices cannot add up: from a broken arc on to the next loose end."""
    lost = np.zeros(len(line), bool)
    for node in broken(arcs).tolist():
        start, way = arcs.x[-1, node], np.sign(arcs.tangent[-1, node])
        ahead = way * (arcs.x[-1, (arcs.line == arcs.line[node]) & (arcs.end > LIMIT)] - start)
        beyond = way * (places - start)
        lost |= (line == arcs.line[node]) & (beyond > 0) & (beyond < ahead[ahead > 0].min(initial=np.inf))
    return np.flatnonzero(lost)


def _guesses(arcs: Arcs, line: Indices, places: Array) -> _Guesses:
    """Return where the arcs pass the points, or come close to them. Each point has a line and a place."""
    values, rank = np.unique(places, return_inverse=True)
    order = np.argsort(keys := line * (len(values) + 1) + rank)

    def within(nodes: Indices, low: Array, high: Array) -> tuple[Indices, Indices]:
        """Return each node as often as its range holds points, and those points."""
        ends = (values.searchsorted(low, "left"), values.searchsorted(high, "right"))
        first, last = (keys[order].searchsorted(arcs.line[nodes] * (len(values) + 1) + end) for end in ends)
        return np.repeat(nodes, last - first), order[
            np.repeat(first, last - first) + places_in_runs(last - first)
        ]

    ends = arcs.x[-1, [arcs.segments, arcs.segments + 1]]
    segment, point = within(arcs.segments, ends.min(axis=0), ends.max(axis=0))
    share = arcs.reach(segment, places[point])
    rates = arcs.report[:2, segment] + share * (arcs.report[:2, segment + 1] - arcs.report[:2, segment])
    nodes, room = tips(arcs)
    tip, beside = within(nodes, arcs.x[-1, nodes] - room, arcs.x[-1, nodes] + room)
    promised = (rates > -MAY_BE_STABLE).all(axis=0) & ~np.isin(point, beside)
    return _Guesses(
        np.append(point, beside),
        np.vstack(
            [np.hstack([arcs.between(segment, share), arcs.x[:, tip]])[:-1], places[np.append(point, beside)]]
        ),
        np.append(promised, np.zeros(len(tip), bool)),
        np.append(arcs.stretch[segment], len(arcs.arc) + np.arange(len(tip))),
    )


def _newton(branch: Branch, guesses: Array, points: Array) -> Array:
    """Return a column for each guess: the unknowns, what is watched, and the error, which may be infinite."""
    system, count = System(branch, (), (SIGMA,)), branch.count
    # What the last step evaluated is near enough to the solution for rates and walls.
    outputs = np.full((count * (count + 2) + len(branch.watched), guesses.shape[1]), np.nan)
    solved = solve_floats(system, np.vstack([guesses, points]), range(count), None, _STEPS, outputs)
    error = np.maximum(solved.error, np.finfo(float).eps * solved.sensitivity)
    return np.vstack([solved.x[:count], system.watched(outputs), error])


def _interpolated(branch: Branch, lines: Lines, arcs: Arcs, dense: _Guesses) -> Array:
    """Return what `_newton` would, from Chebyshev's points on each stretch. The error tells how well."""
    stretches, first, index = np.unique(dense.stretch, return_index=True, return_inverse=True)
    places, nodes = dense.x[-1], np.polynomial.chebyshev.chebpts2(_DEGREE + 1)
    low, high = (extreme.reduceat(places, first) for extreme in (np.minimum, np.maximum))
    at = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
    # Along a stretch the parameter moves one way, so the way that the arcs have come in it only grows.
    covered = np.append(0, abs(np.diff(arcs.x[-1])).cumsum())
    goals = covered[stretches, None] + abs(at - arcs.x[-1, stretches, None])
    lasts = arcs.segments[arcs.stretch[arcs.segments].searchsorted(stretches, "right") - 1]
    segment = (covered.searchsorted(goals) - 1).clip(stretches[:, None], lasts[:, None]).ravel()
    at = at.ravel()
    guesses = arcs.between(segment, arcs.reach(segment, at))[:-1]
    table = _newton(branch, guesses, lines.at(arcs.line[segment], at)).reshape(-1, len(stretches), len(nodes))
    with np.errstate(all="ignore"):
        series = table[:-1] @ np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _DEGREE)).T
        tails = abs(series[: branch.count, :, -2:]).max(axis=2) / arcs.scale[:-1, stretches]
        error = np.nan_to_num(tails.max(axis=0, initial=0) + table[-1].max(axis=1), nan=np.inf)
        basis = np.polynomial.chebyshev.chebvander(
            2 * (places - low[index]) / (high - low)[index] - 1, _DEGREE
        )
        values = np.hstack([series[:, k] @ each.T for k, each in enumerate(np.split(basis, first[1:]))])
    return np.vstack([values, error[index]])


def _solved(
    branch: Branch,
    points: Array,
    guesses: _Guesses,
    dense: _Guesses | None = None,
    filled: Array | None = None,
) -> States:
    """Solve from guesses, unless they are `filled` in well enough, and keep each state that counts once."""
    count, typical = branch.count, np.append(np.zeros(branch.count), points[:, 0])[:, None]
    scale = natural_scale(System(branch), typical, range(count))
    guesses = guesses.taken(firsts(guesses.x[:-1], guesses.point, scale(guesses.x[:-1]) * 1e-4))
    table = np.full((count + len(branch.watched) + 1, len(guesses.point)), np.inf)
    if dense is not None and filled is not None:
        guesses = _Guesses(*(np.concatenate(pair, axis=-1) for pair in zip(dense, guesses, strict=True)))
        table = np.hstack([filled, table])
    walls = branch.walls(points[:, 0].tolist(), None)
    # Between Chebyshev's points only the unknowns are sure, so a rate near 0 is evaluated.
    is_open = ~(table[-1] < _SMOOTH) | ~(abs(table[count : count + 2]) > BLUR).all(axis=0)
    is_open |= blocked(walls, table[count:-1]) != INSIDE
    starts = np.where(table[-1] < BLUR, table[:count], guesses.x[:-1])[:, is_open]
    if is_open.any():
        table[:, is_open] = _newton(branch, starts, points[:, guesses.point[is_open]])
    unknowns, watched, error = table[:count], table[count:-1], table[-1]
    # A quadrature's larger errors may be rounding, and balls cannot be asked.
    is_solved = error < (NEARLY_SINGULAR if branch.uses_quadrature else math.inf)
    wall = blocked(walls, watched)
    is_faithful = (
        is_solved
        & (wall != UNDEFINED)
        & (abs(unknowns - guesses.x[:-1]) < _STRAY * scale(unknowns)).all(axis=0)
    )
    kept = np.flatnonzero(is_solved & (wall == INSIDE))
    kept = kept[
        firsts(unknowns[:, kept], guesses.point[kept], scale(unknowns[:, kept]) * (SAME + 100 * error[kept]))
    ]
    stretch = np.unique(guesses.stretch[kept], return_inverse=True)[1]
    lost = guesses.point[guesses.promised & ~is_faithful]
    return States(guesses.point[kept], unknowns[:, kept], watched[:, kept], error[kept], stretch, lost)
