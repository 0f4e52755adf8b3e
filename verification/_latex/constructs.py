"""Rewriting the commands of the physics package, and distinctions of cases, in the reader's own terms."""

from __future__ import annotations

from collections.abc import Sequence

from verification._latex.tokens import (
    BREAKS,
    CASES,
    CONDITION,
    EQUALITIES,
    GAP,
    INEQUALITIES,
    MATRIX,
    NORM,
    OPERATORS,
    OR,
    PROSE,
    ROW,
    WHEN,
    Token,
    argument,
    group,
    skip_spaces,
    split_at,
    text_at,
    texts,
    tokenize,
    written,
)

BEGIN, END = "\\begin", "\\end"  # with the name of the environment as their words

_ENCLOSING = {
    **dict.fromkeys(["\\qty", "\\quantity", "\\Bqty"], ("\\{", "\\}")),
    **dict.fromkeys(["\\abs", "\\absolutevalue", "\\vqty"], ("|", "|")),
    **dict.fromkeys(["\\expval", "\\ev", "\\expectationvalue", "\\braket"], ("\\langle", "\\rangle")),
    **dict.fromkeys(["\\dd", "\\differential"], ("d", "")),
    "\\norm": (NORM, NORM),
    **dict.fromkeys(["\\eval", "\\evaluated"], ("", "|")),
    **{"\\pqty": ("(", ")"), "\\bqty": ("[", "]"), "\\order": ("O (", ")")},
}
_DERIVATIVES = {
    **dict.fromkeys(["\\dv", "\\derivative", "\\odv"], "d"),
    **dict.fromkeys(["\\pdv", "\\partialderivative", "\\pderivative"], "\\partial"),
    **dict.fromkeys(["\\fdv", "\\functionalderivative"], "\\delta"),
}
_WORDS = {f"\\q{word}": word for word in ("if", "for", "and", "or", "otherwise", "else", "then", "as", "in")}


def without_physics(tokens: Sequence[Token]) -> list[Token]:
    """Write out the commands of the physics package. An author's own, of the same names, are gone by now."""
    kept: list[Token] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        index += 1
        if token.text in _ENCLOSING or token.text in _DERIVATIVES:
            index += 1 if text_at(tokens, index) == "*" else 0
        if token.text in _ENCLOSING:
            opener, closer = _ENCLOSING[token.text]
            power, index = group(tokens, index, "[") if opener == "d" else ([], index)
            inner, index = group(tokens, index)
            if power:
                kept += written(token, "d ^ {", power, "}", without_physics(inner))
            elif inner or not closer:
                kept += written(token, opener, without_physics(inner), closer)
        elif token.text in _DERIVATIVES:
            fraction, index = _derivative(token, tokens, index)
            kept += fraction
        elif token.text in _WORDS:
            kept += written(token, f"\\text {{ {_WORDS[token.text]} }}")
        else:
            kept.append(token)
    return kept


def _derivative(command: Token, tokens: Sequence[Token], index: int) -> tuple[list[Token], int]:
    order, index = group(tokens, index, "[")
    first, index = argument(tokens, index)
    parts = [without_physics(first)]
    while text_at(tokens, skip_spaces(tokens, index)) == "{" and len(parts) < 3:
        inner, index = group(tokens, index)
        parts.append(without_physics(inner))
    operand, *variables = parts if len(parts) > 1 else [[], *parts]
    mark = _DERIVATIVES[command.text]
    power = written(command, "^ {", order, "}") if order else []
    below = [token for variable in variables for token in written(command, mark, variable, power)]
    power = written(command, "^ 2") if len(variables) > 1 else power
    return written(command, "\\frac {", mark, power, operand, "} {", below, "}"), index


def with_cases(tokens: Sequence[Token]) -> list[Token]:
    """Tell a distinction of cases from a system of equations, and make rows of all other environments."""
    kept: list[Token] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        index += 1
        if token.text not in (BEGIN, END):
            kept.append(token)
            continue
        has_brace = token.words in ("array", "matrix") and texts(kept[-1:]) == ["\\{"]
        start = len(kept) - 1 if has_brace else len(kept)
        before = [text for text in texts(kept[max(0, start - 9) : start]) if text not in BREAKS][-1:]
        is_value = bool(before) and before[0] in (*EQUALITIES, *OPERATORS)
        end = next((at for at in range(index, len(tokens)) if tokens[at].text == END), len(tokens))
        is_table = token.text == BEGIN and token.words.endswith(("matrix", "array"))
        if is_table and not has_brace and not set(texts(tokens[index:end])) & {*EQUALITIES, *INEQUALITIES}:
            kept += _matrix(token, tokens[index:end])
            index = end + 1
        elif token.text == BEGIN and is_value and (has_brace or "cases" in token.words):
            rows = [_case(row) for row in split_at(tokens[index:end], [ROW]) if set(texts(row)) - set(BREAKS)]
            del kept[start:]
            cases = [part for row in rows for part in written(token, OR, row)][1:]
            kept += written(token, CASES, "{", cases, "}")
            index = end + 1
        else:
            kept.append(token._replace(text=ROW, words=""))
    return kept


def _matrix(opening: Token, tokens: Sequence[Token]) -> list[Token]:
    rows = [row for row in split_at(tokens, [ROW]) if set(texts(row)) - set(BREAKS)]
    entries = [
        each._replace(text=WHEN) if each.text == GAP else each
        for row in rows
        for each in written(opening, OR, row)
    ]
    matrix = written(opening, MATRIX, "{", entries[1:], "}")
    return written(opening, "\\det", matrix) if opening.words == "vmatrix" else matrix


def _case(row: Sequence[Token]) -> list[Token]:
    value = next((part for part in split_at(row, [GAP, CONDITION, ","]) if part), row)
    condition: list[Token] = []
    for token in row[row.index(value[0]) + len(value) :]:
        if token.text == CONDITION:
            formulas = token.words.split("$")[1::2]
            condition += [part for text in formulas for part in tokenize(text) if part.text.strip()]
        elif token.text not in (*BREAKS, ",", ".", ";"):
            condition.append(token._replace(text=",") if token.text == PROSE else token)
    return written(row[0], value, WHEN, condition)
