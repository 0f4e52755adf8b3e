"""A derivation as a theory tells it, and the steps with which every one begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy
from sympy import Eq, Expr, Rel, S, Symbol

from dmft._model.distributions import Distribution
from dmft._model.model import Model
from dmft._theories.process import average_pair, effective_process, fresh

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
    """A piece of notation with which nothing is computed: its name is its text. It is printed last."""

    __slots__ = ("latex",)

    def __new__(cls, text: str, latex: str) -> "Verbatim":
        symbol = Symbol.__xnew__(cls, text)
        symbol.latex = latex
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.name, self.latex), {}

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.latex

    def _latex(self, printer: Any) -> str:
        return self.latex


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


def dynamics(model: Model) -> list[DerivationStep]:
    """Return the steps from the definition of a model to its effective process."""
    return [_definition(model), _pair_average(model), *_effective_process(model)]


_SPEED = Verbatim("dx/dt", r"\dot x")


def _bias(model: Model) -> Expr:
    if model.symbolic.bias == 0:
        return S.Zero
    name = fresh(model, "h").name
    return Verbatim(name, name)


def _drawn(symbol: Expr, distribution: Distribution) -> Rel:
    return Drawn(symbol, sympy.Function(distribution.kind)(*distribution.arguments))


def _definition(model: Model) -> DerivationStep:
    parts, bias = model.symbolic, _bias(model)
    others = Verbatim("sum_j z_ij o(x_j)", r"\textstyle\sum_j z_{ij}\, o(x_j)")
    equations = [
        equal(_SPEED, parts.rate),
        equal(parts.input, others + bias),
        equal(Verbatim("o(x)", "o(x)"), parts.output),
        *(_drawn(symbol, each) for symbol, each in parts.varied.items()),
    ]
    if bias != 0:
        equations.append(_drawn(bias, Distribution("normal", (S.Zero, parts.bias))))
    note = "Each of N individuals follows this equation, and m is their mean."
    if parts.varied or bias != 0:
        note += " Each draws its own constants once, from the distributions below."
    if parts.degree:
        law = sympy.Function(parts.degree.kind)(*parts.degree.arguments)
        equations.append(Drawn(effective_process(model).kappa * parts.degree.mean, law))
        note += (
            " They meet on a random graph, and the last line gives each one's degree over the mean degree."
        )
    return DerivationStep("The model", note, tuple(equations))


def _pair_average(model: Model) -> DerivationStep:
    pair = average_pair(model)
    generating = Verbatim(
        "log<exp(-i(z_ij A_ij + z_ji A_ji))>",
        r"\ln\langle e^{-\mathrm{i}(z_{ij} A_{ij} + z_{ji} A_{ji})} \rangle",
    )
    note = (
        "A pair is made of two independent normal variables. In the generating functional, each coupling "
        "multiplies A, the time integral of one individual's response field times the other's output."
    )
    equations = [*map(equal, (fresh(model, "z_ij"), fresh(model, "z_ji")), pair.couplings)]
    if model.network:
        note += " Both vanish unless the two are linked. The mean degree d is large."
        equations.append(equal(Verbatim("P(linked)", r"P(\text{linked})"), pair.chance))
    exponent = sympy.Add(*map(sympy.factor, pair.exponent.as_independent(sympy.I, as_Add=True)))
    return DerivationStep(
        "The average over a pair of couplings", note, (*equations, equal(generating, exponent))
    )


def _effective_process(model: Model) -> list[DerivationStep]:
    parts, process = model.symbolic, effective_process(model)
    kappa, eta = process.kappa, fresh(model, "eta").name
    typeset_eta = rf"\{eta}"
    noise = Verbatim(f"{eta}(t)", f"{typeset_eta}(t)")
    earlier_noise = Verbatim(f"{eta}(t')", f"{typeset_eta}(t')")
    mean, correlation, response, state, output, earlier_output = (
        Verbatim(name, name) for name in ("O(t)", "C(t,t')", "G(t,t')", "x(t)", "o(t)", "o(t')")
    )
    slope = Verbatim(f"do(t)/d{eta}(t')", rf"\frac{{\delta o(t)}}{{\delta {typeset_eta}(t')}}")
    past = Verbatim("integral(G(t,t') o(t') dt')", r"\int_0^t G(t,t')\, o(t')\,dt'")
    return [
        DerivationStep(
            "The saddle point",
            "As N grows, sums over the population stop fluctuating, and become averages over one individual.",
            (
                equal(process.M, AngleBrackets(state)),
                equal(mean, AngleBrackets(kappa * output)),
                equal(correlation, AngleBrackets(kappa * output * earlier_output)),
                equal(response, AngleBrackets(kappa * slope)),
            ),
            assumed=True,
        ),
        DerivationStep(
            "The effective process",
            "The linear term of the pair average is a mean force, its square terms are Gaussian noise, "
            "and its cross term is a memory.",
            (
                equal(_SPEED, process.mobility * process.force),
                equal(parts.input, process.mean * mean + process.memory * past + noise + _bias(model)),
                equal(AngleBrackets(noise * earlier_noise), process.noise * correlation),
            ),
        ),
    ]
