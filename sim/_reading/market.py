"""The Matrix Market format.

SciPy reads the header and NumPy the entries: `scipy.io.mmread` takes "0,5" for 0, without a word.
"""

import io
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from sim._limits import require_memory

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def parse_matrix_market(text: str) -> Any:
    """Return the matrix of a Matrix Market file: sparse if it lists coordinates, whose repeats are added."""
    from scipy.io import mminfo
    from scipy.sparse import csr_array, diags_array

    banner, *others = text.strip().split("\n")
    sizes, *lines = [line for line in others if line.partition("%")[0].strip()] or [""]
    header = " ".join(["%%MatrixMarket", *banner.lower().split()[1:]]) + f"\n{sizes}\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(header.encode()))
    sign = _MIRROR_SIGNS[symmetry]
    if field == "complex":
        raise InputError("It is called complex. Give a real matrix.")
    if not (rows and columns) or (sign and rows != columns):
        raise InputError(f"A {symmetry} matrix cannot have {rows:,} rows and {columns:,} columns.")
    require_memory(8 * max(rows, columns), f"A matrix of {rows:,} by {columns:,}")
    if layout == "array" and sign:
        entries = rows * (rows + sign) // 2
    if len(lines) != entries:
        raise InputError(
            f"It has {len(lines):,} entries, and its header announces {entries:,}. Is it cut short?"
        )
    width = 1 if layout == "array" else 3
    if field == "pattern" and layout == "coordinate":
        width = 2
    try:
        cells = np.loadtxt(lines, comments="%", ndmin=2) if lines else np.zeros((0, width))
    except ValueError as error:
        raise InputError(f"Among its entries, {error} Give plain numbers, with decimal points.") from None
    if cells.shape[1] != width:
        raise InputError(f"Its lines hold {cells.shape[1]} numbers, and its header announces {width}.")
    if layout == "array" and sign:  # the lower triangle, column after column
        j, i = np.triu_indices(rows, 1 if sign < 0 else 0)
    elif layout == "array":
        j, i = np.divmod(np.arange(entries), rows)
    else:
        places = cells[:, :2]
        if (wrong := (places % 1 != 0) | (places < 1) | (places > (rows, columns))).any():
            raise InputError(
                f"Entry {wrong.any(axis=1).argmax() + 1} has {places[wrong][0]:g} where the number of a "
                f"row or a column belongs. The matrix is {rows:,} by {columns:,}, counted from 1."
            )
        i, j = places.astype(np.int64).T - 1
    matrix = csr_array((np.ones(entries) if width == 2 else cells[:, -1], (i, j)), (rows, columns))
    if sign:
        if (i > j).any() and (i < j).any():
            raise InputError(
                f"It is called {symmetry}, yet lists both triangles. List one, or call it general."
            )
        matrix += sign * (matrix.T - diags_array(matrix.diagonal()))
    return matrix.toarray(order="C") if layout == "array" else matrix
