"""Edges, in which the source pulls on the target, as a sparse matrix."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.text import loosely, quoted
from sim._reading.cells import GROUPED, to_number
from sim._reading.labels import TOTALS, Labelled, Labels, label
from sim._reading.roles import is_harmless, role_of

#: The source, the target and the weight.
Edge = tuple[str, str, float]


def from_edges(edges: Sequence[Edge], names: Labels, doubt: str | None = None) -> Labelled:
    """Return the couplings among `names`. Parallel edges are added."""
    from scipy.sparse import csr_array

    index = {name: place for place, name in enumerate(names)}
    sources = np.array([index[source] for source, _, _ in edges], np.int64)
    targets = np.array([index[target] for _, target, _ in edges], np.int64)
    weights = np.array([weight for _, _, weight in edges], np.float64)
    return Labelled(csr_array((weights, (targets, sources)), (len(names), len(names))), names, doubt=doubt)


def from_rows(names: Sequence[str], rows: Iterable[tuple[str, Sequence[Any]]]) -> Labelled:
    """Read edges from the rows under `names`. Each row comes with what to call it in a message."""
    places: dict[str, int] = {}
    unknown = {}
    for place, name in enumerate(names):
        if role := role_of(name):
            if places.setdefault(role, place) != place:
                raise InputError(
                    f"Both {quoted(names[places[role]])} and {quoted(name)} could be the {role}. Remove one."
                )
        elif not is_harmless(name) and (name or place):  # pandas and R put a nameless index first
            unknown[place] = name
    weights: dict[tuple[str, str], float] = {}
    doubt = None
    for where, cells in rows:
        cell = {role: cells[place] for role, place in places.items()}
        source, target = label(cell["source"]), label(cell["target"])
        if _is_empty(source) or _is_empty(target):
            if {loosely(source), loosely(target)} & TOTALS:
                continue
            raise InputError(f"{where} lacks a source or a target. Give both, or remove it.")
        doubt = doubt or _doubt(where, cells, unknown, places)
        weight = read_weight(cell.get("weight", 1), where)
        pairs = [(source, target)]
        if loosely(str(cell.get("type"))) == "undirected" and source != target:
            pairs.append((target, source))
        for pair in pairs:
            if pair in weights:
                raise InputError(f"{where} repeats the edge {quoted(pair)}. Give each once, with its sum.")
            weights[pair] = weight
    everyone = _individuals(name for pair in weights for name in pair)
    return from_edges([(*pair, weight) for pair, weight in weights.items()], everyone, doubt)


def _doubt(
    where: str, cells: Sequence[Any], unknown: Mapping[int, str], places: Mapping[str, int]
) -> str | None:
    """Return what is to be said of a cell that is not used, and that could change its edge."""
    for place, name in unknown.items():
        if not _is_empty(cells[place]):
            column = f"a column {quoted(name)}" if name else f"a column {place + 1} without a name"
            if "weight" in places:
                return f"The edge list has {column}, which may change the edges. Remove it, if it does not."
            return (
                f"The edge list has {column}, and none called weight. "
                "Call the weights that, or remove the column if all are 1."
            )
    kind = cells[places["type"]] if "type" in places else ""
    if not _is_empty(kind) and loosely(str(kind)) not in ("directed", "undirected"):
        return (
            f"{where} has the type {quoted(kind)}, which may stand for a sign. A type is Directed or "
            "Undirected: remove the column, and give signed numbers in one called weight."
        )
    return None


def _is_empty(cell: Any) -> bool:
    return cell is None or str(cell) in ("", "nan", "<NA>")


def read_weight(value: Any, where: str) -> float:
    """Return the finite number that a cell or an attribute holds."""
    if isinstance(value, str) and GROUPED.fullmatch(value):
        raise InputError(f"{where} has the weight {value}, whose comma may mark thousands. Use a point.")
    try:
        weight = to_number(value.replace(",", ".")) if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        weight = None
    if weight is None or not math.isfinite(weight):
        raise InputError(f"{where} has the weight {quoted(value)}. Give a finite number.")
    return weight


def _individuals(mentions: Iterable[str]) -> Labels:
    """Return everyone: in the order of their numbers, or else as they first appear."""
    names = list(dict.fromkeys(mentions))
    if not names:
        raise InputError("The edge list is empty. Is it the right file?")
    if not all(name.isdecimal() and len(name) < 19 for name in names):
        first_of: dict[str, str] = {}
        for name in names:
            if (twin := first_of.setdefault(loosely(name) or name, name)) != name:
                warn(f"{quoted(twin)} and {quoted(name)} count as two individuals.")
                break
        return tuple(names)
    names.sort(key=int)
    if int(names[0]) <= 1 and (absent := int(names[-1]) - int(names[0]) + 1 - len(names)) > 0:
        warn(
            f"{absent:,} of the numbers up to {names[-1]} are in no edge, and so not in the population. "
            "To include one, give it an edge of weight 0."
        )
    return tuple(names)
