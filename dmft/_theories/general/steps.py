"""The derivation of the general family's fixed points, read off the population that the solvers average."""

import functools
from dataclasses import replace

import sympy
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._theories.general import limitations
from dmft._theories.general.frequency_steps import frequency_steps
from dmft._theories.general.individual import IndividualDynamics, is_finite
from dmft._theories.general.rest import RestPiece
from dmft._theories.general.written import WrittenAverages, WrittenPopulation
from dmft._theories.process import SIGMA, fresh
from dmft._theories.steps import AngleBrackets, DerivationStep, FixedPointDerivation, Verbatim, equal, partial

_MOMENTS = ("m", "q", "chi", "variance")
_NO_OUTPUT = (
    "The output has no value at a bound where individuals can rest, so the fixed-point theory does not "
    "apply. Write it so that it is finite there."
)
#: The keys of `Derivation.equations`, by the average that each fixes.
_EQUATION_KEYS = {
    "mean": "mean",
    "mean_output": "signal",
    "second_moment": "power",
    "susceptibility": "response",
}
_ROOT = Verbatim("the root", r"\text{the root}")


def derivation(model: Model, jacobian: bool = False) -> FixedPointDerivation:
    """Return every step from the fixed point to the conditions of stability."""
    if IndividualDynamics.of(model.community).jumps:
        return FixedPointDerivation((DerivationStep("No fixed point", limitations.JUMPS, ()),))
    population, parts = WrittenPopulation(model), model.symbolic
    holding = map(population.formulas.bound, population.formulas.held)
    if not all(is_finite(parts.output.xreplace({parts.x: bound})) for bound in holding):
        return FixedPointDerivation((DerivationStep("No fixed point", _NO_OUTPUT, ()),))
    averages, quantities = WrittenAverages(population), population.quantities()
    replicon = 1 - SIGMA**2 * population.mean_square_response
    unknowns = {symbol: getattr(population, name) for symbol, name in population.unknowns.items()}
    varying_shares = [name for name in ("phi", "phi0", "phi1") if not quantities[name].is_number]
    shares = [equal(Symbol(name), averages.long(quantities[name])) for name in varying_shares]
    shown = (*unknowns.values(), *(quantities[name] for name in _MOMENTS), replicon)
    needed = (each for formula in shown for each in population.integrands if formula.has(each))
    worked_out = {averages.short(each): averages.long(each) for each in needed}
    results = [
        equal(Symbol(name), averages.short(quantities[name]))
        for name in _MOMENTS
        if name not in map(str, unknowns)
    ]
    closed_forms = {name: averages.long(quantities[name]) for name in (*_MOMENTS, *varying_shares)}
    note = "The population must reproduce the fields that it feels."
    if results:
        note += " The last lines give its other order parameters."
    steps = [
        *_fixed_point(population),
        DerivationStep(
            "The self-consistent equations",
            note,
            (*(equal(symbol, averages.short(value)) for symbol, value in unknowns.items()), *results),
        ),
        DerivationStep(
            "The averages",
            averages.note(),
            (*averages.definitions(), *map(equal, worked_out, worked_out.values()), *shares),
        ),
    ]
    if jacobian:
        steps.append(_jacobian(population))
    steps += [
        DerivationStep(
            "Stability",
            "A weak noise comes back from the others, amplified by the squares of their responses, and dies "
            "out while the replicon is positive, which is the inequality. A shift of the mean must decay "
            "too, which ends where the Jacobian of the self-consistent equations is singular. That is the "
            "test at zero frequency.",
            (sympy.Gt(averages.short(replicon), 0, evaluate=False),),
        ),
        *frequency_steps(population),
    ]
    return FixedPointDerivation(
        tuple(steps),
        tuple(unknowns),
        closed_forms,
        {
            _EQUATION_KEYS[name]: equal(symbol, averages.long(unknowns[symbol]))
            for symbol, name in population.unknowns.items()
        },
        {"instability": equal(averages.long(1 - replicon), 1)},
    )


def _fields(population: WrittenPopulation) -> dict[Symbol, Expr]:
    values = population.field.mean, population.field.spread, population.field.onsager_reaction
    written = (
        population.written(value).replace(sympy.Piecewise, lambda first, *_: first[0]) for value in values
    )
    return dict(zip((population.field_mean, population.spread, population.reaction), written, strict=True))


def _fixed_point(population: WrittenPopulation) -> list[DerivationStep]:
    parts, fields = population.model.symbolic, _fields(population)
    as_typed = replace(population.formulas, force=parts.force, output=parts.output)
    force = as_typed.force_in(parts.x, population.h, population.reaction)
    root = _quadratic_root(force, parts.x, population.reaction) or _ROOT
    state = population.by_cases(lambda piece: root if population.written(piece.x) == parts.x else piece.x)
    response = equal(population.response, population.by_cases(functools.partial(_response, population)))
    where = "The state is that root"
    if state.has(_ROOT):
        where += ", which is found numerically"
    if population.formulas.held:
        where += ", or a bound against which the individual is pushed"
    return [
        DerivationStep(
            "A fixed point",
            "Every individual comes to rest and forgets the start. O, C and the integral of G tend to "
            "constants, and so does the noise, which is written with a standard normal variable z. The input "
            "is then a cavity field H, plus the Onsager reaction R times the individual's own output. The "
            "last line holds between the bounds, and is taken to have one stable root x in each field.",
            (
                equal(population.h, population.field_mean + population.spread * population.z),
                *map(equal, fields, fields.values()),
                equal(0, force),
            ),
            assumed=True,
        ),
        DerivationStep(
            "The stationary state",
            f"{where}. The last line is the derivative of the output in H, with the reaction included.",
            (response,) if state == _ROOT else (equal(parts.x, state), response),
        ),
    ]


def _quadratic_root(force: Expr, x: Symbol, reaction: Symbol) -> Expr | None:
    """Return where a force falls through 0, if it is quadratic in x whatever the Onsager reaction."""
    if not force.is_polynomial(x) or sympy.degree(force, x) != 2:
        return None
    a, b, c = sympy.Poly(force, x).all_coeffs()
    return (b + sympy.sqrt(b**2 + 4 * -a * c)) / -a / 2 if a.xreplace({reaction: S.Zero}) != 0 else None


def _response(population: WrittenPopulation, piece: RestPiece) -> Expr:
    """Return a piece's response, by way of the input that holds an individual at x if that is shorter."""
    formulas, response = population.formulas, population.written(piece.response)
    holding = formulas.resting_input()
    if formulas.kinks or piece.bound or holding is None:
        return piece.response
    slope, steepness = holding.diff(formulas.x), formulas.output.diff(formulas.x)
    if steepness.is_rational_function(formulas.x):
        steepness = sympy.factor(steepness)
    if slope.is_rational_function(formulas.x) and sympy.denom(sympy.together(slope)).free_symbols == {
        formulas.x
    }:
        slope = sympy.apart(slope, formulas.x)
    return min(response, steepness / (slope - population.reaction * steepness), key=sympy.count_ops)


def _slope(population: WrittenPopulation, variable: Symbol, piece: RestPiece) -> Expr:
    inner = {variable: S.One} | {name: kink.diff(variable) for name, kink in population.constants.items()}
    return sum(population.program.diff(piece.x, name) * rate for name, rate in inner.items())


def _jacobian(population: WrittenPopulation) -> DerivationStep:
    fields = _fields(population)
    density = (
        sympy.exp(-(((population.h - population.field_mean) / population.spread) ** 2) / 2)
        / population.spread
    )
    normal, anything = (
        {population.h: population.field_mean + population.spread * population.z},
        fresh(population.model, "f"),
    )
    equations = [
        equal(partial(field, unknown), value.diff(unknown))
        for field, value in fields.items()
        for unknown in population.unknowns
        if value.has(unknown)
    ]
    weights = {
        field: sympy.expand((density.diff(field) / density).xreplace(normal)).together()
        for field in (population.field_mean, population.spread)
    }
    equations += [
        equal(partial(AngleBrackets(anything), field), AngleBrackets(anything * w))
        for field, w in weights.items()
    ]
    # The response is a derivative in the field, so it moves onto the density, and no jump is left.
    equations.append(
        equal(
            AngleBrackets(population.response),
            AngleBrackets(population.model.symbolic.output * weights[population.field_mean]),
        )
    )
    for variable in (population.reaction, population.formulas.m):
        slope = population.by_cases(functools.partial(_slope, population, variable))
        if slope != 0:
            equations.append(equal(partial(population.formulas.x, variable), slope))
    note = (
        "The chain rule gives it from these, where f is any function of x. Whatever an individual draws "
        "is held fixed. An integration by parts turns the mean response into such an average."
    )
    return DerivationStep("The Jacobian", note, tuple(equations))
