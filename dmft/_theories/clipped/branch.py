"""What the branches of the clipped theory share."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import sympy
from sympy import Expr, S, Symbol

from dmft._model.model import Model
from dmft._symbolic.functions import function
from dmft._symbolic.special import first_positive
from dmft._theories.base import ORDER_PARAMETERS, Branch
from dmft._theories.clipped.coefficients import Coefficients, coefficient_formulas
from dmft._theories.clipped.moments import shares_at_bounds
from dmft._theories.clipped.stationary import StationaryRelations, stationary
from dmft._theories.process import GAMMA

#: The plain symbols in which a branch says how its unknowns follow from a result.
MEAN, SECOND_MOMENT, SUSCEPTIBILITY, DELTA0, DELTA1 = sympy.symbols("m q chi delta0 delta1")
#: What certificates bound where there is no spread. The deltas have only limits there.
WITHOUT_DELTAS = tuple(name for name in ORDER_PARAMETERS if not name.startswith("delta"))
#: The roles of a stable state between two bounds, by the share that exceeds one half.
MAJORITIES = {"phi": "stable", "phi0": "majority", "phi1": "majority"}


class ClippedBranch(Branch):
    """A family of fixed points of a clipped model."""

    count, proof_backend = 0, "ball"

    @property
    def relations(self) -> StationaryRelations:
        """The relations between the order parameters."""
        return stationary(self.theory.model)

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the model has two bounds."""
        parts = self.theory.model.symbolic
        return not (parts.lower.is_infinite or parts.upper.is_infinite)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The order parameters that have a value. With one bound, delta1 has none."""
        return tuple(name for name in ORDER_PARAMETERS if self.is_bounded or name != "delta1")

    def coefficients(self, parameters: Sequence[float]) -> Coefficients:
        """Return what is known at these parameters before any solving."""
        return float_coefficients(self.theory.model, tuple(map(float, parameters)))

    def states(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Yield the one state that the branch has, if it has any."""
        if (state := self.single_state(parameters)) is not None:
            yield state

    def domain(self, *positive: Expr) -> tuple[Expr, ...]:
        """Return what must be positive for any state of the model, and then `positive`."""
        return (self.relations.parts.slope, self.relations.size, 1 + GAMMA, *positive)

    def without_spread(self, shift: Expr, at_bounds: Mapping[int, Expr], v: Expr) -> dict[str, Expr]:
        """Return the order parameters of a population that has one value, `shift` from the centre."""
        relations = self.relations
        phi = 1 - sum(at_bounds.values(), S.Zero)
        if relations.open_side:
            deltas = {"delta0": {S.One: S.Infinity, S.Zero: -S.Infinity}.get(phi, S.Zero)}
        else:
            side = sympy.expand(shift - sum(relations.edges.values()) / 2)
            deltas = {
                "delta0": first_positive((S.Infinity, side), (-S.Infinity, -side), otherwise=0),
                "delta1": S.Infinity,
            }
        return {
            "m": relations.parts.centre + shift,
            "q": shift**2,
            "chi": relations.susceptibility.xreplace({relations.phi: phi, relations.v: v}),
            "phi": phi,
            "variance": S.Zero,
            **shares_at_bounds(relations, dict(at_bounds)),
            **deltas,
        }


def recovered_stiffness(relations: StationaryRelations) -> Expr:
    """Return v = k - Γσ²χ, in the χ of a result."""
    return relations.stiffness.xreplace({relations.chi: SUSCEPTIBILITY})


def unknown() -> Symbol:
    """Return a new symbol for an unknown."""
    return sympy.Dummy(real=True)


@lru_cache(maxsize=256)
def float_coefficients(model: Model, parameters: tuple[float, ...]) -> Coefficients:
    """Return the coefficients of the search in float64."""
    return Coefficients(*function(coefficient_formulas, model, "scalar")([0.0, 0.0, *parameters]))
