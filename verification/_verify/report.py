"""A verification as a table and as a page."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from dmft._core.numbers import as_text
from verification._report.content import Plot, Report, ReportRow, ReportSection
from verification._verify.cases import CHECKS
from verification._verify.result import Outcome, Verification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHOD = (
    "Each case simulates populations of two sizes. The simulation column is their extrapolation in 1/N. "
    "The theory must lie from low to high, an interval that allows for sampling error and for a bias that "
    "decays more slowly than 1/N. The intervals share the false-alarm rate equally."
)
_CAPTION = (
    "Each dot is one comparison: the theory less the simulation, in units of its tolerance. A dot outside "
    "the band is a failure. Those beyond ±2 are drawn there."
)
_FRAME = 2.0


def overview(outcome: Outcome) -> dict[str, Any]:
    """Return the row of a case in the table that the command prints."""
    return {
        "where": outcome.stratum,
        "check": outcome.case.check,
        **outcome.case.point._asdict(),
        "compared": len(outcome.comparisons),
        "tolerance used": f"{abs(outcome.worst.deviation):.0%}".rjust(len("tolerance used")),
        "verdict": _verdict(outcome),
    }


def verification_report(result: Verification) -> Report:
    """Return the page: the overview first, then the smallest failure, then every case by region."""
    sections = [ReportSection("Overview", text=_METHOD, plots=[Plot(_deviations(result), _CAPTION)])]
    if result.smallest:
        row = _row(result.smallest)
        # The table alone, so that this repeat of a failure is not counted as one more.
        text = f"{row.title}. To repeat it: {row.code}"
        sections.append(ReportSection("The smallest failing case found", text=text, table=row.table))
    for title, outcomes in itertools.groupby(result.outcomes, lambda outcome: outcome.stratum):
        sections.append(ReportSection(title[0].upper() + title[1:], [_row(outcome) for outcome in outcomes]))
    inputs = {"model": result.model.name, "level": result.level, "seed": result.seed}
    inputs |= {f"parameter {name}": as_text(value) for name, value in result.parameters.items()}
    inputs["definition"] = repr(result.model)
    return Report("The theory against simulation", sections, result.summary(), inputs)


def _verdict(outcome: Outcome) -> str:
    return "passed" if outcome.passed else "failed"


def _row(outcome: Outcome) -> ReportRow:
    case = outcome.case
    table = [
        {"quantity": each.quantity}
        | {name: f"{getattr(each, name):.5g}" for name in ("theory", "simulation", "low", "high")}
        | {"verdict": "passed" if each.passed else "failed"}
        for each in outcome.comparisons
    ]
    title = "{} at μ = {:g}, σ = {:g}, Γ = {:g}".format(case.check.capitalize(), *case.point)
    text = (CHECKS[case.check].__doc__ or "").partition("\n")[0]
    return ReportRow(title, _verdict(outcome), text, code=outcome.command, table=table)


def _deviations(result: Verification) -> Figure:
    from matplotlib.figure import Figure

    from dmft._plots.style import COLOURS, literal

    figure = Figure(figsize=(7, 0.9 + 0.17 * len(result.outcomes)))
    ax = figure.add_subplot()
    ax.axvspan(-1, 1, color="0.92", linewidth=0)
    ax.axvline(0, color="0.6", linewidth=0.6)
    for row, outcome in enumerate(result.outcomes):
        places = np.clip([each.deviation for each in outcome.comparisons], -_FRAME, _FRAME)
        colours = [COLOURS[0] if each.passed else COLOURS[1] for each in outcome.comparisons]
        ax.scatter(places, np.full(places.size, row), 9, colours, linewidths=0, clip_on=False, zorder=3)
    labels = [literal(f"{outcome.stratum}: {outcome.case.check}") for outcome in result.outcomes]
    ax.set_yticks(range(len(labels)), labels, fontsize=8)
    ax.set(
        xlim=(-1.05 * _FRAME, 1.05 * _FRAME),
        ylim=(len(labels), -1),
        xlabel="(theory − simulation) / tolerance",
    )
    return figure
