"""An individual's further variables, which at a fixed point follow from its x."""

from collections.abc import Mapping

import sympy
from sympy import Expr, S, Symbol

from dmft._core.errors import InputError
from dmft._model.symbolic import Symbolic


def rest_values(rates: Mapping[Symbol, Expr]) -> dict[Symbol, Expr]:
    """Return the values at which the rates vanish, by eliminating one variable after another."""
    values: dict[Symbol, Expr] = {}
    left = dict(rates)
    while left:
        slopes = {variable: sympy.expand(rate.diff(variable)) for variable, rate in left.items()}
        variable = next((each for each, slope in slopes.items() if slope != 0 and not slope.has(each)), None)
        if variable is None:
            name = next(iter(left))
            raise InputError(
                f"auxiliary.{name} = '{rates[name]}' gives {name} no single value at rest. Make it linear in "
                f'{name}, with a term that pulls {name} back, as in "(x - {name})/4".'
            )
        value = {
            variable: sympy.factor_terms(-left.pop(variable).xreplace({variable: S.Zero}) / slopes[variable])
        }
        left = {each: rate.xreplace(value) for each, rate in left.items()}
        values = {each: known.xreplace(value) for each, known in values.items()} | value
    return {variable: values[variable] for variable in rates}


def require_driven_by_x(group: Symbolic, formula: Expr, key: str) -> None:
    """Refuse a formula that others feel, if it holds an auxiliary variable that feels them but through x."""
    own = {group.x, *group.varied, *group.parameters, *group.auxiliary}
    reached = [each for each in group.auxiliary if formula.has(each)]
    for variable in reached:  # the list grows
        rate = group.auxiliary[variable]
        for symbol in sympy.ordered(rate.free_symbols - own):
            raise InputError(
                f"{key} depends on the auxiliary variable {variable}, whose rate holds {symbol}. What the "
                f"others feel must follow from x alone. Let x be the variable that feels {symbol}."
            )
        reached += [each for each in group.auxiliary if rate.has(each) and each not in reached]
