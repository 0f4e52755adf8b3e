"""Reading a LaTeX document, with the files that it includes, into its pieces of mathematics."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dmft._core.errors import InputError
from dmft._core.text import read_text
from verification._formula.tokens import PARAGRAPH, Token, text_at, tokenize
from verification._manuscript.macros import Expander

MAX_BYTES = 2_000_000
_MAX_FILES = 200
_DISPLAY = re.compile(
    r"(equation|eqnarray|IEEEeqnarray|(fl|x|xx)?align(at)?|gather|multline|displaymath|math|dmath|empheq)\*?"
)
_CLOSERS = {"\\[": "\\]", "\\(": "\\)", "$": "$", "$$": "$$"}
_INLINE = ("$", "\\)")


@dataclass(frozen=True)
class Mathematics:
    """The tokens of one equation environment, or of mathematics in running text.

    With a `problem`, it stands for an included file that could not be read.
    """

    tokens: list[Token]
    is_inline: bool = False
    problem: str = ""


def read_document(path: Path) -> list[Mathematics]:
    """Read a manuscript. Included files are followed only within its own folder."""
    omissions: list[Mathematics] = []
    texts = [read_text(path, MAX_BYTES)]
    folder = path.expanduser().resolve().parent

    def load(name: str, command: Token) -> list[Token]:
        try:
            included = _locate(folder, name)
            texts.append(read_text(included, MAX_BYTES))
            tokens = tokenize(texts[-1], file=included.relative_to(folder).as_posix())
        except InputError as error:
            omissions.append(Mathematics([command], problem=f"An included file was not read. {error}"))
            tokens = []
        if len(texts) + len(omissions) > _MAX_FILES or sum(map(len, texts)) > MAX_BYTES:
            raise InputError(
                f"{path.name} includes more than {_MAX_FILES} files or {MAX_BYTES:,} characters. "
                "Does a file include itself? If not, check the files one by one."
            )
        return tokens

    tokens = Expander(load).expand(tokenize(texts[0], file=path.name))
    return [*_mathematics(tokens), *omissions]


def _locate(folder: Path, name: str) -> Path:
    try:
        for candidate in ((folder / f"{name}.tex").resolve(), (folder / name).resolve()):
            if not candidate.is_relative_to(folder):
                raise InputError(f"{name[:60]!r} is outside the manuscript's folder.")
            if candidate.is_file():
                return candidate
    except (OSError, RuntimeError):  # a name that the system cannot hold, or a loop of links
        pass
    raise InputError(f"There is no file {name[:60]!r}.")


def _mathematics(tokens: list[Token]) -> Iterator[Mathematics]:
    """Yield each piece of mathematics. One that is never closed ends where the next display begins."""
    closer, start, index, braces = "", 0, 0, 0
    while index < len(tokens):
        mark, size = _mark(tokens, index, closer)
        braces += (mark == "{") - (mark == "}")
        opens_display = mark.startswith("\\begin ") or mark == "\\["
        closes = mark == closer and not (
            closer == "$" and braces > 0
        )  # a box may hold mathematics of its own
        if closer and (closes or opens_display or (mark == PARAGRAPH and closer in (*_INLINE, "$$"))):
            yield Mathematics(tokens[start:index], closer in _INLINE)
            closer = ""
        elif not closer and mark in _CLOSERS:
            closer, start, braces = _CLOSERS[mark], index + size, 0
        if opens_display:
            closer, start = _CLOSERS.get(mark, mark.replace("\\begin", "\\end")), index + size
        index += size
    if closer:
        yield Mathematics(tokens[start:], closer in _INLINE)


def _mark(tokens: list[Token], index: int, closer: str) -> tuple[str, int]:
    """Return the token at `index`, or the delimiter of several tokens that starts there, with its length."""
    text = tokens[index].text
    if text == "$" and closer != "$" and text_at(tokens, index + 1) == "$":
        return "$$", 2
    if text in ("\\begin", "\\end") and _DISPLAY.fullmatch(name := text_at(tokens, index + 2)):
        has_argument = (
            text == "\\begin" and re.search("alignat|IEEE", name) and text_at(tokens, index + 6) == "}"
        )
        return f"{text} {name}", 7 if has_argument else 4
    return text, 1
