"""Averages over the individuals of a model that has no closed forms, at one of its solutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from flint import acb, arb
from sympy import Expr, Symbol

import dmft
from dmft._core.errors import ConvergenceError
from dmft._core.numbers import exact
from dmft._numerics.balls import rough_zeros
from dmft._states.density import found_again
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.printer import Backend
from dmft._symbolic.real import real_form
from dmft._theories.registry import theory_of
from dmft._theories.system import variables_of
from verification._formula.symbols import DEGREE, NORMAL, RESPONSE, STATE, AveragedTrait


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
            if branch.formulation and hasattr(branch, "population"):
                return self.with_error(function(_formulas, branch, backend, integrand, symbols)(inputs)[0])
        return acb(math.nan)

    def with_error(self, estimate: Any) -> acb:
        """Return a ball round a result of the quadrature, as wide as the solution's error may make it."""
        value = arb(estimate)
        return acb(value + arb(0, (abs(value) + 1).abs_upper() / arb(10) ** (self._digits - 4)))


def _formulas(branch: Any, integrand: Expr, symbols: tuple[Symbol, ...]) -> Formulas:
    people, real, units = branch.population, real_form(integrand), branch.population.units
    drawn = {**people.draws.values, DEGREE: people.draws.degree, NORMAL: people.field.z}

    def of_piece(piece: Any) -> Expr:
        state, response = units.x * piece.x, units.output / units.input * piece.response
        values = {**drawn, STATE: people.individual.origin + state, RESPONSE: response}
        return real.xreplace(
            {AveragedTrait(symbol.name, real=True): value for symbol, value in values.items()}
        )

    mean = people.average(of_piece)
    return Formulas(people.program, (*variables_of(branch), *symbols), [mean])
