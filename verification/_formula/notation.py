"""Translating mathematical notation into the plain syntax of `dmft`'s expression parser.

Nothing is computed here, so the limits of that parser guard every formula, however it was written.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dmft._core.errors import InputError
from dmft._core.expressions import MAX_DEPTH, MAX_LENGTH
from dmft._core.text import quoted, suggestion
from verification._formula import names
from verification._formula.names import ORDER_PARAMETERS, Vocabulary
from verification._formula.tokens import CASES, CLOSERS, OPENERS, Token, group, spell, text_at

_MAX_STEPS = 20_000
_WORD = re.compile("[A-Za-z]{2,64}")
_NOT_CLOSED_FORMS = {
    **dict.fromkeys(["\\langle", "⟨", "<", "\\expval", "\\overline", "\\mathbb"], "an average"),
    **dict.fromkeys(["\\pm", "\\mp"], "two formulas in one"),
    **{"\\lim": "a limit", "\\sum": "a sum", "\\prod": "a product", "\\partial": "a derivative"},
    **{CASES: "a distinction of cases", "\\ldots": "dots", "\\dots": "dots", "\\cdots": "dots"},
}
_BRACKETS = ("(", "[", "\\{")


@dataclass
class Context:
    """What the translators of one formula share.

    Where notation can be read in two ways, `doubts` collects both wordings, and the second reading is taken
    if the pair is in `swapped`. With `as_printed`, braces group nothing, since the reader cannot see them.
    """

    vocabulary: Vocabulary
    latex: bool
    as_printed: bool = False
    swapped: frozenset[tuple[str, str]] = frozenset()
    doubts: list[tuple[str, str]] = field(default_factory=list)
    depth: int = 0
    steps: int = 0

    @contextmanager
    def deeper(self) -> Iterator[None]:
        """Count one level of nesting, and one step of work."""
        self.depth += 1
        self.steps += 1
        if self.depth > MAX_DEPTH or self.steps > _MAX_STEPS:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep or is too long. Simplify it.")
        yield
        self.depth -= 1

    def prefers(self, usual: str, other: str) -> bool:
        """Record a doubt, and tell whether its usual reading is the one to take."""
        if (usual, other) not in self.doubts:
            self.doubts.append((usual, other))
        return (usual, other) not in self.swapped


def translate(tokens: Sequence[Token], context: Context, bound: Mapping[str, str] | None = None) -> str:
    """Return the formula in plain syntax. `bound` gives the text that local names stand for."""
    translator = _Translator(list(tokens), context, dict(bound or {}))
    text = translator.sum()
    if translator.accept("\\over"):
        text = f"({text})/({translator.sum()})"
    if translator.next:
        raise _unexpected(translator.next)
    return text


class _Translator:
    """Recursive descent. Each method consumes tokens and returns their translation."""

    def __init__(self, tokens: list[Token], context: Context, bound: dict[str, str]) -> None:
        self.tokens, self.context, self.bound = tokens, context, bound
        self.vocabulary = context.vocabulary
        self.index = 0
        self.open_bars = 0

    @property
    def next(self) -> str:
        return text_at(self.tokens, self.index)

    def accept(self, *texts: str) -> str:
        found = self.next if self.next in texts else ""
        self.index += bool(found)
        return found

    def inner(self, tokens: Sequence[Token]) -> str:
        return translate(tokens, self.context, self.bound)

    def sum(self) -> str:
        text = self.product()
        while sign := self.accept("+", "-"):
            text += sign + self.product()
        return _limited(text)

    def product(self) -> str:
        text = self.signed()
        while self.next in ("*", "/") or self.at_factor():
            if self.accept("/"):
                after_number = text_at(self.tokens, self.index - 2)[:1].isdigit() and self.next.isdigit()
                text += self.operand(lambda below: f"/({below})", self.signed, wide=not after_number)
            else:
                self.accept("*")
                text += "*" + self.signed()
        return text

    def operand(self, apply: Callable[[str], str], read: Callable[[], str], wide: bool = True) -> str:
        """Read what follows a slash or a function without brackets: a/bc may be a/(bc) or (a/b)c."""
        start = self.index
        first, middle, rest = read(), self.index, ""
        while self.at_factor():
            rest += "*" + self.power()
        if not rest:
            return apply(first)
        operator = text_at(self.tokens, start - 1)
        head, tail = (_abridged(self.tokens[a:b]) for a, b in ((start, middle), (middle, self.index)))
        readings = [f"{operator}({head} {tail})", f"{operator}({head}) × {tail}"]
        is_usual = self.context.prefers(*(readings if wide else readings[::-1]))
        return apply(first + rest) if is_usual == wide else apply(first) + rest

    def at_factor(self) -> bool:
        text = self.next
        if _is_number(text) and _is_number(text_at(self.tokens, self.index - 1)):
            return text_at(self.tokens, self.index - 2) in ("^", "_")
        is_operand = names.is_name(text) or _is_number(text) or text in OPENERS
        return (is_operand and text != "\\over") or (text == "|" and not self.open_bars)

    def signed(self) -> str:
        signs = ""
        while sign := self.accept("+", "-"):
            signs += sign
        return "-" * (signs.count("-") % 2) + self.power()

    def power(self) -> str:
        with self.context.deeper():
            text = self.atom()
            if mark := self.accept("^", "**"):
                exponent = self.signed() if mark == "**" or not self.context.latex else self.superscript()
                text = f"exp({exponent})" if text == "E" else f"{text}^({exponent})"
        return _limited(text)

    def superscript(self) -> str:
        digits = text_at(self.tokens, self.index + (self.next == "-"))
        if _is_number(digits) and len(digits) > 1:
            raise InputError(f"TeX raises only the first digit of ^{digits}. Write ^{{{digits}}}.")
        return "-" * bool(self.accept("-")) + self.argument()

    def argument(self) -> str:
        """Read one argument as TeX does: a group, or a single character or command."""
        if self.next in OPENERS:
            return self.inner(self.bracket())
        if self.context.latex and len(self.next) > 1 and self.next.isalnum() and not self.is_known(self.next):
            self.cut(1)
        if self.next.isalnum() or self.key_at(self.index) in self.vocabulary.symbols:
            self.index += 1
            return self.inner(self.tokens[self.index - 1 : self.index])
        with self.context.deeper():
            return self.atom()

    def key_at(self, index: int) -> str:
        return names.key_of(text_at(self.tokens, index))

    def bracket(self) -> Sequence[Token]:
        inner, self.index = group(self.tokens, self.index, self.next)
        return inner

    def atom(self) -> str:
        self.open_braces()
        text = self.next
        if text in OPENERS:
            return f"({self.inner(self.bracket())})"
        if _is_number(text):
            return self.accept(text)
        if self.accept("|"):
            self.open_bars += 1
            inside = self.sum()
            self.open_bars -= 1
            if not self.accept("|"):
                raise InputError("a | is never closed.")
            return f"abs({inside})"
        if self.accept("\\frac"):
            return f"(({self.argument()})/({self.argument()}))"
        if self.context.latex and self.accept("\\sqrt"):
            root = self.inner(self.bracket()) if self.next == "[" else ""
            return f"(({self.argument()})^(1/({root})))" if root else f"sqrt({self.argument()})"
        if self.accept("\\int"):
            return self.integral()
        if text in _NOT_CLOSED_FORMS or not names.is_name(text):
            raise _unexpected(text)
        return self.named()

    def open_braces(self) -> None:
        while self.next == "{":
            inner, end = group(self.tokens, self.index)
            is_fraction = len(names.split_at(inner, ["\\over"])) > 1
            if is_fraction or not (self.context.as_printed or len(inner) == 1):
                return
            self.tokens[self.index : end] = inner

    def is_known(self, key: str) -> bool:
        known = (self.bound, self.vocabulary.symbols, self.vocabulary.abbreviations)
        return any(key in table for table in known) or names.function_named(key) is not None

    def separate_letters(self) -> None:
        """In LaTeX, qm is a product while k1 and d z are names: cut and join tokens to give known names."""
        token, after = self.tokens[self.index], text_at(self.tokens, self.index + 1)
        may_join = after.isdigit() or (after and token.text in ("d", "D"))
        if may_join and self.is_known(names.key_of(token.text + after)):
            self.tokens[self.index : self.index + 2] = [token._replace(text=token.text + after)]
        elif _WORD.fullmatch(token.text) and not self.is_known(names.read_name(self.tokens, self.index)[0]):
            for size in range(len(token.text) - 1, 0, -1):
                tail = token.text[size:]
                is_plausible = len(tail) == 1 or self.is_known(tail) or self.is_known(tail[0])
                if is_plausible and self.is_known(token.text[:size]):
                    self.cut(size)
                    return

    def cut(self, size: int) -> None:
        token = self.tokens[self.index]
        parts = (token.text[:size], token.text[size:])
        self.tokens[self.index : self.index + 1] = [token._replace(text=part) for part in parts]

    def named(self) -> str:
        if self.context.latex:
            self.separate_letters()
        written = self.next
        key, exponent, self.index = names.read_name(self.tokens, self.index)
        self.tokens[self.index : self.index] = exponent
        abbreviation = self.vocabulary.abbreviations.get(key)
        if key in self.bound:
            return self.bound[key]
        if abbreviation:
            arguments = self.arguments() if abbreviation.parameters else []
            if len(arguments) != len(abbreviation.parameters):
                raise InputError(f"{key} takes {len(abbreviation.parameters)} argument(s).")
            values = {
                name: f"({value})" for name, value in zip(abbreviation.parameters, arguments, strict=True)
            }
            return f"({translate(abbreviation.body, self.context, values)})"
        if name := self.vocabulary.symbols.get(written) if names.key_of(written) == key else None:
            return self.symbol(name)
        if key in self.vocabulary.symbols:
            return self.symbol(self.vocabulary.symbols[key])
        if function := names.function_named(key):
            return self.call(function)
        symbols = sorted(set(self.vocabulary.symbols.values()) - {"E", "pi"})
        shown = written if names.key_of(written) == key else key
        hint = suggestion(key, [*symbols, "erf", "erfc", "exp", "sqrt"])
        raise InputError(f"unknown name '{shown[:40]}'.{hint} The symbols are {', '.join(symbols)}.")

    def arguments(self) -> list[str]:
        self.open_braces()
        if self.next not in OPENERS:
            return []
        return [self.inner(argument) for argument in names.split_at(self.bracket(), (",", ";"))]

    def symbol(self, name: str) -> str:
        """Read a symbol, and the arguments of an order parameter that is written as a function."""
        if name not in ORDER_PARAMETERS:
            return name
        self.open_braces()
        if self.next not in _BRACKETS:
            return name
        start = self.index
        arguments = self.arguments()
        if len(arguments) > 1:
            return f"at({name},{','.join(arguments)})"
        if arguments == ["Delta0"] and "Delta1" not in self.vocabulary.coordinates:
            return name
        if name == "phi" and not self.context.prefers("phi(x) = phi × x", "phi(x) = the normal density"):
            return f"npdf({arguments[0]})"
        self.index = start
        return name

    def call(self, function: str) -> str:
        exponent = self.superscript() if self.accept("^") else ""
        if exponent and not exponent.isdigit():
            raise InputError(
                f"{function}^({exponent}) could be a power or an inverse. Raise the whole value."
            )
        suffix = f"^{exponent}" if exponent else ""
        if self.next in OPENERS:
            arguments = [self.inner(argument) for argument in names.split_at(self.bracket(), (",",))]
            text = f"{function}({','.join(arguments)}){suffix}"
            return f"({text})" if exponent else text
        return f"({self.operand(lambda argument: f'{function}({argument}){suffix}', self.power)})"

    def integral(self) -> str:
        """Read an integral, whose integrand is the product that follows and holds dz or Dz as a factor."""
        limits = {"_": "-_infinity", "^": "_infinity"}
        bound, self.bound = self.bound, {**self.bound, "infty": "_infinity"}
        while mark := self.accept("_", "^"):
            limits[mark] = self.argument()
        variable = self.integration_variable()
        self.bound = {**bound, variable: "_z", f"d{variable}": "_dz", f"D{variable}": "(_dz*npdf(_z))"}
        if "_z" in bound.values():
            raise InputError("it holds a double integral. Give a closed form.")
        integrand = self.product()
        self.bound = bound
        return f"integral({integrand},{limits['_']},{limits['^']})"

    def integration_variable(self) -> str:
        for index in range(self.index, len(self.tokens)):
            text = self.tokens[index].text
            if text in ("d", "D"):
                return self.key_at(index + 1 + (text_at(self.tokens, index + 1) == "}"))
            if text[0] in "dD" and text.isalpha() and len(text) < 4:
                return text[1]
        raise InputError("an integral has no dz or Dz.")


def _abridged(tokens: Sequence[Token]) -> str:
    text = spell(tokens)
    return text if len(text) <= 30 else f"{text[:27]}..."


def _is_number(text: str) -> bool:
    return text.isascii() and text.lstrip(".")[:1].isdigit()


def _limited(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"written out, it is longer than the limit of {MAX_LENGTH:,} characters.")
    return text


def _unexpected(text: str) -> InputError:
    if text in _NOT_CLOSED_FORMS:
        return InputError(f"it holds {_NOT_CLOSED_FORMS[text]}, and only closed forms can be compared.")
    if not text:
        return InputError("it ends, or a bracket closes, where a number or a name should follow.")
    if text in CLOSERS:
        return InputError(f"a {text} closes no bracket.")
    advice = {",": " Write decimals with a point.", "^": " Put the exponent in braces."}.get(text, "")
    return InputError(f"unexpected {text if text[0] == chr(92) else quoted(text)}.{advice}")
