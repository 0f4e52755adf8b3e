"""The derivation of the general family's fixed points, read off the population that the solvers average."""

import functools
from dataclasses import replace

import sympy
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._theories.general import validity
from dmft._theories.general.frequency_steps import frequency_steps
from dmft._theories.general.individual import IndividualDynamics, is_finite
from dmft._theories.general.rest import RestPiece
from dmft._theories.general.written import WrittenAverages, WrittenPopulation, by_cases, first_sides
from dmft._theories.process import fresh
from dmft._theories.steps import AngleBrackets, DerivationStep, FixedPointDerivation, Verbatim, equal, partial

_MOMENTS = ("m", "q", "chi", "variance")
_NO_OUTPUT = (
    "The output has no value at a bound where individuals can rest, so the fixed-point theory does not "
    "apply. Write it so that it is finite there."
)
_ROOT = Verbatim("the root", r"\text{the root}")


def derivation(model: Model, jacobian: bool = False) -> FixedPointDerivation:
    """Return every step from the fixed point to the conditions of stability."""
    if IndividualDynamics.of(model.symbolic).jumps:
        return FixedPointDerivation((DerivationStep("No fixed point", validity.JUMPS, ()),))
    people, parts = WrittenPopulation(model), model.symbolic
    if not all(is_finite(parts.output.xreplace({parts.x: people.one.bound(s)})) for s in people.one.held):
        return FixedPointDerivation((DerivationStep("No fixed point", _NO_OUTPUT, ()),))
    averages, quantities = WrittenAverages(people), people.quantities()
    replicon = first_sides(people.program.written_out(quantities["replicon"]))
    own = {symbol: getattr(people, name) for symbol, name in people.unknowns.items()}
    held = [name for name in ("phi", "phi0", "phi1") if not quantities[name].is_number]
    shares = [equal(Symbol(name), averages.long(quantities[name])) for name in held]
    shown = (*own.values(), *(quantities[name] for name in _MOMENTS), replicon)
    needed = (each for formula in shown for each in people.integrands if formula.has(each))
    worked_out = {averages.short(each): averages.long(each) for each in needed}
    results = [
        equal(Symbol(name), averages.short(quantities[name]))
        for name in _MOMENTS
        if name not in map(str, own)
    ]
    closed_forms = {name: averages.long(quantities[name]) for name in (*_MOMENTS, *held)}
    steps = [
        *_fixed_point(people),
        DerivationStep(
            "The self-consistent equations",
            "The population must reproduce the fields that it feels."
            + " The last lines give its other order parameters." * bool(results),
            (*(equal(symbol, averages.short(value)) for symbol, value in own.items()), *results),
        ),
        DerivationStep(
            "The averages",
            averages.note(),
            (*averages.definitions(), *map(equal, worked_out, worked_out.values()), *shares),
        ),
        *[_jacobian(people)] * jacobian,
        DerivationStep(
            "Stability",
            "A weak noise comes back from the others, amplified by the squares of their responses, and dies "
            "out while the inequality holds. A shift of the mean must decay too, which ends where the "
            "Jacobian of the self-consistent equations is singular. That is the test at zero frequency.",
            (sympy.Gt(averages.short(replicon), 0, evaluate=False),),
        ),
        *frequency_steps(people),
    ]
    return FixedPointDerivation(
        tuple(steps),
        tuple(own),
        closed_forms,
        {name: equal(symbol, averages.long(own[symbol])) for symbol, name in _titles(people).items()},
        {"instability": equal(averages.long(1 - replicon), 1)},
    )


def _titles(people: WrittenPopulation) -> dict[Symbol, str]:
    return {symbol: "response" if name == "echo" else name for symbol, name in people.unknowns.items()}


def _fields(people: WrittenPopulation) -> dict[Symbol, Expr]:
    values = people.field.mean, people.field.spread, people.field.feedback
    written = (people.written(value).replace(sympy.Piecewise, lambda first, *_: first[0]) for value in values)
    return dict(zip((people.middle, people.spread, people.feedback), written, strict=True))


def _fixed_point(people: WrittenPopulation) -> list[DerivationStep]:
    parts, fields, pieces = people.model.symbolic, _fields(people), people.rest.pieces
    as_typed = replace(people.one, force=parts.force, output=parts.output)
    force = as_typed.force_in(parts.x, people.h, people.feedback)
    root = _quadratic_root(force, parts.x, people.feedback) or _ROOT
    state = by_cases(people, pieces, lambda piece: root if people.written(piece.x) == parts.x else piece.x)
    return [
        DerivationStep(
            "A fixed point",
            "Every individual comes to rest and forgets the start. O, C and the integral of G tend to "
            "constants, and so does the noise, which is written with a standard normal variable z. The input "
            "is then a field H, plus R times the individual's own output. The last line holds between the "
            "bounds, and is taken to have one stable root x in each field.",
            (
                equal(people.h, people.middle + people.spread * people.z),
                *map(equal, fields, fields.values()),
                equal(0, force),
            ),
            assumed=True,
        ),
        DerivationStep(
            "The stationary state",
            "The state is that root"
            + ", which is found numerically" * state.has(_ROOT)
            + ", or a bound against which the individual is pushed" * bool(people.one.held)
            + ". The last line is the derivative of the output in H, with the feedback included.",
            (
                *[equal(parts.x, state)] * (state != _ROOT),
                equal(people.response, by_cases(people, pieces, lambda piece: _response(people, piece))),
            ),
        ),
    ]


def _quadratic_root(force: Expr, x: Symbol, feedback: Symbol) -> Expr | None:
    """Return where a force falls through 0, if it is quadratic in x whatever the feedback."""
    if not force.is_polynomial(x) or sympy.degree(force, x) != 2:
        return None
    a, b, c = sympy.Poly(force, x).all_coeffs()
    return (b + sympy.sqrt(b**2 + 4 * -a * c)) / -a / 2 if a.xreplace({feedback: S.Zero}) != 0 else None


def _response(people: WrittenPopulation, piece: RestPiece) -> Expr:
    """Return a piece's response, by way of the input that holds an individual at x if that is shorter."""
    one, response = people.one, people.written(piece.response)
    if one.kinks or piece.bound or (holding := one.resting_input()) is None:
        return piece.response
    slope, steepness = holding.diff(one.x), one.output.diff(one.x)
    if steepness.is_rational_function(one.x):
        steepness = sympy.factor(steepness)
    if slope.is_rational_function(one.x) and sympy.denom(sympy.together(slope)).free_symbols == {one.x}:
        slope = sympy.apart(slope, one.x)
    return min(response, steepness / (slope - people.feedback * steepness), key=sympy.count_ops)


def _slope(people: WrittenPopulation, variable: Symbol, piece: RestPiece) -> Expr:
    inner = {variable: S.One} | {name: kink.diff(variable) for name, kink in people.constants.items()}
    return sum(people.program.diff(piece.x, name) * rate for name, rate in inner.items())


def _jacobian(people: WrittenPopulation) -> DerivationStep:
    fields, pieces = _fields(people), people.rest.pieces
    density = sympy.exp(-(((people.h - people.middle) / people.spread) ** 2) / 2) / people.spread
    normal, anything = {people.h: people.middle + people.spread * people.z}, fresh(people.model, "f")
    equations = [
        equal(partial(field, unknown), value.diff(unknown))
        for field, value in fields.items()
        for unknown in people.unknowns
        if value.has(unknown)
    ]
    weights = {
        field: sympy.expand((density.diff(field) / density).xreplace(normal)).together()
        for field in (people.middle, people.spread)
    }
    equations += [
        equal(partial(AngleBrackets(anything), field), AngleBrackets(anything * w))
        for field, w in weights.items()
    ]
    # The response is a derivative in the field, so it moves onto the density, and no jump is left.
    equations.append(
        equal(
            AngleBrackets(people.response),
            AngleBrackets(people.model.symbolic.output * weights[people.middle]),
        )
    )
    for variable in (people.feedback, people.one.m):
        slope = by_cases(people, pieces, functools.partial(_slope, people, variable))
        equations += [equal(partial(people.one.x, variable), slope)] * (slope != 0)
    note = (
        "The chain rule gives it from these, where f is any function of x. Whatever an individual draws "
        "is held fixed. An integration by parts turns the mean response into such an average."
    )
    return DerivationStep("The Jacobian", note, tuple(equations))
