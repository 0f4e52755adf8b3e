"""Points of a boundary found from scratch, by watching its condition change sign. Floats or balls will do."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dmft._boundaries.systems import System
from dmft._derivation import conditions, formulas
from dmft._derivation.conditions import DECAY
from dmft._derivation.families import Kind
from dmft._numerics.functions import Backend, Function, function
from dmft._numerics.roots import brackets, root
from dmft._numerics.scalars import midpoint
from dmft._states import column
from dmft._states.column import Node, Number, Setting
from dmft._states.sweep import FLOAT_LIMITS

Variables = list[Number]


@dataclass(frozen=True)
class Sampler:
    """Evaluates a system's one condition on the states of its family.

    `prepare` turns parameters into the arguments of the column's functions.
    """

    system: System
    backend: Backend
    prepare: Callable[[Sequence[Number]], tuple[Function, list[Number], Setting]]

    def condition(self, variables: Variables | None) -> Number:
        """Return the value of the condition, or NaN where there is no state."""
        try:
            output = self.system.function(self.backend, jacobian=False)(variables) if variables else None
        except (ArithmeticError, ValueError):
            return math.nan
        if output is None:
            return math.nan
        value = output[self.system.unknowns]
        return 0 * midpoint(value) if self.backend == "ball" and value.contains(0) else midpoint(value)

    def state(self, parameters: Sequence[Number]) -> Variables | None:
        """Return the variables of a family that has one state at most, if it has one here."""
        kind, model = self.system.kind, self.system.model
        if kind == Kind.NONE:
            return list(parameters)
        local, values, s = self.prepare(parameters)
        if kind == Kind.CONSENSUS:
            return [*function(formulas.consensus_stiffness, model, self.backend)(parameters), *parameters]
        if kind == Kind.SYMMETRIC:
            node = column.solve_node(local, values, s, 0 * s.size, s.sigma * s.size / s.slope + s.floor)
            return self._on_curve(node, parameters)[1:] if node.miss == 0 else None
        evaluate = self.system.function(self.backend, jacobian=False)

        def response(unknown: Number) -> Number:
            return midpoint(evaluate([unknown, *parameters])[0])

        low, high = midpoint(-6 * s.sigma), midpoint(2 * s.slope)
        ends = (low, response(low)), (high, response(high))
        return (
            [root(response, *ends, s.sigma * s.eps**0.8), *parameters]
            if ends[0][1] * ends[1][1] < 0
            else None
        )

    def along(
        self, parameters: Sequence[Number], index: int, places: Sequence[Number], tolerance: Number
    ) -> list[Variables]:
        """Return where the condition of such a family vanishes, as one parameter runs through `places`."""

        def state_at(place: Number) -> Variables | None:
            return self.state([*parameters[:index], place, *parameters[index + 1 :]])

        def value(place: Number) -> Number:
            return self.condition(state_at(place))

        samples = [(place, value(place)) for place in places]
        roots = [root(value, *bracket, tolerance) for bracket in brackets(value, samples)]
        return [state for state in map(state_at, roots) if state is not None]

    def in_column(
        self, parameters: Sequence[Number], mu_reach: float
    ) -> tuple[list[Variables], list[Number]]:
        """Return where the condition vanishes among clipped Gaussians, at any μ, and its value at each node."""
        local, values, s = self.prepare(parameters)
        nodes = column.build(local, values, s, False)
        for end in (0, -1):
            # Past the last node everyone is at a bound, but a user's condition can still be met there.
            while abs(nodes[end].tau) > 5 and _is_short(nodes[end], s, mu_reach):
                further = column.next_node(local, values, s, nodes[end], 1.5 * nodes[end].tau)
                nodes.insert(len(nodes) if end else 0, further)

        def node_at(tau: Number) -> Node:
            return column.next_node(local, values, s, min(nodes, key=lambda node: abs(node.tau - tau)), tau)

        def value(node: Node) -> Number:
            if node.miss > 0 or node.shift == 0:
                return -1 + 0 * node.r if self.system.conditions == (conditions.MARGIN,) else math.nan
            # The fold's condition holds mu, which passes through infinity where the shift vanishes.
            sign = -1 if node.shift < 0 and self.system.conditions == (DECAY,) else 1
            return sign * self.condition(self._with_mu(node, parameters))

        samples = [(node.tau, value(node)) for node in nodes]
        found = []
        for first, second in brackets(lambda tau: value(node_at(tau)), samples):
            if first[0] * second[0] < 0 and (column.has_consensus(s) or column.pinned_side(s)):
                continue
            ends = [node_at(first[0]), node_at(second[0])] if self.backend == "ball" else []
            finest = min(
                [second[0] - first[0], *(min(end.r / (s.size + end.r), abs(end.tau)) for end in ends)]
            )
            node = node_at(root(lambda tau: value(node_at(tau)), first, second, finest * 1e-7))
            if node.miss == 0 and node.shift != 0:
                found.append(self._with_mu(node, parameters))
        return found, [sample[1] for sample in samples]

    def on_line(self, parameters: Sequence[Number], tau: float) -> Variables | None:
        """Return the clipped Gaussian on one line of the column, if there is one."""
        local, values, s = self.prepare(parameters)
        node = column.solve_node(local, values, s, tau, s.sigma * s.size / s.slope + s.floor)
        return self._with_mu(node, parameters) if node.miss == 0 and node.shift != 0 else None

    def _with_mu(self, node: Node, parameters: Sequence[Number]) -> Variables:
        return self._on_curve(node, [midpoint(-node.base / node.shift), *parameters[1:]])

    def _on_curve(self, node: Node, parameters: Sequence[Number]) -> Variables:
        convert = function(conditions.coordinates, self.system.model, self.backend)
        return [*map(midpoint, convert([node.y, node.r, *parameters])), *parameters]


def _is_short(node: Node, s: Setting, mu_reach: float) -> bool:
    """Return whether the column ends at a bound before μ has left the range of interest."""
    bounded = (1 if node.tau > 0 else -1) != column.open_side(s)
    return bounded and node.miss == 0 and abs(node.base) < mu_reach * abs(node.shift)


def float_setting(system: System, parameters: Sequence[float]) -> Setting:
    """Return the setting of the search in float64."""
    return Setting(
        *function(formulas.setting, system.model, "scalar", False)([0.0, 0.0, *parameters]) + FLOAT_LIMITS
    )


def float_sampler(system: System) -> Sampler:
    """Return a sampler that works in float64."""
    local = function(formulas.local, system.model, "scalar", False)
    return Sampler(
        system, "scalar", lambda values: (local, [0.0, 0.0, *values], float_setting(system, values))
    )
