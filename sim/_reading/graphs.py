"""The graphs of networkx, and the formats that it parses: GraphML, GML and Pajek."""

import re
from typing import Any

import numpy as np

from dmft._core.errors import InputError
from dmft._core.text import loosely, quoted
from sim._limits import require_memory
from sim._reading.cells import split
from sim._reading.edges import from_edges, read_weight
from sim._reading.labels import Labelled, Labels, labels
from sim._reading.roles import is_harmless, role_of

_HEAD = 10_000
_GRAPHML = re.compile(r"<graphml\b")
_GML = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_PAJEK = re.compile(r"^[ \t]*\*vertices\b", re.MULTILINE | re.IGNORECASE)
_BYTES_A_NODE = 1000


def from_graph(graph: Any, names: Labels | None = None) -> Labelled:
    """Read a networkx graph, in the order of its nodes. An edge without a weight has 1."""
    from pandas import DataFrame

    names = names or labels(graph)
    if len(set(names)) < len(names):
        raise InputError("Two nodes of the graph have the same label, as 1 and '1' do. Rename one.")
    name_of = dict(zip(graph, names, strict=True))
    defaults = graph.graph.get("edge_default", {})  # GraphML's
    keys = dict.fromkeys([*defaults, *(key for *_, data in graph.edges(data=True) for key in data)])
    weight_key = (
        "weight" if "weight" in keys else next((key for key in keys if role_of(key) == "weight"), None)
    )
    kind = "directed" if graph.is_directed() else "undirected"
    edges, doubt = [], None
    unused = [key for key in keys if key != weight_key and not is_harmless(key)]
    for u, v, own in graph.edges(data=True):
        data = defaults | own
        for key in unused:
            if key in data and not (role_of(key) == "type" and loosely(str(data[key])) == kind):
                doubt = (
                    f"The edges have an attribute {quoted(key)}, which may change them. "
                    "Call it weight if it holds the weights, and otherwise remove it."
                )
        weight = read_weight(data.get(weight_key, 1), "The edge", (u, v))
        edges.append((name_of[u], name_of[v], weight))
        if kind == "undirected" and u != v:
            edges.append((name_of[v], name_of[u], weight))
    return from_edges(DataFrame(edges, columns=["source", "target", "weight"]), names, doubt)


def parse_graph(text: str) -> Labelled | None:
    """Read GraphML, GML or Pajek. Return None if the text is none of them."""
    if not any(mark.search(text, 0, _HEAD) for mark in (_GRAPHML, _GML, _PAJEK)):
        return None
    import networkx

    if _GRAPHML.search(text, 0, _HEAD):
        if len(re.findall(r"<graph[\s>]", text)) > 1:  # networkx would take the first
            raise InputError("It holds more than one graph. Save the one that you mean by itself.")
        graph = networkx.parse_graphml(text.lstrip())
    elif _GML.search(text, 0, _HEAD):
        graph = networkx.parse_gml(text, label=None)
    else:
        return _parse_pajek(text)
    return from_graph(graph, _names_in(graph, "name") or _names_in(graph, "label"))


def _names_in(graph: Any, attribute: str) -> Labels | None:
    """Return an attribute of the nodes if it tells them all apart. Most programs only number the nodes."""
    names = labels(name for _, name in graph.nodes(data=attribute) if name is not None)
    return names if len(set(names)) == len(graph) else None


def _parse_pajek(text: str) -> Labelled:
    """Give networkx one section at a time: it would take all the edges for the first section's kind."""
    import networkx

    sections: list[tuple[str, list[str]]] = []
    for line in map(str.strip, text.split("\n")):
        if line.startswith("*") and not line.lower().startswith("*network"):
            sections.append((" ".join(line.lower().split()), []))
        elif sections and line and not line.startswith("%"):
            sections[-1][1].append(line)
    (heading, vertices), *links = sections
    if not (stated := re.fullmatch(r"\*vertices ([0-9]+)(?: [0-9]+)?", heading)):
        raise InputError(f"It starts with {quoted(heading)}. Start with the vertices, as in '*Vertices 4'.")
    n = int(stated[1])
    require_memory(_BYTES_A_NODE * n, f"A graph of {n:,} vertices")
    numbers = [str(number) for number in range(1, n + 1)]
    rows = [split(line, None) for line in vertices]
    given = {cells[0]: cells[1] for cells in rows if len(cells) > 1}
    preamble = [f"*vertices {n}", *(f"{number} {number}" for number in numbers)]
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from(numbers)
    for heading, lines in links:
        if heading == "*matrix":  # networkx reads whole numbers only. Row i holds the edges from i.
            matrix = np.loadtxt(lines, ndmin=2)
            part = networkx.from_numpy_array(matrix, create_using=networkx.DiGraph, nodelist=numbers)
        elif heading in ("*arcs", "*edges"):
            part = networkx.parse_pajek([*preamble, heading, *map(_pajek_edge, lines)]).to_directed()
        else:
            raise InputError(f"It has a section {quoted(heading)}. Use only *Arcs, *Edges and *Matrix.")
        graph.add_weighted_edges_from(part.edges(data="weight"))
    if strangers := {*graph, *given} - set(numbers):
        raise InputError(f"It has a vertex {quoted(min(strangers))}. Number the vertices from 1 to {n:,}.")
    return from_graph(graph, labels(given.get(number, number) for number in numbers))


def _pajek_edge(line: str) -> str:
    """Return an edge without the advice on drawing it. networkx would drop a weight that it cannot read."""
    cells = line.split()
    if len(cells) < 2:
        raise InputError(f"The edge {quoted(line)} lacks a target. Give one, or remove it.")
    weight = read_weight(cells[2] if len(cells) > 2 else 1, "The edge", line)
    return f"{cells[0]} {cells[1]} {weight!r}"
