"""CSV with one row for each point, under comment lines that say how to fold the rows back into arrays.

The file loads again after a spreadsheet has saved it, and no cell of it can act as a formula.
"""

import csv
import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from dmft._core.text import plain, read_text
from dmft._files.header import MAX_TEXT_BYTES, Header, check_header
from dmft._files.tables import Table, shape_of, storage_dtype

_CHUNK = 20_000
_COMMENT = re.compile(r"#\s*(\w+):(.*)", re.DOTALL)
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_HARMLESS = re.compile(r"\w[^,;#\t\r\n\0]*(?<!\s)")
_TRUTH = {"true": True, "false": False}


def write(header: Header, tables: list[Table], path: Path) -> None:
    """Write the comments, one row of column names, and the rows of every table."""
    layouts = [table.layout for table in tables]
    names = list(dict.fromkeys(name for layout in layouts for name in _columns(layout)))
    tags = _tag_columns(layouts)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_comment(key, value) for key, value in header.items())
        for layout in layouts:
            file.write(_comment("table", {key: layout[key] for key in ("sizes", "variables")}))
            file.write(_comment("attrs", layout["attrs"]))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_guarded, tags + names))
        for index, table in enumerate(tables):
            attrs = table.layout["attrs"]
            label = str(attrs.get("label", attrs.get("boundary", "")))
            tag = [str(index), label and _guarded(label)][: len(tags)]
            writer.writerows([*tag, *row] for row in _rows(table, names))


def read(path: Path) -> tuple[Header, list[Table]]:
    """Undo `write`."""
    header, layouts, rows = _split(read_text(path, MAX_TEXT_BYTES))
    if not layouts:
        return header, []
    names = [_unguarded(cell) for cell in next(rows, [])]
    tags = _tag_columns(layouts)
    for name in (*tags[:1], *(name for layout in layouts for name in _columns(layout))):
        if names.count(name) != 1:
            raise ValueError(f"the column {name!r} is missing or repeated")
    by_table = defaultdict(list)
    for row in rows:
        if len(row) < len(names):
            row += [""] * (len(names) - len(row))
        if any(row[len(names) :]):
            raise ValueError("a row has more cells than there are columns")
        by_table[int(row[names.index(tags[0])]) if tags else 0].append(row)
    return header, [_table(layout, names, by_table[index]) for index, layout in enumerate(layouts)]


def _comment(key: str, value: Any) -> str:
    # With separators escaped inside strings, each cell that a spreadsheet sees starts with "#" or a space.
    text = _JSON_STRING.sub(
        lambda string: string[0].replace(",", r"\u002c").replace(";", r"\u003b"), json.dumps(value)
    )
    return f"# {key}: {text}\n"


def _guarded(text: str) -> str:
    """Wrap and percent-encode text that a spreadsheet could take for a formula, split or trim."""
    return text if _HARMLESS.fullmatch(text) else f"'{quote(text, safe=' =')}'"


def _unguarded(cell: str) -> str:
    cell = cell.strip()
    return unquote(cell[1:-1]) if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def _columns(layout: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys([*layout["sizes"], *layout["variables"]]))


def _tag_columns(layouts: list[dict[str, Any]]) -> list[str]:
    """Return the names of the columns that tell several tables apart."""
    tags = ["table", "label"] if len(layouts) > 1 else []
    while any(tag in _columns(layout) for tag in tags for layout in layouts):
        tags = [f"_{tag}" for tag in tags]
    return tags


def _blocks(layout: dict[str, Any]) -> dict[tuple[str, ...], list[str]]:
    """Group the variables that share rows. One with fewer dimensions is repeated along the others."""
    blocks: dict[tuple[str, ...], list[str]] = {}
    for name, variable in sorted(layout["variables"].items(), key=lambda item: -len(item[1]["dims"])):
        dims = tuple(variable["dims"])
        hosts = (b for b in blocks if set(dims) <= set(b) and all(shape_of(layout, list(b))))
        blocks.setdefault(next(hosts, dims), []).append(name)
    return blocks


def _spread(array: NDArray[Any], dims: list[str], block: tuple[str, ...], shape: tuple[int, ...]) -> Any:
    ordered = array.transpose([dims.index(dim) for dim in block if dim in dims])
    return np.broadcast_to(
        ordered[tuple(slice(None) if dim in dims else None for dim in block) or ...], shape
    )


def _counters(layout: dict[str, Any], block: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    """Return an index column for each dimension that has no coordinate."""
    shape = shape_of(layout, list(block))
    return {
        dim: _spread(np.arange(size), [dim], block, shape)
        for dim, size in zip(block, shape, strict=True)
        if dim not in layout["variables"]
    }


def _rows(table: Table, names: list[str]) -> Iterator[tuple[str, ...]]:
    variables = table.layout["variables"]
    for block, members in _blocks(table.layout).items():
        shape = shape_of(table.layout, list(block))
        columns = _counters(table.layout, block)
        columns |= {n: _spread(table.arrays[n], variables[n]["dims"], block, shape) for n in members}
        size = math.prod(shape)
        for start in range(0, size, _CHUNK):
            blank = [""] * min(_CHUNK, size - start)
            cells = [
                _cells(columns[name].flat[start : start + _CHUNK], variables.get(name, {}))
                if name in columns
                else blank
                for name in names
            ]
            yield from zip(*cells, strict=True)


def _cells(values: NDArray[Any], variable: dict[str, Any]) -> list[str]:
    is_text = values.dtype == object and variable["type"] != "mpf"
    return list(map(_guarded if is_text else str, values.tolist()))


def _split(text: str) -> tuple[Header, list[dict[str, Any]], Iterator[list[str]]]:
    """Return the header, the layouts, and the other rows that are not blank."""
    header: Header = {}
    layouts: list[dict[str, Any]] = []
    lines = io.StringIO(text)
    names = "\n"
    comments = []
    for line in lines:
        if line.lstrip(' \t"').startswith("#"):
            comments.append(line)
        elif comments and line.strip(' \t\n,;"'):
            names = line
            break
    delimiter = max(",;\t", key=names.count)
    for cells in csv.reader(comments, delimiter=delimiter):
        match = _COMMENT.fullmatch(",".join(cells).strip(" \t,;"))
        if match and match[1] == "table":
            layouts.append(json.loads(match[2]))
        elif match and match[1] in ("attrs", "format_version", "kind", "items", "versions"):
            (layouts[-1] if match[1] == "attrs" else header)[match[1]] = json.loads(match[2])
    check_header(header)
    rows = (row for part in ([names], lines) for row in csv.reader(part, delimiter=delimiter))
    return header, layouts, (row for row in rows if any(map(str.strip, row)) and not row[0].startswith("#"))


def _table(layout: dict[str, Any], names: list[str], rows: list[list[str]]) -> Table:
    blocks = _blocks(layout)
    expected = sum(math.prod(shape_of(layout, list(block))) for block in blocks)
    if len(rows) != expected:
        raise ValueError(f"it has {len(rows)} rows of data where its header promises {expected}")
    arrays, start = {}, 0
    for block, members in blocks.items():
        shape = shape_of(layout, list(block))
        part = rows[start : start + math.prod(shape)]
        start += len(part)
        counters = _counters(layout, block)
        for name in (*counters, *members):
            variable = layout["variables"].get(name, {"dims": [name], "type": "int64"})
            position, dims = names.index(name), variable["dims"]
            column = _parsed([row[position] for row in part], name, variable).reshape(shape)
            own = column[(*(slice(None) if dim in dims else 0 for dim in block), ...)]
            arrays[name] = own.transpose([[dim for dim in block if dim in dims].index(dim) for dim in dims])
            repeated = counters[name] if name in counters else _spread(arrays[name], dims, block, shape)
            if not np.array_equal(column, repeated, equal_nan=column.dtype.kind == "f"):
                raise ValueError(f"the column {name!r} is out of order, as if rows were sorted or edited")
    return Table(layout, arrays)


def _parsed(cells: list[str], name: str, variable: dict[str, Any]) -> NDArray[Any]:
    dtype = storage_dtype(variable)
    values: list[Any] = []
    try:
        for cell in cells:
            if dtype.kind == "O" and variable["type"] != "mpf":
                values.append(_unguarded(cell))
            elif dtype.kind == "b":
                values.append(_TRUTH[cell.strip().lower()])
            else:
                number = (cell if cell.isascii() else plain(cell)).strip().replace(",", ".")
                values.append(
                    int(number) if dtype.kind in "iu" else float(number) if dtype.kind == "f" else number
                )
    except (ValueError, KeyError):
        raise ValueError(f"the column {name!r} holds {cell!r}, which is not of type {dtype}") from None
    return np.array(values, dtype=dtype)
