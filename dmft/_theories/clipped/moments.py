"""The averages of clip(c + y + r z), Eqs. (8) and (C3), and the two equations that they must satisfy.

Each average is measured from wherever most individuals are, a bound or the unclipped mean. Then only small
Gaussian tails appear, and nothing large cancels. Every form is exact everywhere.
"""

import sympy
from sympy import Expr, S

from dmft._averages.gaussian import average, tail_average
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Tail, first_positive
from dmft._theories.clipped.stationary import StationaryRelations


class ClippedGaussian:
    """The state with unclipped mean c + y and width r, as steps of a program.

    Attributes
    ----------
    beyond
        For each side that has a bound, by how many standard deviations the unclipped mean is past it.
    at_bound
        For both sides, the share at that bound.
    shift, q, phi, v, replicon
        m - c, ⟨(x - c)²⟩, the share of moderates, √(σ²q + s²)/r, and 1 - σ²φ/v².
    response_residual, mean_residual
        The residuals of the equations for v and for the mean.
    """

    def __init__(self, relations: StationaryRelations, program: Program, y: Expr, r: Expr) -> None:
        self.relations, self.program, self.y, self.r = relations, program, y, r
        self._let = let = program.let
        edges = relations.edges
        self.beyond = {side: let(side * (y - edge) / r) for side, edge in edges.items()}
        # Of a mirror pair only the upper state needs to be accurate.
        self._passed = self.beyond | ({-1: S.Zero} if relations.parts.mirrored else {})
        #: The argument of the smaller tail at each bound, which is never positive.
        self._near = {side: let(IfPositive(self._passed[side], -t, t)) for side, t in self.beyond.items()}

        first, second = (
            self._by_region({side: self._from_bound(side, order) for side in edges}, self._from_mean(order))
            for order in (1, 2)
        )
        self.shift = let(self._by_region(edges, y) + r * first)
        self.variance = let(r**2 * (second - first**2))
        self.q = let(self.variance + self.shift**2)

        tail = {side: let(Tail(0, self._near[side])) if side in edges else S.Zero for side in (1, -1)}
        self.phi = self._by_region({side: tail[side] - tail[-side] for side in edges}, 1 - tail[1] - tail[-1])
        self.at_bound = tail | {
            side: let(IfPositive(self._passed[side], 1 - tail[side], tail[side])) for side in edges
        }

        self.v = let(sympy.sqrt(let(relations.noise.xreplace({relations.q: self.q}))) / r)
        self.response_residual = self.evaluate(relations.response_equation)
        self.mean_residual = self.evaluate(relations.mean_equation)
        self.replicon = self.evaluate(relations.replicon)

    def evaluate(self, relation: Expr) -> Expr:
        """Return the value in this state of one of the general relations."""
        symbols = self.relations
        values = {symbols.v: self.v, symbols.phi: self.phi, symbols.shift: self.shift, symbols.y: self.y}
        return self._let(relation.xreplace(values))

    @property
    def distance(self) -> Expr:
        """The number of standard deviations between the unclipped mean and the nearer bound."""
        first, *others = (-t for t in self._near.values())
        return IfPositive(others[0] - first, first, others[0]) if others else first

    def order_parameters(self) -> dict[str, Expr]:
        """Return the order parameters that have a value. The deltas are those of Eq. (C2)."""
        relations = self.relations
        if relations.open_side:
            deltas = {"delta0": -self.beyond[-relations.open_side]}
        else:
            middle = sympy.expand(sum(relations.edges.values()) / 2)
            deltas = {"delta0": (self.y - middle) / self.r, "delta1": relations.size / (2 * self.r)}
        return {
            "m": relations.parts.centre + self.shift,
            "q": self.q,
            "chi": self.evaluate(relations.susceptibility),
            "phi": self.phi,
            "variance": self.variance,
            **shares_at_bounds(relations, self.at_bound),
            **deltas,
        }

    def _by_region(self, past_bound: dict[int, Expr], between: Expr) -> Expr:
        cases = ((self._let(past_bound[side]), t) for side, t in self._passed.items())
        return self._let(first_positive(*cases, otherwise=self._let(between)))

    def _from_mean(self, order: int) -> Expr:
        """Return a moment about the unclipped mean: that of the whole Gaussian, less what is clipped off."""
        excess = sympy.Dummy()
        clipped_off = (
            tail_average((side * (excess - t)) ** order - (-side * t) ** order, excess, self._near[side])
            for side, t in self.beyond.items()
        )
        return average(excess**order, excess) - sum(clipped_off)

    def _from_bound(self, side: int, order: int) -> Expr:
        """Return a moment about a bound: that of the tail inside it, less what the other bound clips off."""
        excess = sympy.Dummy()
        inside = tail_average((-side * excess) ** order, excess, self._near[side])
        if -side not in self._near:
            return inside
        span = self._let(self.relations.size / self.r)
        overshoot = (-side) ** order * ((span + excess) ** order - span**order)
        return inside - tail_average(overshoot, excess, self._near[-side])


def shares_at_bounds(relations: StationaryRelations, by_side: dict[int, Expr]) -> dict[str, Expr]:
    """Name the shares at the bounds. A single bound counts as `phi0`, even if it is the upper one."""
    first = 1 if relations.open_side < 0 else -1
    return {"phi0": by_side.get(first, S.Zero), "phi1": by_side.get(-first, S.Zero)}
