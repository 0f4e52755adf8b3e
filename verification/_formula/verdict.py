"""The result of checking one formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import sympy

#: The verdicts that find an equation true, those that fail a run, and those that are no judgement.
TRUE = ("proved", "agrees", "follows", "conditional")
FALSE = ("refuted", "suspect")
UNJUDGED = ("assumed", "unread", "skipped")
_LONGEST_SHOWN, _LONGEST_BESIDE_A_REPAIR = 400, 100  # a longer difference explains nothing


class Citation(NamedTuple):
    """An equation of a manuscript, and where it stands."""

    file: str
    line: int
    source: str


@dataclass(frozen=True, repr=False)
class Verdict:
    """How an equation fares.

    Attributes
    ----------
    name
        The order parameter, or else the left side.
    verdict
        "proved", "agrees", "conditional" or "refuted". A manuscript's entries may also be "follows",
        "suspect" or "defined"; or, if they were not judged, "assumed", "unread" or "skipped".
    note
        What the verdict rests on, or why there is none.
    counterexample
        For a refuted or suspect formula, the value of each symbol at a point where it fails. Otherwise None.
    values
        The "given" and the "derived" value there, and their "difference", as decimal text.
    given, derived, difference
        The right side as it was read, the left one in closed form, and their difference, simplified.
    source
        The text of the formula.
    file, line
        Where a manuscript's equation starts.
    holds_on
        For a conditional equation, the boundaries or phases on which it holds, and conditions such as
        "gamma = 0". Otherwise empty.
    repair
        For a refuted or suspect equation, its text after one small change that mends it, if one was found.
    link
        In a chain a = b = c, which of the equalities this is, counted from 1. Otherwise None.
    suggestion
        Entries for `notation` that would make this equation and others true. They have not been applied.
    is_numerical
        Whether it "agrees" for want of a closed form, and not for want of time.
    premises
        The earlier equations that the verdict rests on, each with its `file`, `line` and `source`.
    """

    name: str
    verdict: str
    note: str = ""
    counterexample: Mapping[str, float] | None = None
    values: Mapping[str, str] | None = None
    given: sympy.Expr | None = None
    derived: sympy.Expr | None = None
    difference: sympy.Expr | None = None
    source: str = ""
    file: str | None = None
    line: int | None = None
    holds_on: tuple[str, ...] = ()
    repair: str | None = None
    link: int | None = None
    suggestion: Mapping[str, str] | None = None
    is_numerical: bool = False
    premises: tuple[Citation, ...] = ()

    @property
    def uses(self) -> tuple[int, ...]:
        """The lines of the `premises`."""
        return tuple(dict.fromkeys(each.line for each in self.premises))

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON can hold them, with formulas as text."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {"holds_on": list(self.holds_on), "uses": list(self.uses)}
        values["premises"] = [each._asdict() for each in self.premises]
        return {
            name: str(value) if isinstance(value, sympy.Basic) else value for name, value in values.items()
        }

    def evidence(self) -> dict[str, str]:
        """Return the counterexample in words, if there is one."""
        if self.counterexample is None or self.values is None:
            return {}
        point = ", ".join(f"{name} = {value!r}" for name, value in self.counterexample.items())
        return {
            **({"counterexample": point} if point else {}),
            "values there": ", ".join(f"{name} {value}" for name, value in self.values.items()),
        }

    @property
    def has_short_difference(self) -> bool:
        """Whether the difference is worth showing."""
        if self.difference is None or self.difference.atoms(sympy.Dummy):  # an integral with no closed form
            return False
        return len(str(self.difference)) <= (_LONGEST_BESIDE_A_REPAIR if self.repair else _LONGEST_SHOWN)

    def __str__(self) -> str:
        place = "" if self.line is None else f"{self.file}:{self.line}: "
        details = self.evidence()
        if self.counterexample is not None and self.has_short_difference:
            details["given - derived"] = str(self.difference)
        details |= {"repair": self.repair} if self.repair else {}
        lines = [f"{place}{self.name}: {self.verdict}. {self.note}"]
        return "\n".join(lines + [f"    {label:<16} {text}" for label, text in details.items()])

    def __repr__(self) -> str:
        place = "" if self.line is None else f" on line {self.line}"
        where = f" at {self.counterexample}" if self.counterexample else ""
        return f"<Verdict: {self.name}{place} {self.verdict}{where}>"


def sentence(reason: str) -> str:
    """Make a sentence of the reason for an error."""
    text = reason[:1].upper() + reason[1:]
    return text if text.endswith((".", "?")) else f"{text}."
