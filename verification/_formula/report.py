"""The page that `dmft check` writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import sympy
from matplotlib.figure import Figure

from dmft._model.model import Model
from dmft._numerics.balls import precision
from dmft._plots.style import label
from verification._formula.balls import Evaluator
from verification._formula.reference import Reference, reference
from verification._formula.solutions import SEED
from verification._formula.verdict import Verdict
from verification._report.content import Plot, Report, ReportRow, ReportSection

_MEANINGS = {
    "proved": "the difference of the two sides reduces to zero symbolically",
    "agrees": "equal to many digits at many points, but not proved",
    "follows": "true wherever the equations that it rests on hold",
    "conditional": "true on the boundary, in the phase or in the special case that is named",
    "defined": "a definition of the author's, which is used as it stands",
    "refuted": "certainly different at the counterexample",
    "suspect": "it does not follow from the equations that it rests on, but would after the repair",
    "assumed": "a premise of the author's, or a step that was not found to follow; it is not judged",
}
_MAX_PLOTS = 12


def checks_report(
    verdicts: Sequence[Verdict],
    model: Model | None,
    manuscript: str | None,
    time_limit: float,
    given: Mapping[str, object],
    summary: str,
) -> Report:
    """Lay out the verdicts on one formula, or on a manuscript. `given` holds the user's other options."""
    theory, kinds = model and reference(model), {verdict.verdict for verdict in verdicts}
    plotted = [verdict for verdict in verdicts if verdict.counterexample][:_MAX_PLOTS]
    rows = []
    for verdict in verdicts:
        row = _row(verdict, Path(manuscript or "").name)
        if theory:
            row = _with_theory(row, verdict, theory, is_plotted=any(verdict is each for each in plotted))
        rows.append(row)
    meanings = " ".join(f"{kind.capitalize()}: {text}." for kind, text in _MEANINGS.items() if kind in kinds)
    subject = Path(manuscript).name if manuscript else f"a formula for {verdicts[0].name}"
    return Report(
        title=f"Check of {subject}",
        sections=[
            ReportSection("The equations, in the order of the text" if manuscript else "Verdict", rows)
        ],
        text="\n\n".join([*summary.split("\n"), meanings]),
        inputs={
            "model": model.to_dict() if model else "none",
            **given,
            "seed of the points": SEED,
            "time limit": f"{time_limit:g} s",
        },
    )


def _row(verdict: Verdict, main_file: str) -> ReportRow:
    def place(file: str | None, line: int) -> str:
        return f"line {line}" if file == main_file else f"line {line} of {file}"

    facts = verdict.evidence() | ({"repair": verdict.repair} if verdict.repair else {})
    if verdict.line is None:
        given = {} if verdict.given is None else {"given": verdict.given}
        return ReportRow(verdict.name, verdict.verdict, verdict.note, given, facts, verdict.source)
    own = place(verdict.file, verdict.line)
    return ReportRow(
        title=own[0].upper() + own[1:] + (f", link {verdict.link}" if verdict.link else ""),
        verdict=verdict.verdict,
        text=verdict.note,
        formulas={"as written": verdict.source} | ({"repaired": verdict.repair} if verdict.repair else {}),
        facts=facts,
        code=verdict.source if verdict.verdict == "unread" else "",
        place=own,
        rests_on=[(place(each.file, each.line), each.source) for each in verdict.premises],
    )


def _with_theory(row: ReportRow, verdict: Verdict, theory: Reference, is_plotted: bool) -> ReportRow:
    """Add the derived formula of an order parameter, and how the given one differs from it."""
    if verdict.name not in theory.order:
        return row
    formulas = dict(row.formulas)
    if verdict.verdict in ("refuted", "agrees") and theory.forms:
        if verdict.line is None:  # written out, χ is too wide for the page
            formulas["derived"] = theory.implied.get(theory.symbols[verdict.name], verdict.derived)
        if verdict.has_short_difference:
            formulas["given − derived"] = verdict.difference
    return replace(
        row,
        title=f"{row.title}: {verdict.name}" if row.place else row.title,
        formulas=formulas,
        plots=discrepancy_plots(verdict, theory) if is_plotted else (),
    )


def discrepancy_plots(verdict: Verdict, theory: Reference) -> list[Plot]:
    """Draw both formulas and their difference along Δ0, through the counterexample."""
    if not verdict.counterexample or verdict.given is None or {"mu", "gamma"} & set(verdict.counterexample):
        return []  # moving Δ0 alone would leave the self-consistent equations behind
    if not theory.forms or verdict.name not in theory.order or "Delta0" not in verdict.counterexample:
        return []
    symbols = {str(symbol): symbol for symbol in verdict.given.free_symbols} | theory.symbols
    point = {symbols[name]: sympy.Rational(repr(value)) for name, value in verdict.counterexample.items()}
    axis = theory.coordinates[0]
    place = verdict.counterexample[str(axis)]
    grid = np.linspace(-1, 1, 161) * max(4, 1.25 * abs(place))
    curves = np.full((3, grid.size), np.nan)
    with precision(256):
        for index, value in enumerate(grid):
            evaluate = Evaluator({**theory.forms, **point, axis: sympy.Rational(value)})
            for row, formula in enumerate((verdict.given, verdict.derived, verdict.difference)):
                # The difference can hold a symbol on which neither formula depends.
                if formula is not None and formula.free_symbols <= {*theory.forms, *point}:
                    ball = evaluate(formula)
                    if ball.is_finite() and ball.imag.contains(0) and abs(float(ball.real)) < 1e150:
                        curves[row, index] = float(ball.real)

    figure = Figure(figsize=(7.6, 2.5))
    both, difference = figure.subplots(1, 2)
    both.plot(grid, curves[1], label="derived")
    both.plot(grid, curves[0], "--", label="given")
    both.set_ylabel(label(verdict.name))
    both.legend()
    difference.plot(grid, curves[2], color="black")
    difference.set_ylabel("given − derived")
    for panel in (both, difference):
        panel.axvline(place, color="0.6", linewidth=0.8, linestyle=":")
        panel.set_xlabel(label("delta0"))
    fixed = ", ".join(
        f"{name} = {value:g}" for name, value in verdict.counterexample.items() if name != str(axis)
    )
    return [Plot(figure, f"At {fixed}. The dotted line marks the counterexample.")]
