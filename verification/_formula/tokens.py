"""Cutting LaTeX or plain text into tokens, and dropping those that only affect its looks."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from dmft._core.errors import InputError
from dmft._core.expressions import MAX_DEPTH


class Token(NamedTuple):
    """A command, a run of letters, a number, white space or one other character."""

    text: str
    line: int = 1
    file: str = ""


SPACE = " "
PARAGRAPH = "\n\n"
ROW = "\\\\"  # the end of a row
GAP = "&"  # an alignment mark or a wide space
THIN = "\\,"  # any narrow space
PROSE = "\\text"  # words within an equation
CONDITION = "\\if"  # words that restrict what comes before them
CASES = "\\cases"
BREAKS = (ROW, GAP, THIN)
OPENERS = {"(": ")", "[": "]", "{": "}", "\\{": "\\}"}
CLOSERS = frozenset(OPENERS.values())
OPERATORS = frozenset({"+", "-", "*", "/", "\\pm", "\\mp"})

_NUMBER = r"(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_LATEX = re.compile(
    r"(?P<comment>%[^\n]*(?:\n[ \t]*(?![ \t]*\n))?)"
    r"|(?P<verbatim>\\verb\*?(?P<mark>[^A-Za-z\s*])[^\n]{0,500}?(?P=mark)|\\url\{[^{}\n]*\}"
    r"|\\begin\{(?P<quoted>verbatim\*?|Verbatim|comment|lstlisting|minted)\}.*?(?:\\end\{(?P=quoted)\}|\Z))"
    rf"|(?P<space>\s+)|\\[A-Za-z]+|\\.|[A-Za-z]+|{_NUMBER}|\*\*|.",
    re.DOTALL,
)
_PLAIN = re.compile(rf"(?P<space>\s+)|[A-Za-z][A-Za-z0-9_]*|{_NUMBER}|\*\*|.", re.DOTALL)
_SCRIPTS = re.compile("(?P<upper>[⁰¹²³⁴-⁹⁺⁻]+)|[₀-₉₊₋]+")

_SAME = {
    **dict.fromkeys(["−", "–", "‐", "‑"], "-"),
    **dict.fromkeys(["×", "·", "⋅", "∗", "\\times", "\\cdot", "\\ast"], "*"),
    **dict.fromkeys(["÷", "⁄", "∕", "\\div", "\\slash"], "/"),
    **dict.fromkeys(["≡", "≔", "\\equiv", "\\coloneqq", "\\triangleq", "\\doteq", "\\eqqcolon"], "="),
    **dict.fromkeys(["\\dfrac", "\\tfrac", "\\cfrac", "\\nicefrac", "\\sfrac", "\\flatfrac"], "\\frac"),
    **dict.fromkeys(["\\vert", "\\lvert", "\\rvert"], "|"),
    **dict.fromkeys(["\\quad", "\\qquad"], GAP),
    **dict.fromkeys(["\\cr", "\\newline"], ROW),
    **dict.fromkeys(["\\;", "\\:", "\\>", "\\ ", "\\\n", "\\\t", "~", "\\enspace", "\\thinspace"], THIN),
    **{
        "\\lbrace": "\\{",
        "\\rbrace": "\\}",
        "\\lbrack": "[",
        "\\rbrack": "]",
        "\\lparen": "(",
        "\\rparen": ")",
    },
    **{
        "√": "\\sqrt",
        "∞": "\\infty",
        "∫": "\\int",
        "∆": "\\Delta",
        "±": "\\pm",
        "∓": "\\mp",
        "≈": "\\approx",
    },
    **{"\\dd": "d", "\\differential": "d", "\\_": "_"},
}
_SIZE = re.compile(r"\\(m?left|m?right|middle|[bB]igg?[lrm]?)")
_FONT_SWITCH = re.compile(r"\\(rm|it|bf|sf|cal)")
_INVISIBLE = re.compile(
    r"\\(!|/|nonumber|notag|(display|text|script|scriptscript)style|(no)?limits|allowbreak|displaybreak|relax"
    r"|neg(thin|med|thick)space|(med|thick)space|mathstrut|strut|protect|hfill|small|qedhere|xspace|nobreak"
    r"|MoveEqLeft|qty|quantity|mathopen|mathclose|mathrel|mathbin|mathord|shove(left|right)|smash)"
)
_INVISIBLE_WITH_ARGUMENT = re.compile(
    r"\\(label|tag|[hv]?phantom|[hvm]space|color|textcolor|overset|stackrel)"
)
_WRAPPER = re.compile(
    r"\\(math(rm|it|sf|bf|cal|op|normal)|operatorname|boldsymbol|bm|ensuremath|boxed|lefteqn|displaylines)"
)
_TEXT = re.compile(r"\\(text(rm|it|bf|sf|up|normal)?|[mh]box|(short)?intertext|qq)")
_CONNECTIVES = frozenset({"and", "where", "with", "while", "so", "hence", "thus", "or", "whereas", "then"})
_CONDITIONS = frozenset({"for", "if", "when", "at", "as", "on", "in", "otherwise"})
_ENVIRONMENT_ARGUMENT = frozenset({"array", "alignat", "alignedat", "IEEEeqnarray", "subarray"})


def tokenize(text: str, *, latex: bool = True, file: str = "") -> list[Token]:
    """Return the tokens of a text whose lines end in a line feed, without comments and verbatim text."""
    brackets = "{}" if latex else "()"
    text = _SCRIPTS.sub(lambda match: _spell_script(match, brackets), text)
    tokens, line = [], 1
    for match in (_LATEX if latex else _PLAIN).finditer(text):
        lines = match[0].count("\n")
        if match.lastgroup == "space":
            tokens.append(Token(PARAGRAPH if lines > 1 else SPACE, line, file))
        elif match.lastgroup is None:
            tokens.append(Token(match[0], line, file))
        line += lines
    return tokens


def _spell_script(match: re.Match[str], brackets: str) -> str:
    plain = unicodedata.normalize("NFKC", match[0])
    if match["upper"]:
        return f"^{brackets[0]}{plain}{brackets[1]}"
    return f"_{{{plain}}}" if brackets == "{}" else f"_{plain}"


def skip_spaces(tokens: Sequence[Token], index: int) -> int:
    """Return the first place from `index` on that holds no white space."""
    while index < len(tokens) and tokens[index].text in (SPACE, PARAGRAPH):
        index += 1
    return index


def text_at(tokens: Sequence[Token], index: int) -> str:
    """Return the text of a token, or nothing beyond either end."""
    return tokens[index].text if 0 <= index < len(tokens) else ""


def group(tokens: Sequence[Token], index: int, opener: str = "{") -> tuple[Sequence[Token], int]:
    """Return what the bracket at `index` encloses and the place after it, or nothing if none opens there."""
    start = skip_spaces(tokens, index)
    if text_at(tokens, start) != opener:
        return [], index
    depth = 0
    for end in range(start, len(tokens)):
        depth += (tokens[end].text == opener) - (tokens[end].text == OPENERS[opener])
        if depth == 0:
            return tokens[start + 1 : end], end + 1
    raise InputError(f"a {opener} on line {tokens[start].line} is never closed")


def spell(tokens: Iterable[Token]) -> str:
    """Return tokens as one line of text."""
    parts: list[str] = []
    for token in tokens:
        if parts and parts[-1][0] == "\\" and parts[-1][-1].isalpha() and token.text[0].isalpha():
            parts.append(SPACE)
        parts.append(token.text)
    return " ".join("".join(parts).split())


def greek_name(character: str) -> str | None:
    """Return the name that TeX gives a Greek letter."""
    words = unicodedata.name(unicodedata.normalize("NFKC", character)[0], "").split()
    if words[:1] != ["GREEK"] or "LETTER" not in words:
        return None
    name = words[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if "CAPITAL" in words else name.lower()


def tidy(tokens: Sequence[Token]) -> list[Token]:
    """Drop sizes, fonts and labels from mathematics, and give each sign a single spelling.

    Rows, gaps and narrow spaces stay, since they tell where one equation ends and the next begins.
    """
    depths = accumulate((token.text == "{") - (token.text == "}") for token in tokens)
    if max(depths, default=0) > MAX_DEPTH:
        raise InputError(f"its braces are nested more than {MAX_DEPTH} deep. Simplify it.")
    kept: list[Token] = []
    for token in _plain(tokens):
        run = [earlier.text for earlier in kept[-3:]]
        if not (
            len(run) == 3 and token.text in run and set(run) <= set(BREAKS)
        ):  # more would say nothing new
            kept.append(token)
    return kept


def _plain(tokens: Sequence[Token]) -> list[Token]:
    kept: list[Token] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        text = _SAME.get(token.text, token.text)
        index += 1
        if text in (SPACE, PARAGRAPH, "$") or _INVISIBLE.fullmatch(text) or _FONT_SWITCH.fullmatch(text):
            continue
        if len(text) == 1 and unicodedata.category(text) == "Cf":  # zero-width marks, left by pasting
            continue
        if text[0] == "\\" and text_at(tokens, index) == "*" and _takes_star(text):
            index += 1
        if _SIZE.fullmatch(text):
            index = skip_spaces(tokens, index)
            index += text_at(tokens, index) == "."
        elif _INVISIBLE_WITH_ARGUMENT.fullmatch(text):
            index = group(tokens, index)[1]
        elif _WRAPPER.fullmatch(text) or _TEXT.fullmatch(text):
            inner, index = group(tokens, index)
            words = _prose(text, inner)
            kept += [token._replace(text=words)] if words else _unwrap(_plain(inner), token)
        elif text in ("\\begin", "\\end"):
            name, index = group(tokens, index)
            if text == "\\begin":
                index = _skip_environment_arguments(tokens, index, spell(name).rstrip("*"))
                kept += [token._replace(text=CASES)] * ("cases" in spell(name))
            kept.append(token._replace(text=ROW))
        elif text == ROW:
            if text_at(tokens, index) == "[":
                inner, end = group(tokens, index, "[")
                index = (
                    end if re.fullmatch(r"[-\d. ]*(pt|[cm]m|e[mx]|\\jot|\\\w+skip)", spell(inner)) else index
                )
            kept.append(token._replace(text=ROW))
        elif text == "}" and text_at(kept, len(kept) - 1) == "{":
            kept.pop()
        elif text == "=" and text_at(kept, len(kept) - 1) == ":":
            kept[-1] = token._replace(text="=")
        else:
            greek = greek_name(text) if len(text) == 1 and not text.isascii() else None
            kept.append(token._replace(text=f"\\{greek}" if greek else text))
    return kept


def unbroken(tokens: Sequence[Token]) -> list[Token]:
    """Join the rows of one side. An operator that is repeated across the end of a row counts once."""
    joined: list[Token] = []
    new_row = False
    for token in tokens:
        if token.text in BREAKS:
            new_row |= token.text == ROW
            continue
        if not (new_row and token.text in OPERATORS and token.text == text_at(joined, len(joined) - 1)):
            joined.append(token)
        new_row = False
    # A brace that closes a system of equations belongs to none of them.
    spare = sum((token.text == "\\}") - (token.text == "\\{") for token in joined)
    while (last := text_at(joined, len(joined) - 1)) in (",", ".", ";") or (last == "\\}" and spare > 0):
        spare -= joined.pop().text == "\\}"
    return joined


def _takes_star(command: str) -> bool:
    return command in (ROW, "\\operatorname", "\\tag", "\\hspace", "\\vspace")


def _prose(command: str, inner: Sequence[Token]) -> str | None:
    """Return the token that stands for words, or None if the text is a name such as erf."""
    words = [token.text.lower() for token in inner if token.text.isalpha()]
    if not words:
        return None
    if words[0] in _CONDITIONS:
        return CONDITION
    is_sentence = len(words) > 1 and _TEXT.fullmatch(command)
    return PROSE if words[0] in _CONNECTIVES or is_sentence or command.endswith("intertext") else None


def _unwrap(inner: list[Token], command: Token) -> list[Token]:
    if len(inner) < 2:
        return inner
    return [command._replace(text="{"), *inner, inner[-1]._replace(text="}")]


def _skip_environment_arguments(tokens: Sequence[Token], index: int, name: str) -> int:
    if [token.text for token in tokens[index : index + 3]] in (["[", place, "]"] for place in "tbc"):
        index += 3
    return group(tokens, index)[1] if name in _ENVIRONMENT_ARGUMENT else index
