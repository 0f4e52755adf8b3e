"""The arrays, tables and graphs of other libraries, known by their methods so that none is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from dmft._core.text import quoted
from sim._limits import require_memory
from sim._reading.edges import from_edge_table
from sim._reading.graphs import from_graph
from sim._reading.labels import Labelled, labels
from sim._reading.roles import names_edges, oriented


def from_object(value: Any, name: str) -> Labelled:
    """Return the numbers of `value` as a contiguous float64 array or a csr_array, copied only if need be."""
    if hasattr(value, "is_directed") and hasattr(value, "edges"):
        return from_graph(value)
    if hasattr(value, "tocsr"):
        return Labelled(_sparse(value, name))
    if isinstance(value, Mapping):
        return Labelled(_dense(list(value.values()), name), labels(value))
    if hasattr(value, "itertuples") and names_edges(value.columns) and set(value.index) != set(value.columns):
        return from_edge_table(value.set_axis(range(1, len(value) + 1)), "Row")
    if hasattr(value, "indexes") and hasattr(value, "dims"):  # xarray
        axes, titles = [value.indexes.get(dim) for dim in value.dims], list(value.dims)
    else:
        axes = value.axes if hasattr(value, "iloc") else []
        titles = [axis.name for axis in axes]
    names: list[Any] = [None if axis is None else labels(axis) for axis in axes[:2]]
    table = Labelled(_dense(value, name), *names)
    return oriented(table, *titles) if len(titles) == 2 else table


def _dense(value: Any, name: str) -> Any:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in.")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        if array.dtype != np.float64 or not array.flags.c_contiguous:
            require_memory(8 * array.size, f"A float64 copy of an array of shape {array.shape}")
        return np.require(array, np.float64, ["C", "A"])
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a regular array of real numbers, not {quoted(value)}.") from None


def _sparse(value: Any, name: str) -> Any:
    from scipy.sparse import csr_array

    if value.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not values of type {value.dtype}.")
    require_memory(8 * max(value.shape) + 32 * value.nnz, f"A sparse matrix of shape {value.shape}")
    value = value.copy()  # checking and sorting are done in place
    if hasattr(value, "check_format"):  # an index out of range would crash compiled code
        value.check_format(full_check=True)
    matrix = csr_array(value.astype(np.float64, copy=False))
    matrix.sum_duplicates()
    return matrix
