"""The fixed points at one point of parameter space."""

import numpy as np

from dmft._core.edge import warn
from dmft._numerics.balls import rounded
from dmft._states.point import FixedPoint, fixed_point
from dmft._states.remarks import warn_if_unexplained, warn_of_omission
from dmft._states.table import divided_fields, empty_table, exact_fields, fill, search_at
from dmft._states.window import Window, describe


def solve_at(window: Window, digits: int | None, formal: bool) -> FixedPoint:
    """Return the state to report where all parameters are fixed, and warn of what it does not tell."""
    point, table = list(window.held.values()), empty_table(1, digits)
    fill(table, window.theory, np.array([window.inside]), lambda _: point, digits, formal)
    fields = {name: values.item() for name, values in table.items()}
    result = fixed_point(window.model, [rounded(value, digits) for value in point], fields, digits)
    if result.multiplicity > 1:
        warn(
            f"{result.multiplicity} solutions are stable at {describe(window.model, point)}. "
            f"This is the one with m = {float(result.m):.6g}; dmft.solutions gives them all."
        )
    if result.stable:
        warn_of_omission(window.theory, point)
    else:
        warn_if_unexplained(window.theory, point, fields["role"])
    return result


def solutions_at(window: Window, digits: int | None) -> list[FixedPoint]:
    """Return every solution where all parameters are fixed, by rising m."""
    theory, point = window.theory, list(window.held.values())
    census = search_at(theory, point, True)
    rows = [exact_fields(theory, point, each, census.fate, digits) for each in census.solutions]
    chosen = next(
        (row for row, each in zip(rows, census.solutions, strict=True) if each is census.chosen), None
    )
    phase = (chosen or exact_fields(theory, point, None, census.fate, digits))["role"]
    if census.multiplicity:
        warn_of_omission(theory, point)
    else:
        warn_if_unexplained(theory, point, phase)
    inputs = [rounded(value, digits) for value in point]
    shared = {"role": phase, "multiplicity": census.multiplicity, "fluctuating": census.fluctuating}
    rows = [shared | row | divided_fields(theory, window.inside, shared | row) for row in rows]
    return sorted((fixed_point(window.model, inputs, row, digits) for row in rows), key=lambda each: each.m)
