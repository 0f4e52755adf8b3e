"""The search for fixed points that serves any theory: from its seeds, along lines of parameter space."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dmft._numerics.newton import Array
from dmft._states.endings import Endings
from dmft._states.found import Found, joined, on_lines
from dmft._states.lattice import Indices
from dmft._states.refinement import observe, refine
from dmft._states.window import MU, as_float
from dmft._theories.base import Theory
from dmft._theories.findings import Census, Search, Solution, Sweep, Verdict
from dmft._theories.system import System

_SHORTEST_LINE = 9  # a point on a shorter line gets a line of its own, along μ
_OWN_LINE = np.linspace(-1, 1, 17)
_TIE = 1e-6  # a rate this small was evaluated too far from the solution to be sure of its sign
_ROUNDING = 1e-12  # on the line of divergence itself, the mean has no limit


def search_of(theory: Theory) -> Search:
    """Return the theory's own search, or else the general one."""
    return theory.search or SeededSearch(theory)


class SeededSearch:
    """Finds the states that Newton's method reaches from the seeds, and those that continue them."""

    def __init__(self, theory: Theory) -> None:
        self.theory, self.branches = theory, theory.branches
        self._is_central = np.array([branch.is_central for branch in self.branches], bool)

    def sweep(self, points: Array, formal: bool) -> Sweep:
        """Search at each row of parameters."""
        found, count = self._find(points), len(points)
        stable = found.is_stable
        multiplicity = np.bincount(found.row[stable], minlength=count)
        chosen = self._choose(found, stable, points, formal)
        branch, unknowns, error = np.full(count, -1), np.zeros((count, len(found.unknowns))), np.zeros(count)
        rows = found.row[chosen]
        branch[rows], unknowns[rows], error[rows] = (
            found.branch[chosen],
            found.unknowns.T[chosen],
            found.error[chosen],
        )
        error[found.row[self._is_tied(found)]] = 1
        verdicts = self._verdicts(found, stable, points)[0]
        error[(verdicts == Verdict.STABLE) & (multiplicity == 0)] = 1  # an island between the line's seeds
        fluctuating = (verdicts == Verdict.UNSTABLE) & (error < 1)
        fluctuating[found.row[found.fluctuates & ~self._is_tied(found)]] = True
        return Sweep(self.branches, branch, unknowns, error, multiplicity, verdicts, fluctuating)

    def census(self, point: Sequence[Fraction], formal: bool) -> Census:
        """Search in float64, and settle in balls whether a state near a boundary is stable."""
        points = np.array([[as_float(value) for value in point]])
        found = self._find(points)
        stable = found.is_stable
        for index in np.flatnonzero(self._is_tied(found)):
            branch = self.branches[found.branch[index]]
            guess = [*found.unknowns[: branch.count, index], *points[0]]
            exact = refine(System(branch), guess, dict(enumerate(point)), None)
            stable[index] = exact.is_stable
            found.margin[index], found.decay[index] = (-_TIE if x < 0 else _TIE for x in exact.rates.values())
        solutions = {
            index: Solution(
                self.branches[each],
                found.unknowns[: self.branches[each].count, index].tolist(),
                bool(stable[index]),
            )
            for index, each in enumerate(found.branch.tolist())
            if found.is_state[index]
        }
        chosen = [solutions[index] for index in self._choose(found, stable, points, formal).tolist()]
        (verdict,), reasons = self._verdicts(found, stable, points)
        if verdict == Verdict.STABLE and not stable.any():
            verdict = Verdict.UNDETERMINED
        fluctuating = bool(verdict == Verdict.UNSTABLE or found.fluctuates.any())
        reported = chosen[0] if chosen else None
        return Census(list(solutions.values()), reported, Verdict(verdict), fluctuating, reasons.get(0, ""))

    def _find(self, points: Array) -> Found:
        """Solve at the points, as the lines that they form or else each on a line of its own."""
        changes = points[1:] != points[:-1]
        axis = int(changes.sum(axis=0).argmax()) if len(changes) else MU
        starts = np.concatenate([[0], 1 + np.flatnonzero(np.delete(changes, axis, axis=1).any(axis=1))])
        lengths, parts = np.diff([*starts, len(points)]), []
        for size in np.unique(lengths):
            rows = starts[lengths == size, None] + np.arange(size)
            if size >= _SHORTEST_LINE:
                parts.append(on_lines(self.branches, points[rows], axis, rows.ravel()))
                continue
            lines = np.repeat(points[rows.ravel(), None], len(_OWN_LINE), axis=1)
            lines[:, :, MU] += (1 + abs(lines[:, :, MU])) * _OWN_LINE
            parts.append(
                on_lines(self.branches, lines, MU, np.where(_OWN_LINE == 0, rows.reshape(-1, 1), -1).ravel())
            )
        return joined(parts)

    def _is_tied(self, found: Found) -> NDArray[np.bool_]:
        return found.is_state & (abs(np.minimum(found.margin, found.decay)) < _TIE)

    def _choose(self, found: Found, stable: NDArray[np.bool_], points: Array, formal: bool) -> Indices:
        """Return the state to report at each point that has one.

        A stable one at the centre comes first, then any stable one, then a formal one whose mean is at rest.
        Among equals it is the one with the largest mean.
        """
        central = self._is_central[found.branch]
        rank = np.where(stable, 4 + central, np.where(central, 0, 2 + (found.decay > 0)))
        candidates = np.flatnonzero(stable | (formal & found.is_state))
        rivals = candidates[
            np.bincount(found.row[candidates], minlength=len(points))[found.row[candidates]] > 1
        ]
        mean = np.zeros(len(rank))
        for index in np.unique(found.branch[rivals]):
            some, branch = rivals[found.branch[rivals] == index], self.branches[index]
            mean[some] = observe(branch, [*found.unknowns[: branch.count, some], *points[found.row[some]].T])[
                "m"
            ]
        ordered = candidates[np.lexsort((-mean[candidates], -rank[candidates], found.row[candidates]))]
        return ordered[np.unique(found.row[ordered], return_index=True)[1]]

    def _verdicts(
        self, found: Found, stable: NDArray[np.bool_], points: Array
    ) -> tuple[Indices, dict[int, str]]:
        """Conclude what becomes of the population. Each line overrules the one before it."""
        verdicts, reasons = np.full(len(points), Verdict.UNDETERMINED), dict(found.reasons)
        verdicts[found.row[~found.is_state & (found.decay < _ROUNDING)]] = Verdict.UNBOUNDED
        verdicts[[row for row in reasons if row >= 0]] = Verdict.UNDETERMINED
        verdicts[found.row[found.fluctuates]] = Verdict.UNSTABLE
        verdicts[found.row[stable]] = Verdict.STABLE
        endings = Endings(self.theory, points, np.flatnonzero(verdicts == Verdict.UNDETERMINED))
        for run, (verdict, reason) in endings.runs():
            verdicts[run] = verdict
            reasons |= dict.fromkeys(run.tolist() if reason else (), reason)
        return verdicts, reasons
