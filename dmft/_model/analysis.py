"""From the text of a model's formulas to their pieces in SymPy."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

import sympy
from sympy import Expr, Symbol

from dmft._core.errors import InputError
from dmft._core.expressions import degree, parse
from dmft._core.text import plain, quoted
from dmft._model.distributions import Distribution, read_distribution
from dmft._model.factors import as_clipped, factorised, with_field
from dmft._model.identities import MAX_TERMS, terms
from dmft._model.structure import with_symmetry
from dmft._model.symbolic import Symbolic

_MAX_DEGREE = 50
_OPTIONAL = dict.fromkeys(("lower", "upper", "bias"), "above every [table]") | {"degree": "under [network]"}
_INFINITIES = {"inf", "infinity", "oo", "∞"}


def analyse(
    formulas: Mapping[str, str],
    defaults: Mapping[str, Fraction],
    varied: Mapping[str, str],
    network: Mapping[str, str],
) -> Symbolic:
    """Parse a model's formulas, factorise its rate, and find its family and its symmetry."""
    reader = _Reader(formulas, defaults, varied)
    x, m, own = reader.x, reader.m, reader.own
    drawn = {own[name]: reader.distribution(f"varied.{name}", text) for name, text in varied.items()}
    lower, upper = (_infinity(formulas[key]) or reader.formula(key) for key in ("lower", "upper"))
    if "rate" in formulas:
        mobility, force = sympy.S.One, reader.rate()
    else:
        mobility, force = (
            reader.formula("mobility", x),
            reader.formula("field", x, m, *drawn) + reader.input,
        )
    # A distribution without a width is a number.
    same = {symbol: each.mean for symbol, each in drawn.items() if each.width == 0}
    force = force.xreplace(same)
    parts = Symbolic(
        x=x,
        m=m,
        input=reader.input,
        parameters=tuple(own[name] for name in defaults),
        varied={symbol: each for symbol, each in drawn.items() if force.has(symbol)},
        degree=reader.degree(network["degree"]) if network else None,
        lower=lower,
        upper=upper,
        mobility=mobility,
        force=force,
        output=reader.output(),
        bias=reader.formula("bias"),
    )
    if "rate" in formulas or varied or network:
        reader.refuse_misplaced_keys()
        parts = factorised(replace(parts, mobility=sympy.S.One, force=parts.rate), defaults)
        return with_symmetry(as_clipped(parts, defaults) or parts)
    try:
        return with_symmetry(with_field(parts, parts.mobility, parts.force - parts.input))
    except InputError as error:
        rate = f"({formulas['mobility']})*({formulas['field']} + input)"
        raise InputError(f'{error} Or replace mobility and field by rate = "{rate}".') from None


class _Reader:
    """Parses each formula, and knows which symbols it may hold."""

    def __init__(
        self, formulas: Mapping[str, str], defaults: Mapping[str, Fraction], varied: Mapping[str, str]
    ) -> None:
        self.formulas = formulas
        self.x, self.m = sympy.symbols("x m", real=True)
        self.own = {name: Symbol(name, real=True) for name in (*defaults, *varied)}
        # No parameter's name can end in an underscore.
        self.input = Symbol("input_" if "input" in defaults else "input", real=True)
        self.used: set[Symbol] = set()
        self.variables = (self.x, self.m, self.input, *(self.own[name] for name in varied))

    def formula(self, key: str, *allowed: Symbol, text: str | None = None) -> Expr:
        text = self.formulas[key] if text is None else text
        try:
            expression = parse(text, {"x": self.x, "m": self.m, "input": self.input, **self.own})
        except InputError as error:
            hint = " Declare your own under [parameters]." if "unknown symbol" in str(error) else ""
            raise InputError(f"{key}: {error}{hint}") from None
        if degree(expression) > _MAX_DEGREE or terms(expression) > MAX_TERMS:
            raise InputError(
                f"{key} is too large: the limits are degree {_MAX_DEGREE} and {MAX_TERMS} terms."
            )
        for symbol in self.variables:
            if symbol not in allowed and expression.has(symbol):
                raise InputError(
                    f"{key} = {quoted(text)} cannot depend on {symbol}. Leave {symbol} out: "
                    "only a rate can hold x, m, input and the varied parameters together."
                )
        self.used |= expression.free_symbols
        return expression

    def refuse_misplaced_keys(self) -> None:
        """Refuse a key that has slipped under a table, where it would be ignored in silence."""
        for key, place in _OPTIONAL.items():
            if key in self.own and self.own[key] not in self.used:
                raise InputError(
                    f"No formula uses the parameter {key}. If you meant the key, move it {place}."
                )

    def rate(self) -> Expr:
        if "input" in self.own:
            raise InputError(
                "parameters.input hides the input from the others, which the rate needs. "
                "Call the parameter something else, such as drive."
            )
        rate = self.formula("rate", *self.variables)
        if not sympy.expand(rate).has(self.input):
            raise InputError(
                f"rate = {quoted(self.formulas['rate'])} does not depend on input, so nobody interacts. "
                'Put input where their sum enters, as in "x*(1 - x + input)".'
            )
        if not rate.has(self.x):
            raise InputError(
                f"rate = {quoted(self.formulas['rate'])} does not depend on x, so nobody comes to rest. "
                "Add a term that pulls x back, such as -x."
            )
        return rate

    def output(self) -> Expr:
        output = self.formula("output", self.x)
        if "rate" in self.formulas and not output.has(self.x):
            raise InputError(
                f"output = {quoted(self.formulas['output'])} does not depend on x. "
                'Give what the others feel, such as "x" or "tanh(x)".'
            )
        return output

    def distribution(self, key: str, text: str) -> Distribution:
        if key.startswith("varied") and "(" not in text:
            raise InputError(
                f'{key} = {quoted(text)} is not a distribution. Write one, such as "uniform(0, 1)", '
                "or move a value that everyone shares to [parameters]."
            )
        return read_distribution(key, text, lambda argument: self.formula(key, text=argument))

    def degree(self, text: str) -> Distribution:
        return self.distribution("network.degree", text if "(" in text else f"choice({text})")


def _infinity(text: str) -> Expr | None:
    text = plain(text).lower()
    if text.removeprefix("-").removeprefix("+").strip() not in _INFINITIES:
        return None
    return -sympy.oo if text.startswith("-") else sympy.oo
