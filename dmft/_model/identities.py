"""Proofs that a formula vanishes identically, with bounded effort."""

import math

import sympy
from sympy import Expr
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from dmft._core.expressions import softplus
from dmft._model.probes import generic, may_vanish

MAX_TERMS = 2000
#: A proof reflects a formula and clears its denominators, which multiplies the terms.
_PROOF_TERMS = 10 * MAX_TERMS


def terms(expression: Expr) -> int:
    """Return a bound on the number of terms that expanding a formula has to handle."""
    counts = [terms(part) for part in expression.args]
    if isinstance(expression, sympy.Pow):
        power = int(abs(sympy.expand(expression.exp).as_coeff_Add()[0])) if counts[1] <= MAX_TERMS else 0
        return max(*counts, math.comb(counts[0] + min(power, MAX_TERMS) - 1, min(power, MAX_TERMS)))
    return sum(counts) if expression.is_Add else math.prod(counts)


def expanded(expression: Expr) -> Expr:
    """Expand a formula, unless that would take long."""
    return sympy.expand(expression) if terms(expression) <= _PROOF_TERMS else expression


def vanishes(expression: Expr) -> bool:
    """Return whether a formula is proved to be zero wherever it is real. False means only "not proved"."""
    if expression == 0:
        return True
    symbols = sorted(expression.free_symbols, key=str)
    if not may_vanish(expression, {symbol: generic(i) for i, symbol in enumerate(symbols)}).all():
        return False
    if (expression := expanded(expression)) == 0:
        return True
    numerator, _ = expanded(_in_few_functions(expression)).as_numer_denom()
    return bool(expanded(numerator) == 0)


def _in_few_functions(expression: Expr) -> Expr:
    """Rewrite a formula in functions between which expanding finds most identities."""
    if expression.is_Atom:
        return expression
    if isinstance(expression, sympy.Max | sympy.Min):
        return _in_few_functions(_without_extreme(expression))
    expression = expression.func(*map(_in_few_functions, expression.args))
    match expression:
        case HyperbolicFunction() | TrigonometricFunction():
            return expression.rewrite(sympy.exp, deep=False)
        case sympy.erfc():
            return 1 - sympy.erf(*expression.args)
        case softplus():
            return _in_few_functions(sympy.log(1 + sympy.exp(*expression.args)))
        case sympy.Abs():
            return abs(expanded(*expression.args))
        case sympy.Heaviside():
            return (1 + _sign(expression.args[0])) / 2
        case sympy.sign():
            return _sign(*expression.args)
        case sympy.log():
            # Where the logarithm is real, its argument is the product of the sizes of its factors.
            factors = sympy.Mul.make_args(sympy.factor_terms(sympy.together(*expression.args)))
            powers = (factor.as_base_exp() for factor in factors)
            return sympy.Add(*(power * sympy.log(abs(expanded(base))) for base, power in powers))
    return expression


def _sign(argument: Expr) -> Expr:
    return -sympy.sign(-argument) if argument.could_extract_minus_sign() else sympy.sign(argument)


def _without_extreme(extreme: Expr) -> Expr:
    """Write a maximum or a minimum with absolute values."""
    side = 1 if isinstance(extreme, sympy.Max) else -1
    first, *others = sorted(extreme.args, key=lambda part: not part.is_number)
    second = extreme.func(*others)
    if isinstance(second, sympy.Min if side > 0 else sympy.Max):
        # Clipping to an interval is a sum of two ramps, which shows its symmetry as nested ones do not.
        for end in second.args:
            if (side * (end - first)).is_positive:
                inner = second.func(*(part for part in second.args if part != end))
                return first + side * (abs(inner - first) - abs(inner - end)) / 2 + (end - first) / 2
    return (first + second + side * abs(first - second)) / 2
