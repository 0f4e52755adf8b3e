"""Proving an identity between numbers, once it has been found to hold."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from operator import add, mul

import sympy
from sympy import Expr, S

from dmft._core.errors import InputError
from verification._formula.algebra import is_zero
from verification._formula.deadline import within
from verification._formula.functions import call, gaussian_average, guarded, integral
from verification._latex.names import is_bold
from verification._latex.tree import Tree
from verification._steps.conventions import Conventions, name_key

_CONSTANTS = {"e": sympy.E, "pi": sympy.pi, "i": sympy.I, "infinity": S.Infinity}
_ARITHMETIC = frozenset(
    {"number", "constant", "name", "add", "multiply", "negate", "divide", "power", "call"}
)
_LONGEST_PROOF = 1.0  # seconds


def is_elementary(sides: Tree) -> bool:
    """Tell whether a tree is arithmetic on numbers alone, so that a proof can be expected."""
    nodes = [node for side in sides.parts for node in side.walk()]
    return all(node.kind in _ARITHMETIC and not is_bold(node.text) for node in nodes)


def is_proved(left: Tree, right: Tree, conventions: Conventions, time_limit: float) -> bool:
    """Tell whether the difference reduces to zero in the time given. False shows nothing."""

    def reduces() -> bool:
        return is_zero(_expression(left, conventions, {}) - _expression(right, conventions, {}))

    with suppress(InputError, TimeoutError, RecursionError):
        return time_limit > 0 and within(min(time_limit, _LONGEST_PROOF), reduces)
    return False


def _expression(node: Tree, conventions: Conventions, bound: dict[Tree, Expr]) -> Expr:
    if node.kind == "name" and not is_bold(node.text):
        key = name_key(node)
        is_real = {key, node.text} & (conventions.reals | conventions.normals)
        return bound.get(node, sympy.Symbol(repr(node), **{"real" if is_real else "positive": True}))
    if node.kind == "number":
        return guarded(node.text)
    if node.kind == "constant" and node.text in _CONSTANTS:
        return _CONSTANTS[node.text]
    if node.kind == "integral":
        z = sympy.Dummy(real=True)
        integrand = _expression(node.parts[0], conventions, bound | {node.parts[1]: z})
        ends = [_expression(end, conventions, bound) for end in node.parts[2:]] or [-S.Infinity, S.Infinity]
        if node.text == "D":
            return gaussian_average(integrand, z, *ends)
        return integral(integrand, z, *ends, may_be_plain=True)
    parts = [_expression(part, conventions, bound) for part in node.parts if node.kind != "name"]
    match node.kind:
        case "add":
            return reduce(add, parts)
        case "multiply":
            return reduce(mul, parts)
        case "negate":
            return -parts[0]
        case "divide":
            return parts[0] / parts[1]
        case "power":
            return call("exp", parts[1]) if parts[0] is sympy.E else guarded("a0^a1", *parts)
        case "call":
            return call(node.text, *parts)
        case "derivative":
            return parts[0].diff(parts[1])
    raise InputError("it is not proved.")
