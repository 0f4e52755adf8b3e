"""A claim of the paper, and what testing it gives."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from verification._report.content import Plot

CORRECTED = "corrected form"  # the label of the verdict on a corrected formula


@dataclass(frozen=True)
class AuditEvidence:
    """The outcome of a test. `details` are short facts by label, and `draw` makes its plots when asked."""

    verdict: str
    method: str
    summary: str
    details: Mapping[str, str] = field(default_factory=dict)
    table: Sequence[Mapping[str, Any]] = ()
    formulas: Mapping[str, sympy.Basic] = field(default_factory=dict)
    draw: Callable[[], Sequence[Plot]] = field(default=tuple, compare=False)


@dataclass(frozen=True)
class PaperClaim:
    """Something that the paper says, with its test. It holds no verdict.

    `correction` is shown only if the test refutes the claim. Without a test it is a note on the wording.
    """

    name: str
    where: str
    statement: str
    test: Callable[[], AuditEvidence] | None
    correction: str = ""

    def judge(self) -> Finding:
        """Run the test."""
        evidence = self.test() if self.test else AuditEvidence("note", "reading", "A matter of wording.")
        correction = self.correction if evidence.verdict in ("refuted", "note") else ""
        return Finding(self.name, self.where, self.statement, evidence, correction)


@dataclass(frozen=True, repr=False)
class Finding:
    """The verdict on one formula or claim of the paper.

    Attributes
    ----------
    name, where, statement
        A short name, the place in the paper, and what the paper says there.
    evidence
        Its `method` is "proof", "counterexample", "computation", "measurement" or "reading".
        It also has a `summary`, `details` and a `table`.
    correction
        What is right instead, for a refuted claim or a note.
    """

    name: str
    where: str
    statement: str
    evidence: AuditEvidence
    correction: str = ""

    @property
    def verdict(self) -> str:
        """One of "proved", "agrees", "refuted", "inconclusive" and "note"."""
        return self.evidence.verdict

    @property
    def correction_holds(self) -> bool:
        """False if the finding offers a corrected formula that could not be proved."""
        return self.evidence.details.get(CORRECTED, "proved") == "proved"

    def to_dict(self) -> dict[str, Any]:
        """Return the finding as JSON can hold it."""
        return {
            "name": self.name,
            "where": self.where,
            "statement": self.statement,
            "verdict": self.verdict,
            "method": self.evidence.method,
            "evidence": self.evidence.summary,
            "details": dict(self.evidence.details),
            "table": [dict(row) for row in self.evidence.table],
            "correction": self.correction,
        }

    def __str__(self) -> str:
        parts = {"paper": self.statement, "evidence": self.evidence.summary, **self.evidence.details}
        parts |= {"correction": self.correction} if self.correction else {}
        lines = [
            textwrap.fill(text, 110, initial_indent=f"    {label:<20} ", subsequent_indent=" " * 25)
            for label, text in parts.items()
        ]
        return "\n".join([f"{self.name} ({self.where}): {self.verdict}", *lines])

    def __repr__(self) -> str:
        return f"<Finding: {self.name} {self.verdict}>"
