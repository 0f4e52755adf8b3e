"""Strict JSON: NaN is null, and infinities and numbers past float64 are text."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._core.text import read_text
from dmft._files.header import MAX_TEXT_BYTES, Header, check_header
from dmft._files.tables import Table, storage_dtype


def write(header: Header, tables: list[Table], path: Path) -> None:
    """Write the header's fields, then the tables, each with its `data`."""
    document = header | {
        "tables": [
            table.layout | {"data": {name: _nested(array) for name, array in table.arrays.items()}}
            for table in tables
        ]
    }
    with path.open("w", encoding="utf-8") as file:
        print(json.dumps(document, allow_nan=False), file=file)


def read(path: Path) -> tuple[Header, list[Table]]:
    """Undo `write`."""
    header = json.loads(read_text(path, MAX_TEXT_BYTES))
    check_header(header)
    return header, [_table(layout) for layout in header["tables"]]


def _nested(array: NDArray[Any]) -> Any:
    if array.dtype.kind not in "iuf":
        return array.tolist()
    cells = array.astype(object)
    if array.dtype.kind == "f":
        cells[np.isnan(array)] = None
        as_text = np.isinf(array)
    else:
        as_text = np.abs(array.astype(float)) >= 2**53
    cells[as_text] = array[as_text].astype(str)
    return cells.tolist()


def _table(layout: dict[str, Any]) -> Table:
    arrays = {
        name: np.array(layout["data"][name], dtype=object).astype(storage_dtype(variable))
        for name, variable in layout["variables"].items()
    }
    return Table(layout, arrays)
