"""Couplings and starts as users pass them: numbers, arrays, graphs or the names of files."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmft._core.attributes import original
from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.parameters import Fixed, Range, read_parameter
from sim._limits import require_memory
from sim._reading.files import read_file, split_choice
from sim._reading.labels import Labelled, Labels, order_like, remark_on_order, square
from sim._reading.objects import from_object

# None for the default, a range to draw from, one position for all, or one for each.
Start = None | tuple[float, float] | float | NDArray[np.float64]


class Couplings(NamedTuple):
    """A square float64 matrix whose row i holds the pulls on i, and the individuals' labels, if any.

    The matrix is a canonical `scipy.sparse.csr_array` if it was given as sparse, and else a contiguous array.
    """

    matrix: Any
    labels: Labels | None

    def dense(self) -> NDArray[np.float64]:
        """Return the matrix as an array."""
        return _dense(self.matrix)


def read_couplings(z: Any, *, links_only: bool = False) -> Couplings:
    """Read couplings from an array, a sparse matrix, a table, a graph or a file.

    With `links_only` the weights will be ignored, so a doubt about them is a warning and not a refusal.
    """
    if isinstance(z, Couplings):
        return z
    table = read_file(z, square=True) if isinstance(z, str | os.PathLike) else from_object(z, "The couplings")
    if table.doubt and not links_only:
        raise InputError(f"{z}: {table.doubt}" if isinstance(z, str | os.PathLike) else table.doubt)
    if table.doubt:
        warn(f"Only the links are used. {table.doubt}")
    shape = table.values.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise InputError(f"The couplings must be a square matrix of size 2 or more, not of shape {shape}.")
    z, labels = square(table)
    if not isinstance(z, np.ndarray) and not np.isfinite(z.data).all():
        entry = np.isfinite(z.data).argmin()
        row = np.searchsorted(z.indptr, entry, "right") - 1
        raise InputError(
            f"The coupling z[{row}, {z.indices[entry]}] is {z.data[entry]}. Give a finite number."
        )
    if not np.isfinite(z.diagonal()).all():
        index = np.flatnonzero(~np.isfinite(z.diagonal()))[0]
        raise InputError(f"The coupling z[{index}, {index}] is {z[index, index]}. Set the diagonal to 0.")
    if count := np.count_nonzero(z.diagonal()):
        message = f"The diagonal of the couplings is not zero in {count:,} places."
        warn(f"{message} It is ignored: nobody pulls on themselves.")
    return Couplings(z, labels)


def read_start(x0: Any, n: int, labels: Labels | None = None) -> Start:
    """Read a start: nothing, a number, a range, `n` positions or a file of them.

    Positions that have labels are put in the order of `labels`.
    """
    if (x0 := original(x0)) is None:
        return None
    if isinstance(x0, os.PathLike) or (isinstance(x0, str) and _names_a_file(x0)):
        return _positions(_flat(read_file(x0, square=False)), n, labels)
    if isinstance(x0, list | range | dict) or getattr(x0, "ndim", 0) > 0:
        table = from_object(x0, "x0")
        return _positions(_flat(table) if table.columns and 1 in table.values.shape else table, n, labels)
    if isinstance(x0, tuple) and len(x0) != 2:
        raise InputError(f"x0 is a tuple of {len(x0)}. A range is (low, high); for positions, use a list.")
    given = read_parameter(x0, "x0", (Fixed, Range))
    if isinstance(given, Range):
        return float(given.low), float(given.high)
    assert isinstance(given, Fixed)
    return float(given.value)


def _flat(table: Labelled) -> Labelled:
    """Return one row or column as a vector."""
    is_row = table.values.ndim > 1 and table.values.shape[1] > 1
    return Labelled(_dense(table.values).ravel(), table.columns if is_row else table.rows)


def _positions(table: Labelled, n: int, labels: Labels | None) -> NDArray[np.float64]:
    shape = table.values.shape
    if shape != (n,):
        found = f"{shape[0]:,}" if len(shape) == 1 else f"the shape {shape}"
        raise InputError(f"x0 must hold {n:,} positions, one for each individual, not {found}.")
    order = order_like(table.rows, labels, "The positions of x0", "the couplings' labels")
    if order is None:
        remark_on_order(table.rows, labels)
    return _dense(table.values) if order is None else _dense(table.values)[order]


def _dense(values: Any) -> NDArray[np.float64]:
    if isinstance(values, np.ndarray):
        return values
    require_memory(8 * math.prod(values.shape), f"A dense array of shape {values.shape}")
    return values.toarray(order="C")


def _names_a_file(text: str) -> bool:
    try:
        read_parameter(text, "x0")
    except InputError:
        return os.path.exists(split_choice(text)[0]) or os.path.splitext(text)[1][1:].isalpha()
    return False
