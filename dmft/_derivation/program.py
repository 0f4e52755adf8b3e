"""Formulas as a chain of short assignments, which can be differentiated without growing."""

from collections.abc import Iterable

import sympy
from sympy import Expr, S, Symbol

from dmft._derivation.gaussian import Density, Tail


class Program:
    """Named intermediate results, and their derivatives by the chain rule."""

    def __init__(self) -> None:
        self.steps: dict[Symbol, Expr] = {}
        self._names: dict[Expr, Symbol] = {}
        self._derivatives: dict[tuple[Symbol, Symbol], Expr] = {}

    def variable(self, expression: Expr) -> Symbol:
        """Give `expression` a name of its own, with respect to which others can be differentiated."""
        name = sympy.Dummy(real=True)
        self.steps[name] = expression
        return name

    def let(self, expression: Expr) -> Expr:
        """Return a name for `expression`, the same one each time."""
        if expression.is_Atom:
            return expression
        if not isinstance(expression, Tail | Density):
            expression = expression.xreplace(
                {f: self.let(f) for f in sympy.ordered(expression.atoms(Tail, Density))}
            )
        if expression not in self._names:
            self._names[expression] = self.variable(expression)
        return self._names[expression]

    def diff(self, expression: Expr, variable: Symbol) -> Expr:
        """Return the derivative through every step that depends on `variable`."""
        if expression == variable:
            return S.One
        if expression in self.steps:
            if (expression, variable) not in self._derivatives:
                self._derivatives[expression, variable] = self.diff(self.steps[expression], variable)
            return self._derivatives[expression, variable]
        if expression.is_Atom:
            return S.Zero
        if isinstance(expression, sympy.Piecewise):
            return self.let(sympy.Piecewise(*((self.diff(e, variable), when) for e, when in expression.args)))
        inner = {symbol: self.diff(symbol, variable) for symbol in sympy.ordered(expression.free_symbols)}
        return self.let(sympy.Add(*(expression.diff(s) * rate for s, rate in inner.items() if rate != 0)))

    def needed(self, outputs: Iterable[Expr], *, lower_tails: bool) -> dict[Symbol, Expr]:
        """Return the steps that `outputs` need, each after those that it uses.

        With `lower_tails`, higher tails come from lower ones. That is quicker, and right in absolute
        terms, but loses the relative accuracy of a far tail.
        """
        ordered: dict[Symbol, Expr] = {}

        def visit(expression: Expr) -> None:
            for symbol in sympy.ordered(expression.free_symbols):
                if symbol in self.steps and symbol not in ordered:
                    step = self.steps[symbol]
                    if lower_tails and isinstance(step, Tail) and step.args[0]:
                        step = self.steps[self.let(step.lowered())]
                    visit(step)
                    ordered[symbol] = step

        for output in outputs:
            visit(output)
        return ordered
