"""Edges, in which the source pulls on the target, as a sparse matrix."""

import math
from functools import cache
from typing import TYPE_CHECKING, Any

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.text import loosely, quoted
from sim._reading.cells import GROUPED, to_number
from sim._reading.labels import TOTALS, Labelled, Labels, label
from sim._reading.roles import is_harmless, role_of

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def from_edges(edges: "DataFrame", names: Labels, doubt: str | None) -> Labelled:
    """Return the couplings among `names`, given a source, a target and a weight. Parallel edges are added."""
    from pandas import Index
    from scipy.sparse import csr_array

    places = tuple(Index(names, object).get_indexer(edges[end]) for end in ("target", "source"))
    matrix = csr_array((edges["weight"].to_numpy(float), places), (len(names), len(names)))
    return Labelled(matrix, names, doubt=doubt)


def from_edge_table(table: "DataFrame", row: str) -> Labelled:
    """Read a table with an edge in each row. A message calls a row `row` and its index, as in "Line 7"."""
    import pandas

    table, names = table.astype(object), [label(name) for name in table.columns]
    places = _places_of_roles(names)
    edges = table.iloc[:, list(places.values())].set_axis(list(places), axis="columns")
    edges = edges.assign(**{role: edges[role].map(cache(_text)) for role in places.keys() - {"weight"}})
    is_whole = (edges["source"] != "") & (edges["target"] != "")
    for number, ends in edges.loc[~is_whole, ["source", "target"]].iterrows():
        if not TOTALS.intersection(map(loosely, ends)):
            raise InputError(f"{row} {number} lacks a source or a target. Give both, or remove it.")
    table, edges = table[is_whole], edges[is_whole]
    if edges.empty:
        raise InputError("The edge list is empty. Is it the right file?")

    if "weight" in edges:
        edges = edges.assign(weight=[read_weight(cell, row, at) for at, cell in edges["weight"].items()])
    else:
        edges = edges.assign(weight=1.0)
    doubt = _unknown_column(table, names, has_weights="weight" in places)
    if "type" in edges:
        kinds = edges["type"].map(cache(loosely))
        is_known = kinds.isin(["directed", "undirected"]) | (edges["type"] == "")
        doubt = doubt or _unknown_type(edges["type"][~is_known], row)
        mutual = edges[(kinds == "undirected") & (edges["source"] != edges["target"])]
        reverse = mutual.rename(columns={"source": "target", "target": "source"})
        edges = pandas.concat([edges, reverse]).sort_index(kind="stable")
    pairs = edges[["source", "target"]]
    if (repeated := pairs[pairs.duplicated()]).size:
        where, pair = f"{row} {repeated.index[0]}", tuple(repeated.iloc[0])
        raise InputError(f"{where} repeats the edge {quoted(pair)}. Give each once, with its sum.")
    return from_edges(edges, _individuals(list(pandas.unique(pairs.to_numpy().ravel()))), doubt)


def read_weight(value: Any, kind: str, which: object) -> float:
    """Return the finite number in a cell or an attribute, of an edge that is called, say, "Line" 7."""
    fault = ". Give a finite number."
    try:
        weight = to_number(value.replace(",", ".")) if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        weight = None
    if isinstance(value, str) and GROUPED.fullmatch(value):
        fault = ", whose comma may mark thousands. Use a point."
    elif weight is not None and math.isfinite(weight):
        return weight
    raise InputError(f"{kind} {quoted(which)} has the weight {quoted(value)}{fault}")


def _places_of_roles(names: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        role = role_of(name)
        if role in places:
            other = quoted(names[places[role]])
            raise InputError(f"Both {other} and {quoted(name)} could be the {role}. Remove one.")
        if role:
            places[role] = place
    return places


def _text(cell: Any) -> str:
    """Return a cell as a label, which is empty if the cell is."""
    return "" if cell is None or str(cell) in ("nan", "<NA>") else label(cell)


def _unknown_column(table: "DataFrame", names: list[str], has_weights: bool) -> str | None:
    """Return what is to be said of a column that is not used, and that could change the edges."""
    for place, name in enumerate(names):
        is_index = place == 0 and not name  # as pandas and R write it
        if role_of(name) or is_harmless(name) or is_index or not any(map(_text, table.iloc[:, place])):
            continue
        column = f"a column {quoted(name)}" if name else f"a column {place + 1} without a name"
        if has_weights:
            return f"The edge list has {column}, which may change the edges. Remove it, if it does not."
        return (
            f"The edge list has {column}, and none called weight. "
            "Call the weights that, or remove the column if all are 1."
        )
    return None


def _unknown_type(types: "Series", row: str) -> str | None:
    if types.empty:
        return None
    return (
        f"{row} {types.index[0]} has the type {quoted(types.iloc[0])}, which may stand for a sign. A type is "
        "Directed or Undirected: remove the column, and give signed numbers in one called weight."
    )


def _individuals(names: list[str]) -> Labels:
    """Return everyone: in the order of their numbers, or else as they first appear."""
    if not all(name.isdecimal() and len(name) < 19 for name in names):
        first_of: dict[str, str] = {}
        for name in names:
            if (twin := first_of.setdefault(loosely(name) or name, name)) != name:
                warn(f"{quoted(twin)} and {quoted(name)} count as two individuals.")
                break
        return tuple(names)
    names.sort(key=int)
    absent = int(names[-1]) - int(names[0]) + 1 - len(names)
    if int(names[0]) <= 1 and absent > 0:
        warn(
            f"{absent:,} of the numbers up to {names[-1]} are in no edge, and so not in the population. "
            "To include one, give it an edge of weight 0."
        )
    return tuple(names)
