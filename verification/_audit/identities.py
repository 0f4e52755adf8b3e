"""Testing one of the paper's formulas against the derivation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import cast

import sympy
from sympy import Expr, Symbol
from sympy.printing.latex import LatexPrinter

from dmft._averages import gaussian
from dmft._core.expressions import parse
from dmft._model.model import resolve
from verification._audit.finding import CORRECTED, AuditEvidence, PaperClaim
from verification._formula.compare import compare
from verification._formula.functions import normal_density
from verification._formula.reference import ClosedForms, reference
from verification._formula.report import discrepancy_plots

_Y, _INFINITY = Symbol("y", real=True), Symbol(r"\infty", positive=True)
_SHORT = 25  # a difference with more operations explains less than the corrected formula does
_METHODS = {"proved": "proof", "agrees": "computation", "refuted": "counterexample"}


class _Average(sympy.Function):
    """The average of a polynomial in x over the stationary population."""

    def _latex(self, printer: LatexPrinter) -> str:
        return rf"\left\langle {printer._print(self.args[0])} \right\rangle"


class _Gaussian(sympy.Function):
    """The integral of a polynomial in z, with the standard normal measure, between two limits."""

    def _latex(self, printer: LatexPrinter) -> str:
        integrand, low, high = map(printer._print, self.args)
        integral = rf"\int_{{{low}}}^{{{high}}} Dz\,"
        return integral if self.args[0] == 1 else rf"{integral}\left({integrand}\right)"


class _Phi(sympy.Function):
    """The standard normal distribution function."""

    def _latex(self, printer: LatexPrinter) -> str:
        return rf"\Phi\left({printer._print(self.args[0])}\right)"


@dataclass(frozen=True)
class PrintedFormula:
    """The claim that `left` equals `printed`. Both are in the theory's symbols and those of `_quantities`.

    A `corrected` right side is put to the same test.
    """

    name: str
    where: str
    left: str
    printed: str
    corrected: str = ""
    statement: str = ""
    correction: str = ""

    def claim(self) -> PaperClaim:
        """Return the formula as a claim."""
        statement = self.statement or f"{self.left} = {self.printed}"
        return PaperClaim(self.name, self.where, statement, self._test, self.correction)

    def _test(self) -> AuditEvidence:
        theory = opinion_theory()
        left, printed = _read(self.left), _read(self.printed)
        verdict = compare(self.left, _worked_out(printed), _worked_out(left), theory)
        formulas = {"printed": sympy.Eq(left, printed, evaluate=False)}
        details = verdict.evidence()
        if verdict.verdict != "refuted":
            return AuditEvidence(verdict.verdict, _METHODS[verdict.verdict], verdict.note, formulas=formulas)
        if sympy.count_ops(verdict.difference) <= _SHORT:
            formulas["printed − derived"] = verdict.difference
        if self.corrected:
            corrected = _read(self.corrected)
            formulas["corrected"] = sympy.Eq(left, corrected, evaluate=False)
            details[CORRECTED] = compare("", _worked_out(corrected), _worked_out(left), theory).verdict
        return AuditEvidence(
            "refuted",
            "counterexample",
            verdict.note,
            details,
            (),
            formulas,
            lambda: discrepancy_plots(verdict, theory),
        )


def opinion_theory() -> ClosedForms:
    """Return the theory of the paper's model."""
    return cast("ClosedForms", reference(resolve("opinion")))


@cache
def _quantities() -> dict[str, tuple[Symbol, Expr]]:
    """Return the derived quantities that the paper has formulas for, each with the symbol that shows it."""
    theory = opinion_theory().theory
    process, at, x = theory.process, opinion_theory()._chart, theory.parts.x
    stiffness = {theory.v: sympy.sqrt(theory.noise) / at.width}
    force = theory.force * process.mobility
    (opinion,) = sympy.solve(sympy.log(x / (1 - x)) - _Y, x)
    quantities = {
        "force": (r"\mathrm{mean\ force}", process.mean_force.xreplace({process.M: theory.parts.m})),
        "memory": (r"\mathrm{factor\ of\ memory}", process.memory),
        "noise": (r"\mathrm{factor\ of\ noise}", sympy.sqrt(process.noise)),
        "f": ("f(z)", at.mean + at.width * theory.z),
        "mode": (r"m^{\prime}", at.mean),
        "spread": (r"\Sigma", at.width),
        "slope": (r"\langle\partial{x}/\partial{z}\rangle", theory.phi * at.width),
        "density": ("P(x)", normal_density((x - at.mean) / at.width) / (at.width * theory.phi)),
        "logit_rate": (r"g(x)\,dy/dx", process.mobility * sympy.log(x / (1 - x)).diff(x)),
        "logit_output": ("x(y)-1/2", process.output.xreplace({x: opinion})),
        "rate0": (r"\mathrm{rate\ at\ 0}", force.diff(x).xreplace({x: theory.parts.lower})),
        "rate1": (r"\mathrm{rate\ at\ 1}", force.diff(x).xreplace({x: theory.parts.upper})),
        "fluctuation": (r"\langle{|\delta|\cdot|\delta|}\rangle", theory.fluctuation[1].xreplace(stiffness)),
        "margin": (r"\mathrm{stability\ margin}", theory.replicon.xreplace(stiffness)),
        "critical_phi": ("phi_c", theory.marginal[theory.phi]),
        "critical_chi": ("chi_c", theory.susceptibility.xreplace(theory.marginal)),
    }
    return {
        name: (Symbol(shown, positive=value.is_positive), value)
        for name, (shown, value) in quantities.items()
    }


def _read(text: str) -> Expr:
    theory = opinion_theory()
    symbols = {name: symbol for name, (symbol, _) in _quantities().items()}
    symbols |= {"x": theory.theory.parts.x, "y": _Y, "z": theory.theory.z, "oo": _INFINITY}
    return parse(text, theory.symbols | symbols, {"average": _Average, "gaussian": _Gaussian, "Phi": _Phi})


def _worked_out(expression: Expr) -> Expr:
    """Replace the derived quantities by their values, and carry out the averages."""
    theory = opinion_theory().theory
    at, parts, z = opinion_theory()._chart, theory.parts, theory.z

    def integral(integrand: Expr, *limits: Expr) -> Expr:
        return gaussian.average(integrand, z, *(limit.xreplace({_INFINITY: sympy.oo}) for limit in limits))

    def average(polynomial: Expr) -> Expr:
        pieces = (
            (parts.lower, -sympy.oo, at.low),
            (at.mean + at.width * z, at.low, at.high),
            (parts.upper, at.high, sympy.oo),
        )
        return sum(integral(polynomial.xreplace({parts.x: value}), low, high) for value, low, high in pieces)

    expression = expression.xreplace(dict(_quantities().values()))
    expression = expression.replace(_Phi, lambda limit: integral(sympy.S.One, -sympy.oo, limit))
    return expression.replace(_Average, average).replace(_Gaussian, integral)
