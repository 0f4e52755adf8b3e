"""The functions that our formulas use besides SymPy's own.

A branch in a formula is a `Choice`, and its subclass tells what happens where the two sides meet:

    Choice              the value may jump. An average is split there
    ContinuousChoice    only the slope does. An average is split there too
    IfPositive          a plain test, such as for an empty range. Nothing is split
    EitherForm          both sides are one function, and differ only in rounding
"""

from collections.abc import Sequence
from functools import reduce

import sympy
from sympy import Expr, S


class NormalDensity(sympy.Function):
    """The standard normal density."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative."""
        return -self.args[0] * self


class Tail(sympy.Function):
    """Tail(k, t) is the average of (t + z)**k over the normal variables z with t + z > 0.

    Tail(0, t) is the distribution function Φ(t). For negative t each is a small positive number, so a
    formula written with them keeps its digits where differences of erf lose them all.
    """

    def fdiff(self, argindex: int = 2) -> Expr:
        """Return the derivative in t."""
        order, t = self.args
        return order * Tail(order - 1, t) if order else NormalDensity(t)

    def lowered(self) -> Expr:
        """Return the same value in tails of lower order, which follows from integrating by parts."""
        order, t = self.args
        return t * Tail(order - 1, t) + ((order - 1) * Tail(order - 2, t) if order > 1 else NormalDensity(t))


class RealRoot(sympy.Function):
    """The real part of a square root."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative."""
        return Choice(self.args[0], 1 / (2 * self), 0)


class Power(sympy.Function):
    """Power(x, a, k) is x**a log(x)**k. Unlike SymPy's power, it keeps its derivatives at x = 0."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative in x or in a."""
        x, a, k = self.args
        if argindex == 2:
            return Power(x, a, k + 1)
        # Where a is 0 the first term is too, even at the pole of its second factor.
        return ContinuousChoice(Magnitude(a), a * Power(x, a - 1, k), 0) + k * Power(x, a - 1, k - 1)


class Magnitude(sympy.Function):
    """The absolute value of what is real wherever it is defined."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative."""
        return Choice(self.args[0], 1, Choice(-self.args[0], -1, 0))


class Gap(sympy.Function):
    """Gap(a, b) is a - b, and is not positive where both are the same infinity, as in an empty range."""

    @classmethod
    def eval(cls, first: Expr, second: Expr) -> Expr | None:
        """Subtract at once unless both can turn out to be infinite."""
        return first - second if first.is_number or second.is_number or first == second else None

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative."""
        return S.One if argindex == 1 else S.NegativeOne


class Jump(sympy.Function):
    """The slope of a step at 0: nothing on either side, and not finite for a ball across it."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the derivative, which is of the same kind."""
        return self


class Guarded(sympy.Function):
    """A function that ignores an argument in places, so that its derivative must not multiply it by 0."""

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given those of the arguments."""
        raise NotImplementedError

    def _eval_derivative(self, variable: sympy.Symbol) -> Expr:
        return self.derivative(*(part.diff(variable) for part in self.args))


class NormalWeighted(Guarded):
    """NormalWeighted(t, f) is f times the normal density at t. Where that vanishes, f need have no value."""

    @classmethod
    def eval(cls, t: Expr, factor: Expr) -> Expr | None:
        """Vanish at once if that is known."""
        return S.Zero if factor == 0 or t in (S.Infinity, -S.Infinity) else None

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given those of the arguments."""
        t, factor = self.args
        return NormalWeighted(t, rates[1] - t * rates[0] * factor)


class NormalCDF(Guarded):
    """The standard normal distribution function Φ, of a limit that may be infinite."""

    @classmethod
    def eval(cls, t: Expr) -> Expr | None:
        """Give the values that are rational."""
        return {S.Infinity: S.One, S.Zero: S.Half, -S.Infinity: S.Zero}.get(t)

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given that of the argument."""
        return NormalWeighted(*self.args, *rates)


class Choice(Guarded):
    """Choice(t, a, b) is a where t > 0, and b where t <= 0. A ball across t = 0 encloses both."""

    @classmethod
    def eval(cls, t: Expr, above: Expr, below: Expr) -> Expr | None:
        """Choose at once if the choice is known."""
        if above == below:
            return above
        if t is S.NaN:
            return below if issubclass(cls, IfPositive) else t
        if t.is_Add and t.args[0].is_infinite:
            t = t.args[0]
        if t.is_number and t.is_comparable:
            return above if t > 0 else below
        return None

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given those of the arguments."""
        return Choice(self.args[0], *rates[1:]) + Jump(self.args[0]) * rates[0]


class ContinuousChoice(Choice):
    """A choice whose two sides meet at t = 0, so that only its derivative jumps."""

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given those of the arguments."""
        return Choice(self.args[0], *rates[1:])


class IfPositive(Choice):
    """A choice that takes its second side unless t is certainly positive.

    That is sound where both sides are forms of one function, and settles a tie elsewhere.
    """

    def derivative(self, *rates: Expr) -> Expr:
        """Return the derivative, given those of the arguments."""
        return self.func(self.args[0], *rates[1:])


class EitherForm(IfPositive):
    """A choice between two forms of one analytic function, which a proof may therefore cross."""


def least_of(values: Sequence[Expr]) -> Expr:
    """Return the least of some values."""
    return reduce(lambda a, b: IfPositive(a - b, b, a), values)


def first_positive(*cases: tuple[Expr | int, Expr], otherwise: Expr | int) -> Expr:
    """Return the value of the first case (value, t) whose t is certainly positive."""
    result = S(otherwise)
    for value, t in reversed(cases):
        result = IfPositive(t, value, result)
    return result
