"""Every fixed point at one point of parameter space, and what follows if none is stable.

The search also says whether its precision was enough to be sure. Where it was not, the caller repeats it
with more digits.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from dmft._theories.base import Number
from dmft._theories.clipped import mean_equation
from dmft._theories.clipped.coefficients import Coefficients, SearchProblem
from dmft._theories.clipped.mean_equation import (
    CONSENSUS,
    SPREAD,
    SYMMETRIC,
    ClippedState,
    force,
    is_blurred,
    is_number,
)
from dmft._theories.clipped.regimes import (
    has_consensus,
    is_centred,
    is_noiseless,
    is_ordered_alone,
    means_extinction,
    open_side,
    pinned_side,
)
from dmft._theories.clipped.response_curve import ResponseNode, next_node, solve_node, tabulate
from dmft._theories.search import Fate

UNDETERMINED, STABLE, UNSTABLE, UNBOUNDED, OSCILLATING = map(int, Fate)
#: The ranks of the states, of which the highest is reported.
_FORMAL_CONSENSUS, _FORMAL_SYMMETRIC, _FORMAL_OTHER, _MEAN_AT_REST, _STABLE_OTHER, _STABLE_CENTRAL = range(6)
_OVERFLOWING = 1e100  # a force this large is the last before floats overflow
_STEEP = 1e10  # and one this large may be
_STEADY = 0.9  # a far force that keeps this share of linear growth will not turn back


class ResponseCurve(NamedTuple):
    """All that the search needs and that does not depend on μ. `centre` is the node at τ = 0, if needed."""

    nodes: list[ResponseNode]
    centre: ResponseNode


class SearchOutcome(NamedTuple):
    """The fixed points, the index of the one to report or -1, and how many are stable."""

    states: list[ClippedState]
    chosen: int
    multiplicity: int
    fate: int
    fluctuating: bool
    doubt: bool


def make_curve(problem: SearchProblem, complete: bool) -> ResponseCurve:
    """Tabulate the states at these parameters."""
    complete = complete or _may_fluctuate_beside(problem)
    nodes = tabulate(problem, complete, 1.0)
    centre = nodes[0]
    if _has_symmetric(problem, complete):
        centre = solve_node(problem, centre.shear, 0 * problem.coeffs.size, centre.r)
    return ResponseCurve(nodes, centre)


def _may_fluctuate_beside(problem: SearchProblem) -> bool:
    """Return whether the mean might rest where fluctuations grow, although a state is stable."""
    return problem.coeffs.consensus_replicon < -problem.tol.tie and not is_ordered_alone(problem.coeffs)


def consensus(coeffs: Coefficients) -> ClippedState:
    """Return the state with everyone at the centre."""
    zero = 0 * coeffs.size
    return ClippedState(
        CONSENSUS, zero, zero, zero, coeffs.consensus_replicon, coeffs.consensus_longitudinal, zero
    )


def is_stable(problem: SearchProblem, state: ClippedState) -> bool:
    """Return whether neither eigenvalue is negative. A tie counts as stable."""
    tie = problem.tol.tie
    return state.replicon >= -tie and state.longitudinal >= -tie * problem.coeffs.slope


def find(problem: SearchProblem, curve: ResponseCurve, mu: Number, complete: bool) -> SearchOutcome:
    """Search the response curve. Unless `complete`, solutions far inside the unstable region are left out."""
    coeffs, tol = problem.coeffs, problem.tol
    is_real = coeffs.consensus_discriminant >= -tol.tie * coeffs.slope**2
    states = [consensus(coeffs)]  # numba takes the list's type from its first item
    if not (has_consensus(coeffs) and is_real):
        states.clear()
    doubt = _add_symmetric(problem, curve.centre, mu, complete, states)
    blurred, fluctuates = _add_spread(problem, curve.nodes, mu, complete, states)
    hidden = _add_at_bound(problem, -1, curve.nodes[0], mu, states)
    hidden = _add_at_bound(problem, 1, curve.nodes[-1], mu, states) or hidden
    grows, is_steady = _far_force(problem, curve.nodes, mu)
    doubt = doubt or blurred or hidden or not is_steady
    for state in states:
        on_edge = abs(min(state.replicon, state.longitudinal / coeffs.slope)) < tol.tie
        doubt = doubt or on_edge or ((complete or state.replicon > 0) and not state.error < tol.trusted)

    chosen, count = _choose(problem, states, complete)
    fate = STABLE if count > 0 else UNDETERMINED
    # Below σ(1 + Γ) = k no share of moderates is marginal, so the fluctuations of a real state cannot grow.
    if count == 0 and not hidden and fluctuates and coeffs.consensus_replicon < tol.tie:
        fate = UNSTABLE
    elif count == 0 and not hidden and grows:
        # A shape that is itself unstable says nothing of where the fluctuating mean goes.
        replicon = curve.nodes[-1 if open_side(coeffs) > 0 else 0].replicon
        fate = UNBOUNDED if replicon >= -tol.tie else UNSTABLE
        doubt = doubt or abs(replicon) < tol.tie
    beside = count > 0 and _may_fluctuate_beside(problem) and _rests_unstably(problem, curve, mu, states)
    return SearchOutcome(states, chosen, count, fate, fate == UNSTABLE or beside, doubt)


def with_modes(
    problem: SearchProblem, found: SearchOutcome, clearances: Collection[float], formal: bool
) -> SearchOutcome:
    """Conclude again, given the clearance of each state's outliers. If one is NaN, nothing is known."""
    if all(clearance >= 0 for clearance in clearances):
        return found
    is_known = not any(map(math.isnan, clearances))
    # A state that oscillates ranks as one whose fluctuations grow.
    states = [
        state._replace(replicon=-1)
        if is_stable(problem, state) and (clearance < 0 or not is_known)
        else state
        for state, clearance in zip(found.states, clearances, strict=True)
    ]
    chosen, count = _choose(problem, states, formal)
    fate = OSCILLATING if is_known else UNDETERMINED
    if count:
        fate = STABLE
    return SearchOutcome(states, chosen, count, fate, found.fluctuating or is_known, found.doubt)


def _rests_unstably(
    problem: SearchProblem, curve: ResponseCurve, mu: Number, known: list[ClippedState]
) -> bool:
    """Return whether there is a formal state whose mean is at rest while its fluctuations grow."""
    states, nodes, centred = known.copy(), curve.nodes, is_centred(problem.coeffs)
    _add_symmetric(problem, curve.centre, mu, True, states)
    for index in range(1, len(nodes)):
        left, right = nodes[index - 1], nodes[index]
        matters = min(left.replicon, right.replicon) < 0 and not (centred and left.tau * right.tau < 0)
        if matters and not mean_equation.is_empty(left, right, mu, centred):
            mean_equation.search_cell(problem, left, right, mu, centred, True, states)
    for state in states:
        if state.replicon < -problem.tol.tie and state.longitudinal >= 0 and state.error < 1:
            return True
    return False


def _has_symmetric(problem: SearchProblem, complete: bool) -> bool:
    """Return whether a spread-out state at the centre is sought. With no bias it is only a formal one."""
    coeffs = problem.coeffs
    is_formal = complete and coeffs.consensus_replicon < -problem.tol.tie
    return coeffs.balanced > 0 and (coeffs.bias > 0 or is_formal)


def _add_symmetric(
    problem: SearchProblem, centre: ResponseNode, mu: Number, complete: bool, states: list[ClippedState]
) -> bool:
    """Add the spread-out state whose mean is at the centre, and return any doubt."""
    if not _has_symmetric(problem, complete):
        return False
    if centre.miss == 0:
        longitudinal = -(centre.force_rate + mu * centre.shift_rate) / centre.line_rate
        if not problem.coeffs.mirrored > 0 or not is_number(longitudinal):
            longitudinal = _longitudinal_beside(problem, centre, mu)
        error = centre.error * (1 + min(centre.distance, mean_equation.LAST_FLOAT_TAIL) ** 2)
        zero = centre.tau
        states.append(ClippedState(SYMMETRIC, zero, centre.r, zero, centre.replicon, longitudinal, error))
    return complete and 0 < centre.miss < problem.tol.near_miss


def _longitudinal_beside(problem: SearchProblem, centre: ResponseNode, mu: Number) -> Number:
    """Return the smaller longitudinal eigenvalue of the two sides. They differ at a kink of the field."""
    below = next_node(problem, centre, -problem.tol.converged)
    above = next_node(problem, centre, problem.tol.converged)
    return min(-force(below, mu) / below.y, -force(above, mu) / above.y)


def _add_spread(
    problem: SearchProblem, nodes: list[ResponseNode], mu: Number, complete: bool, states: list[ClippedState]
) -> tuple[bool, bool]:
    """Add the roots along the response curve.

    Returns any doubt, and whether the force brings the mean to rest where fluctuations grow.
    """
    centred, doubt, fluctuates = is_centred(problem.coeffs), False, False
    left, has_left = nodes[0], False
    for index in range(-1, len(nodes) + 1):  # with one more node past each end, if a root lies there
        inside = 0 <= index < len(nodes)
        right = nodes[min(max(index, 0), len(nodes) - 1)]
        if not inside:
            if not _has_root_beyond(problem, right, -1 if index < 0 else 1, mu):
                continue
            right = _past_root(problem, right, mu)
        matters = complete or not right.replicon < -problem.tol.tie
        if matters and is_blurred(problem, right, mu, centred):
            doubt = True
            if centred:
                continue
        if has_left:
            if force(left, mu) > 0 and mean_equation.changes_sign(left, right, mu):
                fluctuates = fluctuates or min(left.replicon, right.replicon) < 0
            joined = not (centred and left.tau * right.tau < 0)
            matters = matters or not left.replicon < -problem.tol.tie
            if joined and matters and not mean_equation.is_empty(left, right, mu, centred):
                in_doubt = mean_equation.search_cell(problem, left, right, mu, centred, complete, states)
                doubt = doubt or in_doubt
        left, has_left = right, True
    # A curve with one side ends at the centre, or where it has become unstable on its way there.
    if centred and nodes[0].tau * nodes[-1].tau > 0:
        inmost = nodes[0] if nodes[0].tau > 0 else nodes[-1]
        fluctuates = fluctuates or (inmost.replicon < 0 and not inmost.tau * force(inmost, mu) > 0)
    return doubt, fluctuates


def _has_root_beyond(problem: SearchProblem, end: ResponseNode, side: int, mu: Number) -> bool:
    """Return whether a root lies beyond the end of the curve, where all but a far tail are at the bound."""
    outermost = side * end.tau > 0 and side != open_side(problem.coeffs) and not is_noiseless(problem.coeffs)
    return outermost and side * force(end, mu) > 0 and is_number(force(end, mu))


def _past_root(problem: SearchProblem, end: ResponseNode, mu: Number) -> ResponseNode:
    """Return a node past that root. The force is linear there."""
    tau_of_root = end.tau + force(end, mu) / (problem.coeffs.slope * end.line_rate)
    return solve_node(problem, end.shear, 2 * tau_of_root, end.r)


def _add_at_bound(
    problem: SearchProblem, side: int, end: ResponseNode, mu: Number, states: list[ClippedState]
) -> bool:
    """Add the state with everyone at a bound, which needs them to feel no noise there.

    Returns whether a root hides between the bound and the response curve's end.
    """
    coeffs = problem.coeffs
    if side == open_side(coeffs) or (side < 0 and coeffs.mirrored > 0):
        return False
    if not (is_noiseless(coeffs) or pinned_side(coeffs) == side):
        return False
    edge, outward = (coeffs.low, coeffs.outward_low) if side < 0 else (coeffs.high, coeffs.outward_high)
    replicon, longitudinal = 1 + 0 * edge, outward
    if outward == 0:
        # No force at all: what becomes of a few survivors decides.
        replicon, longitudinal = end.replicon, -(end.force_rate + mu * end.shift_rate) / end.shift_rate
        longitudinal = 0 * edge if is_blurred(problem, end, mu, True) and edge == 0 else longitudinal
    elif not outward > 0:
        return side * force(end, mu) > 0 and outward < 0
    kind = mean_equation.AT_LOW if side < 0 else mean_equation.AT_HIGH
    if means_extinction(coeffs, side):
        kind = mean_equation.EXTINCT_LOW if side < 0 else mean_equation.EXTINCT_HIGH
    is_known = len(states) > 0 and abs(states[-1].y - edge) < problem.tol.tie * coeffs.size
    if outward == 0 and edge != 0 and is_known:
        states.pop()  # the same state, found from inside
    states.append(ClippedState(kind, edge, 0 * edge, edge, replicon, longitudinal, 0 * edge))
    return side * force(end, mu) < 0 < outward


def _far_force(problem: SearchProblem, nodes: list[ResponseNode], mu: Number) -> tuple[bool, bool]:
    """Return whether a very large mean grows further, and whether the force is sure to keep its sign."""
    side = open_side(problem.coeffs)
    if side == 0:
        return False, True
    outermost = index = len(nodes) - 1 if side > 0 else 0
    while not is_number(force(nodes[index], mu)) and abs(nodes[index].tau) > 1:
        index -= side
    far, near = nodes[index], nodes[index - side]
    outward, before = side * force(far, mu), side * force(near, mu)
    if index != outermost and not abs(outward) > _OVERFLOWING:
        return False, not abs(outward) > _STEEP  # the field's domain ends, or floats do
    is_steady = outward * before > 0 and abs(outward) > _STEADY * abs(before * far.tau / near.tau)
    return outward > 0 and outward > _STEADY * before, is_steady


def _choose(problem: SearchProblem, states: list[ClippedState], formal: bool) -> tuple[int, int]:
    """Return which state to report, or -1, and how many are stable."""
    chosen, best, count = -1, -1, 0
    for index, state in enumerate(states):
        rank = _rank(problem, state)
        if is_stable(problem, state):
            count += 1
        is_better = rank > best or (rank == best and state.shift > states[chosen].shift)
        if is_better and (formal or is_stable(problem, state)):
            chosen, best = index, rank
    return chosen, count


def _rank(problem: SearchProblem, state: ClippedState) -> int:
    """Return the preference for reporting a state."""
    is_central = state.kind in (CONSENSUS, SYMMETRIC)
    if is_stable(problem, state):
        return _STABLE_CENTRAL if is_central else _STABLE_OTHER
    if is_central:
        return _FORMAL_SYMMETRIC if state.kind == SYMMETRIC else _FORMAL_CONSENSUS
    return _MEAN_AT_REST if state.longitudinal > 0 and state.kind == SPREAD else _FORMAL_OTHER
