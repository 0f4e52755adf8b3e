"""Reading a LaTeX document, with the files that it includes, into its pieces of mathematics."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from dmft._core.errors import InputError
from dmft._core.text import read_text
from verification._latex.tokens import PARAGRAPH, Token, group, nesting, spell, text_at, tokenize
from verification._manuscript.macros import Expander
from verification._manuscript.prose import DISPLAY

MAX_BYTES = 2_000_000
_MAX_FILES = 200
_DISPLAY = re.compile(
    r"(equation|eqnarray|IEEEeqnarray|(fl|x|xx)?align(at)?|gather|multline|displaymath|math|dmath|empheq|(sub)?numcases)\*?"
)
_CLOSERS = {"\\[": "\\]", "\\(": "\\)", "$": "$", "$$": "$$"}
_INLINE = ("$", "\\)")
_LONGEST_INLINE = 200
_LEVELS = ("\\chapter", "\\section", "\\subsection", "\\subsubsection", "\\paragraph")
_FULL_STOP = re.compile(r"(?<!\\right)\.(\s|\\(label\{[^{}]*\}|end\{\w*\}|nonumber|notag|[\\,;]))*$")
_LABEL, _REFERENCE = re.compile(r"\\label\{([^{}]*)\}"), re.compile(r"\\\w*ref\*?\{([^{}]*)\}")
_MARKUP = re.compile(
    r"(?P<break>\\(item|(sub)*section|paragraph|caption|maketitle)\b|\\(begin|end)\{(document|abstract|figure|table)\*?\})"
    r"|\\(label|\w*ref|cite\w*|begin|end|usepackage|documentclass)\*?(\[[^\[\]]*\])?\{[^{}]*\}|\\[A-Za-z]+|\\.|[{}~$□]"
)


@dataclass(frozen=True)
class Mathematics:
    """The tokens of one equation environment, or of mathematics in running text.

    `start` and `end` are its place in the document's text. With a `problem`, it stands for an included file
    that could not be read. `cited` holds the labels that the text has referred to since the last display.
    """

    tokens: list[Token]
    is_inline: bool = False
    start: int = 0
    end: int = 0
    heading: str = ""
    problem: str = ""
    labels: frozenset[str] = frozenset()
    cited: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Document:
    """The mathematics of a manuscript, its text in the form of `prose`, and what applies its macros.

    `headings` holds the place of each in the text, and its level.
    """

    pieces: list[Mathematics]
    text: str
    expand: Callable[[list[Token]], list[Token]]
    headings: list[tuple[int, int]]

    def section_end(self, place: int) -> int:
        """Return where the section around a place ends, with its subsections."""
        own = next((level for start, level in reversed(self.headings) if start < place), len(_LEVELS))
        ends = (start for start, level in self.headings if start >= place and level <= own)
        return next(ends, len(self.text))


def read_document(path: Path) -> Document:
    """Read a manuscript. Included files and packages are followed only within its own folder."""
    omissions: list[Mathematics] = []
    texts = [read_text(path, MAX_BYTES)]
    folder = path.expanduser().resolve().parent

    def load(name: str, command: Token, places: Sequence[str]) -> list[Token]:
        try:
            included = _locate(folder, name, places)
            texts.append(read_text(included, MAX_BYTES))
            tokens = tokenize(texts[-1], file=included.relative_to(folder).as_posix())
        except InputError as error:
            if not name.endswith(".sty"):  # most packages are the system's
                omissions.append(Mathematics([command], problem=f"An included file was not read. {error}"))
            tokens = []
        if len(texts) + len(omissions) > _MAX_FILES or sum(map(len, texts)) > MAX_BYTES:
            raise InputError(
                f"{path.name} includes more than {_MAX_FILES} files or {MAX_BYTES:,} characters. "
                "Does a file include itself? If not, check the files one by one."
            )
        return tokens

    expander = Expander(load)
    pieces, text, headings = _with_prose(expander.expand(tokenize(texts[0], file=path.name)))
    return Document([*pieces, *omissions], text, expander.expand, headings)


def _with_prose(tokens: list[Token]) -> tuple[list[Mathematics], str, list[tuple[int, int]]]:
    pieces, parts, size, done, heading = [], [], 0, 0, ""
    last_display = 0
    headings, levels = list(_headings(tokens))[::-1], []

    def plain(start: int, end: int) -> str:
        return _MARKUP.sub(_plain, "".join(token.text for token in tokens[start:end]))

    for opening, inner, end, is_inline in [*_mathematics(tokens), (len(tokens), [], len(tokens), True)]:
        parts.append(plain(done, opening))
        while headings and headings[-1][0] < opening:
            place, heading = headings.pop()
            levels.append((size + len(plain(done, place)), _LEVELS.index(tokens[place].text)))
        size, done = size + len(parts[-1]), end
        if is_inline:
            parts.append(f"${spell(inner[:_LONGEST_INLINE]).replace('$', '')}$" if inner else "")
            labels = cited = frozenset[str]()
        else:
            parts.append(f" {DISPLAY}. " if _FULL_STOP.search(spell(inner[-40:])) else f" {DISPLAY} ")
            labels, cited = (
                _labels(inner, _LABEL),
                _labels(tokens[max(last_display, opening - 400) : end], _REFERENCE),
            )
            last_display = end
        if any(token.text.strip() for token in inner):
            pieces.append(
                Mathematics(inner, is_inline, size, size + len(parts[-1]), heading, "", labels, cited)
            )
        size += len(parts[-1])
    return pieces, "".join(parts), levels


def _labels(tokens: list[Token], command: re.Pattern[str]) -> frozenset[str]:
    lists = command.findall("".join(token.text for token in tokens))
    return frozenset(label.strip() for listed in lists for label in listed.split(","))


def _plain(markup: re.Match[str]) -> str:
    return ". " if markup["break"] else " "


def _headings(tokens: list[Token]) -> Iterator[tuple[int, str]]:
    """Yield the place of each heading, and its title after those of the parts that it lies in."""
    titles: list[str] = []
    for index, token in enumerate(tokens):
        if token.text in _LEVELS:
            with suppress(InputError):
                start = index + (2 if text_at(tokens, index + 1) == "*" else 1)
                title = group(tokens[start : index + 200], 0)[0]
                level = _LEVELS.index(token.text)
                titles = [*(titles + [""] * level)[:level], spell(title)]
                yield index, " ".join(titles)


def _locate(folder: Path, name: str, places: Sequence[str]) -> Path:
    """Return the file of this name in the first of some subfolders that has one."""
    problem = f"There is no file {name[:60]!r}."
    with suppress(OSError, RuntimeError):  # a name that the system cannot hold, or a loop of links
        for place, suffix in product(places, (".tex", "")):
            candidate = (folder / place / f"{name}{suffix}").resolve()
            if not candidate.is_relative_to(folder):
                problem = f"{name[:60]!r} is outside the manuscript's folder."
            elif candidate.is_file():
                return candidate
    raise InputError(problem)


def _mathematics(tokens: list[Token]) -> Iterator[tuple[int, list[Token], int, bool]]:
    """Yield the start, the tokens and the end of each piece of mathematics, and whether it is inline.

    One that is never closed ends where the next display begins.
    """
    closer, opening, start, index, braces = "", 0, 0, 0, 0
    while index < len(tokens):
        mark, size = _mark(tokens, index, closer)
        braces += nesting(mark, ["{"], ["}"])
        opens_display = mark.startswith("\\begin ") or mark == "\\["
        is_in_box = closer == "$" and braces > 0  # which may hold mathematics of its own
        closes = mark == closer and not is_in_box
        if closer and (closes or opens_display or (mark == PARAGRAPH and closer in (*_INLINE, "$$"))):
            yield opening, tokens[start:index], index if opens_display else index + size, closer in _INLINE
            closer = ""
        elif not closer and mark in _CLOSERS:
            closer, opening, start, braces = _CLOSERS[mark], index, index + size, 0
        if opens_display:
            opening = index
            closer, start = _CLOSERS.get(mark, mark.replace("\\begin", "\\end")), index + size
        index += size
    if closer:
        yield opening, tokens[start:], len(tokens), closer in _INLINE


def _mark(tokens: list[Token], index: int, closer: str) -> tuple[str, int]:
    """Return the token at `index`, or the delimiter of several tokens that starts there, with its length."""
    text = tokens[index].text
    if text == "$" and closer != "$" and text_at(tokens, index + 1) == "$":
        return "$$", 2
    if text in ("\\begin", "\\end") and _DISPLAY.fullmatch(name := text_at(tokens, index + 2)):
        size = 4
        if text == "\\begin" and re.search("alignat|IEEE|empheq", name):  # these take arguments
            with suppress(InputError):
                following = tokens[index : index + 80]
                size = group(following, group(following, size, "[")[1])[1]
        return f"{text} {name}", size
    return text, 1
