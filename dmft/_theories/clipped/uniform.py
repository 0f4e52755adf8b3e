"""The fixed points in which everyone has one value, and so feels no noise."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy
from flint import arb
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, RealRoot
from dmft._theories.base import (
    EIGENVALUES,
    LONGITUDINAL,
    REPLICON,
    Condition,
    DomainConstraint,
    Formulation,
    Number,
    Theory,
)
from dmft._theories.clipped import solver
from dmft._theories.clipped.branch import MEAN, WITHOUT_DELTAS, ClippedBranch, recovered_stiffness, unknown
from dmft._theories.clipped.regimes import has_consensus, is_fatal, is_noiseless
from dmft._theories.clipped.stationary import stationary
from dmft._theories.process import SIGMA

_LEAST_STIFFNESS = 0.25  # v/k; the equation for v has a second root, which meets the instability at σ = 0
_NEAREST_CENTRE = 1e-5  # over the model's size: how near float64 follows a curve to consensus
_TIE = sympy.Rational(1, 10**12)  # a slope of the force this small counts as stable


class ClippedConsensus(ClippedBranch):
    """Everyone at the centre, between the bounds.

    On a curve v is an unknown, since its square root branches at the end of the line.
    """

    name = role = mean_line = "consensus"
    is_central = is_single = True
    watched, certified = (*EIGENVALUES, "stiffness"), WITHOUT_DELTAS

    def __init__(self, theory: Theory, *, traced: bool) -> None:
        super().__init__(theory)
        self.count = int(traced)

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.count})"

    def formulate(self) -> Formulation:
        """Derive the rates, and for a curve the equation of v."""
        relations, program = self.relations, Program()
        if self.count:
            v = above_marginal = unknown()
        else:
            v = program.let(relations.consensus_root(RealRoot(relations.consensus_discriminant)))
            above_marginal = relations.marginal[relations.v]
        quantities = self.without_spread(S.Zero, {}, v) | {
            "replicon": (above_marginal - relations.consensus_marginal_stiffness) / relations.rate_unit,
            "longitudinal": (v - relations.gain) / relations.rate_unit,
            "stiffness": v / relations.parts.slope,
        }
        return Formulation(
            (v,) * self.count,
            (relations.consensus_equation.xreplace({relations.v: v}),) * self.count,
            quantities,
            program=program,
            recovered=(recovered_stiffness(relations),) * self.count,
            premises=(relations.offset, relations.parts.bias),
            domain=self.domain(v, *(side * edge for side, edge in relations.edges.items())),
            closed_form=(relations.consensus_stiffness,) * self.count,
        )

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the scale of v."""
        return [(1.0, self.setting(parameters).slope)] * self.count

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether a population at the centre feels no force and no bias."""
        return has_consensus(self.setting(parameters))

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Keep to the root v that becomes the bare slope."""
        return [DomainConstraint(lambda watched: watched[-1] - _LEAST_STIFFNESS)]

    def is_monotone(self, condition: Condition, parameters: Sequence[float]) -> bool:
        """Return whether the condition is one of the two rates, which are."""
        return condition in (REPLICON, LONGITUDINAL)

    def single_state(self, parameters: Sequence[Number]) -> Sequence[Number]:
        """Return v. Where that is complex this keeps falling, so that conditions change sign."""
        backend = "ball" if isinstance(parameters[0], arb) else "scalar"
        return function(_falling_stiffness, self.theory.model, backend)(parameters)[: self.count]


def _falling_stiffness(model: Model) -> Formulas:
    relations = stationary(model)
    discriminant = relations.consensus_discriminant
    v = relations.consensus_root(RealRoot(discriminant) - RealRoot(-discriminant))
    return Formulas(Program(), relations.parameters, [v])


class Uniform(ClippedBranch):
    """Everyone at one value between the bounds, with no disorder and no bias."""

    name, count, stands_in = "noiseless", 1, True
    watched, certified = (*EIGENVALUES, "shift", "inside"), WITHOUT_DELTAS

    def formulate(self) -> Formulation:
        """Derive the equation."""
        # Where consensus solves the equation too, it could capture a curve.
        return self.in_field(Program(), unknown(), self.relations.field, divided=self.relations.offset == 0)

    def in_field(self, program: Program, y: Symbol, field: Expr, *, divided: bool) -> Formulation:
        """Return the equation in a given field. If `divided`, the root at the centre is divided out."""
        relations, v = self.relations, self.relations.parts.slope
        values = {relations.v: v, relations.shift: y, relations.y: y}
        force = program.let(relations.mean_equation_in(field).xreplace(values))
        gaps = [side * (edge - y) for side, edge in relations.edges.items()]
        quantities = self.without_spread(y, {}, v) | {
            "replicon": S.One,
            "longitudinal": -program.diff(force, y) / relations.rate_unit,
            "shift": y / relations.size,
            "inside": IfPositive(gaps[0] - gaps[-1], gaps[-1], gaps[0]),
        }
        equation = program.let(force / y) if divided else force
        recovered, premises = (MEAN - relations.parts.centre,), (SIGMA, relations.parts.bias)
        domain = self.domain(*gaps, *[abs(y)] * (relations.offset == 0))
        return Formulation(
            (y,),
            (equation,),
            quantities,
            program=program,
            recovered=recovered,
            premises=premises,
            domain=domain,
        )

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return a scale on which a curve resolves the model's field."""
        return [(0.5, self.setting(parameters).size / 10)]

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no noise."""
        return is_noiseless(self.setting(parameters))

    def states(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Yield what the search finds."""
        return ([state.y] for state in solver.rough_states(self.theory.model, parameters))

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Return the bounds, and the centre if a population can rest there."""
        s, constraints = self.setting(parameters), [DomainConstraint(lambda watched: watched[-1])]
        if s.offset == 0:
            distance = operator.pos if s.mirrored else abs
            constraints.append(
                DomainConstraint(lambda watched: distance(watched[-2]) - _NEAREST_CENTRE, True)
            )
        return constraints


class _OnBound(ClippedBranch):
    """Everyone at the bound on one `side`."""

    name, is_single, certified = "noiseless", True, WITHOUT_DELTAS

    def __init__(self, theory: Theory, side: int, variant: bool) -> None:
        super().__init__(theory)
        self.side, self._variant = side, variant

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.side}, {self._variant})"

    def _formulation(self, share: Expr, longitudinal: Expr) -> Formulation:
        relations = self.relations
        edge = relations.edges[self.side]
        quantities = self.without_spread(edge, {self.side: share}, relations.parts.slope)
        quantities |= {"replicon": S.One, "longitudinal": longitudinal, "push": relations.push(self.side)}
        return Formulation((), (), quantities)


class AtBound(_OnBound):
    """Everyone pushed against a bound. If that is `fatal`, they have died out."""

    mean_line = "extinction"

    def __init__(self, theory: Theory, side: int, *, fatal: bool) -> None:
        super().__init__(theory, side, fatal)
        self.role = "extinct" if fatal else "majority"

    def formulate(self) -> Formulation:
        """Derive the force that holds them there."""
        relations, edge = self.relations, self.relations.edges[self.side]
        survival = abs(edge) if self.is_bounded else S.Zero
        return replace(
            self._formulation(S.One, relations.push(self.side) / relations.parts.units.input),
            recovered=(),
            premises=(SIGMA * edge, relations.parts.bias, *[survival] * self._variant),
            domain=self.domain(*[survival] * (not self._variant)),
            closed_form=(),
        )

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether they feel no noise there, and some force."""
        s = self.setting(parameters)
        edge, push = (s.low, s.push_low) if self.side < 0 else (s.high, s.push_high)
        return s.bias == 0 and s.sigma * edge == 0 and is_fatal(s, self.side) == self._variant and push != 0


class ReachingBound(_OnBound):
    """A population with no noise that has just reached a bound: in the limit, half of it is there.

    Either it arrives from inside, or it `folds`: the state inside is unstable, and the two vanish together.
    """

    role, stands_in = "split", True

    def __init__(self, theory: Theory, side: int, *, folds: bool) -> None:
        super().__init__(theory, side, folds)
        if not self.is_bounded:
            self.role = "stable"

    def formulate(self) -> Formulation:
        """Derive which of the two it is."""
        relations = self.relations
        growth = (
            relations.slope_in_mean.xreplace({relations.shift: relations.edges[self.side]})
            - relations.parts.slope
        )
        return self._formulation(S.Half, IfPositive(growth - _TIE, 1, -1) * (1 if self._variant else -1))

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no noise, and the force at the bound can change its sign."""
        s = self.setting(parameters)
        return is_noiseless(s) and (s.push_low if self.side < 0 else s.push_high) != 0
