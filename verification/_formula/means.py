"""Averages over the individuals of a model that has no closed forms, at one of its solutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from flint import acb, arb
from sympy import Expr, S, Symbol

import dmft
from dmft._core.errors import ConvergenceError
from dmft._core.numbers import exact
from dmft._numerics.balls import rough_zeros
from dmft._states.density import found_again
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.printer import Backend
from dmft._symbolic.real import real_form
from dmft._theories.general.structure import with_normal_draws_as_bias
from dmft._theories.registry import theory_of
from dmft._theories.system import variables_of
from verification._formula.symbols import DEGREE, NORMAL, RESPONSE, STATE, AveragedTrait, averaged_trait


class Averager:
    """Averages with the solver's own quadrature, and so to no more `digits` than the solution has."""

    def __init__(self, state: dmft.FixedPoint, digits: int) -> None:
        self._state, self._digits = state, digits

    @cached_property
    def _solution(self) -> tuple[Any, list[arb]]:
        state = self._state
        own = {name: exact(value, name) for name, value in state.parameters.items()}
        point = (*(exact(getattr(state, name), name) for name in ("mu", "sigma", "gamma")), *own.values())
        with rough_zeros():
            return found_again(
                theory_of(state.model, own), point, float(state.m), float(state.q), state.digits
            )

    def __call__(self, integrand: Expr, symbols: tuple[Symbol, ...], values: Sequence[arb]) -> acb:
        """Return the average of a function of `AveragedTrait`s, in which `symbols` have these values."""
        with suppress(ConvergenceError, ArithmeticError):
            branch, variables = self._solution
            inputs = [each.mid() if self._state.digits else float(each) for each in (*variables, *values)]
            backend: Backend = "ball" if self._state.digits else "scalar"
            if branch.formulation and hasattr(branch, "population") and self._has_same_draws(branch):
                return self.with_error(function(_formulas, branch, backend, integrand, symbols)(inputs)[0])
        return acb(math.nan)

    def _has_same_draws(self, branch: Any) -> bool:
        """Tell whether the solver's normal variables are the usual ones, as at most parameters."""
        if not self._state.model.community.extensions:
            return True
        usual = with_normal_draws_as_bias(self._state.model.community).groups
        return [each.varied.keys() for each in usual] == [each.varied.keys() for each in branch.model.groups]

    def with_error(self, estimate: Any) -> acb:
        """Return a ball round a result of the quadrature, as wide as the solution's error may make it."""
        value = arb(estimate)
        return acb(value + arb(0, (abs(value) + 1).abs_upper() / arb(10) ** (self._digits - 4)))


def _formulas(branch: Any, integrand: Expr, symbols: tuple[Symbol, ...]) -> Formulas:
    groups, held = branch.community.groups, integrand.atoms(AveragedTrait)
    labels = [parts.name for parts in branch.model.groups] if len(groups) > 1 else [""]

    def traits(group: Any, label: str, piece: Any) -> dict[Symbol, Expr]:
        units = group.units
        values = {**group.draws.values, DEGREE: group.draws.degree, NORMAL: group.field.z}
        values[STATE] = group.individual.origin + units.x * piece.x
        values[RESPONSE] = units.output / units.input * piece.response
        return {averaged_trait(symbol.name, label): value for symbol, value in values.items()}

    def average(group: Any, label: str) -> Expr:
        real = real_form(integrand)
        return group.average(lambda piece: real.xreplace(traits(group, label, piece)))

    means = (
        average(group, label)
        for group, label in zip(groups, labels, strict=True)
        if held <= traits(group, label, group.rest.pieces[0]).keys()
    )
    return Formulas(branch.community.program, (*variables_of(branch), *symbols), [next(means, S.NaN)])
