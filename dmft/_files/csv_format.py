"""CSV with one row for each point, under comment lines that say how to fold the rows back into arrays.

The file loads again after a spreadsheet has sorted and saved it.
"""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from dmft._core.text import loosely, read_text
from dmft._files.csv_cells import guarded, unguarded
from dmft._files.csv_header import comments, read_comments
from dmft._files.csv_rows import fold, unfold
from dmft._files.header import MAX_TEXT_BYTES, Header
from dmft._files.tables import Table

_MOST_TITLES = 20


def write(header: Header, tables: list[Table], path: Path) -> None:
    """Write the comments, one row of column names, and the rows of every table."""
    layouts = [table.layout for table in tables]
    names = _columns(layouts)
    tags = _tag_columns(layouts)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(comments(header, layouts))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(guarded, tags + names))
        for index, table in enumerate(tables):
            attrs = table.layout["attrs"]
            label = str(attrs.get("label", attrs.get("boundary", "")))
            tag = [str(index), label and guarded(label)] if tags else []
            writer.writerows([*tag, *row] for row in unfold(table, names))


def read(path: Path) -> tuple[Header, list[Table]]:
    """Undo `write`."""
    described: list[str] = []
    lines: list[str] = []
    for line in io.StringIO(read_text(path, MAX_TEXT_BYTES)):
        if line.lstrip(' \t"').startswith("#"):
            described.append(line)
        elif described and line.strip(' \t\n,;"-`'):  # not empty, a row of no units or a code fence
            lines.append(line)
    # A comma may be a decimal mark, so it separates only if nothing else does.
    delimiter = next((mark for mark in ";\t" if lines and all(mark in line for line in lines[-2:])), ",")
    header, layouts = read_comments(csv.reader(described, delimiter=delimiter))
    if not layouts:
        return header, []
    tags = _tag_columns(layouts)[:1]  # the labels are only for people
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    places, width = _find_names(rows, tags + _columns(layouts))
    by_table = defaultdict(list)
    for row in rows:
        row += [""] * (width - len(row))
        if any(map(str.strip, row[width:])):
            raise ValueError("a row has more cells than there are columns")
        by_table[_table_number(row[places[tags[0]]], len(layouts)) if tags else 0].append(row)
    return header, [fold(layout, places, by_table[index]) for index, layout in enumerate(layouts)]


def _columns(layouts: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for each in layouts for name in (*each["sizes"], *each["variables"])))


def _tag_columns(layouts: list[dict[str, Any]]) -> list[str]:
    """Return the names of the columns that tell several tables apart."""
    tags = ["table", "label"] if len(layouts) > 1 else []
    while set(tags) & set(_columns(layouts)):
        tags = [f"_{tag}" for tag in tags]
    return tags


def _find_names(rows: Iterator[list[str]], names: list[str]) -> tuple[dict[str, int], int]:
    """Pass over any titles to the row of names. Return the place of each, and the number of columns."""
    missing = names
    for row in islice(rows, _MOST_TITLES):
        cells = list(map(unguarded, row))
        # A name may be respelt, as "Phi Marginal", unless that makes it another's: m and M can both be there.
        for spell in (str, loosely):
            spelt, wanted = list(map(spell, cells)), list(map(spell, names))
            absent = [n for n in names if not spelt.count(spell(n)) == wanted.count(spell(n)) == 1]
            if not absent:
                return {name: spelt.index(spell(name)) for name in names}, len(row)
            missing = min(missing, absent, key=len)
    if missing:
        raise ValueError(f"the column {missing[0]!r} is missing or repeated")
    return {}, 0


def _table_number(cell: str, count: int) -> int:
    try:
        return range(count).index(float(cell.replace(",", ".")))  # type: ignore[arg-type]
    except ValueError:
        raise ValueError(f"a row belongs to the table {cell!r}, which is not in the header") from None
