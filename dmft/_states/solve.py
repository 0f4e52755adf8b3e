"""`solve` and `solutions`: the fixed points at one point of parameter space."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmft._core.parameters import read_digits
from dmft._model.model import ModelLike
from dmft._numerics.balls import rounded
from dmft._states.point import FixedPoint, fixed_point
from dmft._states.remarks import warn_if_unexplained
from dmft._states.table import empty_table, exact_fields, fill, take_census
from dmft._states.window import describe, read_window


def solve(
    mu: Any,
    sigma: Any,
    gamma: Any,
    *,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    digits: int | None = None,
    formal: bool = False,
) -> FixedPoint:
    """Solve the self-consistent equations, and name the phase.

    Parameters
    ----------
    mu, sigma, gamma
        The mean, the spread (0 or more) and the reciprocity (above -1, at most 1) of the couplings.
        Each is a number, or text such as "1/3".
    model
        A built-in's name, the path of a model file, or a `Model`.
    parameters
        Values for the model's own parameters.
    digits
        Return `mpmath.mpf`, right to this many significant digits. A float then means the decimal
        that it prints as.
    formal
        In an unstable phase, return the unstable solution and not NaN: the one with Δ0 > 0 if it exists,
        else the one with Δ0 = 0.

    Returns
    -------
    FixedPoint
        Of a mirror pair, the one above the centre.

    Warns
    -----
    UserWarning
        If several solutions are stable. The result is then the one at the centre if that is among them,
        and else the one with the largest m. `solutions` gives them all.
        Also if the phase is undetermined, or the theory does not apply. The warning says why.
    """
    window, digits = read_window(model, mu, sigma, gamma, parameters, free=0), read_digits(digits)
    point, table = list(window.held.values()), empty_table(1, digits)
    fill(table, window.theory, np.array([window.inside]), lambda _: point, digits, bool(formal))
    fields = {name: values.item() for name, values in table.items()}
    result = fixed_point(window.model, [rounded(value, digits) for value in point], fields, digits)
    if result.multiplicity > 1:
        warnings.warn(
            f"{result.multiplicity} solutions are stable at {describe(window.model, point)}. "
            f"This is the one with m = {float(result.m):.6g}; dmft.solutions gives them all.",
            stacklevel=2,
        )
    if not result.stable:
        warn_if_unexplained(window.theory, point, fields["role"])
    return result


def solutions(
    mu: Any,
    sigma: Any,
    gamma: Any,
    *,
    model: ModelLike = "opinion",
    parameters: Mapping[str, Any] | None = None,
    digits: int | None = None,
) -> list[FixedPoint]:
    """Return every solution of the self-consistent equations, stable or not, by rising m.

    Parameters
    ----------
    mu, sigma, gamma, model, parameters, digits
        As in `solve`.

    Returns
    -------
    list of FixedPoint
        One of each mirror pair. An unstable solution has `stable` false, and the phase that `solve` gives.
    """
    window, digits = read_window(model, mu, sigma, gamma, parameters, free=0), read_digits(digits)
    theory, point = window.theory, list(window.held.values())
    census = take_census(theory, point, True)
    rows = [exact_fields(theory, point, each, census.verdict, digits) for each in census.solutions]
    chosen = next(
        (row for row, each in zip(rows, census.solutions, strict=True) if each is census.chosen), None
    )
    phase = (chosen or exact_fields(theory, point, None, census.verdict, digits))["role"]
    if not census.multiplicity:
        warn_if_unexplained(theory, point, phase)
    inputs = [rounded(value, digits) for value in point]
    shared = {"role": phase, "multiplicity": census.multiplicity, "fluctuating": census.fluctuating}
    return sorted(
        (fixed_point(window.model, inputs, shared | row, digits) for row in rows), key=lambda each: each.m
    )
