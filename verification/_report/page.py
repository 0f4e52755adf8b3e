"""Turning a report into one HTML page."""

from __future__ import annotations

import base64
import io
import platform
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from importlib import metadata, resources

from verification._report.content import Plot, Report, ReportRow, ReportSection
from verification._report.typeset import typeset

_TONES = {
    "proved": "good",
    "passed": "good",
    "follows": "good",
    "agrees": "fair",
    "conditional": "fair",
    "defined": "plain",
    "assumed": "plain",
    "refuted": "bad",
    "suspect": "bad",
    "failed": "bad",
}
_LIBRARIES = (
    "dmft",
    "sympy",
    "mpmath",
    "python-flint",
    "numpy",
    "scipy",
    "numba",
    "hypothesis",
    "matplotlib",
)
_LONG_TABLE = 30
# A second line of defence: even text that escaped its quoting could neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(report: Report) -> str:
    """Return the report as an HTML page that refers to nothing outside itself."""
    rows = [row for section in report.sections for row in section.rows]
    anchors = {id(row): f"verdict-{number}" for number, row in enumerate(rows, start=1)}
    targets = {row.place: anchors[id(row)] for row in reversed(rows)}
    sections = "\n".join(_section(section, anchors, targets) for section in report.sections)
    stylesheet = resources.files("verification._report").joinpath("page.css").read_text(encoding="utf-8")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(report.title)}</title>
<style>{stylesheet}</style>
</head>
<body>
<h1>{escape(report.title)}</h1>
{_paragraphs(report.text)}
{_overview(rows, anchors)}
{sections}
<h2>Inputs and versions</h2>
{_facts({**report.inputs, "versions": _versions()})}
</body>
</html>
"""


def _overview(rows: Sequence[ReportRow], anchors: Mapping[int, str]) -> str:
    """Count the verdicts, and link to those that need the reader's attention."""
    counts = Counter(row.verdict for row in rows)
    totals = "".join(_badge(verdict, f"{count} {verdict}") for verdict, count in counts.items())
    links = "".join(
        f'<li>{_badge(row.verdict, row.verdict)}<a href="#{anchors[id(row)]}">{escape(row.title)}</a></li>'
        for row in rows
        if _TONES.get(row.verdict) == "bad"
    )
    return f"<nav><p>{totals}</p><ul>{links}</ul></nav>" if len(rows) > 1 else ""


def _section(section: ReportSection, anchors: Mapping[int, str], targets: Mapping[str, str]) -> str:
    rows = "\n".join(_row(row, anchors[id(row)], targets) for row in section.rows)
    return (
        f"<section><h2>{escape(section.title)}</h2>{_paragraphs(section.text)}\n{rows}\n"
        f"{_table(section.table)}{''.join(map(_plot, section.plots))}</section>"
    )


def _row(row: ReportRow, anchor: str, targets: Mapping[str, str]) -> str:
    formulas = "".join(
        f"<dt>{escape(label)}</dt><dd>{typeset(formula)}</dd>" for label, formula in row.formulas.items()
    )
    for place, formula in row.rests_on:
        link = f'<a href="#{targets[place]}">{escape(place)}</a>' if place in targets else escape(place)
        formulas += f'<dt>rests on {link}</dt><dd class="premise">{typeset(formula)}</dd>'
    parts = [
        f"<h3>{_badge(row.verdict, row.verdict)}{escape(row.title)}</h3>",
        _paragraphs(row.text),
        f"<dl>{formulas}</dl>" if formulas else "",
        _facts(row.facts),
        f"<pre>{escape(row.code)}</pre>" if row.code else "",
        _table(row.table),
        *map(_plot, row.plots),
    ]
    return f'<article id="{anchor}" class="{_TONES.get(row.verdict, "open")}">{"".join(parts)}</article>'


def _badge(verdict: str, label: str) -> str:
    return f'<span class="badge {_TONES.get(verdict, "open")}">{escape(label)}</span>'


def _paragraphs(text: str) -> str:
    return "".join(f"<p>{escape(paragraph)}</p>" for paragraph in text.split("\n\n") if paragraph)


def _facts(facts: Mapping[str, object]) -> str:
    items = "".join(f"<dt>{escape(label)}</dt><dd>{_value(value)}</dd>" for label, value in facts.items())
    return f"<dl>{items}</dl>" if items else ""


def _table(rows: Sequence[Mapping[str, object]]) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{escape(name)}</th>" for name in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{_value(row[name])}</td>' for name in rows[0])}</tr>" for row in rows)
    table = f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'
    if len(rows) <= _LONG_TABLE:
        return table
    return f"<details><summary>{len(rows)} rows</summary>{table}</details>"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{escape(str(name))}&nbsp;=&nbsp;{_value(item)}" for name, item in value.items())
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def _plot(plot: Plot) -> str:
    picture = io.BytesIO()
    plot.figure.savefig(picture, format="png", dpi=192, bbox_inches="tight")
    width = int.from_bytes(picture.getvalue()[16:20]) // 2  # from the PNG header; half, for dense screens
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    caption = escape(plot.caption)
    image = f'<img width="{width}" alt="{caption}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _versions() -> str:
    libraries = (f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return ", ".join([*libraries, f"Python {platform.python_version()}"])
