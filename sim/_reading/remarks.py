"""Titles and comments that could change what the numbers mean. Each is used, or causes a refusal."""

import re
from collections.abc import Sequence

from dmft._core.errors import InputError
from dmft._core.text import quoted
from sim._reading.cells import Line

_LONGEST = 300
_KONECT = re.compile(r"%\s*(a?sym) (un|pos|multi|multipos)?(weighted|signed|positive)\s*$")
# KONECT's and SNAP's.
_UNDIRECTED = re.compile(r"%\s*sym [a-z]+\s*$|#\s*Undirected graph\b")

#: What a remark may say, what that would do, and the cure.
_OF_ANY_TABLE = (
    (
        r"(?:(?<!\w)x|[×*]|units of|times)\s*(?:10\s*(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])|1(?:\.0*)?e[+-]?[0-9])"
        r"|[0-9]\s*[×*]\s*$",
        "may scale the numbers. Write them in full as plain numbers, and remove any such title.",
    ),
    (
        r"^# type: (?:sparse|diagonal|permutation|\w+ diagonal|complex)|^# ndims:",
        "marks one of Octave's own layouts. Save the variable with save -v7.",
    ),
)
_ENDS = r"(?:sources?|targets?|senders?|receivers?|(?:pre|post)-?synaptic)"
_AXES = r"(?:rows?|columns?|cols?)"
_OF_A_MATRIX = (
    (
        rf"\btranspos|\b{_AXES}\b.*\b{_ENDS}\b|\b{_ENDS} (?:\w+ ){{0,3}}{_AXES}\b"
        rf"|\b{_AXES}\s*[:=]\s*(?:from|to|pre|post)\b|\bfrom (?:the )?(?:{_AXES}|i) (?:\w+ )?to\b",
        "may say who pulls on whom. Remove it. Row i holds the pulls on i, "
        "unless the corner of a labelled table says source/target.",
    ),
    (
        r"^\W*dl\b(?:\W*$|\W+n\w*\s*=)",
        "starts UCINET's format, whose rows are the sources. Export the network as Pajek or GraphML.",
    ),
)
_OF_EDGES = (
    (
        r"\b(?:undirected|sym|symmetric(?:al)?|mutual)\b",
        "may mean that the edges go both ways. Remove it, and say Directed or Undirected in a column type.",
    ),
    (
        r"\b(?:bip|bipartite|two-mode)\b",
        "may mean that the two columns number different individuals. Give each its own name, and remove it.",
    ),
    (
        r"\b(?:reversed|transposed?)\b",
        "may say who pulls on whom. Remove it, and call the columns source and target.",
    ),
)


def is_konect(lines: Sequence[Line]) -> bool:
    """Tell whether the first line is KONECT's, whose columns are the source, the target and the weight."""
    return bool(lines and _KONECT.match(lines[0][1]))


def says_undirected(remarks: Sequence[Line]) -> bool:
    """Tell whether the header of a known format makes every edge go both ways."""
    return any(_UNDIRECTED.match(line) for _, line in remarks)


def check_edge_remarks(remarks: Sequence[Line]) -> None:
    """Refuse a remark on a list of edges that could change them, and that is not used."""
    _check([each for each in remarks if not _UNDIRECTED.match(each[1])], _OF_ANY_TABLE + _OF_EDGES)


def check_table_remarks(remarks: Sequence[Line], square: bool) -> None:
    """Refuse a remark on a matrix or a start that could change it."""
    _check(remarks, _OF_ANY_TABLE + _OF_A_MATRIX if square else _OF_ANY_TABLE)


def _check(remarks: Sequence[Line], doubts: Sequence[tuple[str, str]]) -> None:
    for number, line in remarks:
        for pattern, consequence in doubts:
            if re.search(pattern, line[:_LONGEST], re.IGNORECASE):
                raise InputError(f"Line {number} is {quoted(line.strip())}, which {consequence}")
