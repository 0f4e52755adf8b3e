"""Follow a curve in ball arithmetic to where float64 cannot: close to a singular end, or onto it."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from flint import arb, arb_mat

from dmft._core.errors import ConvergenceError
from dmft._numerics.balls import BITS_PER_DIGIT, FLOAT_DIGITS, ball, newton_steps, precision
from dmft._states.refinement import Held, RefinedPoint, lineariser, merger
from dmft._theories.base import EIGENVALUES
from dmft._theories.system import System, observables

_FIRST_FACTOR, _LAST_FACTOR = 0.1, 0.95  # by which a step shrinks the distance; past the last it has stalled
_MOST_STEPS = 600
_SPARE_PLACES = 30  # a limit is taken this many decimal places beyond the digits that it needs


def approach(system: System, guess: Sequence[Any], held: Held, driven: int, end: Any, bits: int) -> list[arb]:
    """Move the parameter `driven` from its value in `guess` to that in `held`, near a singular `end`.

    Each step shrinks the distance from `end` by a factor, so that any closeness is within reach.
    """
    system = System(system.branch, system.conditions, tuple(sorted({*system.axes, driven})))
    position, free = system.unknowns + driven, system.free(held)
    evaluate, entries = system.linearised("ball"), system.entries([*free, position])
    with precision(bits):
        end, goal = ball(end).mid(), (ball(held[driven]) - ball(end)).mid()
        gap, factor = (arb(guess[position]) - end).mid(), arb(_FIRST_FACTOR)
        values = _converge(system, [arb(guess[index]) for index in free], {**held, driven: end + gap}, bits)
        for _ in range(_MOST_STEPS):
            if values is None or factor > _LAST_FACTOR:
                break
            if gap == goal:
                return merger(system, held)(values)
            nearer = (gap * factor).mid() if abs(gap * factor) > abs(goal) else goal
            output = evaluate(merger(system, {**held, driven: end + gap})(values))
            matrix = [[output[index].mid() for index in row] for row in entries]
            rates = arb_mat([row[:-1] for row in matrix]).solve(
                arb_mat([row[-1:] for row in matrix]), nonstop=True
            )
            predicted = [x - rate * (nearer - gap) for x, rate in zip(values, rates.entries(), strict=True)]
            if (moved := _converge(system, predicted, {**held, driven: end + nearer}, bits)) is None:
                factor = max(factor, abs(nearer / gap)).sqrt().mid()
            else:
                values, gap, factor = moved, nearer, (factor * factor.sqrt()).mid()
    raise ConvergenceError("The curve could not be followed that close to its singular end.")


def limit(system: System, guess: Sequence[Any], held: Held, driven: int, digits: int | None) -> RefinedPoint:
    """Return the limit of a curve as the held parameter `driven` falls to zero."""
    branch, places = system.branch, (digits or FLOAT_DIGITS) + _SPARE_PLACES
    bits = math.ceil(3 * places * BITS_PER_DIGIT)
    variables = approach(system, guess, {**held, driven: Fraction(1, 10**places)}, driven, 0, bits)
    with precision(bits):
        small = arb(10) ** (-places // 2)

        def at_zero(value: arb) -> arb:
            value = value.mid()
            if abs(value) < small:
                return arb(0)
            return value * arb.pos_inf() if abs(value * small) > 1 else value

        values = map(at_zero, observables(branch, "ball")(variables))
        named = dict(zip((*branch.reported, *EIGENVALUES), values, strict=False))
        quantities = {name: named[name] for name in branch.reported} | {"residual": arb(0)}
        eigenvalues = {name: named[name] for name in EIGENVALUES}
        return RefinedPoint(list(map(at_zero, variables)), quantities, eigenvalues, {})


def _converge(system: System, values: list[arb], held: Mapping[int, Any], bits: int) -> list[arb] | None:
    """Run Newton's method while each step is shorter than the one before, to half of the precision."""
    previous = arb(1)
    for step in newton_steps(lineariser(system, held), values):
        size = sum(
            (abs(move.mid()) / (1 + abs(x)) for move, x in zip(step.moves, step.point, strict=True)), arb(0)
        )
        if not size < previous:
            return None
        if (previous := size) < arb(2) ** -(bits // 2):
            return step.point
    return None
