"""The distributions from which each individual draws its own parameters and its degree."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from dmft._core.errors import InputError
from dmft._core.text import quoted, suggestion

KINDS = {"uniform": "low, high", "normal": "mean, sd", "lognormal": "mu, sigma", "choice": "a, b, ..."}
MAX_CHOICES = 100
#: A normal degree is this many standard deviations above zero, so that under 1e-15 of it is negative.
_CLEARANCE = 8
_CALL = re.compile(r"(\w+) ?\((.*)\)")


@dataclass(frozen=True)
class Distribution:
    """One of `KINDS`, with its arguments, which may hold the model's parameters."""

    kind: str
    arguments: tuple[Expr, ...]

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(map(str, self.arguments))})"

    @property
    def mean(self) -> Expr:
        """The mean."""
        if self.kind == "lognormal":
            return sympy.exp(self.arguments[0] + self.arguments[1] ** 2 / 2)
        return (
            self.arguments[0] if self.kind == "normal" else sympy.Add(*self.arguments) / len(self.arguments)
        )

    @property
    def width(self) -> Expr:
        """A measure of the spread, which is zero exactly when everyone draws the same value."""
        if self.kind == "choice":
            return sympy.Add(*(abs(value - self.arguments[0]) for value in self.arguments))
        return self.arguments[1] - (self.arguments[0] if self.kind == "uniform" else 0)

    @property
    def asymmetries(self) -> tuple[Expr, ...]:
        """What all vanishes exactly when the distribution is symmetric about its mean."""
        if self.kind != "choice":
            return (self.width,) if self.kind == "lognormal" else ()
        # The first n power sums determine n numbers, so a set whose odd ones vanish is its own image.
        offsets = [value - self.mean for value in self.arguments]
        return tuple(sympy.Add(*(each**n for each in offsets)) for n in range(3, len(offsets) + 1, 2))

    def typical(self) -> tuple[Expr, ...]:
        """Return a few values that span what individuals draw."""
        if self.kind in ("choice", "uniform"):
            return self.arguments
        middle, spread = self.arguments
        values = (middle - _CLEARANCE * spread, middle, middle + _CLEARANCE * spread)
        return values if self.kind == "normal" else tuple(map(sympy.exp, values))

    def at(self, numbers: Mapping[Symbol, Expr]) -> "Distribution":
        """Return the distribution at these values of the model's parameters."""
        return Distribution(self.kind, tuple(each.xreplace(numbers) for each in self.arguments))


def read_distribution(key: str, text: str, read: Callable[[str], Expr]) -> Distribution:
    """Read text such as "uniform(0, 2*K)". `read` parses an argument."""
    forms = ", ".join(f"{kind}({arguments})" for kind, arguments in KINDS.items())
    call = _CALL.fullmatch(text)
    if not call or call[1] not in KINDS:
        hint = suggestion(call[1], KINDS) if call else ""
        raise InputError(f"{key} = {quoted(text)} is not a distribution.{hint} Write one of: {forms}.")
    kind, parts = call[1], _split_arguments(call[2])
    if kind == "choice" and len(parts) > MAX_CHOICES:
        raise InputError(f"{key} has {len(parts)} choices; the limit is {MAX_CHOICES}. Use fewer.")
    if not all(parts) or (kind != "choice" and len(parts) != 2):
        raise InputError(
            f"{key} = {quoted(text)} has the wrong number of arguments. "
            f"Write {kind}({KINDS[kind]}), and decimals with a point."
        )
    return Distribution(kind, tuple(map(read, parts)))


def check_distribution(key: str, distribution: Distribution) -> None:
    """Raise `InputError` unless a distribution whose arguments are numbers is one."""
    if not all(each.evalf().is_real for each in distribution.arguments):
        raise InputError(f"{key} = {distribution} must have finite real arguments.")
    if distribution.width.is_negative:
        cure = "Give the lower end first" if distribution.kind == "uniform" else "Make it 0 or more"
        raise InputError(f"{key} = {distribution} has a negative width. {cure}.")


def check_degree(key: str, degree: Distribution) -> None:
    """Raise `InputError` unless a distribution whose arguments are numbers is one of degrees."""
    check_distribution(key, degree)
    if any(value.is_negative for value in degree.typical()):
        cure = f"Keep its mean {_CLEARANCE} standard deviations above 0, or use lognormal"
        raise InputError(
            f"{key} = {degree} gives negative degrees. "
            f"{cure if degree.kind == 'normal' else 'Keep its values at 0 or more'}."
        )
    if degree.mean.is_zero:
        raise InputError(f"{key} = {degree} gives nobody a neighbour. Make its mean positive.")


def _split_arguments(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]
