"""`derive`: the whole derivation as steps to read, and as formulas to use."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType

import sympy
from sympy import Eq, Expr, Symbol

from dmft._derivation.closed_forms import DELTA0, DELTA1, chart, closed_forms
from dmft._derivation.process import GAMMA, EffectiveProcess
from dmft._derivation.stationary import stationary
from dmft._derivation.steps import Step, boundary_equations, self_consistent_equations, steps
from dmft._model.model import Model, resolve

_LATEX_NAMES = {GAMMA: r"\Gamma", DELTA0: r"\Delta_0", DELTA1: r"\Delta_1"}
_LATEX_WIDTH = 270  # characters of source that fill about one line


@dataclass(frozen=True, repr=False)
class Derivation:
    """The mean-field theory of a model.

    Attributes
    ----------
    model
        The model.
    symbols
        The symbols of the formulas, by name.
    process
        The effective process of one individual.
    closed_forms
        m, q, chi, phi, phi0, phi1 and variance in Delta0 and Delta1; with one bound, in Delta0 and width.
    equations
        The two self-consistent equations in the same unknowns: "response" and "mean".
    boundaries
        The condition of each boundary, in the parameters alone where it has such a form.
    steps
        The derivation in order. Each step has a `title`, a `note`, `equations`, and whether it is `assumed`.
    """

    model: Model
    symbols: Mapping[str, Symbol]
    process: EffectiveProcess
    closed_forms: Mapping[str, Expr]
    equations: Mapping[str, Eq]
    boundaries: Mapping[str, Eq]
    steps: tuple[Step, ...]

    def latex(self) -> str:
        """Return the steps as LaTeX, for the body of a document that loads amsmath."""
        return "\n".join(
            f"\\paragraph{{{_heading(number, step)}.}} {step.note}\n{_typeset(step, 'align*')}\n"
            for number, step in enumerate(self.steps, 1)
        )

    def _repr_latex_(self) -> str:
        return "\n".join(
            f"$$\\textbf{{{_heading(number, step)}}}$$\n{step.note}\n$${_typeset(step, 'aligned')}$$"
            for number, step in enumerate(self.steps, 1)
        )

    def __str__(self) -> str:
        lines = []
        for number, step in enumerate(self.steps, 1):
            lines += [_heading(number, step), textwrap.indent(textwrap.fill(step.note, 100), "   ")]
            for equation in step.equations:
                text = f"{equation.lhs} {_SIGNS[equation.rel_op][0]} {equation.rhs}"
                lines += textwrap.wrap(text, 104, initial_indent=" " * 5, subsequent_indent=" " * 9)
            lines.append("")
        return "\n".join(lines).rstrip()

    def __repr__(self) -> str:
        return f"<Derivation of {self.model.name!r} in {len(self.steps)} steps>"


def derive(model: str | os.PathLike[str] | Model = "opinion") -> Derivation:
    """Derive the mean-field theory of a model from its definition.

    Parameters
    ----------
    model
        A built-in's name, the path of a model file, or a `Model`.

    Returns
    -------
    Derivation
        Print it to read the steps. A notebook typesets them.
    """
    return _derive(resolve(model))


@lru_cache(maxsize=16)
def _derive(model: Model) -> Derivation:
    theory = stationary(model)
    forms, at = closed_forms(theory), chart(theory)
    substitution = {theory.q: forms["q"], theory.phi: forms["phi"], theory.parts.m: forms["m"]}

    def closed(equations: Mapping[str, Eq]) -> Mapping[str, Eq]:
        return MappingProxyType(
            {
                name: Eq(*(side.xreplace(substitution) for side in equation.args), evaluate=False)
                for name, equation in equations.items()
            }
        )

    return Derivation(
        model=model,
        symbols=MappingProxyType({symbol.name: symbol for symbol in (*at.unknowns, *theory.parameters)}),
        process=theory.process,
        closed_forms=MappingProxyType(forms),
        equations=closed(self_consistent_equations(theory, at)),
        boundaries=closed(boundary_equations(theory, at)),
        steps=steps(theory, at, forms),
    )


_SIGNS = {"==": ("=", "="), ">": (">", ">"), ">=": (">=", r"\geq")}


def _heading(number: int, step: Step) -> str:
    return f"{number}. {step.title}{' (assumed)' * step.assumed}"


def _typeset(step: Step, environment: str) -> str:
    rows = [f"{_latex(e.lhs)} &{_SIGNS[e.rel_op][1]} {_broken(e.rhs)}" for e in step.equations]
    body = " \\\\\n".join(rows)
    return f"\\begin{{{environment}}}\n{body}\n\\end{{{environment}}}"


def _broken(expression: Expr) -> str:
    """Typeset a sum over as many lines as it needs to fit a page."""
    lines = [""]
    for term in expression.as_ordered_terms():
        text = _latex(term)
        if lines[-1] and len(lines[-1] + text) > _LATEX_WIDTH:
            lines.append("")
        first = lines == [""]
        lines[-1] += text if first else f" {text}" if text.startswith("-") else f" + {text}"
    return " \\\\\n&\\quad".join(lines)


def _latex(expression: Expr) -> str:
    names = dict(_LATEX_NAMES)
    for symbol in expression.free_symbols - names.keys():
        if symbol.name in _TYPESET:
            names[symbol] = _TYPESET[symbol.name]
        elif symbol.name.count("_") > 1 or symbol.name.endswith("_") or sympy.latex(symbol) == symbol.name:
            escaped = symbol.name.replace("_", r"\_")
            names[symbol] = rf"\mathit{{{escaped}}}" if len(symbol.name) > 1 else escaped
    return sympy.latex(expression, symbol_names=names)


_TYPESET = {
    "dx/dt": r"\dot x",
    "x*": r"x^\star",
    "<dx^2>": r"\langle \delta x^2 \rangle",
    "log<exp(-i(z_ij A_ij + z_ji A_ji))>": r"\ln\langle e^{-i(z_{ij} A_{ij} + z_{ji} A_{ji})} \rangle",
    "<eta(t) eta(t')>": r"\langle \eta(t) \eta(t') \rangle",
    "<h^2>": r"\langle h^2 \rangle",
    "<x(t)>": r"\langle x(t) \rangle",
    "<o(t) o(t')>": r"\langle o(t) o(t') \rangle",
    "<dx(t)/deta(t')>": r"\langle \delta x(t) / \delta \eta(t') \rangle",
    "sum_j z_ij o(x_j)": r"\textstyle\sum_j z_{ij} o(x_j)",
    "integral(G(t,t') o(t') dt')": r"\int_0^t G(t,t') o(t')\,dt'",
}
