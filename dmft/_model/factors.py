"""A rate as a mobility times a force, and whether that puts it in the clipped family."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

import sympy
from sympy import Expr, S

from dmft._core.errors import InputError
from dmft._model.identities import vanishes
from dmft._model.symbolic import Symbolic
from dmft._model.validity import check_values, numbers_of, positive_between

#: Polynomial algebra on a rate takes long beyond this many operations.
_LARGEST_FACTORISED = 100


def factorised(parts: Symbolic, defaults: Mapping[str, Fraction]) -> Symbolic:
    """Move what is a mobility out of the force, keeping the force as it was written if possible."""
    parts = _with_visible_factors(parts, parts.force, defaults)
    if parts.bounds:
        parts = _with_visible_factors(parts, sympy.factor_terms(parts.force), defaults)
    if _hidden_zeros(parts, defaults):
        parts = _with_visible_factors(parts, _factor(parts.force), defaults)
    for distance in _hidden_zeros(parts, defaults):
        quotient = sympy.Add(*(sympy.powsimp(term / distance) for term in sympy.Add.make_args(parts.force)))
        parts = replace(parts, mobility=parts.mobility * distance, force=quotient)
    return parts


def as_clipped(parts: Symbolic, defaults: Mapping[str, Fraction]) -> Symbolic | None:
    """Return the pieces in the form of the clipped family, if the model is in it."""
    if parts.varied or parts.degree or not parts.bounds:
        return None
    gain, free = parts.force.diff(parts.input), parts.force.xreplace({parts.input: S.Zero})
    if gain.has(parts.input, parts.m):
        gain = _factor(gain)
    if gain.has(parts.input, parts.m) or not vanishes(parts.force - free - gain * parts.input):
        return None
    field = _factor(free) / _factor(gain) if gain.has(parts.x) else free / gain
    try:
        clipped = with_field(parts, parts.mobility * gain, field)
        check_values(clipped, defaults)
    except InputError:
        return None
    return clipped


def with_field(parts: Symbolic, mobility: Expr, field: Expr) -> Symbolic:
    """Return the pieces of a clipped model, or raise `InputError` if its form is outside that family."""
    x, m = parts.x, parts.m
    if not parts.bounds:
        raise InputError("The model needs at least one finite bound. Give lower or upper a finite value.")
    if field.diff(x).has(x, m):
        field = sympy.expand(field)
    drive, slope = field.xreplace({x: S.Zero}), -field.diff(x)
    if slope.has(x):
        raise InputError(f"The field {field} is not linear in x. Write it as u(m) - k*x, with k > 0.")
    if slope.has(m):
        raise InputError(f"The slope of the field in x, {-slope}, depends on m. Write it as u(m) - k*x.")
    centre = sympy.expand(x - parts.output)
    if centre.has(x):
        raise InputError(f"output = '{parts.output}' must be x minus a constant, such as 'x - 1/2'.")
    force = drive - slope * x + parts.input
    return replace(parts, mobility=mobility, force=force, output=x - centre, centre=centre, clipped=True)


def _with_visible_factors(parts: Symbolic, force: Expr, defaults: Mapping[str, Fraction]) -> Symbolic:
    x, numbers = parts.x, numbers_of(parts, defaults)
    ends = [bound.xreplace(numbers) for bound in (parts.lower, parts.upper)]
    mobility, sign, others = parts.mobility, 1, []
    for factor in sympy.Mul.make_args(force):
        # A factor that is positive only at some values of the parameters is no mobility.
        is_candidate = factor.free_symbols == {x} or (
            factor.has(x)
            and factor.free_symbols <= {x, *parts.parameters}
            and any(_is_zero_at(factor, parts, bound, numbers) for bound in parts.bounds.values())
        )
        signs = (each for each in (1, -1) if positive_between(each * factor.xreplace(numbers), x, *ends))
        if is_candidate and (found := next(signs, 0)):
            mobility, sign = mobility * (found * factor), sign * found
        else:
            others.append(factor)
    if mobility == parts.mobility:
        return parts
    return replace(parts, mobility=mobility, force=sign * sympy.Mul(*others))


def _hidden_zeros(parts: Symbolic, defaults: Mapping[str, Fraction]) -> list[Expr]:
    """Return the distance to each bound at which the force vanishes, whatever the input."""
    numbers = numbers_of(parts, defaults)
    return [
        parts.x - bound if key == "lower" else bound - parts.x
        for key, bound in parts.bounds.items()
        if _is_zero_at(parts.force, parts, bound, numbers)
    ]


def _is_zero_at(formula: Expr, parts: Symbolic, bound: Expr, numbers: Mapping[Expr, Expr]) -> bool:
    """Return whether a formula vanishes at a bound, whatever the parameters. Exponents keep their signs."""
    value = formula.xreplace({parts.x: bound})
    powers = {power: power.xreplace(numbers) for power in value.atoms(sympy.Pow) if power.base == 0}
    return vanishes(value.xreplace(powers))


def _factor(formula: Expr) -> Expr:
    """Factorise a formula as a polynomial in its functions, unless that would take long."""
    opaque = formula.atoms(sympy.Function, sympy.Max, sympy.Min)
    opaque |= {power for power in formula.atoms(sympy.Pow) if not power.exp.is_Integer}
    names = {part: sympy.Dummy(real=True) for part in sorted(opaque, key=sympy.default_sort_key)}
    plain = formula.xreplace(names)
    if sympy.count_ops(plain) > _LARGEST_FACTORISED:
        return formula
    return sympy.factor(plain).xreplace({name: part for part, name in names.items()})
