"""The distributions from which each individual draws its own parameters and its degree."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy
from sympy import Expr, S, Symbol

from dmft._core.errors import InputError
from dmft._core.text import quoted, suggestion

KINDS = {
    "uniform": "low, high",
    "normal": "mean, sd",
    "lognormal": "mu, sigma",
    "exponential": "mean",
    "gamma": "shape, scale",
    "beta": "a, b",
    "pareto": "shape, low",
    "choice": "a, b, ...",
}
MAX_CHOICES = 100
#: A normal degree is this many standard deviations above zero, so that under 1e-15 of it is negative.
_CLEARANCE = 8
_NEAR_END = S.One / 10**6  # stands for the end of a range that nobody quite reaches
_ALL_POSITIVE = ("exponential", "gamma", "beta", "pareto")  # the kinds whose arguments must be
_CALL = re.compile(r"(\w+) ?\((.*)\)")


class WeightedValue(sympy.Function):
    """A value of a choice with its weight, to be printed as users write them."""

    def _sympystr(self, printer: Any) -> str:
        return ": ".join(map(printer._print, self.args))

    def _latex(self, printer: Any) -> str:
        return r" \colon ".join(map(printer._print, self.args))


@dataclass(frozen=True)
class Distribution:
    """One of `KINDS`, with its arguments, which may hold the model's parameters.

    The values of a choice have equal chances, unless it has relative `weights`.
    """

    kind: str
    arguments: tuple[Expr, ...]
    weights: tuple[Expr, ...] = ()

    def __str__(self) -> str:
        return str(self.as_call())

    def as_call(self) -> Expr:
        """Return an expression that prints as the distribution is written."""
        shown = map(WeightedValue, self.arguments, self.weights) if self.weights else self.arguments
        return sympy.Function(self.kind)(*shown)

    @property
    def chances(self) -> tuple[Expr, ...]:
        """The probability of each value of a choice."""
        weights = self.weights or (S.One,) * len(self.arguments)
        total = sympy.Add(*weights)
        return tuple(each / total for each in weights)

    @property
    def is_bounded(self) -> bool:
        """Whether the values lie in a finite range."""
        return self.kind in ("choice", "uniform", "beta")

    @property
    def mean(self) -> Expr:
        """The mean."""
        match self.kind, self.arguments:
            case "uniform", (low, high):
                return (low + high) / 2
            case "lognormal", (mu, sigma):
                return sympy.exp(mu + sigma**2 / 2)
            case "gamma", (shape, scale):
                return shape * scale
            case "beta", (a, b):
                return a / (a + b)
            case "pareto", (shape, low):
                return low * shape / (shape - 1)
            case "choice", values:
                return sympy.Add(*map(sympy.Mul, self.chances, values))
        return self.arguments[0]

    @property
    def width(self) -> Expr:
        """A measure of the spread, which is zero only when everyone draws the same value."""
        match self.kind, self.arguments:
            case "uniform", (low, high):
                return high - low
            case "gamma", (shape, scale):
                return sympy.sqrt(shape) * scale
            case "beta", _:
                return self.mean * (1 - self.mean)
            case "pareto", (shape, low):
                return low / shape
            case "choice", values:
                return sympy.Add(*(abs(value - values[0]) for value in values))
        return self.arguments[-1]

    @property
    def asymmetries(self) -> tuple[Expr, ...]:
        """What all vanishes exactly when the distribution is symmetric about its mean."""
        if self.kind in ("uniform", "normal"):
            return ()
        if self.kind == "beta":
            return (self.arguments[0] - self.arguments[1],)
        if self.kind != "choice":
            return (self.width,)
        # The first n moments determine n numbers, and the first 2n their weights too. So a choice whose odd
        # ones vanish is its own image.
        offsets, chances = [value - self.mean for value in self.arguments], self.chances
        orders = range(3, (2 if self.weights else 1) * len(offsets) + 1, 2)
        return tuple(sympy.Add(*(p * x**n for p, x in zip(chances, offsets, strict=True))) for n in orders)

    def typical(self) -> tuple[Expr, ...]:
        """Return a few values that span what individuals draw."""
        rarity = S(_CLEARANCE**2) / 2  # the logarithm of how many it takes to reach the last one
        match self.kind, self.arguments:
            case "normal" | "lognormal", (middle, spread):
                values = (middle - _CLEARANCE * spread, middle, middle + _CLEARANCE * spread)
                return values if self.kind == "normal" else tuple(map(sympy.exp, values))
            case "exponential" | "gamma", (*_, scale):
                largest = (sympy.sqrt(self.mean) + sympy.sqrt(rarity * scale)) ** 2
                return _NEAR_END * self.mean, self.mean, largest
            case "beta", _:
                return _NEAR_END, self.mean, 1 - _NEAR_END
            case "pareto", (shape, low):
                return low, self.mean, low * sympy.exp(rarity / shape)
        return self.arguments

    def at(self, numbers: Mapping[Symbol, Expr]) -> "Distribution":
        """Return the distribution at these values of the model's parameters."""
        arguments, weights = (
            tuple(x.xreplace(numbers) for x in each) for each in (self.arguments, self.weights)
        )
        return Distribution(self.kind, arguments, weights)


def read_distribution(key: str, text: str, read: Callable[[str], Expr]) -> Distribution:
    """Read text such as "uniform(0, 2*K)" or "choice(-1: p, 1: 1 - p)". `read` parses an argument."""
    forms = ", ".join(f"{kind}({arguments})" for kind, arguments in KINDS.items())
    call = _CALL.fullmatch(text)
    if not call or call[1] not in KINDS:
        hint = suggestion(call[1], KINDS) if call else ""
        raise InputError(f"{key} = {quoted(text)} is not a distribution.{hint} Write one of: {forms}.")
    kind, parts = call[1], _split_arguments(call[2])
    if kind == "choice" and len(parts) > MAX_CHOICES:
        raise InputError(f"{key} has {len(parts)} choices; the limit is {MAX_CHOICES}. Use fewer.")
    if not all(parts) or (kind != "choice" and len(parts) != len(KINDS[kind].split(","))):
        raise InputError(
            f"{key} = {quoted(text)} has the wrong number of arguments. "
            f"Write {kind}({KINDS[kind]}), and decimals with a point."
        )
    if kind != "choice" or not any(":" in part or "=" in part for part in parts):
        distribution = Distribution(kind, tuple(map(read, parts)))
    elif all(part.count(":") == 1 for part in parts):
        values, weights = zip(*(map(read, part.split(":")) for part in parts), strict=True)
        distribution = Distribution(kind, values, weights)
    else:
        raise InputError(
            f"{key} = {quoted(text)}: give each value one weight, as in choice(-1: 0.2, 1: 0.8), or none."
        )
    if not distribution.as_call().free_symbols:  # its mean is used before the rest of the model is checked
        check_distribution(key, distribution)
    return distribution


def check_distribution(key: str, distribution: Distribution) -> None:
    """Raise `InputError` unless a distribution whose arguments are numbers is one."""
    kind, arguments, weights = distribution.kind, distribution.arguments, distribution.weights
    if not all(each.evalf().is_real for each in (*arguments, *weights)):
        raise InputError(f"{key} = {distribution} must have finite real arguments.")
    if kind in _ALL_POSITIVE and not all(each.evalf() > 0 for each in arguments):
        raise InputError(f"{key} = {distribution} must have positive arguments: {kind}({KINDS[kind]}).")
    if kind == "pareto" and not arguments[0].evalf() > 1:
        raise InputError(f"{key} = {distribution} has an infinite mean. Give it a shape above 1.")
    if any(each.evalf() < 0 for each in weights) or (weights and sum(weights) == 0):
        raise InputError(f"{key} = {distribution} must have weights of 0 or more, and one above 0.")
    if distribution.width.is_negative:
        cure = "Give the lower end first" if kind == "uniform" else "Make it 0 or more"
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
