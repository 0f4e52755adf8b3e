"""`locate`: every crossing of a boundary along one parameter."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

from flint import arb

from dmft._boundaries import systems
from dmft._boundaries.catalogue import Part, parts_of
from dmft._boundaries.ends import NOT_SPECIAL, end_of
from dmft._boundaries.plane import AT_CENTRE, TOO_WIDE, Plane, is_noiseless, occurs, sample_places
from dmft._boundaries.records import as_point, exact_end, from_exact
from dmft._boundaries.sampling import Sampler, Variables, float_sampler, float_setting
from dmft._boundaries.systems import Exact, Held, System
from dmft._boundaries.window import GAMMA, MU, SIGMA, Window, read_window
from dmft._core.errors import ConvergenceError, InputError
from dmft._core.parameters import read_digits
from dmft._derivation.conditions import DECAY, MARGIN, WATCHED
from dmft._derivation.families import Kind
from dmft._model.model import resolve
from dmft._numerics.balls import BITS_PER_DIGIT, ball, length, precision
from dmft._numerics.continuation import LIMIT, Node
from dmft._states import precise
from dmft._states.column import has_consensus
from dmft._states.point import FixedPoint
from dmft._states.search import in_range
from dmft._states.solve import ModelLike, solve_at

_SMALL_SIGMA = Fraction(1, 10**6)
_BLUR = 1e-13  # how far float64 can misplace a curve


@dataclass(frozen=True)
class Crossing:
    """A refined point of a boundary."""

    system: System
    point: Exact
    held: Held


def locate(
    boundary: str,
    mu: Any,
    sigma: Any,
    gamma: Any,
    *,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    digits: int | None = None,
) -> list[FixedPoint]:
    """Find every crossing of a boundary along one parameter.

    Parameters
    ----------
    boundary
        As in `trace`. An extremum is over the free parameter.
    mu, sigma, gamma, parameters
        One parameter in all is a range `(low, high)`, and the rest are numbers.
    model, digits
        As in `solve`.

    Returns
    -------
    list of FixedPoint
        The state at each crossing, by rising value of the free parameter. The range's ends count.

    Raises
    ------
    InputError
        If the range runs along the boundary, and so has no single crossing.
    """
    model, digits = resolve(model), read_digits(digits)
    window = read_window(model, mu, sigma, gamma, parameters, free=1)
    found = crossings(parts_of(boundary, model, window.names[window.axes[0]]), window, digits)
    return [as_point(model, from_exact(each.system, each.point, each.held, digits), digits) for each in found]


def crossings(parts: list[Part], window: Window, digits: int | None) -> list[Crossing]:
    """Return the crossings of the parts of a boundary within the window's one range, in order."""
    (axis,), found = window.axes, []
    for part in parts:
        if occurs(part, window):
            found += [each for each in _candidates(part, window, digits) if _counts(each, window)]

    def place(crossing: Crossing) -> arb:
        return crossing.point.variables[crossing.system.unknowns + axis]

    found.sort(key=lambda crossing: place(crossing).mid())
    # Two parts that meet on the line find the same point. Two states at one place, as at a kink, are kept.
    return found[:1] + [
        second
        for first, second in pairwise(found)
        if not (place(first).overlaps(place(second)) and _mean(first).overlaps(_mean(second)))
    ]


def _mean(crossing: Crossing) -> arb:
    return crossing.point.numbers.get("m", arb(0))


def _counts(crossing: Crossing, window: Window) -> bool:
    """Return whether a refined point is in the range and on the stretch that is a boundary."""
    system, variables = crossing.system, crossing.point.variables
    (axis,), parameters = window.axes, variables[system.unknowns :]
    with precision(_bits(window)):
        low, high = map(ball, window.ranges[axis])
        if parameters[axis] < low or parameters[axis] > high:
            return False
        if system.conditions[0].along and system.has_right_sense(system.function("ball")(variables)) < 0:
            return False
    if system.kind == Kind.NONE:
        point = [window.held.get(index, Fraction(float(value))) for index, value in enumerate(parameters)]
        return not solve_at(window.model, point).stable
    return crossing.point.is_stable or system.kind == Kind.DIVERGENT


def _bits(window: Window) -> int:
    return 256 + 4 * length([*window.held.values(), *window.ranges[window.axes[0]]])


def _candidates(part: Part, window: Window, digits: int | None) -> Iterator[Crossing]:
    system = System(window.model, part.kind, (part.condition,))
    if is_noiseless(part, float_setting(system, window.at({}))):
        yield from _without_noise(part, window, digits)
    elif part.kind != Kind.GENERAL:
        yield from _along_single_states(part, system, window, digits)
    elif window.axes == [MU]:
        yield from _along_column(part, system, window, digits)
    else:
        yield from _along_curves(part, window, digits)


def _ball_sampler(system: System, bits: int) -> Sampler:
    def prepare(parameters: Sequence[Any]) -> Any:
        problem = precise.prepare(system.model, parameters, bits)
        return problem.local, problem.values, problem.setting

    return Sampler(system, "ball", prepare)


def _along_single_states(
    part: Part, system: System, window: Window, digits: int | None
) -> Iterator[Crossing]:
    """Sample a family that has one state at each point."""
    (axis,), bits = window.axes, _bits(window)
    low, high = window.ranges[axis]
    if part.kind in (Kind.SYMMETRIC, Kind.DIVERGENT):
        # These two families are singular without noise, so the samples start a little inside such an end.
        singular = [
            s.sigma == 0 if part.kind == Kind.DIVERGENT else s.bias == 0
            for s in (float_setting(system, window.at({axis: float(end)})) for end in (low, high))
        ]
        low, high = low + singular[0] * (high - low) / 10**30, high - singular[1] * (high - low) / 10**30
    shares = sample_places(0.0, float(high - low), is_scale=axis == SIGMA and low < 1)
    places = [low, *(low + Fraction(share) for share in shares[1:-1]), high]
    with precision(bits):
        sampler = _ball_sampler(system, bits)
        parameters = [ball(window.held.get(index, low)) for index in range(len(window.names))]
        states = [
            sampler.state([*parameters[:axis], ball(place), *parameters[axis + 1 :]]) for place in places
        ]
        on_line = [
            place for place, state in zip(places, states, strict=True) if sampler.condition(state) == 0
        ]
        tolerance = ball(high - low) * arb(2) ** (-bits // 3)
        found = (
            sampler.along(parameters, axis, [ball(place) for place in places], tolerance)
            if len(on_line) < 3
            else []
        )
        if len(on_line) > 2 and any(_is_stable(system, state) for state in states if state):
            raise _runs_along(part, window)
        # A sample can lie on the line exactly, even where the line only touches the range.
        exact = [
            (states[places.index(place)], {**window.held, axis: place})
            for place in on_line
            if len(on_line) < 3
        ]
        roots = [
            (state, window.held)
            for state in found
            if not any(state[system.unknowns + axis].overlaps(ball(place)) for place in on_line)
        ]
        tasks = [_regular(system, state, held, window) for state, held in (*exact, *roots) if state]
    for solved, state, held in tasks:
        if not _is_far_unstable(system, state, bits):
            yield Crossing(system, systems.solve(solved, state, held, digits, bits), held)


def _is_stable(system: System, state: Variables) -> bool:
    margin, decay = system.function("ball", jacobian=False)(state)[system.rows : system.rows + 2]
    return not (margin < -1e-60 or decay < -1e-60)


def _regular(system: System, state: Variables, held: Held, window: Window) -> tuple[System, Variables, Held]:
    """Return equations that are regular at a root, and the parameters to hold in them."""
    if (
        system.kind == Kind.CONSENSUS
        and abs(system.function("ball")(state)[system.entries([0])[0][0]]) < 1e-60
    ):
        # The square root in v branches where the consensus line ends at gamma = 1.
        if window.axes != [MU]:
            return system, state, window.held
        others = {index: value for index, value in window.held.items() if index != SIGMA}
        return System(system.model, system.kind, (MARGIN, DECAY)), state, others
    return system if held == window.held else System(system.model, system.kind, ()), state, held


def _runs_along(part: Part, window: Window) -> InputError:
    return InputError(
        f"This range of {window.names[window.axes[0]]} runs along {part.boundary!r} and does not cross it. "
        "Free another parameter, or use trace."
    )


def _is_far_unstable(system: System, variables: Variables, bits: int) -> bool:
    """Return whether a rough root is plainly no stable state, and so is not worth refining."""
    with precision(bits):
        margin = system.function("ball", jacobian=False)([arb(value) for value in variables])[system.rows]
    return system.kind not in (Kind.NONE, Kind.DIVERGENT) and margin < -1e-2


def _along_column(part: Part, system: System, window: Window, digits: int | None) -> Iterator[Crossing]:
    """Search the column, in float64 if that is plainly enough and else in balls."""
    (low, high), parameters, bits = window.spans[MU], window.at({}), 0
    reach, found = max(abs(low), abs(high)) if part.is_custom else 0, None
    s = float_setting(system, parameters)
    if part.condition == DECAY and s.mirrored and s.linear and s.memory >= 0:
        return
    if in_range(s) and s.sigma + s.bias > 1e-4:
        with suppress(ArithmeticError, ValueError):
            found, values = float_sampler(system).in_column(parameters, reach)
            found = None if any(abs(value) < 1e-7 for value in values) else found
    if found is None:
        bits = _bits(window)
        with precision(bits):
            exact = [ball(window.held.get(index, 0)) for index in range(len(parameters))]
            found, values = _ball_sampler(system, bits).in_column(exact, reach)
            if all(abs(value) < arb(2) ** (-bits // 2) for value in values):
                raise _runs_along(part, window)
            if part.condition == DECAY and has_consensus(s):
                # The fold's condition is as small as the tails, and beyond their reach its sign is noise.
                frozen = system.function("ball", jacobian=False)
                found = [
                    each
                    for each in found
                    if frozen(each)[system.rows + WATCHED.index("frozen")] > arb(2) ** (-bits // 3)
                ]
    slack = 1e-2 * (1 + max(abs(low), abs(high)))
    for variables in found:
        if low - slack < variables[2] < high + slack and not _is_far_unstable(system, variables, bits or 64):
            yield Crossing(system, systems.solve(system, variables, window.held, digits, bits), window.held)


def _along_curves(part: Part, window: Window, digits: int | None) -> Iterator[Crossing]:
    """Trace the boundary with μ free as well, and see where it passes the given μ."""
    (axis,), mu = window.axes, window.held[MU]
    low, high = window.ranges[axis]
    # A little beyond the range, so that a crossing on its very end is met. The result is filtered exactly.
    margin = (abs(low) + abs(high)) / 10**9
    if axis == SIGMA:
        low, high = low * Fraction(99, 100), max(high * Fraction(101, 100), Fraction(1, 100))
    elif axis == GAMMA:
        low, high = low - (1 + low) / 1000, high + Fraction(1, 1000)
    elif low > margin:
        low, high = low - margin, high + margin
    others = {index: value for index, value in window.held.items() if index != MU}
    plane = Plane(part, Window(window.model, {MU: (mu - 1, mu + 1), axis: (low, high)}, others))
    system, first, target = plane.system, plane.first, float(mu)
    for path in plane.whole_paths():
        path = plane.curve.with_turns(path, first, [target])
        touching = [abs(node.x[first] - target) < _BLUR * (1 + abs(target)) for node in path.nodes]
        if sum(touching) > 2:
            raise _runs_along(part, window)
        for index, (before, after) in enumerate(pairwise(path.nodes)):
            if index and touching[index] and abs(before.tangent[first]) < 1e-5 * abs(before.tangent).max():
                raise ConvergenceError(
                    f"mu is within rounding of a turning point of {part.boundary!r}. Locate it along mu."
                )
            last_touches = (index == 0 and touching[0]) or (after is path.nodes[-1] and touching[-1])
            if (before.x[first] < target) != (after.x[first] < target):
                node = plane.curve.reach(before, after, first, target)[1]
            elif last_touches:
                node = before if touching[index] else after
            else:
                continue
            yield Crossing(
                system, systems.solve(system, plane.variables(node.x), window.held, digits), window.held
            )
        for node, reason in ((path.nodes[0], path.start), (path.nodes[-1], path.end)):
            yield from _in_last_gap(plane, node, reason, window, digits)


def _in_last_gap(
    plane: Plane, node: Node, reason: str, window: Window, digits: int | None
) -> Iterator[Crossing]:
    """Find a crossing between the last point that float64 reached and the singular end of the curve."""
    mu, first = window.held[MU], plane.first
    if reason not in (LIMIT, AT_CENTRE, TOO_WIDE) or abs(node.x[first] - mu) > 1e-3 * (1 + abs(mu)):
        return
    end = end_of(plane, node, reason)
    if end.how == "on curve":
        return
    bits = _bits(window) + math.ceil((digits or 0) * BITS_PER_DIGIT)
    tip = exact_end(end, math.ceil(bits / BITS_PER_DIGIT / 2))
    with precision(bits):
        tip_mu = tip.variables[end.system.unknowns]
        at_tip, beyond = (
            abs(tip_mu - ball(mu)) < arb(2) ** (16 - bits // 2),
            (tip_mu - ball(mu)) * (node.x[first] - ball(mu)) > 0,
        )
    if at_tip:
        yield Crossing(end.system, exact_end(end, digits), {**end.held, MU: mu})
    elif not beyond and (end.how == "descend" or end.name not in NOT_SPECIAL):
        variables = systems.approach(plane.system, plane.variables(node.x), window.held, MU, tip_mu, bits)
        yield Crossing(
            plane.system, systems.solve(plane.system, variables, window.held, digits, bits), window.held
        )


def _without_noise(part: Part, window: Window, digits: int | None) -> Iterator[Crossing]:
    """At σ = 0 a boundary is the limit of the one at small σ."""
    (axis,) = window.axes
    if axis != MU:
        if part.condition == MARGIN:
            return
        raise InputError(f"At sigma = 0, {part.boundary!r} can be located along mu only. Give sigma above 0.")
    low, high = window.ranges[MU]
    wider = Window(window.model, {MU: (low - 1, high + 1)}, {**window.held, SIGMA: _SMALL_SIGMA})
    for each in _candidates(part, wider, None):
        yield Crossing(
            each.system,
            systems.limit(each.system, each.point.variables, window.held, SIGMA, digits),
            window.held,
        )
