"""The page that `dmft audit` writes."""

from __future__ import annotations

from collections.abc import Sequence

from verification._audit.audit import PAPER
from verification._audit.finding import Finding
from verification._report.content import Report, ReportRow, ReportSection

_SECTIONS = {
    "To be corrected": ("refuted",),
    "Undecided": ("inconclusive",),
    "Notes on the wording": ("note",),
    "Confirmed": ("proved", "agrees"),
}


def audit_report(findings: Sequence[Finding], level: str, seed: int) -> Report:
    """Lay out the findings, with the corrections first."""
    sections = [
        ReportSection(title, [_row(finding) for finding in findings if finding.verdict in verdicts])
        for title, verdicts in _SECTIONS.items()
    ]
    return Report(
        title="Audit of the paper",
        sections=[section for section in sections if section.rows],
        text=f"{PAPER}.\n\nProved: shown symbolically from the derivation. Agrees: true at every point "
        "that was computed or measured. Every verdict on this page was computed in the run that wrote it.",
        inputs={"command": f"dmft audit --level {level} --seed {seed}", "seed": seed},
    )


def _row(finding: Finding) -> ReportRow:
    evidence = finding.evidence
    is_shown_as_formula = "printed" in evidence.formulas and not finding.correction
    facts = {evidence.method: evidence.summary, **evidence.details}
    return ReportRow(
        title=f"{finding.where}: {finding.name.replace('_', ' ')}",
        verdict=finding.verdict,
        text="" if is_shown_as_formula else f"The paper: {finding.statement}",
        formulas=evidence.formulas,
        facts=facts | ({"correction": finding.correction} if finding.correction else {}),
        table=evidence.table,
        plots=evidence.draw(),
    )
