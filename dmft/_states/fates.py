"""What becomes of a population where no state tells. That follows from the states at weaker disorder."""

from collections.abc import Iterator, Sequence

import numpy as np

from dmft._numerics.arcs import INSIDE, LIMIT, UNDEFINED
from dmft._numerics.newton import Array, Indices, Mask
from dmft._numerics.runs import probed
from dmft._states.following import arcs_along
from dmft._states.lines import Lines, groups
from dmft._states.modes import modes_along
from dmft._states.window import SIGMA
from dmft._theories.base import EIGENVALUE_ROWS, LONGITUDINAL, Branch, DomainConstraint, Theory
from dmft._theories.search import Fate

#: A fate, and the reason if it is undetermined.
Judgement = tuple[Fate, str]
#: A value of σ, and what a state there says of the points above it.
Event = tuple[float, Judgement]

LOST = (
    "A stable state could not be followed any further. Its equations turn singular, as under a very faint "
    "drive, or where some individuals have no state of rest. Simulate the model, or use evolve."
)


def fates_without_state(theory: Theory, points: Array, rows: Indices) -> tuple[list[Fate], list[str]]:
    """Return the fate and its reason at these columns of `points`. Neighbours share the work."""
    answers: dict[int, Judgement] = {}

    def visit(items: Indices) -> None:
        answers.update(
            zip(items.tolist(), _from_weaker_disorder(theory, points[:, rows[items]]), strict=True)
        )

    def agree(three: Indices) -> Mask:
        return np.array([len({answers[item][0] for item in run}) == 1 for run in three.T.tolist()])

    is_apart = (np.diff(rows) > 1) | ((points[:, rows[1:]] != points[:, rows[:-1]]).sum(axis=0) > 1)
    found = [answers[item] for item in probed(np.append(0, is_apart.cumsum()), visit, agree).tolist()]
    return [fate for fate, _ in found], [reason for _, reason in found]


def _from_weaker_disorder(theory: Theory, points: Array) -> list[Judgement]:
    """Judge each point by the state of largest σ below it whose mean is at rest, or by how that one ends."""
    first, line = groups(np.delete(points, SIGMA, axis=0))
    spans = np.zeros((2, len(first)))
    np.maximum.at(spans[1], line, points[SIGMA])
    events: list[list[Event]] = [[] for _ in first]
    typical = points[:, points[SIGMA].argmax()].tolist()
    for branch in theory.branches:
        if not branch.exists(typical):
            continue
        lines = Lines(SIGMA, points[:, first], spans)
        for index, event in _events(branch, lines, branch.domain_constraints(typical, LONGITUDINAL)):
            events[index].append(event)
    return [
        _last(theory, parameters, events[each])
        for parameters, each in zip(points.T.tolist(), line, strict=True)
    ]


def _events(
    branch: Branch, lines: Lines, constraints: Sequence[DomainConstraint]
) -> Iterator[tuple[int, Event]]:
    """Yield the line and the event of each state whose mean is at rest, and of each end that has a reason."""
    arcs = arcs_along(branch, lines)
    variables = np.vstack([arcs.x[:-1], lines.at(arcs.line, arcs.x[-1])])
    replicon, longitudinal = arcs.report[EIGENVALUE_ROWS]
    is_evidence = (arcs.family.violated(arcs.report) == INSIDE) & ((longitudinal >= 0) == branch.is_state)
    # Only the end of an arc can be the last stable state.
    modes = modes_along(branch, variables, arcs.arc, is_evidence & (replicon >= 0) & (arcs.end > LIMIT))
    is_fluctuating = (replicon < 0) | (modes.clearance < 0).any(axis=0)
    for node in np.flatnonzero(is_evidence | (arcs.end >= 0)).tolist():
        end, sigma, line = int(arcs.end[node]), arcs.x[-1, node], arcs.line[node]
        constraint = constraints[end] if end >= 0 else None
        reason = LOST if end >= UNDEFINED else ""
        if constraint:
            reason = constraint.reason
        if not is_evidence[node]:
            if reason:  # it counts only if nothing else does
                yield line, (-1.0, (Fate.UNDETERMINED, reason))
        elif is_fluctuating[node] or (
            constraint and constraint.is_unstable_beyond(variables[:, node].tolist())
        ):
            yield line, (sigma, (Fate.UNSTABLE, ""))
        else:
            yield line, (sigma, (Fate.UNDETERMINED, reason))


def _last(theory: Theory, parameters: Sequence[float], events: Sequence[Event]) -> Judgement:
    if objection := theory.objection(parameters):
        return Fate.UNDETERMINED, objection
    # A state can end a little above the point, by rough averages, and below it by exact ones.
    below = [event for event in events if event[0] <= parameters[SIGMA] * 1.003]
    return max(below, default=(0, (Fate.UNDETERMINED, "")))[1]
