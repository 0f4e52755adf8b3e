"""The search at many points in float64: in plain Python for a few, compiled by numba for many."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmft._model.model import Model
from dmft._symbolic.functions import Function, function
from dmft._theories.clipped import mean_equation, regimes, response_curve, search
from dmft._theories.clipped.coefficients import (
    FIRST_PARAMETER,
    FLOAT_TOLERANCES,
    Coefficients,
    SearchProblem,
    coefficient_formulas,
    residual_formulas,
)
from dmft._theories.clipped.mean_equation import NONE, SPREAD, ClippedState, force, polish
from dmft._theories.clipped.regimes import (
    has_consensus,
    has_one_stable_state,
    is_noiseless,
    is_ordered_alone,
    is_resolved,
)
from dmft._theories.clipped.response_curve import PLAINLY_UNSTABLE
from dmft._theories.clipped.search import STABLE, UNDETERMINED, UNSTABLE, ResponseCurve, consensus

#: The columns of what `sweep` returns. `ERROR` is 1 where float64 could not tell which state there is.
KIND, Y, R, ERROR, MULTIPLICITY, FATE, FLUCTUATING = range(7)
#: From this column on, the fields of each stable `ClippedState`, for as many as are asked for.
LISTED, _FIELDS = 7, len(ClippedState._fields)

_WORTH_COMPILING = 1500  # points; fewer take less time than loading numba
_SMOOTH = 0.1  # states that differ by less than this share are extrapolated to the next point
_compiled_models: set[Model] = set()


def sweep(
    model: Model, points: NDArray[np.float64], noiseless: bool, formal: bool, listed: int
) -> NDArray[np.float64]:
    """Search at those rows of `points` that are `noiseless`, or are not. The others are left in doubt."""
    found = np.zeros((len(points), LISTED + listed * _FIELDS))
    values = np.zeros(FIRST_PARAMETER + points.shape[1])
    is_large = len(points) >= _WORTH_COMPILING or (model in _compiled_models and not noiseless)
    residuals = function(residual_formulas, model, "native" if is_large else "scalar", noiseless)
    coefficients = function(coefficient_formulas, model, "native" if is_large else "scalar")
    if is_large:
        signatures = (each.nopython_signatures[0] for each in (residuals, coefficients))  # type: ignore[attr-defined]
        _compiled(*signatures)(
            residuals, coefficients, np.ascontiguousarray(points), values, noiseless, formal, found
        )
        _compiled_models.add(model)
    else:
        _interpreted(residuals, coefficients, points.tolist(), values.tolist(), noiseless, formal, found)
    return found


def _interpreted(
    residuals: Function,
    coefficients: Function,
    points: Any,
    values: Any,
    noiseless: bool,
    formal: bool,
    found: Any,
) -> None:
    try:
        _sweep(residuals, coefficients, points, values, noiseless, formal, found)
    except (ArithmeticError, TypeError):
        # Python raises where compiled code would carry a NaN. Such a point is left to higher precision.
        if len(points) == 1:
            found[0] = 0
            found[0, :LISTED] = NONE, 0, 0, 1, 0, UNDETERMINED, False
            return
        half = len(points) // 2
        for part in (slice(half), slice(half, None)):
            _interpreted(residuals, coefficients, points[part], values, noiseless, formal, found[part])


def _sweep(
    residuals: Function,
    coefficients: Function,
    points: Any,
    values: Any,
    noiseless: bool,
    formal: bool,
    found: Any,
) -> None:
    """Fill a row of `found` for each point. Neighbours that differ only in μ share a response curve."""
    # At most one curve, for the parameters in `values`. numba takes the list's type from this expression.
    curves = [search.make_curve(_problem(residuals, coefficients, values), formal) for _ in range(0)]
    last = before = _no_state(1.0)
    for row in range(len(points)):
        point, mu = points[row], points[row][0]
        for index in range(len(point)):
            if index > 0 and values[FIRST_PARAMETER + index] != point[index]:
                curves.clear()
            values[FIRST_PARAMETER + index] = point[index]
        problem = _problem(residuals, coefficients, values)
        result, state, count, fate, fluctuating = found[row], _no_state(1.0), 0, UNDETERMINED, False
        if is_noiseless(problem.coeffs) == noiseless:
            state, count, fate = _shortcut(problem, mu, last, before), 1, STABLE
            _list(result, 0, state)
            if state.kind == NONE and is_resolved(problem.coeffs, problem.tol):
                if len(curves) == 0:
                    curves.append(search.make_curve(problem, formal))
                state, count, fate, fluctuating = _searched(problem, curves[0], mu, formal, result)
        result[KIND], result[Y], result[R], result[ERROR] = state.kind, state.y, state.r, state.error
        result[MULTIPLICITY], result[FATE], result[FLUCTUATING] = count, fate, fluctuating
        last, before = state, last


def _problem(residuals: Function, coefficients: Function, values: Any) -> SearchProblem:
    return SearchProblem(residuals, values, Coefficients(*coefficients(values)), FLOAT_TOLERANCES)


def _no_state(error: float) -> ClippedState:
    return ClippedState(NONE, 0.0, 0.0, 0.0, 0.0, 0.0, error)


def _list(result: Any, place: int, state: ClippedState) -> None:
    """Write a stable state into a row of the results, if that has room."""
    start = LISTED + place * _FIELDS
    if start < len(result):
        result[start] = state.kind
        for index, value in enumerate(state[1:]):
            result[start + 1 + index] = value


def _searched(
    problem: SearchProblem, curve: ResponseCurve, mu: float, formal: bool, result: Any
) -> tuple[ClippedState, int, int, bool]:
    """Return the state to report, how many are stable, the fate, and whether a state can fluctuate."""
    inmost = curve.nodes[0]
    # Where order only grows with μ, no state is stable if μ falls short of an unstable one.
    unstable = (
        inmost.replicon < PLAINLY_UNSTABLE
        and inmost.miss == 0
        and problem.coeffs.consensus_replicon < -problem.tol.tie
    )
    if not formal and has_one_stable_state(problem.coeffs) and unstable and force(inmost, mu) < 0:
        return _no_state(0.0), 0, UNSTABLE, True
    found, place = search.find(problem, curve, mu, formal), 0
    for each in found.states:
        if search.is_stable(problem, each):
            _list(result, place, each)
            place += 1
    state = found.states[found.chosen] if found.chosen >= 0 else _no_state(0.0)
    error = 1.0 if found.doubt else state.error
    state = ClippedState(state.kind, state.y, state.r, state.shift, state.replicon, state.longitudinal, error)
    count = min(found.multiplicity, 1) if has_one_stable_state(problem.coeffs) else found.multiplicity
    return state, count, found.fate, found.fluctuating


def _shortcut(problem: SearchProblem, mu: float, last: ClippedState, before: ClippedState) -> ClippedState:
    """Return a plainly stable state that rules out any other, if one is at hand. It saves the curve."""
    coeffs, tie = problem.coeffs, problem.tol.tie
    centre = -1.0  # the lesser eigenvalue of consensus
    if has_consensus(coeffs):
        centre = min(coeffs.consensus_replicon, coeffs.consensus_longitudinal) / coeffs.slope
    if has_one_stable_state(coeffs) and centre > tie:
        return consensus(coeffs)
    if has_one_stable_state(coeffs) and is_noiseless(coeffs) and centre < -tie:
        return ClippedState(
            mean_equation.AT_HIGH, coeffs.high, 0.0, coeffs.high, 1.0, coeffs.outward_high, 0.0
        )
    follows = last.kind == SPREAD and last.error < tie and not is_noiseless(coeffs)
    if is_ordered_alone(coeffs) and centre < -tie and follows and is_resolved(coeffs, problem.tol):
        y, r = last.y, last.r
        if before.kind == SPREAD and abs(y - before.y) + abs(r - before.r) < _SMOOTH * min(y, r):
            y, r = 2 * y - before.y, 2 * r - before.r
        state = polish(problem, mu, y, r)
        if min(state.replicon, state.longitudinal / coeffs.slope) > tie and state.error < tie:
            return state
    return _no_state(1.0)


@cache
def _compiled(residuals: Any, coefficients: Any) -> Callable[..., None]:
    """Compile the sweep once for all models, which reach it as function pointers."""
    from numba import boolean, float64, types

    from dmft._numerics.compilation import compile_kernel

    table, functions = float64[:, ::1], map(types.FunctionType, (residuals, coefficients))
    signature = types.void(*functions, table, float64[::1], boolean, boolean, table)
    helpers = (_problem, _no_state, _list, _searched, _shortcut)
    return compile_kernel(_sweep, signature, (regimes, response_curve, mean_equation, search), helpers)
