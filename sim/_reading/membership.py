"""Groups as users give them: their sizes, or everyone's group in a list, a table or a file."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._core.errors import InputError
from dmft._core.numbers import read_count
from dmft._core.text import quoted, read_text, suggestion
from sim._reading.inputs import Start, read_start
from sim._reading.labels import Labels, counts, labels, order_like

#: A start for everyone, or one for each group by its name.
Starts = Start | dict[str, Start]

_MAX_FILE_BYTES = 500_000_000
_DELIMITERS = "\t,; "  # the first of these that the first line holds is the file's


def read_groups(groups: Any, names: Sequence[str], n: int, wanted: Labels | None) -> NDArray[np.intp]:
    """Return the number of everyone's group. Individuals with labels are put in the order of `wanted`."""
    if isinstance(groups, str) and "=" in groups and not os.path.exists(groups):
        return _from_sizes(_pairs(groups, "groups"), names, n)
    if isinstance(groups, str | os.PathLike):
        return _from_names(*_read_file(groups, names, n), names, n, wanted)
    if hasattr(groups, "items"):  # a dict or a pandas Series
        keys, values = [key for key, _ in groups.items()], [value for _, value in groups.items()]
        if all(isinstance(key, str) for key in keys) and all(isinstance(value, Real) for value in values):
            return _from_sizes(dict(zip(keys, values, strict=True)), names, n)
        return _from_names(labels(keys), values, names, n, wanted)
    if not isinstance(groups, Iterable) or isinstance(groups, set | frozenset):
        raise InputError(
            f"groups must give the size of each group, or everyone's group, not {quoted(groups)}."
        )
    return _from_names(None, np.asarray(list(groups), object).tolist(), names, n, wanted)


def read_starts(x0: Any, names: Sequence[str], n: int, wanted: Labels | None) -> Starts:
    """Read a start as `read_start` does, or a number or a range for each of some groups."""
    if names and isinstance(x0, str) and "=" in x0 and not os.path.exists(x0):
        x0 = _pairs(x0, "x0")
    if not (isinstance(x0, Mapping) and x0.keys() & set(names)):
        return read_start(x0, n, wanted)
    starts = {}
    for name, given in x0.items():
        _require_group(name, names, "x0")
        if isinstance(given, list | dict) or (np.ndim(given) and not isinstance(given, tuple)):
            raise InputError(f"x0 for the group {name} must be a number, or a range (low, high).")
        starts[name] = read_start(given, n)
    return {name: starts[name] for name in names if name in starts}


def _pairs(text: str, what: str) -> dict[str, str]:
    """Read "prey=30, predator=20"."""
    parts = [part.partition("=") for part in text.split(",")]
    pairs = {name.strip(): value.strip() for name, _, value in parts}
    if len(pairs) < len(parts):
        raise InputError(f"{what} names a group twice in {quoted(text)}. Give each once.")
    return pairs


def _require_group(name: Any, names: Sequence[str], what: str) -> None:
    if not isinstance(name, str) or name not in names:
        raise InputError(
            f"{what} holds {quoted(name)}, which is no group.{suggestion(name, names)} "
            f"The groups are: {', '.join(names)}."
        )


def _from_sizes(given: Mapping[str, Any], names: Sequence[str], n: int) -> NDArray[np.intp]:
    for name in given:
        _require_group(name, names, "groups")
    sizes = [read_count(size, f"The size of the group {name}", 1, n) for name, size in given.items()]
    if sum(sizes) != n:
        raise InputError(
            f"The sizes of the groups add up to {sum(sizes):,}, but there are {n:,} individuals."
        )
    return np.repeat([names.index(name) for name in given], sizes)


def _from_names(
    given: Labels | None, groups: Sequence[Any], names: Sequence[str], n: int, wanted: Labels | None
) -> NDArray[np.intp]:
    if len(groups) != n:
        raise InputError(f"groups must name the group of each of {n:,} individuals, not of {len(groups):,}.")
    for group in groups:
        _require_group(group, names, "groups")
    numbers = np.array([names.index(group) for group in groups], np.intp)
    order = order_like(
        given, wanted or labels(range(n)), "The individuals in groups", "those of the couplings"
    )
    if order is not None:
        return numbers[order]
    if given and not counts(given):
        raise InputError(
            f"The individuals in groups ({quoted(given[0])}, ...) are not those that the couplings name. Use "
            "the same labels on both sides, or list the groups alone, in the order of the rows."
        )
    return numbers


def _read_file(path: Any, names: Sequence[str], n: int) -> tuple[Labels | None, list[str]]:
    """Return the labels and the groups in a file with a line for each individual, and perhaps a header."""
    lines = [line for line in read_text(path, _MAX_FILE_BYTES).split("\n") if line.strip()]
    delimiter = next((each for each in _DELIMITERS if lines and each in lines[0].strip(" ")), ",")
    try:
        cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [filled for row in cells if (filled := [cell.strip() for cell in row if cell.strip()])]
    except csv.Error as error:
        raise InputError(f"{path}: {error}. Give a table of labels and groups.") from None
    if len(rows) == n + 1 and not set(rows[0]) & set(names):
        del rows[0]
    if {len(row) for row in rows} not in ({1}, {2}):
        raise InputError(f"Each line of {path} must hold a group, or each a label and a group.")
    *others, groups = zip(*rows, strict=True)
    if others and set(others[0]) <= set(names) and not set(groups) <= set(names):
        others, groups = [groups], others[0]
    return labels(others[0]) if others else None, list(groups)
