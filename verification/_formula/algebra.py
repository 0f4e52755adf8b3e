"""A normal form for expressions in exponentials, error functions and roots, in which zero shows as zero."""

from __future__ import annotations

from itertools import product

import sympy

from dmft._symbolic.program import Binder
from verification._formula.symbols import Instances, PopulationMean

_MAX_KINKS = 5
_MAX_OPERATIONS = 500
_MAX_TIDIED_TERMS = 40


def is_zero(expression: sympy.Expr) -> bool:
    """Tell whether the expression reduces to zero, on each side of every kink. False proves nothing."""
    expression = expression.xreplace(
        {node: sympy.Dummy(real=True) for node in expression.atoms(Binder, Instances, PopulationMean)}
    )
    kinks = list(sympy.ordered({kink.args[0] for kink in expression.atoms(sympy.Abs, sympy.sign)}))
    if not kinks or len(kinks) > _MAX_KINKS or not all(kink.is_real for kink in kinks):
        return _Reducer().numerator(expression) == 0
    for signs in product((1, -1), repeat=len(kinks)):
        case = expression
        for kink, sign in reversed(list(zip(kinks, signs, strict=True))):  # the outermost first
            case = case.xreplace({sympy.Abs(kink): sign * kink, sympy.sign(kink): sympy.Integer(sign)})
        if _Reducer().numerator(case) != 0:
            return False
    return True


def collected(expression: sympy.Expr) -> sympy.Expr:
    """Multiply out, so that equal terms cancel, and write what is left as compactly as is cheap to find."""
    reducer = _Reducer()
    expanded = sympy.expand(reducer.restore(sympy.expand(reducer.rewrite(expression))))
    if len(sympy.Add.make_args(expanded)) + len(expanded.atoms(sympy.exp)) > _MAX_TIDIED_TERMS:
        return expanded
    terms = sympy.Add(*(sympy.powsimp(term, combine="exp") for term in sympy.Add.make_args(expanded)))
    for function in (sympy.exp, sympy.erf):
        terms = terms.replace(function, lambda argument, function=function: function(sympy.factor(argument)))
    return shortest(terms, sympy.factor_terms(terms), terms.collect(terms.atoms(sympy.exp, sympy.erf)))


def is_unwieldy(expression: sympy.Expr) -> bool:
    """Tell whether collecting the expression is likely to take long and to give nothing short."""
    is_nested = any(power.args[0].has(sympy.exp) for power in expression.atoms(sympy.exp))
    return is_nested or sympy.count_ops(expression) > _MAX_OPERATIONS


def shortest(*forms: sympy.Expr) -> sympy.Expr:
    """Return the first of the forms with the fewest operations."""
    return min(forms, key=sympy.count_ops)


class _Reducer:
    """Rewrites an expression as a rational function of a few building blocks."""

    def __init__(self) -> None:
        self._radicands: dict[sympy.Dummy, sympy.Expr] = {}

    def numerator(self, expression: sympy.Expr) -> sympy.Expr:
        value = _multiply_out(self.rewrite(expression))
        for root, radicand in reversed(self._radicands.items()):
            powers = {
                p: radicand ** (p.exp // 2) * root ** (p.exp % 2)
                for p in value.atoms(sympy.Pow)
                if _raises(p, root)
            }
            if powers:
                value = _multiply_out(value.xreplace(powers))
        return value

    def restore(self, expression: sympy.Expr) -> sympy.Expr:
        for root, radicand in reversed(self._radicands.items()):
            expression = expression.xreplace({root: sympy.sqrt(radicand)})
        return expression

    def rewrite(self, expression: sympy.Expr) -> sympy.Expr:
        if expression.is_Atom:
            return expression
        arguments = [self.rewrite(argument) for argument in expression.args]
        if expression.is_Pow and expression.exp.is_Rational and expression.exp.q == 2:
            return self._root(sympy.expand(arguments[0])) ** expression.exp.p
        if not expression.is_Function:
            return expression.func(*arguments)
        value = expression.func(*(_flattened(self.restore(argument)) for argument in arguments))
        if value.func in (sympy.erfc, sympy.sinh, sympy.cosh, sympy.tanh) or not value.is_Function:
            value = value.replace(sympy.erfc, lambda argument: 1 - sympy.erf(argument))
            return value.rewrite([sympy.sinh, sympy.cosh, sympy.tanh], sympy.exp)
        return value

    def _root(self, radicand: sympy.Expr) -> sympy.Expr:
        """Return a symbol for a square root. Radicands that differ by a positive factor share theirs."""
        if not radicand.is_Add:
            return sympy.sqrt(radicand)
        for root, known in self._radicands.items():
            if len(known.args) == len(radicand.args):
                for term in known.args:
                    ratio = radicand.args[0] / term
                    if ratio.is_positive and sympy.expand(radicand - ratio * known) == 0:
                        return sympy.sqrt(ratio) * root
        root = sympy.Dummy("root")
        self._radicands[root] = radicand
        return root


def _flattened(argument: sympy.Expr) -> sympy.Expr:
    has_quotient = any(power.base.is_Add and power.exp.is_negative for power in argument.atoms(sympy.Pow))
    return sympy.expand(sympy.cancel(argument) if has_quotient else argument)


def _raises(power: sympy.Pow, base: sympy.Dummy) -> bool:
    return bool(power.base == base and power.exp.is_Integer)


def _multiply_out(expression: sympy.Expr) -> sympy.Expr:
    return sympy.expand(sympy.expand(expression, deep=False).as_numer_denom()[0])
