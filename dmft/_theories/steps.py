"""A derivation as a theory tells it, and the notation of its steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy
from sympy import Eq, Expr, Rel, Symbol

#: The standard normal distribution function and density, as a derivation writes them.
CDF, PDF = sympy.Function("cdf"), sympy.Function("pdf")


@dataclass(frozen=True)
class DerivationStep:
    """One step of a derivation. An `assumed` step is a physical assumption and not a computation."""

    title: str
    note: str
    equations: tuple[Rel, ...]
    assumed: bool = False


@dataclass(frozen=True)
class FixedPointDerivation:
    """What `Theory.derivation` returns: the steps that follow the effective process, and their results."""

    steps: tuple[DerivationStep, ...]
    symbols: tuple[Symbol, ...] = ()
    closed_forms: Mapping[str, Expr] = field(default_factory=dict)
    equations: Mapping[str, Eq] = field(default_factory=dict)
    boundaries: Mapping[str, Eq] = field(default_factory=dict)


class Verbatim(Symbol):
    """A piece of notation with which nothing is computed: its name is its text. It is printed last.

    In both forms, #1 and #2 stand for the `symbols`.
    """

    __slots__ = ("latex", "symbols")

    def __new__(cls, text: str, latex: str, *symbols: Symbol) -> "Verbatim":
        symbol = Symbol.__xnew__(cls, _filled(text, [each.name for each in symbols]))
        symbol.latex, symbol.symbols = latex, symbols
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.latex, *self.symbols), {}

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.latex

    def _latex(self, printer: Any) -> str:
        return _filled(self.latex, [printer.doprint(each) for each in self.symbols])


def _filled(template: str, names: Sequence[str]) -> str:
    for number, name in enumerate(names, 1):
        template = template.replace(f"#{number}", name)
    return template


class AngleBrackets(sympy.Function):
    """An average in angle brackets: over the population, or over the further arguments alone."""

    def _sympystr(self, printer: Any) -> str:
        body, *over = map(printer.doprint, self.args)
        return f"<{body}>_{','.join(over)}" if over else f"<{body}>"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        body, *over = map(printer.doprint, self.args)
        brackets = rf"\left\langle {body} \right\rangle"
        if over:
            brackets += f"_{{{', '.join(over)}}}"
        return f"{brackets}^{{{exp}}}" if exp else brackets


class Drawn(Rel):
    """The left side is drawn from the distribution on the right."""

    rel_op = "~"

    def __new__(cls, symbol: Expr, law: Expr) -> "Drawn":
        return sympy.Basic.__new__(cls, symbol, law)


def equal(left: Expr | int, right: Expr | int) -> Eq:
    """Return an equation that SymPy does not try to decide."""
    return Eq(left, right, evaluate=False)


def partial(top: Expr, variable: Symbol) -> Expr:
    """Return a partial derivative that is only written down."""
    return sympy.Derivative(top, variable, evaluate=False)


def called(symbol: Symbol, arguments: str) -> Verbatim:
    """Return a function of time, such as C(t,t')."""
    return Verbatim(f"#1({arguments})", f"#1({arguments})", symbol)
