"""Cutting a piece of mathematics into statements, whatever its rows and alignment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from verification._formula.tokens import (
    BREAKS,
    CLOSERS,
    CONDITION,
    GAP,
    OPENERS,
    OPERATORS,
    PROSE,
    ROW,
    THIN,
    Token,
    text_at,
    unbroken,
)

APPROXIMATIONS = frozenset({"\\approx", "\\simeq", "\\sim", "\\propto", "\\to", "\\rightarrow", "\\cong"})
_INEQUALITIES = frozenset(
    {"<", ">", "≤", "≥", "\\le", "\\leq", "\\ge", "\\geq", "\\ll", "\\gg", "\\in", "\\neq", "\\ne"}
)
_RELATIONS = APPROXIMATIONS | _INEQUALITIES | {"="}
_IMPLICATIONS = (
    "\\Leftrightarrow",
    "\\Rightarrow",
    "\\Longrightarrow",
    "\\Longleftrightarrow",
    "\\iff",
    "\\implies",
)
_SEPARATORS = frozenset({",", ";", ".", PROSE, CONDITION, *_IMPLICATIONS})


@dataclass
class Statement:
    """A chain such as a = b = c. `is_qualified` says that a condition or a remark follows it."""

    sides: list[list[Token]] = field(default_factory=list)
    relations: list[str] = field(default_factory=list)
    is_qualified: bool = False


def statements(tokens: Sequence[Token]) -> Iterator[Statement]:
    """Yield the statements in tidied mathematics."""
    first, *stretches = _between_relations(_without_enclosing_braces(tokens))
    current = Statement([unbroken(_last_side(first[1]))])
    for number, (relation, stretch) in enumerate(stretches, start=1):
        is_last = number == len(stretches)
        end = _first_separator(stretch)
        if end is None and not is_last:
            end = _likeliest_break(stretch)
        side, rest = (stretch, []) if end is None else (stretch[:end], stretch[end:])
        current.relations.append(relation)
        current.sides.append(unbroken(side))
        if end is None and not is_last:
            continue
        following = [] if is_last else _last_side(rest)
        if not is_last and not unbroken(following):  # punctuation within a chain
            continue
        remark = {token.text for token in rest[: len(rest) - len(following)]}
        restricted = not is_last and stretches[number][0] in _INEQUALITIES
        current.is_qualified = (
            restricted or CONDITION in remark or bool(remark - _SEPARATORS - {*BREAKS, "\\}"})
        )
        yield current
        current = Statement([unbroken(following)])


def _without_enclosing_braces(tokens: Sequence[Token]) -> list[Token]:
    """Drop braces that enclose a relation, as those of a box do, and braces without a partner."""
    opened: list[int] = []
    dropped: set[int] = set()
    enclosing: set[int] = set()
    scripts = 0
    for index, token in enumerate(tokens):
        if token.text == "{":
            opened.append(index)
            scripts += text_at(tokens, index - 1) in ("_", "^")
        elif token.text == "}" and opened:
            start = opened.pop()
            scripts -= text_at(tokens, start - 1) in ("_", "^")
            if start in enclosing:
                dropped |= {start, index}
                enclosing.update(opened[-1:])
        elif token.text == "=" and not scripts:
            enclosing.update(opened[-1:])
    # An unclosed brace stays, as a bracket that spoils its own statement and hides no later one.
    unclosed = set(opened)
    return [
        token._replace(text="(") if index in unclosed else token
        for index, token in enumerate(tokens)
        if index not in dropped
    ]


def _between_relations(tokens: Sequence[Token]) -> list[tuple[str, list[Token]]]:
    stretches: list[tuple[str, list[Token]]] = [("", [])]
    depth = angles = 0
    for token in tokens:
        depth = max(0, depth + (token.text == "{") - (token.text == "}"))
        relation, stretch = stretches[-1]
        if token.text == "<" and not any(earlier.text not in BREAKS for earlier in stretch[-9:]):
            angles += 1  # with nothing on its left, it opens an average
        elif token.text == ">" and angles:
            angles -= 1
        elif token.text in _RELATIONS and depth == 0:
            # Some authors end a row with a relation and repeat it on the next.
            if token.text != relation or any(earlier.text not in BREAKS for earlier in stretch):
                stretches.append((token.text, []))
            continue
        stretch.append(token)
    return stretches


def _first_separator(stretch: Sequence[Token]) -> int | None:
    """Return where punctuation or words end the side with which a stretch begins."""
    depth = 0
    for index, token in enumerate(stretch):
        depth += (token.text in OPENERS) - (token.text in CLOSERS)
        if token.text in _SEPARATORS and depth <= 0:
            is_decimal = text_at(stretch, index - 1).isdigit() and text_at(stretch, index + 1).isdigit()
            if not is_decimal and _neighbour(stretch, index, 1) not in OPERATORS:
                return index
    return None


def _likeliest_break(stretch: Sequence[Token]) -> int | None:
    """Return where, with no punctuation to tell, one statement ends and the next begins."""
    for kind in (ROW, GAP, THIN):
        depth = 0
        for index in range(len(stretch) - 1, 0, -1):
            text = stretch[index].text
            depth += (text in CLOSERS) - (text in OPENERS)
            if text != kind or (kind != ROW and depth) or (kind == THIN and stretch[index - 1].text != THIN):
                continue
            before, after = _neighbour(stretch, index, -1), _neighbour(stretch, index, 1)
            if before and after and before not in OPERATORS and after not in OPERATORS | CLOSERS:
                return index
    return None


def _last_side(stretch: Sequence[Token]) -> Sequence[Token]:
    """Return the left side with which a stretch ends."""
    depth, seen = 0, False
    for index in range(len(stretch) - 1, -1, -1):
        text = stretch[index].text
        depth += (text in CLOSERS) - (text in OPENERS)
        is_break = text in (ROW, GAP) and seen and _neighbour(stretch, index, 1) not in OPERATORS
        if depth < 0 or (depth == 0 and text in _SEPARATORS):
            return stretch[index + 1 :]
        if depth == 0 and is_break and _neighbour(stretch, index, -1) not in OPERATORS:
            return stretch[index + 1 :]
        seen |= text not in BREAKS
    return stretch


def _neighbour(tokens: Sequence[Token], index: int, step: int) -> str:
    index += step
    while text_at(tokens, index) in BREAKS:
        index += step
    return text_at(tokens, index)
