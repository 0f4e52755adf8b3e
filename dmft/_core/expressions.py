"""A parser for users' formulas. It builds SymPy objects from tokens, so no text is ever executed."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import mpmath
import sympy

from dmft._core.errors import InputError
from dmft._core.numbers import exact
from dmft._core.text import plain, quoted, suggestion

MAX_LENGTH = 4000
MAX_DEPTH = 40
MAX_POWER = 1000
MAX_ARGUMENTS = 10
_MAX_BITS = 14_000  # a little under the 4300 digits that Python agrees to print


class _Extreme:
    """An extreme that is NaN where an argument is not real, as at a pole. SymPy's own raises there."""

    plain: type[sympy.Expr]

    def __new__(cls, *arguments: sympy.Expr, **options: bool) -> Any:
        try:
            value = cls.plain(*arguments, **options)
        except ValueError:
            return sympy.nan
        return super().__new__(cls, *value.args, evaluate=False) if type(value) is cls.plain else value  # type: ignore[call-arg]


class Max(_Extreme, sympy.Max):
    """The `max` of a formula."""

    plain = sympy.Max


class Min(_Extreme, sympy.Min):
    """The `min` of a formula."""

    plain = sympy.Min


def _precise_softplus(x: Any) -> Any:
    return max(x, 0) + mpmath.log1p(mpmath.exp(-abs(x)))


class softplus(sympy.Function):  # SymPy prints a function by the name of its class
    """log(1 + exp(x)), kept whole so that neither it nor a derivative overflows or loses its digits."""

    nargs = 1
    _imp_ = staticmethod(_precise_softplus)  # for lambdify

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        """Give the values at 0 and at the ends."""
        return sympy.log(1 + sympy.exp(x)) if x in (0, sympy.oo, -sympy.oo, sympy.zoo, sympy.nan) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Return the derivative, which is the logistic function."""
        return sympy.exp(-softplus(-self.args[0]))

    def _eval_mpmath(self) -> tuple[Any, ...]:
        return _precise_softplus, self.args

    def _eval_is_positive(self) -> bool | None:
        return self.args[0].is_real or None


def _normal_distribution(value: sympy.Expr) -> sympy.Expr:
    return (1 + sympy.erf(value / sympy.sqrt(2))) / 2


# Unless SymPy knows that an argument is real, as it does not of 1/m, it would differentiate `Abs` and
# `sign` as functions of a complex number.
def _abs(value: sympy.Expr) -> sympy.Expr:
    return sympy.Abs(value) if value.is_extended_real else Max(value, -value)


def _sign(value: sympy.Expr) -> sympy.Expr:
    return sympy.sign(value) if value.is_extended_real else 2 * sympy.Heaviside(value) - 1


SMOOTH = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "erf", "erfc")
FUNCTIONS: Mapping[str, Callable[..., sympy.Expr]] = {
    **{name: getattr(sympy, name) for name in SMOOTH},
    "Phi": _normal_distribution,
    "softplus": softplus,
    "abs": _abs,
    "sign": _sign,
    "min": Min,
    "max": Max,
}
_OF_SEVERAL = ("min", "max")
CONSTANTS: Mapping[str, sympy.Expr] = {"pi": sympy.pi, "E": sympy.E}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S)"
)
_TYPESET = str.maketrans({"×": "*", "·": "*", "⋅": "*", "÷": "/", "²": "^2", "³": "^3", "π": " pi "})


class _Token(NamedTuple):
    kind: str | None
    text: str


_END = _Token(None, "")


def parse(
    text: str,
    symbols: Mapping[str, sympy.Expr],
    functions: Mapping[str, Callable[..., sympy.Expr]] | None = None,
) -> sympy.Expr:
    """Read a formula made of numbers, names, + - * / ** ^, brackets and function calls.

    Parameters
    ----------
    text
        The formula. Decimals are read as exact fractions.
    symbols
        What each name stands for, besides `pi` and `E`.
    functions
        Functions to allow besides those in `FUNCTIONS`.

    Raises
    ------
    InputError
        If the formula is malformed, holds an unknown name, is infinite or is past a size limit.
    """
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, such as '1 - x', not {quoted(text)}.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it."
        )
    return _Parser(text, {**CONSTANTS, **symbols}, {**FUNCTIONS, **(functions or {})}).formula()


def with_values(text: str, values: Mapping[str, str]) -> str:
    """Return a formula in which some symbols are replaced by other formulas."""
    text = plain(text).translate(_TYPESET)

    def replaced(token: re.Match[str]) -> str:
        is_called = text[token.end() :].lstrip().startswith("(")
        return f"({values[token[0]]})" if token[0] in values and not is_called else token[0]

    return _TOKEN.sub(replaced, text)


def degree(expression: sympy.Basic) -> float:
    """Return a bound on the degree of a formula, taking each function call as its argument."""
    if expression.is_Atom:
        return 0 if expression.is_Rational else 1
    if isinstance(expression, sympy.Pow) and expression.exp.is_Rational:
        return degree(expression.base) * float(abs(expression.exp))
    return (sum if expression.is_Mul else max)([degree(part) for part in expression.args] or [0])


def _bits(expression: sympy.Expr) -> int:
    return max((max(abs(n.p), n.q).bit_length() for n in expression.atoms(sympy.Rational)), default=1)


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(
        self, text: str, symbols: Mapping[str, sympy.Expr], functions: Mapping[str, Callable[..., sympy.Expr]]
    ) -> None:
        self.text = text
        self.symbols = symbols
        self.functions = functions
        matches = _TOKEN.finditer(plain(text).translate(_TYPESET))
        self.tokens = [_END, *reversed([_Token(match.lastgroup, match[0]) for match in matches])]
        self.depth = 0

    def formula(self) -> sympy.Expr:
        value = self.sum()
        self.expect("")
        return value

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return self.checked(sympy.Add(*terms))

    def product(self) -> sympy.Expr:
        value = self.signed()
        while sign := self.accept("*", "/"):
            value = self.checked(value * (self.signed() if sign == "*" else self.checked(1 / self.signed())))
        return value

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        if sign := self.accept("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.accept("**", "^"):
                value = self.power(value, self.signed())
        self.depth -= 1
        return value

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        # SymPy evaluates powers of numbers at once, so the size must be known beforehand.
        size = max((abs(n) for n in exponent.atoms(sympy.Rational)), default=1)
        if exponent.is_number:
            size = max(size, abs(exponent.evalf(5)))
        if size > MAX_POWER or size * max(degree(base), 1) > MAX_POWER or size * _bits(base) > _MAX_BITS:
            self.refuse(f"a power is too large. Keep exponents within ±{MAX_POWER}.")
        return self.bounded(base**exponent)

    def atom(self) -> sympy.Expr:
        token = self.tokens[-1]
        if self.accept("("):
            value = self.sum()
            self.expect(")")
            return value
        if token.kind not in ("number", "name"):
            self.unexpected()
        self.tokens.pop()
        if token.kind == "number":
            return sympy.Rational(*exact(token.text, "A number in the formula").as_integer_ratio())
        if token.text in self.functions and self.accept("("):
            return self.call(token.text)
        if token.text in self.symbols:
            return self.symbols[token.text]
        if token.text in self.functions:
            self.refuse(f"{token.text} is a function. Write {token.text}(...).")
        kind, known = ("function", self.functions) if self.accept("(") else ("symbol", self.symbols)
        hint = suggestion(token.text, known)
        self.refuse(f"unknown {kind} {quoted(token.text)}.{hint} The {kind}s are: {', '.join(known)}.")

    def call(self, name: str) -> sympy.Expr:
        arguments = [self.sum()]
        is_ours = self.functions[name] is FUNCTIONS.get(name)
        while (name in _OF_SEVERAL or not is_ours) and self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        if is_ours and name in _OF_SEVERAL and not 2 <= len(arguments) <= MAX_ARGUMENTS:
            self.refuse(f"{name} takes 2 to {MAX_ARGUMENTS} arguments, as in {name}(x, 0).")
        for argument in arguments:
            # exp(n*log(2)) is a power in disguise.
            if name == "exp" and argument.has(sympy.log):
                for term in sympy.Add.make_args(argument):
                    if term.has(sympy.log) and abs(term.as_coeff_Mul()[0]) > MAX_POWER:
                        self.refuse(f"a power is too large. Keep exponents within ±{MAX_POWER}.")
            self.bounded(argument)
        try:
            value = self.functions[name](*arguments)
        except TypeError:
            self.refuse(f"{name} does not take {len(arguments)} argument(s).")
        except InputError:
            raise
        except ValueError:
            value = sympy.nan
        if value is sympy.nan:
            self.refuse(f"{name} takes real numbers only.")
        return self.bounded(value)

    def checked(self, value: sympy.Expr) -> sympy.Expr:
        if value.has(sympy.zoo, sympy.nan):
            self.refuse("it divides by zero or is otherwise undefined.")
        if _bits(value) > _MAX_BITS:
            self.refuse("a number in it has too many digits. Use smaller ones.")
        return value

    def bounded(self, value: sympy.Expr) -> sympy.Expr:
        """Stop a tower such as exp(exp(exp(9))) before anything tries to evaluate its next floor."""
        if self.checked(value).is_number and not value.is_Atom:
            try:
                number = value.evalf(5)
            except OverflowError:
                self.refuse("a function in it has too large an argument. Use a smaller one.")
            if number.has(sympy.I):
                self.refuse("a number in it is not real. Take roots and logarithms of positive ones only.")
            if number.is_Float and abs(number) > sympy.Float("1e1000"):
                self.refuse("a number in it is too large. Keep values below 1e1000.")
        return value

    def accept(self, *signs: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in signs else None

    def expect(self, sign: str) -> None:
        token = self.tokens[-1]
        if self.accept(sign) is not None:
            return
        if token.kind in ("number", "name") or token.text == "(":
            self.refuse(
                f"an operator is missing before {quoted(token.text)}. Write products with *, as in 2*x."
            )
        if token is _END:
            self.refuse("a bracket is not closed. Add ')'.")
        self.unexpected()

    def unexpected(self) -> NoReturn:
        token = self.tokens[-1]
        if token is _END:
            self.refuse("it ends where a number or a name should follow.")
        if token.text == ",":
            self.refuse("unexpected ','. Write decimals with a point, and give a function one argument.")
        self.refuse(f"unexpected {token.text!r}. Use numbers, names, + - * / ** and round brackets.")

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"Cannot read {quoted(self.text)}: {reason}") from None
