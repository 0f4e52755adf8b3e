"""The slips in a user's theory that would otherwise fail deep in a solver, or give wrong digits."""

import sympy

from dmft._core.errors import InputError
from dmft._core.text import quoted
from dmft._model.names import is_free_for_quantity
from dmft._symbolic.program import in_order
from dmft._theories.base import EIGENVALUES, Branch, Formulation, Theory


def check_theory(theory: Theory) -> None:
    """Raise `InputError` unless the solvers can use a theory."""
    name = type(theory).__name__
    for parameter in theory.assumes.keys() - theory.symbols.keys():
        raise InputError(
            f"{name} assumes a value of {quoted(parameter)}, which is no parameter of the model."
        )
    if not theory.branches:
        raise InputError(f"{name} has no branches. List their classes in `branch_types`.")
    for branch in theory.branches:
        if fault := _fault(branch):
            raise InputError(f"The branch {type(branch).__name__} of {name} {fault}")


def _fault(branch: Branch) -> str | None:
    if type(branch).states is Branch.states and type(branch).starts is Branch.starts:
        return "must define `starts` or `states`, so that its solutions can be found."
    formulation = branch.formulation
    if not isinstance(formulation, Formulation):
        return f"must return a dmft.Formulation from `formulate`, not {quoted(formulation)}."
    if len(formulation.unknowns) != len(formulation.equations):
        counts = f"{len(formulation.unknowns)} and {len(formulation.equations)}"
        return f"needs as many unknowns as equations, and has {counts}."
    for name in EIGENVALUES:
        if name not in formulation.quantities:
            return (
                f"lacks the quantity {name!r}, which is positive in a stable state. Give 1 if it always is."
            )
    for name in branch.reported:
        if not is_free_for_quantity(name) or name in branch.theory.symbols:
            return (
                f"cannot call a quantity {quoted(name)}. Use letters and digits, and no name that is taken."
            )
    return _fault_in_formulas(formulation, branch.theory)


def _fault_in_formulas(formulation: Formulation, theory: Theory) -> str | None:
    program, known = formulation.program, {*formulation.unknowns, *theory.parameters}
    if not all(isinstance(each, sympy.Symbol) and each.is_real for each in formulation.unknowns):
        return 'needs real symbols as unknowns, such as sympy.Symbol("q", real=True).'
    if len(known) < len(formulation.unknowns) + len(theory.parameters):
        return "has an unknown that is also a parameter, or that stands twice."
    for formula in (*formulation.equations, *formulation.quantities.values()):
        if not isinstance(formula, sympy.Expr | int | float):
            return (
                f"has {quoted(formula)} for a formula. Give a SymPy expression; an equation is one that is 0."
            )
        steps = in_order([formula := sympy.S(formula)], program.steps.get)
        for number in sympy.Tuple(formula, *steps.values()).atoms(sympy.Float):
            return (
                f"holds the float {float(number)!r}, which has 16 digits only. Write it as a sympy.Rational."
            )
        for symbol in program.sources(formula) - known - program.steps.keys():
            return (
                f"holds {symbol}, which is no unknown and no parameter. "
                "Take the parameters from `self.theory.symbols`."
            )
    return None
