"""An equation as it was read, spelt as LaTeX again."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from dmft._core.errors import InputError
from verification._latex.names import differential_at
from verification._latex.tokens import CASES, MATRIX, OR, UPRIGHT, WHEN, Token, group, spell, text_at, texts

_ENVIRONMENTS = {CASES: "cases", MATRIX: "pmatrix"}
_SEPARATORS = {WHEN: " & ", OR: " \\\\ "}
_THIN = "\\, "


def shown(tokens: Sequence[Token], length: int = 2000) -> str:
    """Spell prepared tokens as an author would: with the notation's phrases, and a space after dz."""
    tokens = list(_as_written(tokens[:length]))
    if "\\int" in texts(tokens):
        for index in reversed(range(len(tokens))):
            with suppress(InputError):
                found = differential_at(tokens, index)
                if found and text_at(tokens, found[2]) not in ("", "}", " = ", _THIN):
                    tokens.insert(found[2], Token(_THIN))
    text = re.sub(r"([_^])\{(\d)\}(?!\d)", r"\1\2", spell(tokens))
    return text if len(text) <= length else f"{text[: length - 3]}..."


def shown_equation(left: Sequence[Token], sign: str, right: Sequence[Token]) -> str:
    """Spell two sides and the sign between them."""
    return f"{shown(left)} {sign} {shown(right)}"


def _as_written(tokens: Sequence[Token]) -> Iterator[Token]:
    index = 0
    while index < len(tokens):
        token, index = tokens[index], index + 1
        if token.text in _ENVIRONMENTS and texts(tokens).count("{") == texts(tokens).count("}"):
            name, (inner, index) = _ENVIRONMENTS[token.text], group(tokens, index)
            yield from (Token(f"\\begin{{{name}}}"), *_as_written(inner), Token(f"\\end{{{name}}}"))
        elif "\\phrase" in token.text:
            yield token._replace(text=token.words)
        elif token.words == UPRIGHT and token.text not in ("d", "D", "e"):
            yield token._replace(text=f"\\mathrm{{{token.text.removeprefix(chr(92))}}}")
        elif token.text == "*" and token.words:
            yield token._replace(text="\\times")
        else:
            yield token._replace(text=_SEPARATORS.get(token.text, token.text))
