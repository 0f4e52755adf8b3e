"""The clipped theory's search as the solvers see it: in float64 for many points, and in balls for one."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import arb, ctx
from numpy.typing import NDArray

from dmft._core.errors import ConvergenceError
from dmft._model.model import Model
from dmft._numerics.balls import ball, length, precision
from dmft._symbolic.functions import function
from dmft._theories.base import Branch, Number
from dmft._theories.clipped import search, sweep
from dmft._theories.clipped.cells import SPREAD, SYMMETRIC, UNIFORM, State
from dmft._theories.clipped.setting import (
    FLOAT_TOLERANCES,
    Problem,
    Setting,
    local_formulas,
    setting_formulas,
    tolerances,
)
from dmft._theories.clipped.traits import has_consensus, in_range, is_noiseless, is_simple
from dmft._theories.findings import Census, Solution, Sweep, Verdict

_GUARD_BITS = 8
_LARGEST_ERROR = 1e-9  # at the last precision; only a singular point has more


class ColumnSearch:
    """Finds fixed points along the column. `branches` has the branch of each kind of state but `NONE`."""

    def __init__(self, model: Model, branches: Sequence[Branch]) -> None:
        self.model, self.branches = model, branches

    def sweep(self, points: NDArray[np.float64], formal: bool) -> Sweep:
        """Search at each row of parameters."""
        found = sweep.sweep(self.model, points, False, formal)
        still = np.flatnonzero(points[:, 1] == 0)
        if len(still):
            s = Setting(*function(setting_formulas, self.model, "array")([0, 0, *points[still].T]))
            still = still[np.broadcast_to(s.bias == 0, len(still))]
        if len(still):
            found[still] = sweep.sweep(self.model, points[still], True, formal)
            found[still[found[still, sweep.KIND] == SPREAD], sweep.KIND] = UNIFORM
        kind, multiplicity, verdict = (
            found[:, index].astype(np.intp) for index in (sweep.KIND, sweep.MULTIPLICITY, sweep.VERDICT)
        )
        np.copyto(found[:, sweep.Y], found[:, sweep.R], where=kind == SYMMETRIC)
        unknowns = found[:, sweep.Y : sweep.R + 1]
        error, fluctuating = found[:, sweep.ERROR], found[:, sweep.FLUCTUATING] > 0
        return Sweep(self.branches, kind - 1, unknowns, error, multiplicity, verdict, fluctuating)

    def census(self, point: Sequence[Fraction], formal: bool) -> Census:
        """Search in balls, raising the precision until only an exact tie looks like one."""
        first, last = (64 + length(point)).bit_length(), (128 + 4 * length(point)).bit_length()
        for bits in (2**power for power in range(first, last + 1)):
            with precision(bits):
                p = problem(self.model, [ball(value) for value in point])
                found = self._find(p, tuple(point[1:]), formal)
                solutions = [self._solution(p, state, bits) for state in found.states]
            if not found.doubt:
                break
        if not all(state.error < _LARGEST_ERROR for state in found.states):
            raise ConvergenceError("A fixed point is singular, or is not isolated.")
        chosen = solutions[found.chosen] if found.chosen >= 0 else None
        return Census(solutions, chosen, Verdict(found.verdict), bool(found.fluctuating))

    def _find(self, p: Problem, others: tuple[Fraction, ...], formal: bool) -> search.Findings:
        s, centre = p.s, search.consensus(p.s)
        if is_simple(s) and has_consensus(s) and search.is_stable(p, centre):
            return search.Findings(
                [centre], 0, 1, search.STABLE, False, not min(centre.margin, centre.decay) > p.t.tie
            )
        found = search.find(p, _exact_column(self.model, others, ctx.prec, formal), p.values[2].mid(), formal)
        return found._replace(doubt=found.doubt or not in_range(s, p.t))

    def _solution(self, p: Problem, state: State, bits: int) -> Solution:
        branch = self.branches[(UNIFORM if state.kind == SPREAD and is_noiseless(p.s) else state.kind) - 1]
        unknowns = (state.r,) if state.kind == SYMMETRIC else (state.y, state.r)[: branch.count]
        return Solution(branch, unknowns, search.is_stable(p, state), bits)


def problem(model: Model, parameters: Sequence[Number]) -> Problem:
    """Set up a search in floats, or if the parameters are balls, at the working precision."""
    if not isinstance(parameters[0], arb):
        values = [0.0, 0.0, *parameters]
        s = Setting(*function(setting_formulas, model, "scalar")(values))
        return Problem(
            function(local_formulas, model, "scalar", is_noiseless(s)), values, s, FLOAT_TOLERANCES
        )
    values = [arb(0), arb(0), *parameters]
    fields = function(setting_formulas, model, "ball")(values)
    s = Setting(*(arb(0) if each.is_finite() and each.contains(0) else each.mid() for each in fields))
    local = function(local_formulas, model, "ball", is_noiseless(s))
    # The search compares numbers, which overlapping balls refuse, so it runs on their midpoints.
    return Problem(
        lambda at: tuple(map(arb.mid, local(at))),
        values,
        s,
        tolerances(arb(2) ** (_GUARD_BITS - ctx.prec), ctx.prec),
    )


def rough_states(model: Model, parameters: Sequence[float]) -> list[State]:
    """Return the spread-out states that float64 finds, stable or not, with no regard to doubt."""
    with suppress(ArithmeticError, TypeError):
        column = _float_column(model, tuple(parameters[1:]))
        found = search.find(problem(model, parameters), column, parameters[0], True)
        return [state for state in found.states if state.kind == SPREAD]
    return []


@lru_cache(maxsize=16)
def _exact_column(model: Model, others: tuple[Fraction, ...], _bits: int, complete: bool) -> search.Column:
    return search.make_column(problem(model, [arb(0), *map(ball, others)]), complete)


@lru_cache(maxsize=64)
def _float_column(model: Model, others: tuple[float, ...]) -> search.Column:
    return search.make_column(problem(model, [0.0, *others]), True)
