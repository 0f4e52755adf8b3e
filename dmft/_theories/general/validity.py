"""What must hold of an individual for the theory to apply: one stable state in each field.

At rest, force(x, h + R o(x)) = 0. The state is stable, and so the only one, where the stiffness

    -∂force/∂x - R o'(x) ∂force/∂input

is positive. Searches look at it on a grid along the curve of rest states, and proofs on whole ranges.
"""

from collections import defaultdict
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NORMAL_REACH, GridMinimum, SignChange
from dmft._model.features import features
from dmft._symbolic.kinks import unsplit
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Magnitude
from dmft._theories.general.bistability import REACH
from dmft._theories.general.individual import IndividualDynamics, zero_of

#: The curve of rest states is looked at in this many places, from 1e-11 off a bound out to 1e11.
_PLACES = 57
#: Then twice more closely around the worst of them, where a steep output can hide a fold.
_ZOOMS, _ZOOM_PLACES = 2, 17
#: And around each feature of the formulas, out to the sinh of this many widths.
_AROUND = 3
#: An integrand's power is read from two distances to its singular point.
_NEAR, _NEARER = S(10) ** -9, S(10) ** -12


class RestCurve(NamedTuple):
    """The states of rest along a parameter `t`: the cavity field h that holds each, and its stiffness.

    The stiffness is least at t = `weakest`, where it is `least`. Where that is negative, the curve folds.
    """

    t: Symbol
    field: Expr
    stiffness: Expr
    weakest: Expr
    least: Expr


def rest_curve(
    program: Program, individual: IndividualDynamics, reaction: Expr, *, either_sign: bool = False
) -> RestCurve:
    """Return the curve under an Onsager reaction. With `either_sign`, that has the sign which weakens it."""
    t = sympy.Dummy(real=True)
    field, stiffness, running = _along_curve(program, individual, reaction, t, either_sign=either_sign)
    if t not in program.sources(stiffness):
        return RestCurve(t, field, stiffness, S.Zero, stiffness)

    weakest, step = program.let(GridMinimum(stiffness, t, -REACH, REACH, _PLACES)), 2 * REACH / (_PLACES - 1)
    for _ in range(_ZOOMS):
        weakest = program.let(GridMinimum(stiffness, t, weakest - step, weakest + step, _ZOOM_PLACES))
        step = 2 * step / (_ZOOM_PLACES - 1)
    least = program.at(stiffness, t, weakest)

    formulas = sympy.Tuple(individual.force, individual.output)
    constants = formulas.free_symbols - {individual.x, individual.input}
    low, high = (individual.lower, individual.upper) if running == individual.x else (-S.Infinity, S.Infinity)
    for centre, width in features(formulas, running, constants):
        if width == 0 or (centre - low).is_nonpositive or (high - centre).is_nonpositive:
            continue
        offset = sympy.Dummy(real=True)
        there = program.let(_parameter_of(low, high, program.let(centre + width * sympy.sinh(offset))))
        nearby = program.at(stiffness, t, there)
        worst = program.let(GridMinimum(nearby, offset, -_AROUND, _AROUND, _ZOOM_PLACES))
        drop = program.let(least - program.at(nearby, offset, worst))
        weakest = program.let(IfPositive(drop, program.at(there, offset, worst), weakest))
        least = program.let(IfPositive(drop, least - drop, least))
    return RestCurve(t, field, stiffness, weakest, least)


def _along_curve(
    program: Program, individual: IndividualDynamics, reaction: Expr, t: Symbol, *, either_sign: bool
) -> tuple[Expr, Expr, Symbol]:
    """Return the field and the stiffness at t, and which of x and the input runs with t."""
    x, total_input = individual.x, individual.input
    force, output = unsplit(individual.force), unsplit(individual.output)
    gain = force.diff(total_input) * output.diff(x)
    stiffness = -force.diff(x) - reaction * (Magnitude(gain) if either_sign else gain)
    field = total_input - reaction * output
    stretched = program.let(S.Pi / 2 * sympy.sinh(t))
    state = zero_of(force, x)
    if individual.resting_input() is None and state is not None:
        within = IfPositive(individual.lower - x, S.NaN, IfPositive(x - individual.upper, S.NaN, stiffness))
        both = sympy.Tuple(field, within).xreplace({x: state})
        field, stiffness = both.xreplace({total_input: program.let(sympy.sinh(stretched))})
        return program.let(field), program.let(stiffness), total_input
    place, resting = program.let(_place_at(individual, t, stretched)), zero_of(force, total_input)
    if resting is None:
        v = sympy.Dummy(real=True)
        at_place = force.xreplace({x: place, total_input: sympy.sinh(v / 4)})
        resting = sympy.sinh(SignChange.of(program, at_place, v, -NORMAL_REACH, NORMAL_REACH, 1) / 4)
    field, stiffness = sympy.Tuple(field, stiffness).xreplace({total_input: resting}).xreplace({x: place})
    return program.let(field), program.let(stiffness), x


def _place_at(individual: IndividualDynamics, t: Expr, stretched: Expr) -> Expr:
    """Map the whole line of `stretched` between the bounds. The grid's last points are the finite bounds."""
    lower, upper = individual.lower, individual.upper
    if lower.is_infinite and upper.is_infinite:
        return sympy.sinh(stretched)
    if lower.is_infinite:
        place = upper - sympy.exp(-stretched)
    elif upper.is_infinite:
        place = lower + sympy.exp(stretched)
    else:
        place = lower + (upper - lower) / (1 + sympy.exp(-stretched))
    for side in individual.held:
        place = IfPositive(side * t - REACH * (1 - S.One / _PLACES), individual.bound(side), place)
    return place


def _parameter_of(lower: Expr, upper: Expr, place: Expr) -> Expr:
    """Return the t of a place between the bounds, and 0 for any other."""
    if lower.is_infinite and upper.is_infinite:
        return sympy.asinh(sympy.asinh(place) * 2 / S.Pi)
    above, below = (S.One if gap.has(S.Infinity) else gap for gap in (place - lower, upper - place))
    return IfPositive(above, IfPositive(below, sympy.asinh(sympy.log(above / below) * 2 / S.Pi), 0), 0)


def single_state_signs(piece: IndividualDynamics, reaction: Expr) -> list[Expr]:
    """Return what must not be negative, for the rest states of one smooth piece not to fold."""
    x, gain = piece.x, piece.force.diff(piece.input)
    stiffness = -piece.force.diff(x) - reaction * gain * piece.output.diff(x)
    if not stiffness.has(piece.input) or piece.resting_input() is None:
        return [stiffness]
    # Only the curve of rest states matters, if the input pushes one way all along it.
    free_force, way = piece.force.xreplace({piece.input: S.Zero}), gain.xreplace({x: piece.middle})
    on_curve = (
        free_force * gain.diff(x) - free_force.diff(x) * gain - reaction * piece.output.diff(x) * gain**2
    )
    return [_factored_in(on_curve, x) / way, gain / way]


def _factored_in(formula: Expr, x: Symbol) -> Expr:
    """Return a sum of constants times factored functions of x, in which intervals lose little."""
    by_constant: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
    for term in sympy.Add.make_args(sympy.expand(formula)):
        number, rest = term.as_coeff_Mul()
        constant, shape = rest.as_independent(x, as_Add=False)
        by_constant[constant] += number * shape
    by_shape: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
    for constant, shape in by_constant.items():
        number, shape = sympy.factor(shape).as_coeff_Mul()
        by_shape[shape] += number * constant
    return sympy.Add(*(constant * shape for shape, constant in by_shape.items()))


def convergence(program: Program, individual: IndividualDynamics, place: Expr, direction: int) -> Expr:
    """Return what is positive if ⟨(∂o/∂h)²⟩ = ∫ o'(x)²/h'(x) dx converges at a singular place, for R = 0."""
    x = individual.x
    integrand = individual.output.diff(x) ** 2 / sympy.diff(individual.resting_input(), x)
    near, nearer = (
        program.let(distance * integrand.xreplace({x: place + direction * distance}))
        for distance in (_NEAR, _NEARER)
    )
    return program.let(IfPositive(near**2, 1 - S(10) ** -3 - nearer / near, 1))
