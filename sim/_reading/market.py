"""The Matrix Market format, which SciPy reads once it is known to be sound."""

import io
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from sim._limits import require_memory


def parse_matrix_market(text: str) -> Any:
    """Return the matrix of a Matrix Market file: sparse if it lists coordinates, whose repeats are added."""
    from scipy.io import mminfo, mmread
    from scipy.sparse import csr_array

    data = text.strip().encode() + b"\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    if field == "complex":
        raise InputError("It is called complex. Give a real matrix.")
    if not (rows and columns) or (symmetry != "general" and rows != columns):
        raise InputError(f"A {symmetry} matrix cannot have {rows:,} rows and {columns:,} columns.")
    require_memory(8 * max(rows, columns) + 16 * entries, f"A matrix of {rows:,} by {columns:,}")
    # SciPy stops at the first character that it does not expect, and so takes "0,5" for 0. NumPy is strict.
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("%")][1:]
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    kind = np.int64 if "integer" in field else np.float64
    try:
        cells = np.loadtxt(lines, kind, comments=None, ndmin=2) if lines else np.zeros((0, width))
    except ValueError as error:
        raise InputError(f"Among its entries, {error} Give plain {field} numbers.") from None
    if cells.shape[1] != width:
        raise InputError(f"Its lines hold {cells.shape[1]} numbers, and its header announces {width}.")
    if symmetry != "general" and layout == "array":
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    if len(cells) != entries:
        raise InputError(
            f"It has {len(cells):,} entries, and its header announces {entries:,}. Is it cut short?"
        )
    if layout == "array":
        return np.ascontiguousarray(mmread(io.BytesIO(data)), np.float64)
    if symmetry != "general" and (cells[:, 0] > cells[:, 1]).any() and (cells[:, 0] < cells[:, 1]).any():
        raise InputError(f"It is called {symmetry}, yet lists both triangles. List one, or call it general.")
    return csr_array(mmread(io.BytesIO(data)).astype(np.float64))
