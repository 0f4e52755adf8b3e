"""The evidence for a verdict on a step, in words and numbers."""

from __future__ import annotations

from collections.abc import Sequence

from flint import acb

from verification._formula.balls import decimal
from verification._formula.verdict import Citation
from verification._latex.tokens import INEQUALITIES
from verification._steps.arithmetic import add, entries
from verification._steps.comparison import (
    EXACT_DIGITS,
    INEXACT_DIGITS,
    Goal,
    PointComparison,
)
from verification._steps.conventions import name_key
from verification._steps.premises import Premise
from verification._steps.step import Success


def goal_name(goal: Goal) -> str:
    end = goal.end.text.replace("infinity", "∞") or "its limit"
    return f"{name_key(goal.variable)} → {end}"


def citations(premises: Sequence[Premise]) -> tuple[Citation, ...]:
    return tuple(
        sorted(
            dict.fromkeys(each.citation for each in premises if each.citation.line), key=lambda each: each[:2]
        )
    )


def line_list(premises: Sequence[Premise]) -> str:
    cited = citations(premises)
    if not cited:
        return ""
    has_files = len({each.file for each in cited}) > 1
    *others, last = dict.fromkeys(
        f"{each.file}:{each.line}" if has_files else str(each.line) for each in cited
    )
    return f"lines {', '.join(others)} and {last}" if others else f"line {last}"


def agreement(found: Success) -> str:
    relation, holding = found.reading.relation, found.tally.holding
    reads = set().union(*(each.reads for each in holding))
    is_sized = "#array" in reads or any(isinstance(key, tuple) and key[0] == "#whole" for key in reads)
    points = f"{len(holding)} random points"
    if is_sized:
        points += ", with sizes and counts from 2 to 4"
    if relation.sign in INEQUALITIES:
        return f"No counterexample was found at {points}, nor by a search from there."
    if any(each.point and each.point.pinned for each in holding):
        return f"It holds to the stated order as {', '.join(map(goal_name, relation.goals))}, at {points}."
    digits = INEXACT_DIGITS if "#inexact" in reads else EXACT_DIGITS
    return f"Equal to {digits} digits at {points}, but not proved."


def counterexample(failure: PointComparison) -> dict[str, object]:
    """Return the point and the values there. Of two matrices, it gives the entry that differs most."""
    assert failure.point is not None
    assert failure.values is not None
    symbols = {key: value for key, value in failure.point.symbols.items() if key in failure.reads}
    symbols |= {
        key[1]: failure.point.whole_symbol(key[1])
        for key in failure.reads
        if isinstance(key, tuple) and key[0] == "#whole"
    }
    point = {_symbol_name(key): float(f"{float(acb(value).real):.15g}") for key, value in symbols.items()}
    left, right = failure.values
    gaps = entries(add(right, -left))
    place = max(range(len(gaps)), key=lambda at: abs(gaps[at]).mid())
    sides = [entries(add(each, add(right, -left) * acb(0)))[place] for each in (right, left)]
    digits = INEXACT_DIGITS if "#inexact" in failure.reads and not failure.point.pinned else 20
    values = zip(("given", "derived", "difference"), (*sides, gaps[place]), strict=True)
    return {
        "counterexample": dict(sorted(point.items())),
        "values": {name: decimal(each, digits) for name, each in values},
    }


def _symbol_name(key: object) -> str:
    if not isinstance(key, tuple):
        return str(key)
    if len(key) == 2 and isinstance(key[1], tuple):
        return f"{_symbol_name(key[0])} in sample {key[1][1] + 1}"
    if key[1] == "by":
        return f"d {_symbol_name(key[0])}/d {_symbol_name(key[2])}"
    return f"{key[0]}_{''.join(map(str, key[1:]))}"
