"""`solve` and `solutions`: the fixed points at one point of parameter space."""

import warnings
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from dmft._core.parameters import Fixed, read_digits, read_parameters
from dmft._model.model import Model, ModelLike, resolve
from dmft._numerics.balls import rounded
from dmft._states import precise
from dmft._states.point import FixedPoint, fixed_point
from dmft._states.table import as_float, empty_table, fill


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
    """
    model, digits = resolve(model), read_digits(digits)
    point = _read(model, mu, sigma, gamma, parameters)
    result = solve_at(model, point, digits, formal)
    if result.multiplicity > 1:
        warnings.warn(
            f"{result.multiplicity} solutions are stable at {precise.describe(model, point)}. "
            f"This is the one with m = {float(result.m):.6g}; dmft.solutions gives them all.",
            stacklevel=2,
        )
    return result


def solve_at(
    model: Model, point: precise.Point, digits: int | None = None, formal: bool = False
) -> FixedPoint:
    """Solve at parameters that have been read and checked."""
    table = empty_table(1, digits)
    fill(
        table, model, np.array([[as_float(value) for value in point]]), lambda _: point, digits, bool(formal)
    )
    fields = {name: values.item() for name, values in table.items()}
    return fixed_point(model, [rounded(value, digits) for value in point], fields, digits)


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
    model, digits = resolve(model), read_digits(digits)
    point = _read(model, mu, sigma, gamma, parameters)
    chosen, found = precise.find(model, point, complete=True)
    phase = precise.fields(model, point, chosen, digits)["role"]
    rows = [precise.fields(model, point, each, digits) for each in found]
    inputs = [rounded(value, digits) for value in point]
    points = [
        fixed_point(model, inputs, row if row["stable"] else row | {"role": phase}, digits) for row in rows
    ]
    return sorted(points, key=lambda each: each.m)


def _read(
    model: Model, mu: Any, sigma: Any, gamma: Any, parameters: Mapping[str, Any] | None
) -> list[Fraction]:
    return [
        each.value for each in read_parameters(model, mu, sigma, gamma, parameters, allow=(Fixed,)).values()
    ]
