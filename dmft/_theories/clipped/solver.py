"""The clipped theory's search as the solvers see it: in float64 for many points, and in balls for one."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import arb, ctx

from dmft._averages.quadrature import Floats
from dmft._core.errors import ConvergenceError
from dmft._model.model import Model
from dmft._numerics.balls import ball, length, precision
from dmft._numerics.newton import Indices
from dmft._symbolic.functions import function
from dmft._theories.base import Branch, Number
from dmft._theories.clipped import search, sweep
from dmft._theories.clipped.coefficients import (
    FIRST_PARAMETER,
    FLOAT_TOLERANCES,
    Coefficients,
    SearchProblem,
    coefficient_formulas,
    residual_formulas,
    tolerances,
)
from dmft._theories.clipped.linearised import can_oscillate
from dmft._theories.clipped.mean_equation import NONE, SPREAD, SYMMETRIC, UNIFORM, ClippedState
from dmft._theories.clipped.regimes import has_consensus, has_one_stable_state, is_noiseless, is_resolved
from dmft._theories.search import UNSURE, Fate, GridSearch, PointSearch, Solution

_GUARD_BITS = 8
_MOST_LISTED = 4  # stable states at a point of a sweep; more are left to `at_point`
_LARGEST_ERROR = 1e-9  # at the last precision; only a singular point has more


class ClippedSearch:
    """Finds fixed points along the response curve. `branches` has one for each kind of state but `NONE`."""

    def __init__(self, model: Model, branches: Sequence[Branch]) -> None:
        self.model, self.branches = model, branches

    def sweep(self, points: Floats, formal: bool) -> GridSearch:
        """Search at each row of parameters."""
        listed = _MOST_LISTED if can_oscillate(self.model) else 0
        found = sweep.sweep(self.model, points, False, formal, listed)
        if listed:
            self._test_modes(points, found, formal)
        noiseless = self._noiseless_rows(points)
        if len(noiseless):
            found[noiseless] = sweep.sweep(self.model, points[noiseless], True, formal, listed)
            found[noiseless[found[noiseless, sweep.KIND] == SPREAD], sweep.KIND] = UNIFORM
        kind = found[:, sweep.KIND].astype(np.intp)
        # The one unknown of a symmetric state is r.
        np.copyto(found[:, sweep.Y], found[:, sweep.R], where=kind == SYMMETRIC)
        return GridSearch(
            self.branches,
            branch=kind - 1,
            unknowns=found[:, sweep.Y : sweep.R + 1],
            error=found[:, sweep.ERROR],
            multiplicity=found[:, sweep.MULTIPLICITY].astype(np.intp),
            fate=found[:, sweep.FATE].astype(np.intp),
            fluctuating=found[:, sweep.FLUCTUATING] > 0,
        )

    def _noiseless_rows(self, points: Floats) -> Indices:
        _, sigma, *_ = points.T
        rows = np.flatnonzero(sigma == 0)
        if not len(rows):
            return rows
        coeffs = Coefficients(*function(coefficient_formulas, self.model, "array")([0, 0, *points[rows].T]))
        return rows[np.broadcast_to(coeffs.bias == 0, len(rows))]

    def at_point(self, point: Sequence[Fraction], formal: bool) -> PointSearch:
        """Search in balls, raising the precision until only an exact tie looks like one."""
        first, last = (64 + length(point)).bit_length(), (128 + 4 * length(point)).bit_length()
        for bits in (2**power for power in range(first, last + 1)):
            with precision(bits):
                problem = search_problem(self.model, [ball(value) for value in point])
                found = self._find(problem, tuple(point[1:]), formal)
            if not found.doubt:
                break
        if not all(state.error < _LARGEST_ERROR for state in found.states):
            raise ConvergenceError("A fixed point is singular, or is not isolated.")
        reason = ""
        with precision(bits):
            if can_oscillate(self.model) and found.multiplicity and not is_noiseless(problem.coeffs):
                stable = [
                    state if search.is_stable(problem, state) else [NONE] * len(state)
                    for state in found.states
                ]
                points = np.tile(np.array(point, float), (len(stable), 1))
                found = search.with_modes(
                    problem, found, self._clearances(np.array(stable, float), points), formal
                )
                reason = UNSURE if found.fate == Fate.UNDETERMINED else ""
            solutions = [self._solution(problem, state, bits) for state in found.states]
        chosen = solutions[found.chosen] if found.chosen >= 0 else None
        return PointSearch(solutions, chosen, Fate(found.fate), bool(found.fluctuating), reason)

    def _test_modes(self, points: Floats, found: Floats, formal: bool) -> None:
        """Test the listed states at every frequency, and change the rows in which one fails."""
        table = found[:, sweep.LISTED :].reshape(-1, len(ClippedState._fields))
        clearances = self._clearances(table, points.repeat(_MOST_LISTED, axis=0)).reshape(-1, _MOST_LISTED)
        found[found[:, sweep.MULTIPLICITY] > _MOST_LISTED, sweep.ERROR] = 1
        for row in np.flatnonzero(~(clearances >= 0).all(axis=1)).tolist():
            result, listed = found[row], table[row * _MOST_LISTED : (row + 1) * _MOST_LISTED].tolist()
            states = [ClippedState(int(kind), *rest) for kind, *rest in listed if kind != NONE]
            is_open, fluctuating = not result[sweep.ERROR] < 1, bool(result[sweep.FLUCTUATING])
            before = search.SearchOutcome(states, -1, len(states), search.STABLE, fluctuating, is_open)
            problem = search_problem(self.model, points[row].tolist())
            after = search.with_modes(problem, before, clearances[row, : len(states)], formal)
            # The formal state to report may be one that is not listed.
            is_open = is_open or (formal and not after.multiplicity)
            state = after.states[after.chosen] if after.chosen >= 0 else ClippedState(NONE, *[0.0] * 6)
            error = 1 if is_open else state.error
            result[: sweep.MULTIPLICITY] = state.kind, state.y, state.r, error
            result[sweep.MULTIPLICITY : sweep.LISTED] = after.multiplicity, after.fate, after.fluctuating

    def _clearances(self, states: Floats, points: Floats) -> Floats:
        """Return the outliers' clearance, given rows of the fields of `ClippedState` and of parameters."""
        clearances, columns = np.ones(len(states)), ClippedState(*states.T)
        for kind, unknowns in ((SPREAD, [columns.y, columns.r]), (SYMMETRIC, [columns.r])):
            rows = np.flatnonzero(columns.kind == kind)
            if len(rows):
                modes = self.branches[kind - 1].modes(np.vstack([*unknowns, *points.T])[:, rows])
                clearances[rows] = 1 if modes is None else modes.clearance[0]
        return clearances

    def _find(
        self, problem: SearchProblem, others: tuple[Fraction, ...], formal: bool
    ) -> search.SearchOutcome:
        coeffs, centre = problem.coeffs, search.consensus(problem.coeffs)
        if has_one_stable_state(coeffs) and has_consensus(coeffs) and search.is_stable(problem, centre):
            doubt = not min(centre.replicon, centre.longitudinal) > problem.tol.tie
            return search.SearchOutcome([centre], 0, 1, search.STABLE, fluctuating=False, doubt=doubt)
        curve = _exact_curve(self.model, others, ctx.prec, formal)
        found = search.find(problem, curve, problem.values[FIRST_PARAMETER].mid(), formal)
        return found._replace(doubt=found.doubt or not is_resolved(coeffs, problem.tol))

    def _solution(self, problem: SearchProblem, state: ClippedState, bits: int) -> Solution:
        kind = UNIFORM if state.kind == SPREAD and is_noiseless(problem.coeffs) else state.kind
        branch = self.branches[kind - 1]
        unknowns = (state.r,) if state.kind == SYMMETRIC else (state.y, state.r)[: branch.count]
        return Solution(branch, unknowns, search.is_stable(problem, state), bits)


def search_problem(model: Model, parameters: Sequence[Number]) -> SearchProblem:
    """Set up a search in floats, or if the parameters are balls, at the working precision."""
    if not isinstance(parameters[0], arb):
        values = [0.0, 0.0, *parameters]
        coeffs = Coefficients(*function(coefficient_formulas, model, "scalar")(values))
        residuals = function(residual_formulas, model, "scalar", is_noiseless(coeffs))
        return SearchProblem(residuals, values, coeffs, FLOAT_TOLERANCES)
    values = [arb(0), arb(0), *parameters]
    fields = function(coefficient_formulas, model, "ball")(values)
    coeffs = Coefficients(
        *(arb(0) if each.is_finite() and each.contains(0) else each.mid() for each in fields)
    )
    residuals = function(residual_formulas, model, "ball", is_noiseless(coeffs))
    # The search compares numbers, which overlapping balls refuse, so it runs on their midpoints.
    return SearchProblem(
        lambda at: tuple(map(arb.mid, residuals(at))),
        values,
        coeffs,
        tolerances(arb(2) ** (_GUARD_BITS - ctx.prec), ctx.prec),
    )


def rough_states(model: Model, parameters: Sequence[float]) -> list[ClippedState]:
    """Return the spread-out states that float64 finds, stable or not, with no regard to doubt."""
    with suppress(ArithmeticError, TypeError):
        curve = _float_curve(model, tuple(parameters[1:]))
        found = search.find(search_problem(model, parameters), curve, parameters[0], True)
        return [state for state in found.states if state.kind == SPREAD]
    return []


@lru_cache(maxsize=16)
def _exact_curve(
    model: Model, others: tuple[Fraction, ...], _bits: int, complete: bool
) -> search.ResponseCurve:
    return search.make_curve(search_problem(model, [arb(0), *map(ball, others)]), complete)


@lru_cache(maxsize=64)
def _float_curve(model: Model, others: tuple[float, ...]) -> search.ResponseCurve:
    return search.make_curve(search_problem(model, [0.0, *others]), True)
