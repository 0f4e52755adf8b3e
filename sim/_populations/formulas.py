"""A model's formulas as one compiled function, which evaluates them for a range of individuals."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import sympy
from sympy import Expr, Symbol

from dmft._core.cache import cached_module
from dmft._model.symbolic import Symbolic
from dmft._numerics.compilation import compile_callback
from dmft._symbolic.printer import code, preamble
from dmft._symbolic.real import real_form
from sim._kernels import system

# A formula that is 0/0 at a bound is extrapolated from this far inside, which is good to about 1e-10.
_MARGIN = sympy.Rational(1, 10**5)
_ZERO = 1e-40  # what is left of an exact zero at 50 digits

_ARGUMENTS = "what, first, stop, n, parameters, varied, positions, ys, m, inputs, out"
_SIGNATURE = "void(intp, intp, intp, intp, {0}, {0}, {0}, {0}, float64, {0}, {0})".format("CPointer(float64)")
_Y = sympy.Dummy("y", real=True)


def holding_bounds(model: Symbolic, numbers: Mapping[Symbol, Expr]) -> tuple[str, ...]:
    """Return the keys of the bounds at which individuals can stay. The rate points inward at any other."""
    values = {key: _at(model, model.mobility, key, numbers).evalf(50) for key in model.bounds}
    return tuple(key for key, value in values.items() if value is sympy.nan or abs(value) < _ZERO)


def compiled_formulas(model: Symbolic, numbers: Mapping[Symbol, Expr]) -> tuple[int, bool]:
    """Return the function's address, and whether the force is linear in x.

    It serves all values of the parameters at which the model behaves at its bounds as at `numbers`.
    """
    holding = holding_bounds(model, numbers)
    mobility, force = (
        (formula, tuple(key for key in holding if _at(model, formula, key, numbers).has(sympy.nan)))
        for formula in (_reduced_mobility(model, holding), model.force)
    )
    return _compiled(model, holding, mobility, force)


def _at(model: Symbolic, formula: Expr, key: str, numbers: Mapping[Symbol, Expr]) -> Expr:
    return formula.xreplace(numbers).xreplace({model.x: model.bounds[key].xreplace(numbers)})


@lru_cache(maxsize=64)
def _reduced_mobility(model: Symbolic, holding: tuple[str, ...]) -> Expr:
    """Return the mobility without its zeros."""
    distances = {"lower": model.x - model.lower, "upper": model.upper - model.x}
    return sympy.factor(model.mobility / sympy.Mul(*(distances[key] for key in holding)))


def _regular_dy_dx(model: Symbolic, holding: tuple[str, ...]) -> Expr:
    """Return dy/dx without its poles at the holding bounds. It is in y, since x near a bound is rounded."""
    repelling = [key for key in model.bounds if key not in holding]
    if len(model.bounds) < 2:
        return (-1 if "upper" in model.bounds else 1) * (sympy.exp(-_Y) if repelling else sympy.S.One)
    width, sign = model.upper - model.lower, {"lower": -1, "upper": 1}
    return width * sympy.Mul(*((1 + sympy.exp(sign[key] * _Y)) / width for key in repelling))


def _continued(model: Symbolic, formula: Expr, keys: tuple[str, ...]) -> Expr:
    """Return `formula`, continued as a straight line to the bounds in `keys`."""
    x, cases = model.x, []
    for key in keys:
        bound = model.bounds[key]
        scale = model.upper - model.lower if len(model.bounds) == 2 else sympy.Max(abs(bound), 1)
        step = _MARGIN * scale * (1 if key == "lower" else -1)
        near, far = (formula.xreplace({x: bound + count * step}) for count in (1, 2))
        cases.append((near + (far - near) * ((x - bound) / step - 1), (x - bound) / step < 1))
    return real_form(sympy.Piecewise(*cases, (formula, True)))


@lru_cache(maxsize=64)
def _compiled(
    model: Symbolic,
    holding: tuple[str, ...],
    mobility: tuple[Expr, tuple[str, ...]],
    continued_force: tuple[Expr, tuple[str, ...]],
) -> tuple[int, bool]:
    force, output, x = _continued(model, *continued_force), real_form(model.output), model.x
    linearised = {
        system.FORCE: force,
        system.STIFFNESS: -force.diff(x),
        system.GAIN: force.diff(model.input),
        system.DRIFT: force.diff(model.m),
        system.OUTPUT_SLOPE: output.diff(x),
    }
    formulas = {
        system.OUTPUT: {0: output},
        system.VELOCITY: {0: _continued(model, *mobility) * _regular_dy_dx(model, holding) * force},
        system.RATE: {0: model.mobility * force},
        system.MOBILITY: {0: model.mobility},
        system.LINEARISED: linearised,
    }
    return _compile(_source(model, formulas)).address, not linearised[system.STIFFNESS].has(x)


def _source(model: Symbolic, formulas: Mapping[int, Mapping[int, Expr]]) -> str:
    """Write a loop for each group of formulas, which fills those rows of `out`."""
    own = {model.x: "positions[i]", _Y: "ys[i]", model.input: "inputs[i]"}
    own |= {symbol: f"varied[{row} * n + i]" for row, symbol in enumerate(model.varied)}
    names = {symbol: f"a{index}" for index, symbol in enumerate((*model.parameters, *own))} | {model.m: "m"}
    lines = [f"{names[symbol]} = parameters[{index}]" for index, symbol in enumerate(model.parameters)]
    for what, rows in formulas.items():
        used = [symbol for symbol in own if any(formula.has(symbol) for formula in rows.values())]
        lines += [f"if what == {what}:", "    for i in range(first, stop):"]
        lines += [f"        {names[symbol]} = {own[symbol]}" for symbol in used]
        lines += [f"        out[{row} * n + i] = {code(each, names, 'native')}" for row, each in rows.items()]
    return f"{preamble('native')}\ndef formulas({_ARGUMENTS}):\n" + "".join(f"    {line}\n" for line in lines)


@cache  # kernels hold only the address, so what is compiled must live as long as the process
def _compile(source: str) -> Any:
    return compile_callback(cached_module(source).formulas, _SIGNATURE)
