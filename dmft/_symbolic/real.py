"""Whatever SymPy makes of a formula, in the few real functions that every backend has."""

from collections.abc import Callable
from functools import reduce

import sympy
from sympy import Basic, Expr, S

from dmft._symbolic.special import Choice, ContinuousChoice, Jump, Magnitude, Power

Namer = Callable[[Expr], Expr]


def _step(t: Expr, above: Expr | int, at: Expr | int, below: Expr | int) -> Expr:
    return Choice(t, above, Choice(-t, below, at))


# A value that is not real is NaN here, so the real part of a value is the value.
_REWRITTEN: dict[type, Callable[..., Expr]] = {
    sympy.re: lambda x: x,
    sympy.im: lambda x: S.Zero,
    sympy.conjugate: lambda x: x,
    sympy.arg: lambda x: Choice(-x, S.Pi, 0),
    sympy.atan2: lambda y, x: Choice(
        Magnitude(y), 2 * sympy.atan((sympy.sqrt(x**2 + y**2) - x) / y), Choice(-x, S.Pi, 0)
    ),
    sympy.Abs: Magnitude,
    sympy.sign: lambda x: _step(x, 1, 0, -1),
    sympy.Heaviside: lambda x, at=S.Half: _step(x, 1, at, 0),
    sympy.DiracDelta: lambda x, order=0: Jump(x),
    sympy.cot: lambda x: sympy.cos(x) / sympy.sin(x),
    sympy.sec: lambda x: 1 / sympy.cos(x),
    sympy.csc: lambda x: 1 / sympy.sin(x),
    sympy.coth: lambda x: 1 / sympy.tanh(x),
    sympy.sech: lambda x: 1 / sympy.cosh(x),
    sympy.csch: lambda x: 1 / sympy.sinh(x),
    sympy.acot: lambda x: sympy.atan(1 / x),
}


def real_form(expression: Expr, name: Namer = lambda part: part) -> Expr:
    """Return `expression` with every kink and jump as a `Choice` or a `Magnitude`.

    A part that is used twice goes through `name`, so that nested choices need not grow.
    """
    if expression.is_Atom:
        return expression
    if isinstance(expression, sympy.Piecewise):
        result = S.NaN
        for value, condition in reversed(expression.args):
            result = name(_if(condition, name(real_form(value, name)), result, name))
        return result
    if isinstance(expression, sympy.Derivative):
        return real_form(real_form(expression.expr).diff(*expression.variable_count), name)
    if isinstance(expression, sympy.Subs):
        values = dict(zip(expression.variables, expression.point, strict=True))
        return real_form(real_form(expression.expr).xreplace(values), name)
    parts = [real_form(part, name) for part in expression.args]
    if isinstance(expression, sympy.Max | sympy.Min):
        sense = 1 if isinstance(expression, sympy.Max) else -1
        # At a tie the constant wins, so that max(x, 0) is flat at 0.
        parts.sort(key=lambda part: not part.is_number)
        return reduce(lambda b, a: name(ContinuousChoice(sense * (a - b), a, b)), map(name, parts))
    if expression.is_Pow and not parts[1].is_number:
        return Power(*parts, 0)
    if expression.func in _REWRITTEN:
        return _REWRITTEN[expression.func](*map(name, parts))
    return expression if tuple(parts) == expression.args else expression.func(*parts)


def _if(condition: Basic, then: Expr, otherwise: Expr, name: Namer) -> Expr:
    if condition in (S.true, S.false):
        return then if condition else otherwise
    if isinstance(condition, sympy.And):
        return reduce(lambda rest, part: _if(part, rest, otherwise, name), condition.args, then)
    if isinstance(condition, sympy.Or):
        return reduce(lambda rest, part: _if(part, then, rest, name), condition.args, otherwise)
    if isinstance(condition, sympy.Not):
        return _if(condition.args[0], otherwise, then, name)
    if not condition.is_Relational:
        return _if(condition.to_nnf(simplify=False), then, otherwise, name)
    gap = real_form(condition.lhs - condition.rhs, name)
    strict = {">": gap, "<": -gap, "!=": Magnitude(gap)}
    if condition.rel_op in strict:
        return Choice(strict[condition.rel_op], then, otherwise)
    negation = {"<=": ">", ">=": "<", "==": "!="}[condition.rel_op]
    return Choice(strict[negation], otherwise, then)
