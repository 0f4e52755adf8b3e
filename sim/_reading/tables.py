"""Tables of numbers as people, spreadsheets, pandas, R and MATLAB write them.

Around the numbers there may be comments, titles, empty rows and columns, and labels. Anything that could be
either a label or a damaged number is refused rather than dropped.
"""

import re

import numpy as np
from numpy.typing import NDArray

from dmft._core.errors import InputError
from dmft._core.text import loosely, quoted
from sim._reading.cells import (
    NO_UNITS,
    Line,
    TextRow,
    filled,
    find_delimiter,
    is_comment,
    is_data,
    looks_damaged,
    read_lines,
    read_rows,
    split,
)
from sim._reading.displays import undo_display
from sim._reading.edge_lists import header_delimiter, parse_edges
from sim._reading.labels import TOTALS, Labelled, Labels, labels, shared
from sim._reading.remarks import check_table_remarks
from sim._reading.roles import names_edges, oriented, role_of

Vector = NDArray[np.float64]

# A spreadsheet shows its sums rounded.
_TOTAL_TOLERANCE = 0.01


def parse_table(text: str, square: bool, delimiter: str | None = None) -> Labelled:
    """Return the numbers and labels of a table: a matrix or a list of edges, or else one row or column."""
    lines, scale = undo_display(read_lines(text))
    body = [(number, line) for number, line in lines if not is_comment(line)]
    if square and not delimiter:
        delimiter = header_delimiter(lines)
    delimiter = delimiter or find_delimiter([line for _, line in body], square)
    if square and scale == 1 and (edges := parse_edges(lines, delimiter)):
        return edges
    # First, as an unread line such as Octave's may be why the rest is no table.
    check_table_remarks([(number, line) for number, line in lines if is_comment(line)], square)
    titles, rows = _body([row for row in read_rows(body, delimiter) if not _gives_no_units(row)])
    numbered = {row.line for row in rows}
    remarks = [(number, line) for number, line in lines if number not in numbered]
    check_table_remarks(remarks, square)
    above = titles
    # A row of whole numbers may be the columns' labels. It is, if the others make a square without it.
    if len(rows) > 2 and (_labels_columns(rows[0], rows[1:]) if square else _labels_series(rows)):
        above, titles, rows = [*titles, rows[0]], [rows[0]], rows[1:]
    start, end = _span(rows)
    left, right = _without_words(rows, start, end)
    table = _numbers(rows, left, right, end)
    if _ends_in_total(table, rows[-1].name(start)):
        table, rows = table[:-1], rows[:-1]
    beside = [*range(left - 1, start - 1, -1), *range(right, end)]
    if _has_numbered_rows(table, square, bool(titles)):
        beside, left, table = [*beside, left], left + 1, table[:, 1:]
    elif not square and len(table) == 2 < table.shape[1] and _numbers_first(table):
        titles, rows, table = rows[:1], rows[1:], table[1:]
    elif square and not (titles or beside) and _may_be_labelled(table):
        raise InputError(
            f"Line {rows[0].line} and the first column both count up, so they may be labels. "
            "If so, empty the corner; if not, save the matrix as .npy."
        )
    down = [tuple(row.name(column) for row in rows) for column in beside]
    across = [names for title in titles[::-1] for names in _names_above(title, left, right)]
    across += _commented_labels(remarks, delimiter, down, right - left)
    result = Labelled(table * scale, *_best_labels(down, across))
    return oriented(result, *_names_of_axes(above, start, result.columns or ())) if square else result


def _without_words(rows: list[TextRow], left: int, right: int) -> tuple[int, int]:
    """Narrow a span of columns by the labels and notes on either side."""
    if right - left > 2 and _holds_words(rows, left + 1) and _holds_identifiers(rows, left):
        left += 1  # the numbering that pandas and R put before a column of names
    while right - left > 1 and _holds_words(rows, left):
        left += 1
    while right - left > 1 and _holds_words(rows, right - 1):
        right -= 1
    return left, right


def _names_of_axes(titles: list[TextRow], corner: int, columns: Labels) -> tuple[str, str]:
    """Return what the rows and the columns are called in the corner of the header, as in "from/to"."""
    down = across = ""
    is_below_header = False
    for title in titles:
        name, (first, end) = title.name(corner), filled(title)
        if columns and set(columns) <= set(map(title.name, range(corner + 1, end))):
            ends = [word for word in re.findall(r"[^\W_]+", name) if role_of(word) in ("source", "target")]
            is_pair = len(ends) == 2 and names_edges(ends)
            if ends and not is_pair and not role_of(name):
                raise InputError(
                    f"The corner is {quoted(name)}, which may say who pulls on whom. "
                    "Name the rows and then the columns there, as in source/target, or empty it."
                )
            down, across = ends if is_pair else (name, "")
            is_below_header = True
        elif end == first + 1 and role_of(title.name(first)) in ("source", "target"):
            if not is_below_header or first != corner:
                raise InputError(
                    f"Line {title.line} is {quoted(title.name(first))}, which may name either axis. "
                    "Remove it. If the rows are the sources, write source/target in the corner."
                )
            # pandas prints the columns' name beside their labels, and the rows' in a line below.
            down, across = name, down
    return down, across


def _commented_labels(
    remarks: list[Line], delimiter: str | None, down: list[Labels], width: int
) -> list[Labels]:
    """Return the rows' labels where a comment repeats them, as the header of `numpy.savetxt` does."""
    comments = [split(line.lstrip("#% "), delimiter)[-width:] for _, line in remarks if is_comment(line)]
    names = [labels(cells) for cells in comments if len(cells) == width]
    return [each for each in names if any(shared(each, rows) == width for rows in down)]


def _names_above(title: TextRow, left: int, right: int) -> list[Labels]:
    """Return the ways to read a title as the columns' labels. R writes no cell above the rows' labels."""
    ways = [range(*filled(title)), range(left, right), range(left - 1, right - 1)]
    names = (tuple(map(title.name, way)) for way in ways if len(way) == right - left)
    return [each for each in names if all(each)]


def _best_labels(down: list[Labels], across: list[Labels]) -> tuple[Labels | None, Labels | None]:
    """Tell labels from notes and titles: those of the rows and columns match best, and do not repeat."""
    pairs = [(rows, columns) for rows in down or [()] for columns in across or [()]]
    rows, columns = max(pairs, key=lambda pair: (shared(*pair), len(set(pair[0])), len(set(pair[1]))))
    if shared(rows, columns):
        return rows, columns
    return _if_distinct(rows), _if_distinct(columns)


def _if_distinct(names: Labels) -> Labels | None:
    return names if names and len(set(names)) == len(names) else None


def _gives_no_units(row: TextRow) -> bool:
    return len(row.texts) == row.values.size and NO_UNITS.issuperset(row.texts.values())


def _ends_in_total(table: Vector, name: str) -> bool:
    if len(table) < 3 or loosely(name) not in TOTALS:
        return False
    return bool((abs(table[:-1].sum(0) - table[-1]) <= _TOTAL_TOLERANCE * abs(table[:-1]).sum(0)).all())


def _has_numbered_rows(table: Vector, square: bool, has_title: bool) -> bool:
    """Tell whether the table has one column too many, and the first holds labels."""
    if table.shape[1] != (len(table) + 1 if square else 2) or len(table) < 2:
        return False
    if not square:
        return _numbers_first(table.T)
    return _are_identifiers(table[:, 0]) and (has_title or _counts(table[:, 0]))


def _numbers_first(pair: Vector) -> bool:
    """Tell whether the first of two lists numbers the individuals, rather than the second."""
    return _counts(pair[0]) or (_are_identifiers(pair[0]) and not _are_identifiers(pair[1]))


def _holds_identifiers(rows: list[TextRow], column: int) -> bool:
    return _are_identifiers(np.array([row.values[column] for row in rows]))


def _body(rows: list[TextRow]) -> tuple[list[TextRow], list[TextRow]]:
    """Return the rows before the numbers, and the rows of numbers, without a footnote."""
    numeric = [index for index, row in enumerate(rows) if len(row.texts) < row.values.size]
    if not numeric:
        raise InputError("It holds no table of numbers. Separate them by commas, semicolons, tabs or spaces.")
    last = max((index for index, row in enumerate(rows) if is_data(row)), default=numeric[-1])
    model = rows[last]

    def starts_table(row: TextRow) -> bool:
        if filled(row) == filled(model):
            return is_data(row) or row.texts.keys() == model.texts.keys()
        has_words = any(text and not looks_damaged(text) for text in row.texts.values())
        return is_data(row) and not (has_words and row.values.size - len(row.texts) <= 2)  # "Survey 2024"

    first = next(index for index, row in enumerate(rows) if starts_table(row))
    return rows[:first], rows[first : last + 1]


def _span(rows: list[TextRow]) -> tuple[int, int]:
    """Return the columns that the table occupies: where it starts, and where most rows end."""
    lefts, rights = zip(*map(filled, rows), strict=True)
    return min(lefts), max(sorted(set(rights), reverse=True), key=rights.count)


def _holds_words(rows: list[TextRow], column: int) -> bool:
    """Tell whether a column is one of labels or notes."""
    texts = [row.texts.get(column) for row in rows]
    return None not in texts and any(text and not looks_damaged(text) for text in texts)


def _may_be_labelled(table: Vector) -> bool:
    if not table.shape[0] == table.shape[1] > 3:
        return False
    across, down = np.sort(table[0, 1:]), np.sort(table[1:, 0])
    return _counts(across) and bool((across == down).all())


def _labels_columns(top: TextRow, rows: list[TextRow]) -> bool:
    left, right = filled(top)
    if left in top.texts:  # the corner
        left += 1
    names = top.values[left:right]
    if names.size != len(rows) or not _are_identifiers(names):
        return False
    return _counts(names) or _span(rows)[1] - _span(rows)[0] == names.size + 1


def _labels_series(rows: list[TextRow]) -> bool:
    """Tell whether the first row is the ",0" that pandas writes above a series without a name."""
    return rows[0].texts == {0: ""} and rows[0].values[1:].tolist() == [0] and filled(rows[1])[0] == 0


def _counts(values: Vector) -> bool:
    return values.size > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _are_identifiers(values: Vector) -> bool:
    return bool(np.isfinite(values).all() and (values % 1 == 0).all()) and len(set(values)) == values.size


def _numbers(rows: list[TextRow], left: int, right: int, width: int) -> Vector:
    for index, row in enumerate(rows, 1):
        end = filled(row)[1]
        for column, text in row.texts.items():
            if left <= column < min(end, right):
                where = f"Row {index}, column {column - left + 1} (line {row.line})"
                raise InputError(f"{where} is {quoted(text) if text else 'empty'}. Give a number.")
        if end != width:
            raise InputError(
                f"Row {index} (line {row.line}) ends at column {max(end - left, 0)}, and others at column "
                f"{width - left}. Give every row the same length."
            )
    return np.array([row.values[left:right] for row in rows])
