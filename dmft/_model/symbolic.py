"""A model's formulas, taken apart into the pieces of the family that the theory covers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import sympy

from dmft._core.errors import InputError
from dmft._core.expressions import degree, parse
from dmft._core.text import plain

_MAX_TERMS = 2000
_MAX_DEGREE = 50
_INFINITIES = {"inf", "infinity", "oo", "∞"}


@dataclass(frozen=True)
class Symbolic:
    """The pieces of dx/dt = g(x) [u(m) - k x + sum_j z_ij (x_j - c) + h_i], in SymPy.

    Attributes
    ----------
    x, m, parameters
        Real symbols: the state, its mean, and the model's own parameters in their order.
    lower, upper
        The bounds of x. One of them may be infinite.
    mobility, drive, slope, centre, bias
        g(x), u(m), k, c and the standard deviation of h_i.
    mirrored
        Whether reflecting x about c maps fixed points to fixed points, whatever the parameters.
    """

    x: sympy.Symbol
    m: sympy.Symbol
    parameters: tuple[sympy.Symbol, ...]
    lower: sympy.Expr
    upper: sympy.Expr
    mobility: sympy.Expr
    drive: sympy.Expr
    slope: sympy.Expr
    centre: sympy.Expr
    bias: sympy.Expr
    mirrored: bool


def analyse(formulas: Mapping[str, str], defaults: Mapping[str, Fraction]) -> Symbolic:
    """Parse a model's formulas, and refuse those whose form is outside the family."""
    x, m = sympy.symbols("x m", real=True)
    own = {name: sympy.Symbol(name, real=True) for name in defaults}

    def read(key: str, *variables: sympy.Symbol) -> sympy.Expr:
        expression = _formula(key, formulas[key], {"x": x, "m": m, **own})
        for symbol in (x, m):
            if symbol not in variables and expression.has(symbol):
                raise InputError(f"{key} = {formulas[key]!r} cannot depend on {symbol}. Leave {symbol} out.")
        return expression

    lower, upper = (_infinity(formulas[key]) or read(key) for key in ("lower", "upper"))
    if lower.is_infinite and upper.is_infinite:
        raise InputError("The model needs at least one finite bound. Give lower or upper a finite value.")
    drive, slope = _split_field(read("field", x, m), x, m)
    centre = sympy.expand(x - read("output", x))
    if centre.has(x):
        raise InputError(f"output = {formulas['output']!r} must be x minus a constant, such as 'x - 1/2'.")
    mirrored = (
        not (lower.is_infinite or upper.is_infinite)
        and sympy.expand(lower + upper - 2 * centre) == 0
        and _is_odd(
            drive.xreplace({m: centre + x}) - slope * centre, x, {own[n]: v for n, v in defaults.items()}
        )
    )
    mobility, bias = read("mobility", x), read("bias")
    return Symbolic(x, m, tuple(own.values()), lower, upper, mobility, drive, slope, centre, bias, mirrored)


def _formula(key: str, text: str, symbols: Mapping[str, sympy.Symbol]) -> sympy.Expr:
    try:
        expression = parse(text, symbols)
    except InputError as error:
        hint = " Declare your own under [parameters]." if "unknown symbol" in str(error) else ""
        raise InputError(f"{key}: {error}{hint}") from None
    if degree(expression) > _MAX_DEGREE or _terms(expression) > _MAX_TERMS:
        raise InputError(f"{key} is too large: the limits are degree {_MAX_DEGREE} and {_MAX_TERMS} terms.")
    return expression


def _terms(expression: sympy.Expr) -> int:
    """Return a bound on the number of terms that expanding a formula has to handle."""
    counts = [_terms(part) for part in expression.args]
    if isinstance(expression, sympy.Pow):
        power = int(abs(sympy.expand(expression.exp).as_coeff_Add()[0])) if counts[1] <= _MAX_TERMS else 0
        return max(*counts, math.comb(counts[0] + min(power, _MAX_TERMS) - 1, min(power, _MAX_TERMS)))
    return sum(counts) if expression.is_Add else math.prod(counts)


def _infinity(text: str) -> sympy.Expr | None:
    text = plain(text).lower()
    if text.removeprefix("-").removeprefix("+").strip() not in _INFINITIES:
        return None
    return -sympy.oo if text.startswith("-") else sympy.oo


def _split_field(field: sympy.Expr, x: sympy.Symbol, m: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr]:
    slope = -field.diff(x)
    drive = field.xreplace({x: sympy.S.Zero})
    if slope.has(x, m):
        slope, drive = sympy.expand(slope), sympy.expand(field).xreplace({x: sympy.S.Zero})
    if slope.has(x):
        raise InputError(f"The field {field} is not linear in x. Write it as u(m) - k*x, with k > 0.")
    if slope.has(m):
        raise InputError(
            f"The slope of the field in x, {-slope}, depends on m. Write the field as u(m) - k*x."
        )
    return drive, slope


def _is_odd(function: sympy.Expr, y: sympy.Symbol, defaults: Mapping[sympy.Symbol, Fraction]) -> bool:
    reflected = function.xreplace({y: -y})
    remainder = sympy.expand(function + reflected)
    if remainder == 0 or remainder.is_polynomial():
        return bool(remainder == 0)
    # Expanding misses identities such as the logistic function's. Sixty digits at generic points do not.
    for trial in range(1, 8):
        point = {y: sympy.Rational(3**trial, 211)}
        for index, (symbol, default) in enumerate(defaults.items()):
            point[symbol] = sympy.Rational(default) + sympy.Rational(trial, 101 + 6 * index)
        here, there = (side.evalf(70, subs=point) for side in (function, reflected))
        if not (here.is_finite and there.is_finite) or abs(here + there) > abs(here) * 1e-60:
            return False
    return True
