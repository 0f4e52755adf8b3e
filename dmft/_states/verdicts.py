"""What becomes of a population at a point where no state tells: it follows from the states at weaker disorder."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmft._numerics.arcs import INSIDE, UNDEFINED, Mask
from dmft._numerics.newton import Array
from dmft._numerics.zeros import Indices
from dmft._states.following import Lines, along, groups
from dmft._states.window import SIGMA
from dmft._theories.base import DECAY, Theory
from dmft._theories.findings import Verdict

Judgement = tuple[Verdict, str]

LOST = (
    "A stable state could not be followed any further. Its averages lose their value, as they do where some "
    "individuals have no state of rest. Simulate the model, or use evolve."
)


def by_runs(run: Indices, evaluate: Callable[[Indices], Array], is_uniform: Callable[[Array], Mask]) -> Array:
    """Return values for items that stand in runs of neighbours, from the ends and the middle of each.

    A run is halved until `is_uniform` accepts the three values, which it gets in rows.
    """
    values, is_known = np.zeros(len(run)), np.zeros(len(run), bool)
    first = np.flatnonzero(np.diff(run, prepend=np.nan) != 0)
    last = np.append(first[1:], len(run))[: len(first)] - 1
    while len(first):
        probes = np.array([first, middle := (first + last) // 2, last])
        if len(new := np.unique(probes[~is_known[probes]])):
            values[new], is_known[new] = evaluate(new), True
        is_mixed = ~is_uniform(values[probes]) & (last - first > 2)
        first, last = (np.append(a[is_mixed], b[is_mixed]) for a, b in ((first, middle), (middle, last)))
    return values[np.maximum.accumulate(np.where(is_known, np.arange(len(run)), 0))]


def judged(theory: Theory, points: Array, rows: Indices) -> tuple[Indices, list[str]]:
    """Return the verdict and its reason at these columns of `points`. Neighbours that agree share the work."""
    answers: dict[Judgement, int] = {}

    def evaluate(items: Indices) -> Array:
        found = _from_weaker_disorder(theory, points[:, rows[items]])
        return np.array([answers.setdefault(each, len(answers)) for each in found])

    is_apart = (np.diff(rows) > 1) | ((points[:, rows[1:]] != points[:, rows[:-1]]).sum(axis=0) > 1)
    index = by_runs(np.append(0, is_apart.cumsum()), evaluate, lambda three: (three == three[0]).all(axis=0))
    verdicts, reasons = zip(*answers, strict=True)
    return np.array(verdicts)[index.astype(np.intp)], [reasons[int(each)] for each in index]


def _from_weaker_disorder(theory: Theory, points: Array) -> list[Judgement]:
    """Judge each point by the state of largest σ below it whose mean is at rest, or by how that one ends."""
    first, line = groups(np.delete(points, SIGMA, axis=0))
    spans = np.zeros((2, len(first)))
    np.maximum.at(spans[1], line, points[SIGMA])
    events: list[list[tuple[float, Judgement]]] = [[] for _ in first]
    typical = points[:, points[SIGMA].argmax()].tolist()
    for branch in theory.branches:
        if not branch.exists(typical):
            continue
        lines, walls = Lines(SIGMA, points[:, first], spans), branch.walls(typical, DECAY)
        arcs = along(branch, lines)
        variables = np.vstack([arcs.x[:-1], lines.at(arcs.line, arcs.x[-1])])
        is_inside, (margin, decay) = arcs.family.blocked(arcs.report) == INSIDE, arcs.report[:2]
        tells = is_inside & ((decay >= 0) == branch.is_state)
        is_sure = _is_stable_at_every_frequency(branch, variables, tells & (margin >= 0))
        for node in np.flatnonzero(tells | (arcs.end >= 0)).tolist():
            end, place = int(arcs.end[node]), arcs.x[-1, node]
            wall = walls[end] if end >= 0 else None
            reason = wall.reason if wall else LOST * (end >= UNDEFINED)
            if not tells[node]:
                events[arcs.line[node]] += [(-1.0, (Verdict.UNDETERMINED, reason))] * bool(reason)
            elif not is_sure[node] or (wall and wall.is_unstable_beyond(variables[:, node].tolist())):
                events[arcs.line[node]].append((place, (Verdict.UNSTABLE, "")))
            else:
                events[arcs.line[node]].append((place, (Verdict.UNDETERMINED, reason)))
    return [
        _last(theory, parameters, events[each])
        for parameters, each in zip(points.T.tolist(), line, strict=True)
    ]


def _is_stable_at_every_frequency(branch: Any, variables: Array, candidates: Mask) -> Mask:
    stable = candidates.copy()
    if candidates.any() and (modes := branch.modes(variables[:, candidates])) is not None:
        stable[candidates] = ~(modes.clearance < 0).any(axis=0)
    return stable


def _last(
    theory: Theory, parameters: Sequence[float], events: Sequence[tuple[float, Judgement]]
) -> Judgement:
    if objection := theory.objection(parameters):
        return Verdict.UNDETERMINED, objection
    # A state can end a little above the point, by rough averages, and below it by exact ones.
    below = [event for event in events if event[0] <= parameters[SIGMA] * 1.003]
    return max(below, default=(0, (Verdict.UNDETERMINED, "")))[1]
