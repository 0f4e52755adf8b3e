"""Matrices copied from the screen of MATLAB or Octave."""

import re

from dmft._core.errors import InputError
from dmft._core.text import plain
from sim._reading.cells import Line, is_comment
from sim._reading.remarks import check_table_remarks

_FACTOR = re.compile(r"[\s\"]*(1(?:\.0*)?[eE][+-]?[0-9]{1,3})\s*\*[\s\",;]*")
_COLUMNS = re.compile(r"\s*Columns? [0-9,]+(?: (?:through|and) [0-9,]+)?:?\s*")
_MOST_TITLES = 20
_LONGEST_TITLE = 200


def undo_display(lines: list[Line]) -> tuple[list[Line], float]:
    """Return the lines without a common factor such as "1.0e-03 *", and that factor.

    Blocks under headings such as "Columns 1 through 8" are put side by side.
    """
    scale = 1.0
    for index, (_, line) in enumerate(lines[:_MOST_TITLES]):
        if len(line) > _LONGEST_TITLE or is_comment(line):
            continue
        if scale == 1 and (factor := _FACTOR.fullmatch(plain(line))) and not _holds_numbers(lines[:index]):
            scale, start = float(factor[1]), index + 1
    if scale != 1:
        check_table_remarks(lines[: start - 1], square=True)
        lines = lines[start:]
    headings = [index for index, (_, line) in enumerate(lines) if _COLUMNS.fullmatch(line)]
    if not headings:
        return lines, scale
    check_table_remarks(lines[: headings[0]], square=True)
    blocks = [
        lines[first + 1 : last] for first, last in zip(headings, [*headings[1:], len(lines)], strict=True)
    ]
    blocks = [[line for line in block if _holds_numbers([line])] for block in blocks]
    if len(set(map(len, blocks))) > 1:
        raise InputError("Its blocks of columns have unequal numbers of rows. Copy the whole matrix.")
    return [(parts[0][0], " ".join(line for _, line in parts)) for parts in zip(*blocks, strict=True)], scale


def _holds_numbers(lines: list[Line]) -> bool:
    return any(re.match(r"\s*[+-]?(?:[0-9.]|Inf|NaN)", line) for _, line in lines)
