"""What is left when no fixed point of finite size is: a mean that diverges or dies away, and the estimate."""

from collections.abc import Sequence
from dataclasses import replace

import sympy
from flint import arb
from sympy import Expr, S

from dmft._core.edge import warn
from dmft._model.model import Model
from dmft._numerics.balls import precision
from dmft._numerics.roots import midpoint, root
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import Tail
from dmft._theories.base import Formulation, Number, Theory
from dmft._theories.clipped import solver
from dmft._theories.clipped.branch import DELTA0, ClippedBranch, unknown
from dmft._theories.clipped.moments import shares_at_bounds
from dmft._theories.clipped.regimes import pinned_side
from dmft._theories.clipped.stationary import StationaryRelations, stationary
from dmft._theories.process import SIGMA
from dmft._theories.system import System

_MOST_EXCLUDED = 6  # standard deviations by which the mean of a scale-free state can be past the bound
_FAR_EXPONENTS, _FAR_BITS = (10**6, 10**7), 128  # at a mean of e to these, even m^0.9999 is as good as flat
_SAME_SLOPE = 1e-12


class _ScaleFree(ClippedBranch):
    """A population beside one bound, so wide or so narrow that only its shape is left to solve for.

    The unknown is σΔ0, which stays finite as σ goes to 0. A branch `without_disorder` has none.
    """

    is_single = True

    def __init__(self, theory: Theory, side: int, *, without_disorder: bool) -> None:
        super().__init__(theory)
        self.side, self.stands_in = side, without_disorder
        self.count = 0 if without_disorder else 1

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self.side}, {self.count})"

    def _shape(self, gain: Expr) -> Formulation:
        """Return the equation, the shares and the eigenvalues, given the slope of the field in the mean.

        With w_k the k-th moment of max(Δ0 + z, 0), φ = w_0 and v = σ√w_2. The size grows if gain w_1 > vΔ0.
        """
        relations, program = self.relations, Program()
        if not self.count:
            k = relations.parts.slope
            quantities = self.without_spread(S.Zero, {}, k) | {
                "replicon": S.One,
                "longitudinal": (k - gain) / relations.rate_unit,
            }
            return Formulation(
                (), (), quantities, program=program, recovered=(), premises=(SIGMA,), domain=self.domain()
            )
        scaled_delta0 = unknown()
        delta0 = program.let(scaled_delta0 / SIGMA)
        phi, first, second = (program.let(Tail(order, delta0)) for order in range(3))
        v = program.let(sympy.sqrt(relations.process.noise * second))
        values = {relations.v: v, relations.phi: phi}
        quantities = shares_at_bounds(relations, {self.side: Tail(0, -delta0)}) | {
            "chi": relations.susceptibility.xreplace(values),
            "phi": phi,
            "delta0": delta0,
            "replicon": relations.replicon.xreplace(values),
            "longitudinal": (v * delta0 - gain * first) / relations.rate_unit,
        }
        equation = relations.response_equation.xreplace(values)
        return Formulation(
            (scaled_delta0,),
            (equation,),
            quantities,
            program=program,
            recovered=(DELTA0 * SIGMA,),
            domain=self.domain(),
        )

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the scale of σΔ0."""
        return [(1.0, self.coefficients(parameters).slope)] * self.count

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether σ is 0, if the branch is `without_disorder`."""
        return self.count > 0 or parameters[1] == 0

    def is_singular(self, parameters: Sequence[float]) -> bool:
        """Return whether σ is 0, unless the branch is `without_disorder`."""
        return self.count > 0 and parameters[1] == 0

    def single_state(self, parameters: Sequence[Number]) -> Sequence[Number] | None:
        """Solve the response equation, which rises with Δ0."""
        if not self.count:
            return ()
        residuals = System(self).residuals("ball" if isinstance(parameters[0], arb) else "scalar")
        _, _, coeffs, tol = solver.search_problem(self.theory.model, parameters)

        def response(scaled_delta0: Number) -> Number:
            return midpoint(residuals([scaled_delta0, *parameters])[0])

        low, high = midpoint(-_MOST_EXCLUDED * coeffs.sigma), midpoint(2 * coeffs.slope)
        at_low, at_high = response(low), response(high)
        if not at_low * at_high < 0:
            return None
        return [root(response, (low, at_low), (high, at_high), coeffs.sigma * tol.eps**0.8)]


class ClippedDivergent(_ScaleFree):
    """The limit in which the width dwarfs the bias and the distance from the bound to the centre."""

    name, role, mean_line, is_state = "divergent", "unbounded", "divergence", False

    def __init__(self, theory: Theory, side: int, *, without_disorder: bool) -> None:
        super().__init__(theory, side, without_disorder=without_disorder)
        self.certified = ("chi", "phi", "phi0", "phi1")
        if not without_disorder:
            self.certified += ("delta0",)

    def formulate(self) -> Formulation:
        """Derive the equation."""
        shape = self._shape(_far_gain(self.relations))
        infinite = {"m": -self.side * S.Infinity, "q": S.Infinity, "variance": S.Infinity}
        return _with(shape, infinite)

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether the field grows no faster than the mean, with the slope that was derived."""
        if not super().exists(parameters):
            return False
        with precision(_FAR_BITS):
            far, farther, derived = function(_far_slopes, self.theory.model, "ball")(
                list(map(arb, parameters))
            )
            is_finite, is_derived = (abs(farther - other) < _SAME_SLOPE for other in (far, derived))
        if is_finite and not is_derived:
            warn(
                "The line on which the mean diverges is left out, since the slope of the field at a large "
                "mean could not be derived. Write numbers in place of the parameters within its functions."
            )
        return is_derived


def _far_slopes(model: Model) -> Formulas:
    """Return field/shift at two very large means, and the limit that was derived for it."""
    relations, program = stationary(model), Program()
    means = (program.variable(relations.open_side * sympy.exp(power)) for power in _FAR_EXPONENTS)
    slopes = [(relations.field / relations.shift).xreplace({relations.shift: mean}) for mean in means]
    return Formulas(program, relations.parameters, [*slopes, _far_gain(relations)])


def _far_gain(relations: StationaryRelations) -> Expr:
    return S.NaN if relations.far_gain is None else relations.far_gain


class Vanishing(_ScaleFree):
    """The last survivors at a bound that is the centre, where they feel no force and no bias."""

    name, role, mean_line = "vanishing", "extinct", "extinction"

    def formulate(self) -> Formulation:
        """Derive the equation. The order parameters are those of the population that has died out."""
        relations = self.relations
        extinct = self.without_spread(S.Zero, {self.side: S.One}, relations.parts.slope)
        premises = (relations.offset, relations.parts.bias, relations.edges[self.side])
        return _with(
            self._shape(relations.gain_towards(-self.side)), extinct, recovered=None, premises=premises
        )

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether the bound is the centre, and exerts no force."""
        coeffs = self.coefficients(parameters)
        return pinned_side(coeffs) == self.side and coeffs.offset == 0 and super().exists(parameters)


class Unsettled(ClippedBranch):
    """No fixed point. All that is known is the share of moderates that would be marginally stable."""

    name, role, is_state, is_single = "none", "unstable", False, True
    reported = ("phi_marginal",)

    def __init__(self, theory: Theory) -> None:
        super().__init__(theory)
        if self.is_bounded:
            self.majorities = {"phi_marginal": self.role}  # proofs tell the side, but it names no phase

    def formulate(self) -> Formulation:
        """Derive the estimate, Eq. (11). Its inverse is the smoother of the two."""
        share = self.relations.marginal[self.relations.phi]
        quantities = {"phi_marginal": share, "estimate": 1 / share, "replicon": -S.One, "longitudinal": S.One}
        return Formulation((), (), quantities, recovered=(), domain=self.domain())


def _with(shape: Formulation, quantities: dict[str, Expr], **changes: object) -> Formulation:
    return replace(shape, quantities={**shape.quantities, **quantities}, **changes)  # type: ignore[arg-type]
