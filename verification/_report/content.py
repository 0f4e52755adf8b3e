"""What a report holds. Every string is plain text, and is shown as it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import sympy
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """A matplotlib figure and its caption."""

    figure: Figure
    caption: str


@dataclass(frozen=True)
class ReportRow:
    """One verdict and its evidence.

    Attributes
    ----------
    title, verdict, text : str
        What was judged, the verdict in a word, and a sentence or two of explanation.
    formulas : mapping
        SymPy expressions or equations, or TeX, to typeset, by label.
    facts : mapping
        Values to list, by label.
    code : str
        Text shown verbatim, such as a user's source or a command.
    table : sequence of mappings
        Rows of a table, which all have the same keys.
    plots : sequence of Plot
    place : str
        Where it stands in a manuscript.
    rests_on : sequence of pairs
        The place and the TeX of each equation that the verdict rests on. A place links to its own row.
    """

    title: str
    verdict: str
    text: str = ""
    formulas: Mapping[str, sympy.Basic | str] = field(default_factory=dict)
    facts: Mapping[str, object] = field(default_factory=dict)
    code: str = ""
    table: Sequence[Mapping[str, object]] = ()
    plots: Sequence[Plot] = ()
    place: str = ""
    rests_on: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class ReportSection:
    """A heading with its text, verdicts, table and plots, in that order."""

    title: str
    rows: Sequence[ReportRow] = ()
    text: str = ""
    table: Sequence[Mapping[str, object]] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True)
class Report:
    """A whole page. `inputs` lists what repeats the run, such as the model and the seed."""

    title: str
    sections: Sequence[ReportSection]
    text: str = ""
    inputs: Mapping[str, object] = field(default_factory=dict)
