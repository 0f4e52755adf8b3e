"""Deciding whether two expressions are equal: by a counterexample, by a proof, or to fifty digits."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import sympy
from sympy import Expr, Symbol

from dmft._core.errors import ConvergenceError
from dmft._core.expressions import degree
from dmft._numerics.balls import precision
from dmft._symbolic.program import Binder
from dmft._theories.process import GAMMA, MU, SIGMA
from verification._formula import algebra
from verification._formula.balls import Evaluator, decimal
from verification._formula.deadline import within
from verification._formula.evidence import bits_for, search
from verification._formula.points import points
from verification._formula.reference import Reference
from verification._formula.solutions import Valuation
from verification._formula.symbols import COUNTS, Count, Instances, PopulationMean
from verification._formula.verdict import Verdict

T = TypeVar("T")
TIME_LIMIT = 10.0
_MAX_DEGREE = 200  # multiplying out more would fill the memory before the time is up
_PROOF_SHARE = 0.7  # of the time that is left
_EXPLANATION_SHARE, _OTHER_EXPLANATION_SHARE = 0.3, 0.03  # the second if no side is an order parameter
_LAST_RESORT_SHARE = 0.2  # SymPy's own simplification rarely succeeds where ours has failed


def compare(
    name: str,
    given: Expr,
    derived: Expr,
    theory: Reference,
    time_limit: float = TIME_LIMIT,
    where: Callable[[], Iterable[Valuation]] | None = None,
    fixed: Mapping[Symbol, Expr] | None = None,
) -> Verdict:
    """Judge `given` = `derived`, where both may hold order parameters, at all points or at those of `where`.

    `time_limit` applies to simplification. A proof may use the values that are `fixed` at all the points.
    """
    verdict = Verdict(name, "", given=given, derived=theory.written_out(derived))
    where = where or partial(points, theory, sympy.Tuple(given, derived))
    found = search(given - derived, derived, where())
    simplifier = _Simplifier(given - derived, theory, time_limit)
    are_solutions = (given - derived).has(MU, GAMMA) or found.are_solutions
    on_solutions = " where the self-consistent equations hold" if are_solutions else ""
    proved = replace(
        verdict,
        verdict="proved",
        note=f"The difference reduces to zero{on_solutions}.",
        difference=sympy.S.Zero,
    )
    if found.counterexample is None and found.is_defined and simplifier.reduces_to_zero(fixed or {}):
        return proved
    is_formula = derived in theory.order.values()
    difference = simplifier.difference(
        derived, _EXPLANATION_SHARE if is_formula else _OTHER_EXPLANATION_SHARE
    )
    # A term far below the rounding error of the whole stands out once the rest has cancelled.
    is_new = difference != given - derived and not found.are_solutions
    if point := found.counterexample or (is_new and search(difference, derived, where()).counterexample):
        note = "It differs from the derived formula." if is_formula else "Its sides differ."
        verdict = replace(verdict, verdict="refuted", note=note, difference=difference)
        return _with_counterexample(verdict, point, derived, theory)
    if not found.holds:
        raise ConvergenceError(
            f"The formula could not be evaluated to {found.digits} digits at enough points. "
            "Does it divide by zero?"
        )
    if not found.are_solutions and simplifier.attempt(
        lambda: sympy.simplify(difference) == 0, _LAST_RESORT_SHARE
    ):
        return proved
    counts = "".join(f", for {n} up to {COUNTS[-1]}" for n in sympy.Tuple(given, derived).atoms(Count))
    tried = f"{found.agreeing} points" if found.agreeing > 1 else "1 point"
    note = f"Equal to {found.digits} digits at {tried}{on_solutions}{counts}, but not proved."
    is_numerical = found.are_solutions or (given - derived).has(Binder, Instances)
    note += simplifier.excuse()
    return replace(verdict, verdict="agrees", note=note, difference=difference, is_numerical=is_numerical)


def _with_counterexample(verdict: Verdict, point: Valuation, derived: Expr, theory: Reference) -> Verdict:
    sides = sympy.Tuple(verdict.given, derived)
    named = sides.free_symbols & point.meanings.keys()
    if point.digits:
        used = (named - theory.known) | set(theory.parameters)
    else:
        named |= set(theory.coordinates) if named & theory.known else set()
        used = {symbol for name in named for symbol in theory.forms.get(name, name).free_symbols}
        if used & {MU, GAMMA} or GAMMA in point.meanings:
            used |= {MU, SIGMA, GAMMA, *theory.parameters}
    with precision(bits_for(sides, point)[:3][-1]):
        value = Evaluator(point.meanings)
        counterexample = {str(symbol): float(value(symbol).real) for symbol in sorted(used, key=str)}
        # On a degenerate solution, only the sides as they were written have a value.
        difference = verdict.given - derived if point.digits else verdict.difference
        expressions = {"given": verdict.given, "derived": derived, "difference": difference}
        values = {label: decimal(value(expression)) for label, expression in expressions.items()}
    return replace(verdict, counterexample=counterexample, values=values)


class _Simplifier:
    """The symbolic work on one difference, which shares one time limit."""

    def __init__(self, difference: Expr, theory: Reference, time_limit: float) -> None:
        self._difference, self._theory = difference, theory
        self._remaining = time_limit if degree(difference) <= _MAX_DEGREE else 0.0
        self._is_opaque = difference.has(
            Binder, Instances, PopulationMean
        )  # such nodes cancel as they are, or not at all
        self._cut_short = False

    def attempt(self, work: Callable[[], T], share: float) -> T | None:
        if self._is_opaque and share != _PROOF_SHARE:
            return None
        start = time.thread_time()
        with suppress(TimeoutError, RecursionError):
            if self._remaining > 0:
                result = within(self._remaining * share, work)
                self._remaining -= time.thread_time() - start
                return result
        self._remaining -= time.thread_time() - start
        self._cut_short = True
        return None

    def excuse(self) -> str:
        return " Simplification stopped at its limit." if self._cut_short else ""

    def _forms(self) -> Iterator[Expr]:
        """Yield the difference, first with order parameters as symbols and then with their closed forms."""
        short = dict.fromkeys([self._difference, self._difference.xreplace(self._theory.implied)])
        yield from short
        yield from (self._theory.written_out(form) for form in short)

    def reduces_to_zero(self, fixed: Mapping[Symbol, Expr]) -> bool:
        def reduce() -> bool:
            difference = self._difference.xreplace(fixed)
            on_solutions = self._theory.on_solutions(difference)
            forms = [difference, on_solutions, self._theory.written_out(on_solutions)]
            if any(map(algebra.is_zero, dict.fromkeys(forms))):
                return True
            sigmas = [sigma.xreplace(fixed) for _, sigma in self._theory.disorders if GAMMA in fixed]
            cases = (self._theory.written_out(on_solutions.xreplace({SIGMA: sigma})) for sigma in sigmas)
            return len(sigmas) == 1 and all(map(algebra.is_zero, cases))

        return bool(self.attempt(reduce, _PROOF_SHARE))

    def difference(self, derived: Expr, share: float) -> Expr:
        """Return the shortest form found. One that still names what is `derived` would explain nothing."""
        found: list[Expr] = []

        def collect() -> None:
            for form in dict.fromkeys(self._forms()):
                is_hopeless = found and algebra.is_unwieldy(form)
                if not is_hopeless and not (derived in self._theory.forms and form.has(derived)):
                    found.append(algebra.collected(form))

        self.attempt(collect, share)
        return algebra.shortest(*found) if found else self._difference
