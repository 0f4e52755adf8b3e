"""What the name of a column, an attribute or an axis says about a network."""

import re
from collections.abc import Hashable, Sequence

from dmft._core.text import loosely
from sim._reading.labels import Labelled

_OF_A_NODE = r"(node|neuron|gene|vertex)?(id|name)?s?"
_ROLES = {
    "source": re.compile(rf"(source|src|from|sender|regulator|pre|presynaptic){_OF_A_NODE}"),
    "target": re.compile(rf"(target|dst|tgt|to|receiver|post|postsynaptic){_OF_A_NODE}"),
    "weight": re.compile(r"(weight|w|value|coupling|strength)s?"),
    "type": re.compile(r"type"),  # Gephi's: Directed or Undirected
}
_HARMLESS = re.compile(r"(edge)?(id|key|name|label)|index|unnamed0|(note|comment|remark)s?|colou?r|graphics")


def role_of(name: Hashable) -> str | None:
    """Return "source", "target", "weight" or "type", if that is what a name stands for."""
    if "%" in str(name):  # a unit, which `loosely` would overlook
        return None
    word = loosely(str(name))
    return next((role for role, spellings in _ROLES.items() if spellings.fullmatch(word)), None)


def names_edges(names: Sequence[Hashable]) -> bool:
    """Tell whether these are the names of the columns of an edge list."""
    return {"source", "target"} <= set(map(role_of, names))


def is_harmless(name: Hashable) -> bool:
    """Tell whether a column or an attribute of this name says nothing of an edge's weight or direction."""
    return bool(_HARMLESS.fullmatch(loosely(str(name))))


def oriented(table: Labelled, down: Hashable, across: Hashable) -> Labelled:
    """Return a matrix with the targets in its rows, given the names of its two axes."""
    rows, columns = role_of(down), role_of(across)
    if rows != columns and (rows == "source" or columns == "target"):
        return Labelled(table.values.T.copy(), table.columns, table.rows)
    return table
