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
    FLOAT_TOLERANCES,
    Coefficients,
    SearchProblem,
    coefficient_formulas,
    residual_formulas,
)
from dmft._theories.clipped.mean_equation import NONE, SPREAD, ClippedState, force, polish
from dmft._theories.clipped.regimes import has_consensus, in_range, is_noiseless, is_ordered_alone, is_simple
from dmft._theories.clipped.response_curve import PLAINLY_UNSTABLE
from dmft._theories.clipped.search import STABLE, UNDETERMINED, UNSTABLE, ResponseCurve, consensus

#: The columns of what `sweep` returns. `ERROR` is 1 where float64 could not tell which state there is.
KIND, Y, R, ERROR, MULTIPLICITY, VERDICT, FLUCTUATING = range(7)
#: From this column on, the fields of each stable `ClippedState`, for as many as are asked for.
LISTED, _FIELDS = 7, len(ClippedState._fields)

_WORTH_COMPILING = 1500  # points; fewer take less time than loading numba
_SMOOTH = 0.1  # states that differ by less than this share are extrapolated to the next point
_compiled_models: set[Model] = set()


def sweep(
    model: Model, points: NDArray[np.float64], noiseless: bool, formal: bool, listed: int
) -> NDArray[np.float64]:
    """Search at those rows of `points` that are `noiseless`, or are not. The others are left in doubt."""
    found, values = np.zeros((len(points), LISTED + listed * _FIELDS)), np.zeros(2 + points.shape[1])
    is_large = len(points) >= _WORTH_COMPILING or (model in _compiled_models and not noiseless)
    local = function(residual_formulas, model, "native" if is_large else "scalar", noiseless)
    setting = function(coefficient_formulas, model, "native" if is_large else "scalar")
    if is_large:
        signatures = (each.nopython_signatures[0] for each in (local, setting))  # type: ignore[attr-defined]
        _compiled(*signatures)(local, setting, np.ascontiguousarray(points), values, noiseless, formal, found)
        _compiled_models.add(model)
    else:
        _interpreted(local, setting, points.tolist(), values.tolist(), noiseless, formal, found)
    return found


def _interpreted(
    local: Function, setting: Function, points: Any, values: Any, noiseless: bool, formal: bool, found: Any
) -> None:
    try:
        _sweep(local, setting, points, values, noiseless, formal, found)
    except (ArithmeticError, TypeError):
        # Python raises where compiled code would carry a NaN. Such a point is left to higher precision.
        if len(points) == 1:
            found[0] = 0
            found[0, :LISTED] = NONE, 0, 0, 1, 0, UNDETERMINED, False
            return
        half = len(points) // 2
        for part in (slice(half), slice(half, None)):
            _interpreted(local, setting, points[part], values, noiseless, formal, found[part])


def _sweep(
    local: Function, setting: Function, points: Any, values: Any, noiseless: bool, formal: bool, found: Any
) -> None:
    # At most one column, for the parameters in `values`. numba takes the list's type from this expression.
    columns = [search.make_curve(_problem(local, setting, values), formal) for _ in range(0)]
    last = before = _no_state(1.0)
    for row in range(len(points)):
        point, mu = points[row], points[row][0]
        for index in range(len(point)):
            if index > 0 and values[2 + index] != point[index]:
                columns.clear()
            values[2 + index] = point[index]
        p = _problem(local, setting, values)
        result, state, count, fate, fluctuating = found[row], _no_state(1.0), 0, UNDETERMINED, False
        if is_noiseless(p.s) == noiseless:
            state, count, fate = _shortcut(p, mu, last, before), 1, STABLE
            _list(result, 0, state)
            if state.kind == NONE and in_range(p.s, p.t):
                if len(columns) == 0:
                    columns.append(search.make_curve(p, formal))
                state, count, fate, fluctuating = _searched(p, columns[0], mu, formal, result)
        result[KIND], result[Y], result[R], result[ERROR] = state.kind, state.y, state.r, state.error
        result[MULTIPLICITY], result[VERDICT], result[FLUCTUATING] = count, fate, fluctuating
        last, before = state, last


def _problem(local: Function, setting: Function, values: Any) -> SearchProblem:
    return SearchProblem(local, values, Coefficients(*setting(values)), FLOAT_TOLERANCES)


def _no_state(error: float) -> ClippedState:
    return ClippedState(NONE, 0.0, 0.0, 0.0, 0.0, 0.0, error)


def _list(result: Any, place: int, state: ClippedState) -> None:
    """Write a stable state into a row of the results, if that has room."""
    at = LISTED + place * _FIELDS
    if at < len(result):
        result[at], result[at + 1], result[at + 2], result[at + 3] = state.kind, state.y, state.r, state.shift
        result[at + 4], result[at + 5], result[at + 6] = state.replicon, state.longitudinal, state.error


def _searched(
    p: SearchProblem, table: ResponseCurve, mu: float, formal: bool, result: Any
) -> tuple[ClippedState, int, int, bool]:
    """Return the state to report, how many are stable, the fate, and whether a state can fluctuate."""
    inmost = table.nodes[0]
    # Where order only grows with μ, no state is stable if μ falls short of an unstable one.
    unstable = inmost.replicon < PLAINLY_UNSTABLE and inmost.miss == 0 and p.s.consensus_replicon < -p.t.tie
    if not formal and is_simple(p.s) and unstable and force(inmost, mu) < 0:
        return _no_state(0.0), 0, UNSTABLE, True
    found, place = search.find(p, table, mu, formal), 0
    for each in found.states:
        if search.is_stable(p, each):
            _list(result, place, each)
            place += 1
    state = found.states[found.chosen] if found.chosen >= 0 else _no_state(0.0)
    error = 1.0 if found.doubt else state.error
    state = ClippedState(state.kind, state.y, state.r, state.shift, state.replicon, state.longitudinal, error)
    count = min(found.multiplicity, 1) if is_simple(p.s) else found.multiplicity
    return state, count, found.fate, found.fluctuating


def _shortcut(p: SearchProblem, mu: float, last: ClippedState, before: ClippedState) -> ClippedState:
    """Return a plainly stable state that rules out any other, if one is at hand. It saves the column."""
    s, tie = p.s, p.t.tie
    centre = min(s.consensus_replicon, s.consensus_longitudinal) / s.slope if has_consensus(s) else -1.0
    if is_simple(s) and centre > tie:
        return consensus(s)
    if is_simple(s) and is_noiseless(s) and centre < -tie:
        return ClippedState(mean_equation.AT_HIGH, s.high, 0.0, s.high, 1.0, s.push_high, 0.0)
    follows = last.kind == SPREAD and last.error < tie and not is_noiseless(s)
    if is_ordered_alone(s) and centre < -tie and follows and in_range(s, p.t):
        y, r = last.y, last.r
        if before.kind == SPREAD and abs(y - before.y) + abs(r - before.r) < _SMOOTH * min(y, r):
            y, r = 2 * y - before.y, 2 * r - before.r
        state = polish(p, mu, y, r)
        if min(state.replicon, state.longitudinal / s.slope) > tie and state.error < tie:
            return state
    return _no_state(1.0)


@cache
def _compiled(local: Any, setting: Any) -> Callable[..., None]:
    """Compile the sweep once for all models, which reach it as function pointers."""
    from numba import boolean, float64, types

    from dmft._numerics.compilation import compile_kernel

    table, functions = float64[:, ::1], map(types.FunctionType, (local, setting))
    signature = types.void(*functions, table, float64[::1], boolean, boolean, table)
    helpers = (_problem, _no_state, _list, _searched, _shortcut)
    return compile_kernel(_sweep, signature, (regimes, response_curve, mean_equation, search), helpers)
