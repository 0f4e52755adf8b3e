"""A `System` as a proof sees it: on boxes of the variables that are not held, with nothing left to chance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import sympy
from flint import arb, arb_mat, ctx

from dmft._certificates import formulas
from dmft._certificates.ranges import unproved
from dmft._numerics import krawczyk
from dmft._numerics.balls import ball, precision
from dmft._numerics.krawczyk import Box
from dmft._states.refinement import merger
from dmft._symbolic.functions import Formulas, function
from dmft._theories.base import LONGITUDINAL, REPLICON, Branch, Condition
from dmft._theories.system import System

_GUARD_BITS = 24
#: What certificates, and so their files, call the two eigenvalues.
CERTIFIED_EIGENVALUES = {"margin": "replicon", "decay": "longitudinal"}


@dataclass(frozen=True)
class BoxEquations:
    """A branch's equations and some conditions. A box has the branch's unknowns, then the free parameters."""

    branch: Branch
    conditions: tuple[Condition, ...]
    held: Mapping[int, Fraction]
    _last: dict[int, tuple[Box, arb_mat | None]] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def axes(self) -> dict[str, int]:
        """The free parameters, with their positions among all parameters."""
        names = self.branch.theory.model.schema.names
        return {name: index for index, name in enumerate(names) if index not in self.held}

    @cached_property
    def system(self) -> System:
        """The equations that the solvers use."""
        return System(self.branch, self.conditions, tuple(self.axes.values()))

    @cached_property
    def variables(self) -> Callable[[Box], Box]:
        """The function that puts the held parameters among the variables of a box."""
        return merger(self.system, self.held)

    @cached_property
    def is_integrated(self) -> bool:
        """Whether they hold an integral with no closed form, which costs a thousand times more."""
        return formulas.has_integrals(self.branch)

    def applies(self) -> bool:
        """Return whether the branch's premises hold at the held parameters, in exact arithmetic."""
        return all(map(self._vanishes, self.branch.formulation.premises))

    def residuals(self, box: Box) -> Sequence[arb]:
        """Enclose the residuals."""
        return self.system.residuals(self.branch.proof_backend)(self.variables(box))

    def jacobian(self, box: Box) -> arb_mat | None:
        """Enclose the Jacobian, or return None if the equations may not be smooth throughout the box."""
        if not self.is_integrated:
            return self._jacobian(box)
        # A third of the digits are enough for it, and then it holds for many boxes to come.
        bits, (around, known) = ctx.prec // 3, self._last.get(ctx.prec, (None, None))
        if around is None or not krawczyk.contains(around, box):
            around = [x + arb(0, (1 + abs(x.mid())) * arb(2) ** -bits) for x in box]
            with precision(bits + _GUARD_BITS):
                known = self._jacobian(around)
            self._last[ctx.prec] = around, known
        return known

    def _jacobian(self, box: Box) -> arb_mat | None:
        if self.doubt(box):
            return None
        entries = self._slopes(box)
        return arb_mat(self.system.rows, len(box), entries) if all(map(arb.is_finite, entries)) else None

    def doubt(self, box: Box) -> str:
        """Return what the equations rest on and is not proved throughout the box, or else nothing."""
        variables = self.variables(box)
        if not all(each > 0 for each in self._evaluate(formulas.domain, variables)):
            return "the point lies within its family of solutions, away from a singular edge"
        return unproved(self.branch, variables)

    def locate(self, bounds: Mapping[str, arb]) -> Box:
        """Return a box that holds every solution whose values are within `bounds`."""
        free = [bounds[name] for name in self.axes]
        parameters = self.variables([arb(0)] * self.branch.count + free)[self.branch.count :]
        locators = [bounds[name] for name in self.branch.certified]
        return [*self._evaluate(formulas.recovered, locators + parameters), *free]

    def observe(self, box: Box) -> tuple[dict[str, arb], dict[str, arb]]:
        """Enclose the values to bound, and the excess of all that decides the stability or the phase."""
        branch, variables, estimate = self.branch, self.variables(box), self.branch.theory.unsettled
        lines = {"margin": REPLICON, "decay": LONGITUDINAL} if branch is not estimate else {}
        eigenvalues = tuple(name for name, line in lines.items() if line not in self.conditions)
        names = (*branch.certified, *(CERTIFIED_EIGENVALUES[name] for name in eigenvalues))
        enclosures = self._evaluate(formulas.quantities, variables, names)
        known = dict(zip((*branch.certified, *eigenvalues), enclosures, strict=True))
        excesses = {name: known.pop(name) for name in eigenvalues}
        values = dict(zip(self.axes, box[branch.count :], strict=True)) | known
        if self.conditions:
            return values, excesses | self._curvature(box)
        if branch is not estimate and not any(value < 0 for value in excesses.values()):
            return values, self._with_ties(box, excesses) | _shares(branch, values)
        # One instability is enough, so the other eigenvalue need not be decided.
        excesses = {name: value for name, value in excesses.items() if value > 0 or value < 0}
        if estimate is not None:
            evaluate = function(formulas.quantities, estimate, estimate.proof_backend, estimate.reported)
            values |= zip(estimate.reported, evaluate(variables[branch.count :]), strict=True)
            excesses |= _shares(estimate, values)
        return values, excesses

    def _evaluate(self, build: Callable[..., Formulas], inputs: Box, *options: Any) -> Sequence[arb]:
        return function(build, self.branch, self.branch.proof_backend, *options)(inputs)

    def _derivatives(self, order: int, box: Box) -> list[arb]:
        return list(self.system.derivatives(self.branch.proof_backend, order)(self.variables(box)))

    def _slopes(self, box: Box) -> list[arb]:
        return self._derivatives(1, box)

    def _curvature(self, box: Box) -> dict[str, arb]:
        """Return, at an extremum along the free parameter, a positive multiple of the second derivative."""
        if list(self.axes) != [self.conditions[0].along]:
            return {}
        jacobian = self.jacobian(box)
        return {"curvature": arb.nan() if jacobian is None else jacobian.det()}

    def _with_ties(self, box: Box, eigenvalues: dict[str, arb]) -> dict[str, arb]:
        """Make those eigenvalues zero that a solution in closed form shows to be so. Balls cannot."""
        state, doubtful = (
            self.branch.formulation,
            [name for name, value in eigenvalues.items() if value.contains(0)],
        )
        if state.closed_form is None or not doubtful:
            return eigenvalues
        exact = dict(zip(state.unknowns, state.closed_form, strict=True))

        def vanishes(expression: sympy.Expr) -> bool:
            return self._vanishes(state.program.written_out(expression).xreplace(exact))

        # If both are solutions, and a box around the two holds only one, then they are the same.
        place = self._evaluate(formulas.closed_form, [ball(self.held[i]) for i in sorted(self.held)])
        both = [x.union(other) for x, other in zip(box, place, strict=True)]
        if not all(map(vanishes, state.equations)) or krawczyk.isolate(self, both) is None:
            return eigenvalues
        zeros = [name for name in doubtful if vanishes(state.quantities[CERTIFIED_EIGENVALUES[name]])]
        return eigenvalues | {name: arb(0) for name in zeros}

    def _vanishes(self, expression: sympy.Expr) -> bool:
        symbols = self.branch.theory.parameters
        value = expression.xreplace({symbols[index]: sympy.Rational(x) for index, x in self.held.items()})
        return value == 0 or sympy.simplify(value) == 0


class CurveEquations(BoxEquations):
    """The same, for wide boxes. The Jacobian is enclosed by the mean value theorem, which is far tighter."""

    def _slopes(self, box: Box) -> list[arb]:
        centre, width = [x.mid() for x in box], len(box)
        offsets = [x - middle for x, middle in zip(box, centre, strict=True)]
        entries, second = self._derivatives(1, centre), iter(self._derivatives(2, box))
        for start in range(0, len(entries), width):
            for one, other in combinations_with_replacement(range(width), 2):
                value = next(second)
                entries[start + one] += value * offsets[other]
                if one != other:
                    entries[start + other] += value * offsets[one]
        # At a kink the second derivatives have no bound, and the first still have.
        return entries if all(entry.is_finite() for entry in entries) else self._derivatives(1, box)


def _shares(branch: Branch, values: Mapping[str, arb]) -> dict[str, arb]:
    """Return by how much the shares that name the phase exceed one half. If the first does, it decides."""
    shares = [(name, values[name] - 0.5) for name in branch.majorities]
    return dict(shares[:1] if shares and shares[0][1] > 0 else shares)
