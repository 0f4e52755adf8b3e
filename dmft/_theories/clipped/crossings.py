"""Where a condition holds along the response curve, and so at any μ."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

from dmft._model.model import Model
from dmft._numerics.roots import brackets, midpoint, root
from dmft._theories.base import LONGITUDINAL, REPLICON, Condition, Number
from dmft._theories.clipped import response_curve
from dmft._theories.clipped.coefficients import SearchProblem
from dmft._theories.clipped.regimes import is_centred, open_side
from dmft._theories.clipped.response_curve import ResponseNode, next_node
from dmft._theories.clipped.solver import search_problem

_ROUGH = 1e-4  # of a cell: Newton's method takes a root from there
_SMALL = 5e-4  # of the values at a cell's ends: so it does from a value this small
_LARGEST_AT_ROOT = 1e-2  # of those values; a sign also changes at a pole, or where the curve breaks off
_STRIDE = 1.5  # the factor in τ between nodes past the curve's end


def roots_along_curve(
    problem: SearchProblem,
    nodes: Sequence[ResponseNode],
    condition: Condition,
    value_at: Callable[[ResponseNode], Number],
) -> tuple[list[ResponseNode], list[Number]]:
    """Return the nodes at which a condition roughly vanishes, and its value at each of `nodes`."""
    if condition == LONGITUDINAL and is_centred(problem.coeffs):
        # The fold's condition vanishes towards the centre, and at the innermost nodes it is rounding.
        least = problem.tol.inner**0.5
        inmost = [
            next_node(problem, n, least if n.tau > 0 else -least)
            for n in nodes
            if abs(n.tau) <= problem.tol.inner
        ]
        nodes = sorted([*inmost, *(n for n in nodes if abs(n.tau) > least)], key=lambda node: node.tau)
    solved = {float(node.tau): node for node in nodes}

    def node_at(tau: Number) -> ResponseNode:
        nearest = solved[min(solved, key=lambda other: abs(other - float(tau)))]
        node = solved[float(tau)] = nearest if nearest.tau == tau else next_node(problem, nearest, tau)
        return node

    is_replicon, is_fold = condition == REPLICON, condition == LONGITUDINAL

    def value(node: ResponseNode) -> Number:
        if is_replicon:
            return node.replicon
        if node.miss > 0 or node.shift == 0:
            return math.nan
        # The fold's condition holds mu, which passes through infinity where the shift vanishes.
        return -value_at(node) if is_fold and node.shift < 0 else value_at(node)

    def value_on_line(tau: Number) -> Number:
        return value(node_at(tau))

    samples, found = [(node.tau, value(node)) for node in nodes], []
    # A value of exactly zero is a tail that has underflowed, or else has neighbours of both signs.
    for first, second in brackets(value_on_line, [each for each in samples if each[1] != 0]):
        if first[0] * second[0] < 0 and is_centred(problem.coeffs):
            continue
        ends, sizes = (node_at(first[0]), node_at(second[0])), (abs(first[1]), abs(second[1]))
        cell = min(
            second[0] - first[0], *(min(end.r / (problem.coeffs.size + end.r), abs(end.tau)) for end in ends)
        )
        node = node_at(root(value_on_line, first, second, _ROUGH * cell, _SMALL * min(sizes)))
        if node.miss == 0 and node.shift != 0 and abs(value(node)) <= _LARGEST_AT_ROOT * max(sizes):
            found.append(node)
    return found, [sample[1] for sample in samples]


def mu_of(node: ResponseNode) -> Number:
    """Return the μ at which a node is a fixed point."""
    return midpoint(-node.force / node.shift)


def long_curve(problem: SearchProblem, reach: float, coarseness: float = 1.0) -> list[ResponseNode]:
    """Return the curve. Past its ends everyone is at a bound, yet a user's condition can be met there."""
    nodes = response_curve.tabulate(problem, False, coarseness)
    for side, end in ((-1, 0), (1, -1)):
        while (
            side * nodes[end].tau > 1 and side != open_side(problem.coeffs) and _is_short(nodes[end], reach)
        ):
            beyond = next_node(problem, nodes[end], _STRIDE * nodes[end].tau)
            nodes.insert(0 if side < 0 else len(nodes), beyond)
    return nodes


def _is_short(end: ResponseNode, reach: float) -> bool:
    """Return whether the response curve ends before μ has left the range of interest."""
    return end.miss == 0 and abs(end.force) < reach * abs(end.shift)


@lru_cache(maxsize=64)
def float_curve(
    model: Model, others: tuple[float, ...], reach: float, coarseness: float
) -> list[ResponseNode]:
    """Return `long_curve` in float64. The boundaries of one window share it."""
    return long_curve(search_problem(model, [0.0, *others]), reach, coarseness)
