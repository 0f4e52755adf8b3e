"""What must hold of an individual for the theory to apply."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NORMAL_REACH, GridMinimum, SignChange
from dmft._model.features import features
from dmft._symbolic.kinks import unsplit
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Magnitude
from dmft._theories.base import Claim
from dmft._theories.general.bistability import REACH
from dmft._theories.general.individual import IndividualDynamics, zero_of

FOLDS = (
    "An individual can have two stable states in one field, or none, so its state depends on its history "
    "and the fixed-point theory does not apply. Simulate the model, or use evolve."
)
HISTORY = (
    "In some fields an individual has two stable states, or none. The theory describes only populations "
    "that never meet those fields, and the start decides whether one does. Simulate the model, or use evolve."
)
TOO_NARROW = (
    "The rate changes within a ten-thousandth of the size of m or of the input, and two states that close "
    "are taken for one. Widen that feature."
)
NO_REST = (
    "A strong enough input leaves an individual no state of rest, and its output then grows without limit. A "
    "Gaussian field gives some such an input, so no fixed point exists. "
    "Let the input saturate, or use evolve."
)
DIVERGES = (
    "The stability sum diverges: somewhere the output responds infinitely to the field, "
    "so no fixed point is stable at any sigma above 0."
)
HEAVY_TAIL = (
    "The degrees are so uneven that they have no second moment within reach: a few hubs carry the input, "
    "and the mean-field theory does not apply. Narrow the distribution of degrees."
)
JUMPS = (
    "The rate or the output jumps, so the response to the field is not finite and the fixed-point theory "
    "does not apply. Smooth the jump, for instance with a steep tanh."
)
ON_KINK = (
    "All can rest exactly on a kink, where the response has no single value, so the theory cannot tell "
    "whether they do. Any small drive or bias lifts that."
)

#: The curve of rest states is looked at in this many places, from 1e-11 off a bound out to 1e11.
_PLACES = 57
#: Then it is looked at more closely around the worst of them, where a steep output can hide a fold.
_ZOOMS = 17, 17
#: And around each feature of the formulas, out to the sinh of this many widths.
_AROUND = 3
#: An integrand's power is read from two distances to its singular point.
_NEAR, _NEARER = S(10) ** -9, S(10) ** -12


class RestCurve(NamedTuple):
    """The states of rest along a parameter `t`: the field h that holds each, and its restoring slope.

    That slope is least at `weakest`, where it is `least`. Where that is negative, the curve folds.
    """

    t: Symbol
    field: Expr
    stiffness: Expr
    weakest: Expr
    least: Expr


def rest_curve(
    program: Program, one: IndividualDynamics, feedback: Expr, *, either_sign: bool = False
) -> RestCurve:
    """Return the curve under a feedback. With `either_sign`, that has the sign which weakens the slope."""
    x, u, t = one.x, one.input, sympy.Dummy(real=True)
    force = unsplit(one.force)
    gain = force.diff(u) * unsplit(one.output).diff(x)
    stiffness = -force.diff(x) - feedback * (Magnitude(gain) if either_sign else gain)
    field = u - feedback * unsplit(one.output)
    far = program.let(S.Pi / 2 * sympy.sinh(t))
    if one.resting_input() is None and (state := zero_of(force, x)) is not None:
        runs, ends = u, (-S.Infinity, S.Infinity)
        inside = IfPositive(one.lower - x, S.NaN, IfPositive(x - one.upper, S.NaN, stiffness))
        along = sympy.Tuple(field, inside).xreplace({x: state}).xreplace({u: program.let(sympy.sinh(far))})
    else:
        runs, ends, place = x, (one.lower, one.upper), program.let(_place(one, t, far))
        resting = zero_of(force, u)
        if resting is None:
            v = sympy.Dummy(real=True)
            at_place = force.xreplace({x: place, u: sympy.sinh(v / 4)})
            resting = sympy.sinh(SignChange.of(program, at_place, v, -NORMAL_REACH, NORMAL_REACH, 1) / 4)
        along = sympy.Tuple(field, stiffness).xreplace({u: resting}).xreplace({x: place})
    (field, along), step = map(program.let, along), 2 * REACH / (_PLACES - 1)
    if t not in program.sources(along):
        return RestCurve(t, field, along, S.Zero, along)
    least = program.let(GridMinimum(along, t, -REACH, REACH, _PLACES))
    for count in _ZOOMS:
        least, step = (
            program.let(GridMinimum(along, t, least - step, least + step, count)),
            2 * step / (count - 1),
        )
    weakest, least = least, program.at(along, t, least)
    own = sympy.Tuple(one.force, one.output)
    for centre, width in features(own, runs, own.free_symbols - {x, u}):
        if width == 0 or (centre - ends[0]).is_nonpositive or (ends[1] - centre).is_nonpositive:
            continue
        offset = sympy.Dummy(real=True)
        there = program.let(_parameter(*ends, program.let(centre + width * sympy.sinh(offset))))
        nearby = program.at(along, t, there)
        worst = program.let(GridMinimum(nearby, offset, -_AROUND, _AROUND, _ZOOMS[0]))
        gain = program.let(least - program.at(nearby, offset, worst))
        weakest = program.let(IfPositive(gain, program.at(there, offset, worst), weakest))
        least = program.let(IfPositive(gain, least - gain, least))
    return RestCurve(t, field, along, weakest, least)


def single_state_claims(
    program: Program,
    whole: IndividualDynamics,
    piece: IndividualDynamics,
    feedback: Expr,
    draws: Mapping[Symbol, tuple[Expr, Expr]],
) -> list[Claim]:
    """Return what proves that the rest states of one smooth piece do not fold, whatever is drawn."""
    x, u, gain = piece.x, piece.input, piece.force.diff(piece.input)
    signs = [-piece.force.diff(x) - feedback * gain * piece.output.diff(x)]
    if signs[0].has(u) and piece.resting_input() is not None:
        # Only the curve of rest states matters, if the input pushes one way all along it.
        rest, way = piece.force.xreplace({u: S.Zero}), gain.xreplace({x: piece.middle})
        rise = rest * gain.diff(x) - rest.diff(x) * gain - feedback * piece.output.diff(x) * gain**2
        signs = [_gathered(rise, x) / way, gain / way]
    meaning = "every individual has a single state in each field"
    return [claim_on(program, whole, piece, sign, draws, meaning) for sign in signs]


def claim_on(
    program: Program,
    whole: IndividualDynamics,
    piece: IndividualDynamics,
    sign: Expr,
    draws: Mapping[Symbol, tuple[Expr, Expr]],
    meaning: str,
) -> Claim:
    """Return the claim that `sign` is not negative on one smooth piece, whatever the input and the draws."""
    if piece.lower != whole.lower:
        sign = IfPositive(piece.lower - piece.x, 1, sign)
    if piece.upper != whole.upper:
        sign = IfPositive(piece.x - piece.upper, 1, sign)
    ranges = {piece.x: (whole.lower, whole.upper), piece.input: (-S.Infinity, S.Infinity), **draws}
    used = {symbol: ends for symbol, ends in ranges.items() if symbol in program.sources(sign)}
    return Claim(program.let(sign), used, meaning)


def _gathered(formula: Expr, x: Symbol) -> Expr:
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


def _place(one: IndividualDynamics, t: Expr, far: Expr) -> Expr:
    """Spread the values of `far` between the bounds. The grid's last points are the finite bounds."""
    lower, upper = one.lower, one.upper
    if lower.is_infinite and upper.is_infinite:
        return sympy.sinh(far)
    if lower.is_infinite or upper.is_infinite:
        place = upper - sympy.exp(-far) if lower.is_infinite else lower + sympy.exp(far)
    else:
        place = lower + (upper - lower) / (1 + sympy.exp(-far))
    for side, bound in ((-1, lower), (1, upper)):
        if side in one.held:
            place = IfPositive(side * t - REACH * (1 - S.One / _PLACES), bound, place)
    return place


def _parameter(lower: Expr, upper: Expr, place: Expr) -> Expr:
    """Return the t of a place between the bounds, and 0 for any other."""
    if lower.is_infinite and upper.is_infinite:
        return sympy.asinh(sympy.asinh(place) * 2 / S.Pi)
    above, below = (S.One if gap.has(S.Infinity) else gap for gap in (place - lower, upper - place))
    return IfPositive(above, IfPositive(below, sympy.asinh(sympy.log(above / below) * 2 / S.Pi), 0), 0)


def convergence(program: Program, one: IndividualDynamics, place: Expr, direction: int) -> Expr:
    """Return what is positive if, with no feedback, the stability sum converges at a singular place."""
    integrand = one.output.diff(one.x) ** 2 / sympy.diff(one.resting_input(), one.x)
    near, nearer = (
        program.let(distance * integrand.xreplace({one.x: place + direction * distance}))
        for distance in (_NEAR, _NEARER)
    )
    return program.let(IfPositive(near**2, 1 - S(10) ** -3 - nearer / near, 1))
