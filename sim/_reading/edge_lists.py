"""Lists of edges as text: which line names the columns, and which lines are edges."""

import re
from collections.abc import Sequence
from itertools import repeat, takewhile
from typing import TYPE_CHECKING

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.text import plain, quoted
from sim._reading.cells import NO_UNITS, Line, is_comment, split, to_number
from sim._reading.edges import from_edge_table
from sim._reading.labels import Labelled
from sim._reading.remarks import check_edge_remarks, is_konect, says_undirected
from sim._reading.roles import names_edges, role_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_TITLES = 40
_LONGEST_HEADER = 1000
_HEADER = "source target weight"
_MARKED_NAME = re.compile(r'\s*"?[#%][^\s#%]')


def header_delimiter(lines: list[Line]) -> str | None:
    """Return what separates the names of the columns of an edge list, which may hold no number at all."""
    for _, line in lines[:_MOST_TITLES]:
        for delimiter in ",;\t|":
            if not is_comment(line) and names_edges(split(line[:_LONGEST_HEADER], delimiter)):
                return delimiter
    return None


def parse_edges(lines: list[Line], delimiter: str | None) -> Labelled | None:
    """Read the lines of a table as edges. Return None if they are not."""
    body = [(number, line) for number, line in lines if not is_comment(line)]
    header, names = _find_header(lines, body, delimiter)
    if names and _rows_repeat(names, [line for number, line in body if number > header], delimiter):
        return None
    is_stated = bool(names) or is_konect(lines)
    if not is_stated and not _are_bare_edges(body, delimiter):
        return None
    if not names:
        has_weights = body and len(_cells(body[0][1], delimiter)) > 2
        names = ["source", "target", "weight"] if has_weights else ["source", "target"]
    below = _edge_lines([each for each in lines if each[0] > header], names, delimiter)
    used = {header, *(number for number, _ in below)}
    remarks = [each for each in lines if each[0] not in used]
    check_edge_remarks(remarks)
    for number, line in body:
        if number < header and _could_be_edge(line, names, delimiter):
            raise InputError(
                f"Line {number} may be an edge, above the names of the columns. Move or remove it."
            )
    if header and _has_row_names(dict(lines[:_MOST_TITLES])[header], below, len(names), delimiter):
        names = ["", *names]
    table = _table(below, delimiter, names)
    if says_undirected(remarks):
        table.insert(len(names), "type", "Undirected", allow_duplicates=True)
    edges = from_edge_table(table, "Line")
    if not is_stated:
        warn(
            "The couplings are read as edges, in which the first column pulls on the second. "
            f"To confirm that, or to swap them, name the columns in a first line, as in '{' '.join(names)}'."
        )
    return edges


def _cells(line: str, delimiter: str | None) -> list[str]:
    return list(map(plain, split(line, delimiter)))


def _find_header(lines: list[Line], body: list[Line], delimiter: str | None) -> tuple[int, list[str]]:
    """Return the number of the line that names the columns, and the names; or 0 and none.

    Of several in a row, the last is nearest to the edges, and the others are titles.
    """
    found: tuple[int, list[str]] = 0, []
    for number, line in lines[:_MOST_TITLES]:
        names = _cells(line[:_LONGEST_HEADER].lstrip("#% "), delimiter)
        if names_edges(names) and not is_comment(line):
            found = number, names
        elif found[1] and not is_comment(line):
            break
        elif is_comment(line) and body and number < body[0][0]:
            # A comment is prose, unless it has a word for each column and names both ends side by side.
            names = names if names_edges(names) else re.split(r"[\s,;]+", line.strip("#% \t"))
            is_as_wide = len(names) == len(_cells(body[0][1], delimiter))
            if is_as_wide and any(names_edges(names[place : place + 2]) for place in range(len(names))):
                found = number, names
    return found


def _rows_repeat(names: list[str], lines: list[str], delimiter: str | None) -> bool:
    """Tell whether this is a matrix among individuals who are called, say, pre and post."""
    if not 1 < len(lines) <= len(names):
        return False
    return {_cells(line, delimiter)[0] for line in lines} == set(names[-len(lines) :])


def _could_be_edge(line: str, names: Sequence[str], delimiter: str | None) -> bool:
    cells = _cells(line, delimiter)
    if len(cells) != len(names):
        return False
    edge = dict(zip(map(role_of, names), cells, strict=True))
    return bool(edge["source"] and edge["target"]) and not _is_title([edge.get("weight", "1")])


def _edge_lines(lines: list[Line], names: Sequence[str], delimiter: str | None) -> list[Line]:
    """Drop the comments, but not the edges of someone whose name starts like one, as "#c" does."""
    edges = [(number, line) for number, line in lines if not is_comment(line)]
    marked = [
        (number, line)
        for number, line in lines
        if _MARKED_NAME.match(line) and is_comment(line) and _could_be_edge(line, names, delimiter)
    ]
    mentioned = {cell for _, line in edges for cell in _cells(line, delimiter)} if marked else set()
    for number, line in marked:
        if _cells(line, delimiter)[0] not in mentioned:
            raise InputError(
                f"Line {number} is {quoted(line.strip())}, which may be an edge or a comment. "
                "Rename the individual, or put a space after the mark of a comment."
            )
    return sorted(edges + marked)


def _has_row_names(header: str, lines: list[Line], width: int, delimiter: str | None) -> bool:
    """Tell the layout of R's `write.table`: each row starts with a quoted name that has no heading."""
    # Between commas, the cell too many could come from a decimal comma.
    return (
        delimiter != ","
        and header.startswith('"')
        and all(
            line.startswith('"') and len(split(line, delimiter)) == width + 1 and not line.endswith('""')
            for _, line in lines
        )
    )


def _table(lines: list[Line], delimiter: str | None, names: list[str]) -> "DataFrame":
    """Return the cells by their line, without rows that hold only dashes for units."""
    from pandas import DataFrame

    width, headings, rows = len(names), set(names), {}
    for number, line in lines:
        cells = _cells(line, delimiter)
        if any(cells[width:]):
            raise InputError(
                f"Line {number} has more than {width} cells. "
                "Name every column, and put quotes around a divided cell."
            )
        if cells[0] in headings and set(cells) == headings:
            raise InputError(f"Line {number} names the columns again. Remove it.")
        if not NO_UNITS.issuperset(cells):
            rows[number] = (*cells[:width], *repeat("", width - len(cells)))
    return DataFrame(rows.values(), list(rows), names, dtype=object)


def _is_title(cells: list[str]) -> bool:
    return all(to_number(cell.replace(",", ".")) is None for cell in cells)


def _are_bare_edges(body: list[Line], delimiter: str | None) -> bool:
    """Tell whether columns without names are edges. Refuse those that have names which we do not know."""
    titles = sum(1 for _ in takewhile(lambda line: _is_title(split(line[1], delimiter)), body))
    if len(body) == 4 and split(body[0][1], delimiter) == ["0", "1", "2"]:  # pandas' names, above a 3 by 3
        titles = 1
    are_edges = _look_like_edges(body[titles:], delimiter)
    if are_edges and titles:
        raise InputError(f"It looks like a list of edges. Say which column is which, as in '{_HEADER}'.")
    return are_edges


def _look_like_edges(lines: list[Line], delimiter: str | None) -> bool:
    """Tell two or three bare columns from a matrix, or raise `InputError` if they could be either."""
    pairs, weights, widths = [], [], set()
    for _, line in lines:
        cells = _cells(line, delimiter)
        widths.add(len(cells))
        weight = to_number(cells[2].replace(",", ".")) if len(cells) == 3 else 1.0
        if widths not in ({2}, {3}) or weight is None:
            return False
        pairs.append((cells[0], cells[1]))
        weights.append(weight)
    numbers = [to_number(name.replace(",", ".")) for pair in pairs for name in pair]
    if all(number is None for number in numbers):
        return bool(pairs)
    if not all(number is not None and number >= 0 and number.is_integer() for number in numbers):
        return False
    if widths == {2}:  # three rows could be a 2 by 2 matrix under its labels
        return len(pairs) > 3
    is_simple = len(set(pairs)) == len(pairs) and all(source != target for source, target in pairs)
    if not is_simple and all(weight.is_integer() for weight in weights):
        return False
    if len(pairs) > 3:
        return True
    if len(pairs) == 3 and (numbers[0] or numbers[3] or weights[2]):  # couplings have a zero diagonal
        raise InputError(
            f"It may be a 3 by 3 matrix or a list of three edges. For edges, add the first line '{_HEADER}'. "
            "For a matrix, set the diagonal to 0."
        )
    return False
