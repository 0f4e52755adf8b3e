"""The fixed points that are spread out: a clipped Gaussian, anywhere or with its mean at the centre.

The search works in y and r. Curves and proofs work in coordinates that stay regular where a boundary
runs into consensus or into σ = 0.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress

import sympy
from flint import arb, ctx
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._numerics.roots import midpoint
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories.base import (
    EIGENVALUES,
    HALF,
    LONGITUDINAL,
    REPLICON,
    Branch,
    Condition,
    DomainConstraint,
    Formulation,
    Number,
    Theory,
)
from dmft._theories.clipped import crossings, solver
from dmft._theories.clipped.branch import (
    DELTA0,
    DELTA1,
    MAJORITIES,
    SQUARE,
    recovered_stiffness,
    unknown,
)
from dmft._theories.clipped.coefficients import FLOAT_TOLERANCES
from dmft._theories.clipped.linearised import GaussianBranch
from dmft._theories.clipped.moments import ClippedGaussian
from dmft._theories.clipped.regimes import (
    has_consensus,
    in_range,
    is_noiseless,
    is_simple,
    open_side,
    pinned_side,
)
from dmft._theories.clipped.response_curve import solve_node, typical_width
from dmft._theories.clipped.stationary import StationaryRelations, stationary
from dmft._theories.system import System, varies

# How near float64 follows a curve to each of its singular ends.
_LEAST_LEAN = 3e-4  # y/r, towards a state at the centre
_LEAST_FROZEN = 5e-8  # the share at the bounds, towards consensus
_NARROWEST = 1e-5  # r over the width that the noise would give, towards consensus or extinction
_WIDEST = 1e7  # r over the model's size
# When `along_mu` leaves the work to balls.
_LEAST_NOISE, _LEAST_VALUE = 1e-4, 1e-7
_HASTE = 3.0  # of the strides along a column on which the replicon changes its sign once
_LEAN, _FROZEN, _WIDTH, _BREADTH = range(len(EIGENVALUES), len(EIGENVALUES) + 4)


class ClippedSpread(GaussianBranch):
    """A clipped Gaussian, in the unknowns y and r."""

    count = 2

    def __init__(self, theory: Theory) -> None:
        super().__init__(theory)
        if self.is_bounded:
            self.role, self.majorities = "split", MAJORITIES

    def formulate(self) -> Formulation:
        """Derive the equations."""
        program, y, r = Program(), unknown(), unknown()
        self._state = state = ClippedGaussian(self.relations, program, y, r)
        longitudinal = (
            _determinant(program, (state.response, state.mean), state, (y, r))
            * r
            / self.relations.rate_unit**2
        )
        quantities = state.order_parameters() | {"replicon": state.replicon, "longitudinal": longitudinal}
        return Formulation((y, r), (state.response, state.mean), quantities, program=program)

    @property
    def _gain(self) -> Expr:
        return self.relations.slope_in_mean


class TracedSpread(ClippedSpread):
    """A clipped Gaussian in the coordinates for curves. `limits` are the branches that it can turn into."""

    watched = (*EIGENVALUES, "lean", "frozen", "width", "breadth")
    is_tabulated = True

    def __init__(self, theory: Theory, limits: dict[str, Branch]) -> None:
        super().__init__(theory)
        self.limits = limits

    def formulate(self) -> Formulation:
        """Derive the equations."""
        relations = self.relations
        # Where the state at the centre solves the mean equation too, it could capture a curve.
        divided = relations.is_balanced or (relations.offset == 0 and relations.parts.bias == 0)
        self._state, unknowns = self.gaussian()
        return self.in_field(self._state, unknowns, relations.field, divided=divided)

    def gaussian(self) -> tuple[ClippedGaussian, tuple[Symbol, ...]]:
        """Return the state, and the unknowns that fix it."""
        relations, program, unknowns = self.relations, Program(), (unknown(), unknown())
        r = _width(relations, program, unknowns[1])
        y = program.variable(program.let(_core(relations, r)) * sympy.sinh(unknowns[0]))
        return ClippedGaussian(relations, program, y, r), unknowns

    def in_field(
        self, state: ClippedGaussian, unknowns: tuple[Symbol, ...], field: Expr, *, divided: bool
    ) -> Formulation:
        """Return the equations in a given field. If `divided`, the root at the centre is divided out."""
        relations, program, y, r = self.relations, state.program, state.y, state.r
        mean = relations.mean_equation_in(field)
        mean = state.put(sympy.expand(mean / relations.shift, deep=False) if divided else mean)
        longitudinal = (
            _determinant(program, (state.response, mean), state, unknowns) * r / relations.rate_unit**2
        )
        quantities = state.order_parameters() | {
            "replicon": state.replicon,
            "longitudinal": program.let(longitudinal * state.shift if divided else longitudinal),
            "lean": y / r,
            "frozen": sum(state.at_bound.values()),
            "width": sympy.exp(unknowns[1]),
            "breadth": r / relations.size,
            "estimate": 1 / relations.marginal[relations.phi],
            "above": state.beyond.get(1, -S.Infinity),
            "below": state.beyond.get(-1, -S.Infinity),
        }
        recovered = _coordinates(relations, *recovered_mean_and_width(relations))
        return Formulation(
            unknowns,
            (state.response, mean),
            quantities,
            program=program,
            recovered=recovered,
            domain=self.domain(),
        )

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the scales of two coordinates that are both logarithmic."""
        return [(0, 2.5), (0, 1)]

    def is_singular(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no noise to spread the population."""
        return is_noiseless(self.setting(parameters))

    def states(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Yield what the search finds."""
        for state in solver.rough_states(self.theory.model, parameters):
            yield coordinates(self.theory.model, state.y, state.r, parameters)

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Return the constraints towards the centre, towards extinction and towards infinite width."""
        s, constraints = self.setting(parameters), []
        centre = self.limits["symmetric" if s.bias > 0 else "consensus"]
        if s.mirrored:
            constraints.append(DomainConstraint(lambda watched: watched[_LEAN] - _LEAST_LEAN, True, centre))
        elif s.balanced:
            constraints.append(
                DomainConstraint(lambda watched: abs(watched[_LEAN]) - _LEAST_LEAN, True, centre)
            )
        # With a linear field, a state whose tails have vanished is consensus in all but name.
        if has_consensus(s) and (condition == REPLICON or (s.linear and self._meets_consensus(condition))):
            constraints.append(
                DomainConstraint(lambda watched: watched[_FROZEN] - _LEAST_FROZEN, True, centre)
            )
        elif pinned_side(s) or (has_consensus(s) and not s.linear):
            beyond = centre if has_consensus(s) else self.limits[f"vanishing{pinned_side(s):+}"]
            constraints.append(DomainConstraint(lambda watched: watched[_WIDTH] - _NARROWEST, True, beyond))
        if open_side(s):
            constraints.append(
                DomainConstraint(
                    lambda watched: _WIDEST - watched[_BREADTH], True, self.limits.get("divergent")
                )
            )
        return constraints

    def _meets_consensus(self, condition: Condition | None) -> bool:
        if condition in (None, LONGITUDINAL, HALF):
            return condition != HALF
        return not condition.expression.is_Symbol and varies(self.limits["consensus"], condition)

    def is_monotone(self, condition: Condition, parameters: Sequence[float]) -> bool:
        """Return whether the model is linear and mirrored. Then each named line but the fold is so."""
        s = self.setting(parameters)
        is_own = any(symbol.name.startswith(".") for symbol in condition.expression.free_symbols)
        is_named = condition == HALF or (condition != LONGITUDINAL and is_own)
        return bool(s.mirrored and s.linear and is_named)

    def along_mu(
        self, condition: Condition, parameters: Sequence[Number], reach: float
    ) -> tuple[list[list[Number]], list[Number]]:
        """Return the roots along the column, and the condition's values on it."""
        model, p = self.theory.model, solver.search_problem(self.theory.model, parameters)
        exact = isinstance(parameters[0], arb)
        if condition == LONGITUDINAL and is_simple(p.s):
            return [], [1.0]
        residuals = (
            None
            if condition == REPLICON
            else System(self, (condition,)).residuals("ball" if exact else "scalar")
        )

        def variables(node: crossings.ResponseNode) -> list[Number]:
            at = [crossings.mu_of(node), *parameters[1:]]
            return [*coordinates(model, node.y, node.r, at), *at]

        def value_at(node: crossings.ResponseNode) -> Number:
            value = residuals(variables(node))[-1]  # type: ignore[misc]
            return arb(0) if exact and value.is_finite() and value.contains(0) else midpoint(value)

        if exact:
            roots, values = crossings.roots_along_curve(
                p, crossings.long_curve(p, reach), condition, value_at
            )
            if condition == LONGITUDINAL and has_consensus(p.s) and p.s.linear > 0:
                # The fold's condition is as small as the tails, and beyond their reach its sign is noise.
                roots = [node for node in roots if node.distance**2 < 2 * math.log(2) * ctx.prec / 3]
            return list(map(variables, roots)), values
        with suppress(ArithmeticError, TypeError):
            haste = _HASTE if condition == REPLICON and p.s.mirrored and p.s.linear else 1.0
            nodes = crossings.float_curve(model, tuple(parameters[1:]), reach, haste)
            roots, values = crossings.roots_along_curve(p, nodes, condition, value_at)
            is_sure = (
                in_range(p.s, FLOAT_TOLERANCES) and p.s.sigma + p.s.bias / p.s.size > _LEAST_NOISE * p.s.slope
            )
            is_sure = is_sure and not any(abs(value) < _LEAST_VALUE for value in values)
            return list(map(variables, roots)), values if is_sure else []
        return [], []


class ClippedSymmetric(GaussianBranch):
    """A clipped Gaussian with its mean at the centre. Its unknown is r, or for curves the coordinate of r."""

    name, role, majorities, mean_line = "symmetric", "symmetric_split", {"phi": "symmetric"}, "ordering"
    count, is_central, is_single = 1, True, True

    def __init__(self, theory: Theory, *, traced: bool) -> None:
        super().__init__(theory)
        self._traced = traced

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self._traced})"

    def formulate(self) -> Formulation:
        """Derive the equation."""
        relations, program, own = self.relations, Program(), unknown()
        y, r = program.variable(S.Zero), _width(relations, program, own) if self._traced else own
        self._state = state = ClippedGaussian(relations, program, y, r)
        at_centre = relations.mean_equation - relations.field + relations.gain * relations.shift
        exact = {"m": relations.parts.centre, "delta0": S.Zero, "replicon": state.replicon}
        longitudinal = -program.diff(state.put(at_centre), y) / relations.rate_unit
        quantities = state.order_parameters() | exact | {"longitudinal": longitudinal}
        width = recovered_mean_and_width(relations)[1]
        recovered = _coordinates(relations, S.Zero, width)[1] if self._traced else width
        premises = (relations.offset, S(int(not relations.is_balanced)))
        return Formulation(
            (own,),
            (state.response,),
            quantities,
            program=program,
            recovered=(recovered,),
            premises=premises,
            domain=self.domain(),
        )

    @property
    def _gain(self) -> Expr:
        return self.relations.gain

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the scale of a logarithmic coordinate."""
        return [(0, 1)]

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether it can be stable, which takes a bias."""
        return self.setting(parameters).bias > 0

    def is_singular(self, parameters: Sequence[float]) -> bool:
        """Return whether the bias vanishes, so that the state becomes consensus."""
        return self.setting(parameters).bias == 0

    def single_state(self, parameters: Sequence[Number]) -> Sequence[Number] | None:
        """Return the coordinate of the width on the line y = 0."""
        p = solver.search_problem(self.theory.model, parameters)
        with suppress(ArithmeticError, TypeError):
            node = solve_node(p, 0 * p.s.size, 0 * p.s.size, typical_width(p.s, p.s.size))
            if node.miss == 0:
                return coordinates(self.theory.model, node.y, node.r, parameters)[1:]
        return None


def coordinates(model: Model, y: Number, r: Number, parameters: Sequence[Number]) -> list[Number]:
    """Return the unknowns for curves, given y and r in floats or in balls."""
    evaluate = function(_coordinate_formulas, model, "ball" if isinstance(y, arb) else "scalar")
    return list(map(midpoint, evaluate([y, r, *parameters])))


def _coordinate_formulas(model: Model) -> Formulas:
    relations, y, r = stationary(model), unknown(), unknown()
    return Formulas(Program(), (y, r, *relations.parameters), _coordinates(relations, y, r))


def _coordinates(relations: StationaryRelations, y: Expr, r: Expr) -> tuple[Expr, Expr]:
    return sympy.asinh(y / _core(relations, r)), sympy.log(r / _noise_scale(relations))


def _width(relations: StationaryRelations, program: Program, coordinate: Symbol) -> Symbol:
    return program.variable(sympy.exp(coordinate) * program.let(_noise_scale(relations)))


def _core(relations: StationaryRelations, r: Expr) -> Expr:
    """Return the y below which its coordinate is linear. Above, it is logarithmic.

    Where the width can diverge the core grows with it, or rounding in y would swamp the coordinate.
    """
    return relations.size / 100_000 + (r**2 / (10_000 * relations.size + r) if relations.outward else 0)


def _noise_scale(relations: StationaryRelations) -> Expr:
    """Return a width that vanishes as the real one does when the noise is turned off."""
    return sympy.sqrt(relations.noise.xreplace({relations.q: relations.size**2})) / relations.rate_unit


def recovered_mean_and_width(relations: StationaryRelations) -> tuple[Expr, Expr]:
    """Return the y and the r of a result."""
    if relations.outward:
        r = sympy.sqrt(relations.noise.xreplace({relations.q: SQUARE})) / recovered_stiffness(relations)
    else:
        r = relations.size / (2 * DELTA1)
    origin = sympy.expand(sum(relations.edges.values()) / len(relations.edges))
    return origin + (relations.outward or 1) * DELTA0 * r, r


def _determinant(
    program: Program, equations: Sequence[Expr], state: ClippedGaussian, unknowns: Sequence[Symbol]
) -> Expr:
    """Return the Jacobian determinant in y and r, from the derivatives in the unknowns.

    Newton's method needs those anyway. The width does not depend on the first unknown.
    """
    (response, mean, y, _), (response_2, mean_2, _, r) = (
        [program.diff(each, x) for each in (*equations, state.y, state.r)] for x in unknowns
    )
    return program.let((mean * response_2 - mean_2 * response) / (y * r))
