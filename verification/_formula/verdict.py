"""The result of checking one formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import sympy


@dataclass(frozen=True, repr=False)
class Verdict:
    """How a formula compares with the derived one.

    Attributes
    ----------
    name
        The order parameter.
    verdict
        "proved", "agrees" or "refuted". A manuscript's entries may also be "unread", or "skipped" if they
        state a special value or an approximation.
    note
        What the verdict rests on, or why there is none.
    counterexample
        For a refuted formula, the value of each symbol at a point where it fails. Otherwise None.
    values
        The "given" and the "derived" value there, and their "difference", as decimal text.
    given, derived, difference
        The formula as it was read, the derived one, and the first minus the second, simplified.
    source
        The text of the formula.
    file, line
        Where a manuscript's definition starts.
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

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON can hold them, with formulas as text."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: str(value) if isinstance(value, sympy.Basic) else value for name, value in values.items()
        }

    def evidence(self) -> dict[str, str]:
        """Return the counterexample in words, if there is one."""
        if self.counterexample is None or self.values is None:
            return {}
        return {
            "counterexample": ", ".join(f"{name} = {value!r}" for name, value in self.counterexample.items()),
            "values there": ", ".join(f"{name} {value}" for name, value in self.values.items()),
        }

    def __str__(self) -> str:
        place = "" if self.line is None else f"{self.file}:{self.line}: "
        details = self.evidence() | ({"given - derived": str(self.difference)} if self.counterexample else {})
        lines = [f"{place}{self.name}: {self.verdict}. {self.note}"]
        return "\n".join(lines + [f"    {label:<16} {text}" for label, text in details.items()])

    def __repr__(self) -> str:
        place = "" if self.line is None else f" on line {self.line}"
        where = f" at {self.counterexample}" if self.counterexample else ""
        return f"<Verdict: {self.name}{place} {self.verdict}{where}>"
