"""The derivation's equations as text and as LaTeX, in the order in which people write them."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import sympy
from sympy import Expr, Rel, Symbol
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from dmft._model.distributions import KINDS
from dmft._theories.steps import PDF, Verbatim
from dmft._theories.symbols import LabelledSymbol, upright

_WRAPPER = textwrap.TextWrapper(104, " " * 5, " " * 9, break_long_words=False, break_on_hyphens=False)
_LATEX_WIDTH = 60  # visible characters that fill about one line
#: Each relation as text and as LaTeX.
_SIGNS = {"==": ("=", "="), ">": (">", ">"), "<": ("<", "<"), ">=": (">=", r"\geq"), "~": ("~", r"\sim")}
_OURS = {"gamma": r"\Gamma", "mu": r"\mu", "sigma": r"\sigma", "chi": r"\chi", "phi": r"\phi"}
_OURS |= {f"phi{n}": rf"\phi_{n}" for n in "01"} | {f"Delta{n}": rf"\Delta_{n}" for n in "01"}
#: A parameter with such a name would be typeset as one of ours, or as a capital that looks like another.
_LOOKALIKE = re.compile(r"(var)?(gamma|mu|sigma|chi|phi_?[01]?|delta_?[01]|pi)", re.IGNORECASE)
_FRACTION = re.compile(r"\\frac\{([^{}]*)\}\{([^{}]*)\}")
_GROUP = re.compile(r"(?<!\\frac)(?<!\})\{([^{}]*)\}")
_LETTER = re.compile(r"(?<![\w'])([b-zB-Z]|(?<=[a-z] )A|(?<=the group )a|[α-ωΓΔΛΦ])(?!\w)")
#: The gap between two factors, one of which is a word.
_BESIDE_WORD = re.compile(r"(\\mathit\{[^{}]*\}(?= [A-Za-z]| \\(?!right|\\))|[\w})](?= \\mathit)) ")
_SUBSCRIPTED = re.compile(r"([^{}_]+)_(?:\{([^{}]*)\}|(\d))")
_COUPLINGS = ("gamma", "kappa", "mu", "sigma")
_FUNCTIONS = {"cdf": r"\Phi", "pdf": r"\mathcal{N}"}


def as_text(equation: Rel) -> str:
    """Return an equation as one line of text."""
    printer = _DerivationText()
    return f"{printer.doprint(equation.lhs)} {_SIGNS[equation.rel_op][0]} {printer.doprint(equation.rhs)}"


def wrapped(equation: Rel) -> list[str]:
    """Return an equation as indented lines of text."""
    return _WRAPPER.wrap(as_text(equation))


def as_latex(expression: Expr) -> str:
    """Return a formula as LaTeX."""
    return _BESIDE_WORD.sub(r"\1\\, ", _DerivationLatex().doprint(expression))


def prose(note: str) -> str:
    """Return a step's note as LaTeX, with the letters that are symbols set as such."""

    def symbol(letter: re.Match[str]) -> str:
        if letter[0].isascii():
            return f"${letter[0]}$"
        name = unicodedata.name(letter[0]).split()[-1].replace("LAMDA", "LAMBDA")  # as Unicode spells it
        return rf"$\{name.title() if letter[0].isupper() else name.lower()}$"

    return re.sub(r"\b[cp]df\b", lambda name: f"${_FUNCTIONS[name[0]]}$", _LETTER.sub(symbol, note))


def typeset(equations: Sequence[Rel], environment: str) -> str:
    """Return equations aligned in an amsmath environment."""
    if not equations:
        return ""
    # Only a right side can be broken into lines.
    sides = [
        e.args[::-1] if e.is_Equality and e.lhs.is_Add and e.rhs.is_number else e.args for e in equations
    ]
    lefts = [as_latex(left) for left, _ in sides]
    width = _LATEX_WIDTH - max(map(_width, lefts), default=0)
    body = " \\\\\n".join(
        f"{left} &{_SIGNS[equation.rel_op][1]} {_broken(right, width)}"
        for equation, left, (_, right) in zip(equations, lefts, sides, strict=True)
    )
    return f"\\begin{{{environment}}}\n{body}\n\\end{{{environment}}}"


def _broken(expression: Expr, width: int) -> str:
    """Typeset a sum over as many lines as it needs to fit a page."""
    lines = [""]
    for term in _terms(expression):
        text = as_latex(term)
        if lines[-1] and _width(lines[-1] + text) > width:
            lines.append("")
        if lines != [""]:
            text = f" {text}" if text.startswith("-") else f" + {text}"
        lines[-1] += text
    return " \\\\\n&\\quad".join(lines)


def _width(latex: str) -> int:
    """Return roughly how many letters wide a formula is."""
    text = re.sub(r"\\(left|right|math[a-z]+|operatorname|text[a-z]*)\b|\\,|[ ^_]", "", latex)
    text = re.sub(r"\\(?!frac)[A-Za-z]+", "x", text).replace("+", "++").replace("-", "--")
    # Brace by brace from the inside, where a fraction is as wide as its wider half.
    while group := _FRACTION.search(text) or _GROUP.search(text):
        text = text[: group.start()] + max(group.groups(), key=len) + text[group.end() :]
    return len(text)


def _stem(symbol: Symbol) -> str:
    return symbol.stem if isinstance(symbol, LabelledSymbol) else symbol.name


def _is_input(symbol: Expr) -> bool:
    return symbol.is_Symbol and _stem(symbol) in ("input", "input_")


def _terms(expression: Expr) -> list[Expr]:
    """Return a sum's terms with a positive one first, and what comes from the others last."""
    terms = expression.as_ordered_terms()
    late = [term for term in terms if term.has(Verbatim) or any(map(_is_input, term.free_symbols))]
    early = [term for term in terms if term not in late]
    first = next((term for term in early if not term.could_extract_minus_sign()), None)
    # The mean, then the memory, which looks back to t', and then the sum or the noise before the bias.
    late.sort(key=lambda term: (term.is_Symbol, "'" in str(term) and not term.is_Symbol, -len(str(term))))
    return [*sorted(early, key=lambda term: term != first), *late]


class _Coupling(LabelledSymbol):
    """A symbol of the couplings, which leads a product."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        return 2, 0, "J"  # after ImaginaryUnit, and before Symbol


def _couplings_first(product: Expr) -> Expr:
    """Return a product that prints as Γσ²χ does."""
    if not product.is_Mul:  # SymPy sends 1/x this way too
        return product
    powers = (factor.as_base_exp() if factor.is_Pow else (factor, 1) for factor in product.args)
    factors = (
        _Coupling(_stem(base), getattr(base, "label", "")) ** power
        if type(base) in (Symbol, LabelledSymbol) and _stem(base) in _COUPLINGS
        else factor
        for (base, power), factor in zip(powers, product.args, strict=True)
    )
    return sympy.Mul(*sorted(factors, key=lambda factor: not factor.is_Number), evaluate=False)


def _in_order(printer: Any, product: Expr, times: str) -> str | None:
    """Print a product with its notation last, since an integral sign reaches over what follows it."""
    notation = [factor for factor in product.as_ordered_factors() if isinstance(factor, Verbatim)]
    if not notation:
        return None
    if product.could_extract_minus_sign():
        return f"-{printer.doprint(-product)}"
    rest = product / sympy.Mul(*notation)
    head = [] if rest == 1 else [printer.parenthesize(rest, PRECEDENCE["Add"])]
    return times.join([*head, *map(printer.doprint, sorted(notation, key=lambda each: "'" in each.name))])


class _DerivationText(StrPrinter):
    def _as_ordered_terms(self, expression: Expr, order: Any = None) -> list[Expr]:
        return _terms(expression)

    def _print_Mul(self, product: Expr) -> str:
        return _in_order(self, product, "*") or super()._print_Mul(_couplings_first(product))

    def _print_ImaginaryUnit(self, unit: Expr) -> str:
        return "i"

    def _print_Derivative(self, derivative: Expr) -> str:
        return f"d{self.doprint(derivative.expr)}/d{self.doprint(derivative.variables[0])}"

    def _print_Function(self, call: Expr) -> str:
        name = type(call).__name__
        return f"{'abs' if name == 'Abs' else name}({self.stringify(call.args, ', ')})"

    def _print_Piecewise(self, cases: Expr) -> str:
        *tested, (last, _) = cases.args
        parts = [f"{self.doprint(value)} if {self.doprint(test)}" for value, test in tested]
        return f"({'; '.join(parts)}; else {self.doprint(last)})"

    def _print_And(self, tests: Expr) -> str:
        return " and ".join(map(self.doprint, tests.args))

    def _print_Integral(self, integral: Expr) -> str:
        z, low, high = map(self.doprint, integral.limits[0])
        return f"integral({self.doprint(integral.function)} d{z}, {low} to {high})"

    def _print_LatticeOp(self, call: Expr) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args[::-1], ', ')})"

    _print_Max = _print_Min = _print_LatticeOp


class _DerivationLatex(LatexPrinter):
    def __init__(self) -> None:
        super().__init__({"imaginary_unit": "ri", "ln_notation": True})

    def _as_ordered_terms(self, expression: Expr, order: Any = None) -> list[Expr]:
        return _terms(expression)

    def _print_Mul(self, product: Expr) -> str:
        return _in_order(self, product, r"\, ") or super()._print_Mul(_couplings_first(product))

    def _print_Symbol(self, symbol: Symbol, style: str = "plain") -> str:
        name, primes = symbol.name.rstrip("'"), "'" * symbol.name.count("'")
        if name in _OURS:
            return _OURS[name]
        usual = super()._print_Symbol(Symbol(name))
        head = re.match(r"[A-Za-z]*", name)[0]  # type: ignore[index]
        is_letter = len(head) == 1 or (usual.startswith(f"\\{head}") and not _LOOKALIKE.fullmatch(name))
        if name.count("_") > 1 or name.endswith("_") or not is_letter:
            escaped = name.replace("_", r"\_")
            usual = rf"\mathit{{{escaped}}}"
        return f"{{{usual}{primes}}}" if primes else usual

    def _print_LabelledSymbol(self, symbol: LabelledSymbol) -> str:
        stem = self._print_Symbol(Symbol(symbol.stem))
        if not symbol.label:
            return stem
        label = upright(symbol.label)
        if parts := _SUBSCRIPTED.fullmatch(stem):
            return f"{parts[1]}_{{{parts[2] or parts[3]},{label}}}"
        return f"{{{stem}}}_{{{label}}}" if "_{" in stem else f"{stem}_{{{label}}}"

    def _print_Derivative(self, derivative: Expr) -> str:
        top, bottom = (self.doprint(part) for part in (derivative.expr, derivative.variables[0]))
        return rf"\frac{{\partial {top}}}{{\partial {bottom}}}"

    def _print_Integral(self, integral: Expr) -> str:
        z, low, high = map(self.doprint, integral.limits[0])
        weight = sympy.Mul(
            *(part for part in sympy.Mul.make_args(integral.function) if isinstance(part, PDF))
        )
        integrand = integral.function / weight
        factors = (self.parenthesize(each, PRECEDENCE["Add"]) for each in (weight, integrand) if each != 1)
        return rf"\int_{{{low}}}^{{{high}}} d{z}\, " + r"\, ".join(factors)

    def _print_ExpBase(self, call: Expr, exp: str | None = None) -> str:
        return self._do_exponent(rf"\exp\left({self.doprint(call.args[0])}\right)", exp)

    def _print_Heaviside(self, step: Expr, exp: str | None = None) -> str:
        return self._do_exponent(rf"\Theta\left({self.doprint(step.args[0])}\right)", exp)

    def _hprint_Function(self, name: str) -> str:
        if name in KINDS:  # and no Greek letter
            return rf"\operatorname{{{name}}}"
        return _FUNCTIONS.get(name) or super()._hprint_Function(name)
