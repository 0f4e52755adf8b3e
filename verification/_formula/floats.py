"""A first look at an equation, in floats. It chooses what is worth testing, and decides no verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, reduce
from itertools import islice
from typing import Any

import numpy as np
import sympy
from scipy import special
from sympy import Expr

from dmft._averages.nodes import NormalAverage, UniformAverage
from dmft._numerics.balls import precision
from verification._formula.balls import Evaluator
from verification._formula.solutions import Valuation
from verification._formula.symbols import COUNTS, Instances, PopulationMean

_POINTS = 6
_BITS = 192
_NODES, _REACH = 240, 10  # enough for nine digits of the average of tanh(3z)
_TOLERANCE = 1e-6  # above the error of a solver's floats
_KINK_TOLERANCE = 1e-2  # the nodes take no notice of a kink
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{"erf": special.erf, "erfc": special.erfc, "Abs": np.abs, "Pow": np.power},
    "softplus": lambda x: np.logaddexp(0, x),
    **{"Add": lambda *terms: reduce(np.add, terms), "Mul": lambda *factors: reduce(np.multiply, factors)},
}


class FloatSample:
    """The first few of some points. The last axis of every array runs over them."""

    def __init__(self, points: Iterable[Valuation]) -> None:
        self.points = list(islice(points, _POINTS))
        self._evaluators = [Evaluator(point.meanings) for point in self.points]
        self.exactly = cache(self._exactly)

    def _exactly(self, expression: Expr) -> np.ndarray:
        def value(point: Valuation, evaluator: Evaluator) -> float:
            if point.meanings.get(expression) is sympy.oo:
                return np.inf
            try:
                ball = evaluator(expression)
            except KeyError:  # a symbol to which the points give no value
                return np.nan
            return float(ball.real) if ball.is_finite() and ball.imag.contains(0) else np.nan

        with precision(_BITS):
            return np.array(list(map(value, self.points, self._evaluators)))

    def value(self, expression: Expr, given: dict[Expr, np.ndarray] | None = None) -> np.ndarray:
        """Return the values, where some symbols may be `given` others than the points have."""
        with np.errstate(all="ignore"):
            return np.asarray(self._value(expression, dict(given or {})))

    def _value(self, expression: Expr, known: dict[Expr, Any]) -> Any:
        if expression in known:
            return known[expression]
        if expression.is_Number:
            return np.float64(expression)
        value: Any
        if expression.is_Atom or isinstance(expression, PopulationMean):
            value = self.exactly(expression)
        elif isinstance(expression, NormalAverage):
            value = self._average(expression, known)
        elif isinstance(expression, Instances):
            count, *cases = (self._value(each, known) for each in expression.args)
            value = np.select([count == n for n in COUNTS], cases, np.nan)
        elif function := _FUNCTIONS.get(type(expression).__name__):
            value = function(*(self._value(each, known) for each in expression.args))
        else:
            value = np.nan
        known[expression] = value
        return value

    def _average(self, node: NormalAverage, known: dict[Expr, Any]) -> Any:
        integrand, z, *limits = node.args
        reach = np.inf if isinstance(node, UniformAverage) else _REACH
        low, high = (np.clip(self._value(end, known), -reach, reach) for end in limits)
        rank = max([1, *(np.ndim(known[symbol]) for symbol in node.free_symbols if symbol in known)])
        nodes, weights = (each.reshape(-1, *[1] * rank) for each in _rule())
        half = np.maximum(high - low, 0) / 2
        places = (high + low) / 2 + half * nodes
        outer = {symbol: value for symbol, value in known.items() if symbol.is_Symbol}
        values = self._value(integrand, outer | {z: places})
        density = 1 if isinstance(node, UniformAverage) else np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi)
        return half * np.sum(weights * density * values * np.ones_like(places), axis=0)

    def mismatch(self, left: Expr, right: Expr, given: dict[Expr, np.ndarray] | None = None) -> np.ndarray:
        """Return the largest relative gap between two sides, or infinity if no point gives them a value."""
        first, second = self.value(left, given), self.value(right, given)
        with np.errstate(all="ignore"):
            gaps = np.abs(first - second) / (1 + np.abs(first) + np.abs(second)) * np.ones(len(self.points))
        largest = np.fmax.reduce(gaps, axis=-1, initial=-1)
        return np.where(largest < 0, np.inf, largest)

    def holds(self, left: Expr, right: Expr, given: dict[Expr, np.ndarray] | None = None) -> np.ndarray:
        """Tell whether the sides seem equal wherever they have a value."""
        averages = sympy.Tuple(left, right).atoms(NormalAverage)
        has_kink = any(each.args[0].has(sympy.Abs, sympy.sign) for each in averages)
        return self.mismatch(left, right, given) < (_KINK_TOLERANCE if has_kink else _TOLERANCE)


@cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    return special.roots_legendre(_NODES)
