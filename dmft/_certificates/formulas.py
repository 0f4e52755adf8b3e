"""What a proof evaluates besides the equations, picked from a branch's formulation."""

from collections.abc import Sequence
from functools import lru_cache

from sympy import S, Symbol

from dmft._averages.nodes import NormalAverage
from dmft._symbolic.functions import Formulas
from dmft._symbolic.program import in_order
from dmft._theories import passivity
from dmft._theories.base import Branch
from dmft._theories.claim import Claim
from dmft._theories.response_formulas import plain_dynamics
from dmft._theories.system import variables_of


def has_integrals(branch: Branch) -> bool:
    """Return whether a branch's equations or quantities hold an average that has no closed form."""
    state = branch.formulation
    steps = in_order(
        [*state.equations, *(S(state.quantities[name]) for name in branch.certified)], state.program.steps.get
    )
    return any(isinstance(step, NormalAverage) for step in steps.values())


def quantities(branch: Branch, names: tuple[str, ...]) -> Formulas:
    """Return some quantities, given all variables."""
    state = branch.formulation
    outputs = [state.quantities[name] for name in names]
    return Formulas(state.program, variables_of(branch), outputs, careful_tails=True)


def domain(branch: Branch) -> Formulas:
    """Return what must be positive, given all variables."""
    return Formulas(branch.formulation.program, variables_of(branch), branch.formulation.domain)


@lru_cache(maxsize=64)
def claims(branch: Branch, end: int | None) -> Sequence[Claim]:
    """Return the claims on which the equations rest, or the hypotheses of `passivity` at one of its ends."""
    if end is None:
        return branch.formulation.claims
    dynamics = plain_dynamics(branch)
    return dynamics.claims(passivity.least_restoring(dynamics, end))


def claim_ranges(branch: Branch, end: int | None, index: int) -> Formulas:
    """Return both ends of each range of a claim, given all variables."""
    limits = [limit for pair in claims(branch, end)[index].ranges.values() for limit in pair]
    return Formulas(branch.formulation.program, variables_of(branch), limits)


def claimed(branch: Branch, end: int | None, index: int) -> Formulas:
    """Return what a claim says is not negative, given the symbols of its ranges and then all variables."""
    claim = claims(branch, end)[index]
    return Formulas(branch.formulation.program, (*claim.ranges, *variables_of(branch)), [claim.expression])


def recovered(branch: Branch) -> Formulas:
    """Return the unknowns, given the certified quantities and the parameters."""
    state, inputs = branch.formulation, (*map(Symbol, branch.certified), *branch.theory.parameters)
    return Formulas(state.program, inputs, state.recovered or ())


def closed_form(branch: Branch) -> Formulas:
    """Return the unknowns, given the parameters."""
    state = branch.formulation
    return Formulas(state.program, branch.theory.parameters, state.closed_form or ())
