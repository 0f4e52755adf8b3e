"""Arrays as rows of cells, and back.

Variables that share dimensions form a block, with a row for each point. Each row names its point, by
coordinates or by counters, so that rows which were sorted can be put back.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._files.csv_cells import read_columns, write_column
from dmft._files.tables import Table, shape_of

Block = tuple[str, ...]
Columns = dict[str, NDArray[Any]]

_CHUNK = 20_000


class _OutOfOrder(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(f"the column {name!r} is out of order, as if rows were moved or edited")


def unfold(table: Table, names: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield the rows of a table, with a cell for each of `names`."""
    layout, variables = table.layout, table.layout["variables"]
    for block, members in _blocks(layout).items():
        shape = shape_of(layout, block)
        columns = {}
        for name in (*_axes(layout, block), *members):
            values = table.arrays[name] if name in variables else np.arange(layout["sizes"][name])
            columns[name] = _repeated(values, _dims(layout, name), block, shape)
        size = math.prod(shape)
        for start in range(0, size, _CHUNK):
            blank = [""] * min(_CHUNK, size - start)
            cells = [
                write_column(columns[name].flat[start : start + _CHUNK], variables.get(name, {}))
                if name in columns
                else blank
                for name in names
            ]
            yield from zip(*cells, strict=True)


def fold(layout: dict[str, Any], places: dict[str, int], rows: list[list[str]]) -> Table:
    """Undo `unfold`, given the place of each name in a row."""
    blocks = _blocks(layout)
    expected = sum(math.prod(shape_of(layout, block)) for block in blocks)
    if len(rows) != expected:
        raise ValueError(f"it has {len(rows)} rows of data where its header promises {expected}")
    columns = {}
    for block, members in blocks.items():
        # Only a block's own rows have a value for its first variable.
        own = [row for row in rows if row[places[members[0]]].strip()] if len(blocks) > 1 else rows
        if len(own) != math.prod(shape_of(layout, block)):
            raise ValueError(f"the column {members[0]!r} has too many or too few values")
        cells = {name: [row[places[name]] for row in own] for name in (*_axes(layout, block), *members)}
        # Version 0.1.0 wrote a coordinate in only one of the blocks that share it.
        borrowed = cells.keys() & layout["variables"].keys() - set(members)
        cells = {name: cells[name] for name in cells if name not in borrowed or any(cells[name])}
        columns[block] = read_columns(cells, layout["variables"])
    try:
        return _table(layout, columns)
    except _OutOfOrder:
        # A disorder that no sorting explains is more likely an edit, which could have changed a coordinate.
        is_sorted = any(_is_sorted(values) for each in columns.values() for values in each.values())
        if not is_sorted or not all(set(block) <= each.keys() for block, each in columns.items()):
            raise
    return _table(layout, {block: _in_grid_order(block, each) for block, each in columns.items()})


def _blocks(layout: dict[str, Any]) -> dict[Block, list[str]]:
    """Group the variables that share rows. One with fewer dimensions is repeated along the others."""
    blocks: dict[Block, list[str]] = {}
    for name, variable in sorted(layout["variables"].items(), key=lambda item: -len(item[1]["dims"])):
        dims = tuple(variable["dims"])
        hosts = (block for block in blocks if set(dims) <= set(block) and all(shape_of(layout, block)))
        blocks.setdefault(next(hosts, dims), []).append(name)
    return blocks


def _dims(layout: dict[str, Any], name: str) -> list[str]:
    """Return the dimensions of a variable, or of the counter along a dimension that has no coordinate."""
    return layout["variables"][name]["dims"] if name in layout["variables"] else [name]


def _axes(layout: dict[str, Any], block: Block) -> list[str]:
    return [dim for dim in block if _dims(layout, dim) == [dim]]


def _repeated(array: NDArray[Any], dims: list[str], block: Block, shape: tuple[int, ...]) -> Any:
    """Repeat an array along the dimensions of its block that it lacks."""
    ordered = array.transpose([dims.index(dim) for dim in block if dim in dims])
    missing = tuple(axis for axis, dim in enumerate(block) if dim not in dims)
    return np.broadcast_to(np.expand_dims(ordered, missing), shape)


def _table(layout: dict[str, Any], columns: dict[Block, Columns]) -> Table:
    arrays = {dim: np.arange(size) for dim, size in layout["sizes"].items() if dim not in layout["variables"]}
    for block, each in columns.items():
        shape = shape_of(layout, block)
        for name, values in each.items():
            column, dims = values.reshape(shape), _dims(layout, name)
            if name not in arrays:
                own = column[(*(slice(None) if dim in dims else 0 for dim in block), ...)]
                order = [dim for dim in block if dim in dims]
                arrays[name] = own.transpose([order.index(dim) for dim in dims])
            repeated = _repeated(arrays[name], dims, block, shape)
            if not np.array_equal(column, repeated, equal_nan=column.dtype.kind == "f"):
                raise _OutOfOrder(name)
    return Table(layout, arrays)


def _ranks(values: NDArray[Any]) -> NDArray[np.intp]:
    """Return the order in which a spreadsheet would put values: as numbers if they are, else as text."""
    try:
        values = values.astype(float) if values.dtype == object else values
    except ValueError:
        values = np.strings.lower(values.astype(str))
    return np.unique(values, return_inverse=True)[1]


def _is_sorted(values: NDArray[Any]) -> bool:
    steps = np.diff(_ranks(values))
    if values.dtype.kind == "f" and not np.isfinite(values).all():  # nan and inf are text to a spreadsheet
        finite = np.isfinite(values)
        steps = np.diff(values[finite])
        steps = steps if steps.any() else np.diff(finite.astype(int))
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _in_grid_order(block: Block, columns: Columns) -> Columns:
    order = np.lexsort([_ranks(columns[dim]) for dim in reversed(block)]) if block else slice(None)
    return {name: values[order] for name, values in columns.items()}
