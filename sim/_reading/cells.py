"""Lines of text as cells, and cells as numbers, with whatever separator and decimal mark."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmft._core.errors import InputError
from dmft._core.text import plain, plain_number
from sim._reading.labels import label

Line = tuple[int, str]  # with its number

_STARTS_LIKE_A_NUMBER = re.compile(r"[+-]?[0-9]*[.,][0-9]|[+-][0-9]|[0-9]+-$")
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
#: The cells of a row that gives no units.
NO_UNITS = frozenset({"", "-"})
_SPREADSHEET_ERRORS = ("#n/a", "#value!", "#div/0!", "#ref!", "#num!")
_MISSING = frozenset({"na", "n/a", "null", "none", "-", "--", "?", *_SPREADSHEET_ERRORS})
_COMMENT = re.compile(rf'[ \t"]*(?!{"|".join(_SPREADSHEET_ERRORS)})(?:#|%|//|```|sep=)', re.IGNORECASE)
_CONTENT = re.compile(r'[^\s,;|"]')
_SAMPLED_LINES = 9


class TextRow(NamedTuple):
    """The cells of a line."""

    line: int
    values: NDArray[np.float64]  # NaN where the cell is text
    texts: dict[int, str]  # the cells that are not numbers, by column

    def name(self, column: int) -> str:
        """Return a cell as a label, which is empty past the ends of the row."""
        if not 0 <= column < self.values.size:
            return ""
        return label(self.texts.get(column, self.values[column]))


def to_number(cell: str) -> float | None:
    """Return the number that `cell` spells with a decimal point, or None."""
    if "_" not in cell:
        for spell in (str, plain_number):
            try:
                return float(spell(cell))
            except ValueError:
                continue
    return None


def read_lines(text: str) -> list[Line]:
    """Return the lines that hold more than separators."""
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if _CONTENT.search(line)]


def is_comment(line: str) -> bool:
    """Tell whether a line is a remark, rather than one that starts with a spreadsheet's error."""
    return bool(_COMMENT.match(line))


def find_delimiter(lines: list[str], square: bool) -> str | None:
    """Return the separator that yields the most numbers in the last lines, or None for white space."""
    sample = [line[:5000] for line in lines[-_SAMPLED_LINES:]]

    def score(delimiter: str | None) -> int:
        cells = [cell for line in sample for cell in split(line, delimiter)]
        return sum(to_number(cell.replace(",", ".")) is not None for cell in cells)

    # A comma can be a decimal mark, so "1,5;2,5" has more pieces between commas than it has numbers.
    scores = {delimiter: score(delimiter) for delimiter in (";", "\t", "|", None, ",")}
    for delimiter in (";", "\t", "|"):
        if scores[delimiter] >= max(scores[None], 1) and any(delimiter in line.strip() for line in sample):
            return delimiter
    commas = [line for line in sample if "," in line and any(character.isdigit() for character in line)]
    if any("." in line or ", " in line for line in commas[-2:]):
        return ","
    if square:
        return None if scores[None] > len(sample) or scores[None] >= scores[","] else ","
    # One column with decimal commas, such as "0,25", unless it is an index beside whole numbers.
    heads = [to_number(line.partition(",")[0]) for line in sample[1:]]
    is_index = len(heads) > 1 and None not in heads and (np.diff(np.array(heads)) == 1).all()
    return None if 2 * scores[None] >= scores[","] and not is_index else ","


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, which may be in quotes."""
    if '"' not in line:
        return line.split(delimiter)
    try:
        if delimiter is None:
            line, delimiter = " ".join(line.split()), " "
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def read_rows(lines: list[Line], delimiter: str | None) -> Iterator[TextRow]:
    """Yield the cells of each line, and then refuse a table whose decimal mark is unclear."""
    first_line_with: dict[str, int] = {}
    commas_are_decimal = delimiter == ";"
    for number, line in lines:
        cells = split(line, delimiter)
        row = TextRow(number, *_numbers_and_texts(cells))
        if is_data(row):
            numeric = [cell for at, cell in enumerate(cells) if at not in row.texts] if row.texts else cells
            joined = "".join(numeric)
            for mark in ".,":
                if mark in joined:
                    first_line_with.setdefault(mark, number)
            if "," in joined and not commas_are_decimal:
                commas_are_decimal = any(
                    "," in cell and not GROUPED.fullmatch(cell.strip()) for cell in numeric
                )
        yield row
    comma, point = first_line_with.get(","), first_line_with.get(".")
    if comma and point:
        raise InputError(
            f"Line {comma} has a comma in a number, and line {point} a point. Use one decimal mark."
        )
    if comma and not commas_are_decimal:
        raise InputError(f"In line {comma} a comma may mark decimals or thousands. Use decimal points only.")


def _numbers_and_texts(cells: list[str]) -> tuple[NDArray[np.float64], dict[int, str]]:
    values, texts = np.full(len(cells), np.nan), {}
    others = "".join(cells[1:])
    spelt = [cell.replace(",", ".") for cell in cells] if "," in others or "," in cells[0] else cells
    unread = range(len(cells))
    if "_" not in others:
        with suppress(ValueError):  # NumPy converts a clean row at once, but for its label
            values[1:] = spelt[1:]
            unread = range(1)
    for column in unread:
        value = to_number(spelt[column])
        values[column] = np.nan if value is None else value
        if value is None:
            texts[column] = plain(cells[column])
    return values, texts


def is_data(row: TextRow) -> bool:
    """Tell a row of numbers, perhaps labelled or damaged, from a title or a header."""
    words = [text for text in row.texts.values() if text]
    damaged = sum(map(looks_damaged, words))
    numbers = row.values.size - len(row.texts) + damaged
    return numbers > 0 and (len(words) - damaged <= 1 or numbers > len(words))


def looks_damaged(text: str) -> bool:
    """Tell whether text stands where a number was meant."""
    return text.lower() in _MISSING or bool(_STARTS_LIKE_A_NUMBER.match(text))


def filled(row: TextRow) -> tuple[int, int]:
    """Return the first column that is not empty, and the one after the last."""
    left, right = 0, row.values.size
    while left < right and row.texts.get(left) == "":
        left += 1
    while left < right and row.texts.get(right - 1) == "":
        right -= 1
    return left, right
