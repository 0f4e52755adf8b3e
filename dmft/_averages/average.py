"""The Gaussian average with which users write a theory of their own."""

from collections.abc import Iterator
from itertools import product

import sympy
from sympy import Expr, Symbol

from dmft._averages.nodes import NormalAverage
from dmft._symbolic.kinks import Side
from dmft._symbolic.program import Binder, Program


class Average(NormalAverage):
    """The average ∫ f(z) exp(-z²/2) dz/√(2π) over a standard normal z, as a SymPy expression.

    It can be differentiated and nested, and the solvers compute it to the precision that they need.

    Parameters
    ----------
    integrand
        f, which may have kinks and steps, as from `sympy.Max`, `sympy.Abs` or `sympy.sign`.
    variable
        The symbol z.
    limits
        A lower and an upper limit, to take only that part of the average.

    Examples
    --------
    >>> z, h = sympy.symbols("z h", real=True)
    >>> susceptibility = Average(sympy.tanh(h + z), z).diff(h)
    """

    def prepared(self, program: Program) -> Expr:
        """Split the range where a function's argument vanishes.

        A peak such as that of sech²((h + z)/T) then lies on a node of the quadrature, however narrow it is.
        """
        integrand, z = program.written_out(self.args[0]), self.variable
        arguments = list(dict.fromkeys(_linear_arguments(integrand, z)))
        if not arguments:
            return NormalAverage(*self.args)
        regions = product(*((Side(t, True), Side(t, False)) for t in arguments))
        parts = (
            NormalAverage.over(program, [integrand], z, [*self.limit_sides, *sides]) for sides in regions
        )
        return sympy.Add(*(part for (part,) in parts))

    def _eval_derivative(self, variable: Symbol) -> Expr:
        return DerivativeOfAverage(self, variable)


class DerivativeOfAverage(Binder):
    """DerivativeOfAverage(f, x) is ∂f/∂x. It is taken in the solver's program, to share f's nodes."""

    @property
    def inside(self) -> tuple[Expr, ...]:
        """Nothing, since x is not bound."""
        return ()

    @property
    def outside(self) -> tuple[Expr, ...]:
        """The function and the variable."""
        return self.args

    def prepared(self, program: Program) -> Expr:
        """Differentiate."""
        return program.diff(*self.args)

    def _eval_derivative(self, variable: Symbol) -> Expr:
        return DerivativeOfAverage(self, variable)


def _linear_arguments(formula: Expr, z: Symbol, *, is_argument: bool = False) -> Iterator[Expr]:
    """Yield each a + b z within the argument of a function or of a power that is no polynomial."""
    if not formula.has(z) or isinstance(formula, Binder):
        return
    if is_argument and formula.is_polynomial(z) and not formula.diff(z).has(z):
        yield sympy.factor_terms(formula).as_independent(z, as_Add=False)[1]
        return
    is_polynomial = (
        formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer and formula.exp > 0)
    )
    for part in formula.args:
        yield from _linear_arguments(part, z, is_argument=is_argument or not is_polynomial)
