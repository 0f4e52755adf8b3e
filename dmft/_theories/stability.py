"""The test of the bulk and of the outliers along the whole imaginary axis, for many states at once.

Most states are settled by the theorems of `passivity`. For the others, frequencies start around the
individuals' own rates. They spread until the response has reached its
limits at both ends, and crowd where it changes quickly. The bulk grows if σ²⟨κ²|ρ(iω)|²⟩ exceeds 1. If it
does not, the winding of the outliers' determinant counts the collective modes that grow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from dmft._averages.quadrature import Floats
from dmft._averages.settings import FULL, ROUGH, roughly, with_settings
from dmft._numerics.newton import Indices, Mask
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories import passivity
from dmft._theories.base import Branch, Modes
from dmft._theories.process import GAMMA
from dmft._theories.response import (
    FrequencyResponse,
    LinearisedIndividual,
    at_frequency,
    linearised,
    typical_rate,
)
from dmft._theories.system import variables_of

#: The rows of what `modes` returns.
BULK, OUTLIERS = 0, 1
#: In ln ω: the step, the first nodes in steps from the typical rate, and the parts of a step that is cut.
_STEP, _FIRST, _CUTS = 0.75, np.arange(-5, 4), np.arange(1, 4) / 4
_ADDED = np.arange(1, 7)  # steps beyond an end that has not reached its limit
_MOST_ROUNDS, _MOST_NODES, _NEWTON_STEPS = 40, 600, 12
#: Rough averages decide nothing within this distance of an onset. Full ones take the second for a tie.
_CLOSE, _TIE = 1e-2, 1e-9
#: The last step of Newton's method in σχ, with rough and with full averages.
_LAST_STEPS = 5e-3, 1e-7
#: The share that may lag at the lowest frequency, and keep up at the highest.
_LAGGING, _LEADING = 0.03, 0.1
#: At an end, the response is within this share of the way from its limit to an onset, or within the floor.
_SETTLED, _FLOOR = 0.3, 1e-6
#: A state on a fold has half the digits. One so slightly unstable at ω = 0 is taken to be on the line.
_ON_LINE = 1e-5
#: Between neighbours, the most that the determinant's logarithm and the amplification may change.
_TURN, _RISE = 1.0, 0.1
#: Roots χ are the same if they differ by this share of the distance at which Newton's method could stray.
_SAME_ROOT = 0.05
#: Where this share of the individuals is near a resonance, the nodes come so close.
_FEW, _RESONANT_STEP = 1e-5, 0.03

_NODE = np.dtype(
    [
        *((name, complex) for name in ("susceptibility", "determinant")),
        *((name, float) for name in ("log_frequency", "amplification", "scale", "lag", "slope")),
        *((name, float) for name in ("resonant", "reversed")),
        ("state", np.intp),
    ]
)


def modes(branch: Branch, variables: Floats) -> Modes:
    """Test solved states, in columns, for modes that grow and that `EIGENVALUES` do not show.

    The clearance of the bulk is the least 1 - σ²⟨κ²|ρ|²⟩. That of the outliers is the least size of their
    determinant, relative to its terms. Both are divided by the share of the individuals that lag, so that a
    marginal mode at ω = 0 does not count. Where the bulk grows, the outliers are not counted, and their
    clearance is NaN. Where a theorem shows that nothing grows, both are 1 and there is no guess of an onset.
    """
    clearance, onset = np.full((2, variables.shape[1]), np.nan), np.full((2, 3, variables.shape[1]), np.nan)
    is_passive = _is_passive(branch, variables)
    clearance[:, is_passive], left = 1, np.flatnonzero(~is_passive)
    for is_rough in (True, False):
        if len(left):
            with with_settings(ROUGH if is_rough else FULL), np.errstate(all="ignore"):
                found = _Sweep(branch, variables[:, left], is_rough).run()
            clearance[:, left], onset[:, :, left] = found
            left = left[np.isnan(found.clearance).any(axis=0) & ~(found.clearance < 0).any(axis=0)]
    return Modes(clearance, onset)


def _is_passive(branch: Branch, variables: Floats) -> Mask:
    """Return where the theorems of `passivity` hold, with room for the error of rough averages."""
    with roughly():
        table = _evaluated(_passivity, branch, list(variables), variables.shape[1])
    # By end, and then by state.
    table = np.moveaxis(table.reshape(2, len(table) // 2, variables.shape[1]), 1, 2)
    (holds, holds_bare), size = table[..., 0] == 0, math.isqrt(table.shape[2] - 2)
    is_reciprocal = variables[branch.count + 2] >= 0
    is_bounded = holds | (~is_reciprocal & holds_bare & (table[1, :, 1] < 1 - _CLOSE))
    is_passive: Mask = is_bounded & np.isfinite(table).all(axis=(0, 2))
    supplies = np.linalg.eigvals(table[:, is_passive, 2:].reshape(2, -1, size, size))
    is_passive[is_passive] = (supplies.real < 1 - _CLOSE).all(axis=(0, 2))
    return is_passive


def _evaluated(
    build: Callable[[Branch], Formulas], branch: Branch, inputs: Sequence[Any], count: int
) -> Floats:
    """Return a row for each output."""
    outputs = function(build, branch, "array")(inputs)
    table = np.empty((len(outputs), count))
    for row, output in zip(table, outputs, strict=True):
        row[...] = output
    return table


class _Sweep:
    """The nodes of some states, in order of state and then of frequency. A step runs from one to the next."""

    def __init__(self, branch: Branch, variables: Floats, is_rough: bool) -> None:
        self._branch, self._is_rough, count = branch, is_rough, variables.shape[1]
        self._doubt = _CLOSE if is_rough else _TIE
        # What is the same for all states stays a single number, which saves array operations.
        self._variables = [row[0] if (row == row[0]).all() else row for row in variables]
        states = np.arange(count)
        self._sigma, self._gamma, self._susceptibility_at_zero, self._amplification, origin, self._scale = (
            self._call(_static, states)
        )
        with roughly():
            self._share, self._rate = self._call(typical_rate, states)
        self._shift = np.where(origin > -_ON_LINE * self._scale, np.minimum(origin, 0), 0)
        self._origin = origin - self._shift
        self._excess = np.where(self._amplification < 1 + _ON_LINE, np.maximum(self._amplification - 1, 0), 0)
        self._amplification = self._amplification - self._excess
        self._found = Modes(np.full((2, count), np.nan), np.full((2, 3, count), np.nan))

    def run(self) -> Modes:
        """Return the fates. With rough averages, those that are close are NaN."""
        self._found.clearance[:, self._share == 0] = 1
        is_open = np.isfinite(np.log(self._rate) + self._amplification + self._origin)
        if self._is_rough:
            is_open &= np.minimum(1 - self._amplification, abs(self._origin) / self._scale) > _CLOSE
        state, steps = _pairs(np.flatnonzero(is_open), _STEP * _FIRST)
        guess = self._susceptibility_at_zero[state] / (1 + 1j * np.exp(steps))
        nodes, wanted = np.empty(0, _NODE), _nodes(state, np.log(self._rate[state]) + steps, guess)
        for _ in range(_MOST_ROUNDS):
            if not len(wanted):
                break
            nodes = np.concatenate([nodes, self._measured(wanted)])
            nodes, wanted = self._round(nodes[np.lexsort((nodes["log_frequency"], nodes["state"]))])
        return self._found

    def _call(self, build: Callable[[Branch], Formulas], state: Indices, *mode: Any) -> Floats:
        values = [row[state] if row.ndim else row for row in self._variables]
        return _evaluated(build, self._branch, [*values, *mode], len(state))

    def _at(self, build: Callable[[Branch], Formulas], nodes: Any) -> Floats:
        root = nodes["susceptibility"]
        return self._call(build, nodes["state"], np.exp(nodes["log_frequency"]), root.real, root.imag)

    def _measured(self, nodes: Any) -> Any:
        """Solve for χ from the guesses, and fill in the rest. With no root, the amplification is NaN."""
        state, root = nodes["state"], nodes["susceptibility"]
        is_fed_back = self._gamma[state] * self._sigma[state] != 0
        active, nodes["slope"] = np.flatnonzero(is_fed_back), 1
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            found = self._at(_susceptibility, nodes[active])
            value, slope = found[::2] + 1j * found[1::2]
            step = (value - root[active]) / (1 - slope)
            size = abs(step) * self._sigma[state[active]]
            # The physical root has σ|χ| < 1.
            root[active] += step / np.maximum(size, 1)
            nodes["slope"][active] = abs(1 - slope)
            active = active[size > _LAST_STEPS[not self._is_rough] * np.minimum(abs(1 - slope), 1) ** 0.5]
        *parts, nodes["amplification"], nodes["scale"], lag = self._at(_response, nodes)
        nodes["determinant"] = parts[2] + 1j * parts[3] - self._shift[state]
        nodes["amplification"] -= self._excess[state]
        nodes["lag"], nodes["amplification"][active] = lag / self._share[state], np.nan
        root[~is_fed_back] = (parts[0] + 1j * parts[1])[~is_fed_back]
        if is_fed_back.any():
            with roughly():
                shares = self._at(_resonance, nodes[is_fed_back])
            nodes["resonant"][is_fed_back], nodes["reversed"][is_fed_back] = shares
        return nodes

    def _round(self, nodes: Any) -> tuple[Any, Any]:
        """Give a fate on the states that have nodes enough. Return the others' nodes, and the next."""
        line = _Line(nodes)
        is_outside, is_inside = self._sides(line)
        is_good, grows = is_outside | is_inside, line.any(is_inside)
        is_peak, is_blunt = self._peaks(line, is_good)
        is_low, is_high = self._limits(line)
        # The winding starts at the last node that is as good as ω = 0. Below it there may be only rounding.
        anchor = np.clip(line.first(~(is_low & is_outside)) - 1, line.starts, line.ends - 1)
        is_wound = line.is_step & (line.index >= anchor[line.owner])
        turn = np.log(line.after(nodes["determinant"]) / nodes["determinant"])
        is_turning = is_wound & (abs(turn) > _TURN)
        is_turning |= np.roll(is_turning, 1) & (line.width > np.roll(line.width, 1) / 2)
        is_turning |= line.after(is_turning) & (line.width > line.after(line.width) / 2) & is_wound
        amplification, is_resonant = nodes["amplification"], nodes["resonant"] > _FEW
        higher = np.maximum(amplification, line.after(amplification))
        is_coarse = (
            is_turning
            | (abs(line.after(amplification) - amplification) > _RISE + 2 * (1 - higher))
            | (line.either(is_resonant) & (line.width > _RESONANT_STEP))
        )
        is_edge = is_good != line.after(is_good)
        is_open = ~grows[line.owner] & (is_edge | (is_coarse & is_good))
        is_cut = line.is_step & (line.width > _TIE) & (is_open | line.either(is_blunt))
        lacks_low, lacks_high = (
            ~grows & is_outside[end] & ~is_near[end]
            for end, is_near in ((line.starts, is_low), (line.ends, is_high))
        )
        is_lost = (line.ends - line.starts > _MOST_NODES) | line.any(
            is_outside & np.isnan(nodes["determinant"])
        )
        if self._is_rough:
            is_near = np.minimum(abs(1 - amplification), abs(nodes["determinant"]) / nodes["scale"]) < _CLOSE
            is_lost |= ~grows & line.any(is_near & (amplification < 1 + _CLOSE))
        goes_on = ~is_lost & (line.any(is_cut) | lacks_low | lacks_high)
        is_whole = ~line.any(~is_outside | (nodes["reversed"] > _FEW))
        self._record(
            line, 0, ~is_lost & ~goes_on & (grows | is_whole), *self._bulk(line, is_peak, is_inside, is_wound)
        )
        self._record(line, 1, ~is_lost & ~goes_on & is_whole, *self._outliers(line, turn, is_wound, anchor))

        is_kept = goes_on[line.owner]
        # A node with no physical root tries again from its neighbour's.
        is_cut, is_edge = is_cut & is_kept, is_cut & is_kept & is_edge
        source = np.flatnonzero(is_edge) + ~is_good[is_edge]
        retried = np.flatnonzero(is_edge) + is_good[is_edge]
        retried, unique = np.unique(retried, return_index=True)
        is_kept[retried] = False
        wanted = (
            _nodes(nodes["state"][retried], nodes["log_frequency"][retried], line.root[source[unique]]),
            line.between(np.flatnonzero(is_cut), is_good),
            self._beyond(nodes[line.starts[lacks_low & goes_on]], -1),
            self._beyond(nodes[line.ends[lacks_high & goes_on]], 1),
        )
        return nodes[is_kept], np.concatenate(wanted)

    def _sides(self, line: _Line) -> tuple[Mask, Mask]:
        """Return the nodes that are known to lie outside the bulk, and inside."""
        state, amplification = line.nodes["state"], line.nodes["amplification"]
        is_outside = amplification <= 1 + _TIE
        # This root excludes any outside, by the inequality of `response`, or continues one that was.
        excludes = self._gamma[state] ** 2 * amplification < 1 - self._doubt
        slope = np.minimum(line.nodes["slope"], line.after(line.nodes["slope"]))
        is_same = line.is_step & (
            self._sigma[state] * abs(line.after(line.root) - line.root) < _SAME_ROOT * slope
        )
        continues = (is_same & line.after(is_outside)) | np.roll(is_same & is_outside, 1)
        return is_outside, (amplification > 1 + self._doubt) & (excludes | continues)

    def _peaks(self, line: _Line, is_good: Mask) -> tuple[Mask, Mask]:
        """Return the peaks of the amplification, and those of them that could be on either side of 1."""
        height = np.where(is_good, line.nodes["amplification"], np.nan)
        drops = height - np.array([np.roll(height, 1), line.after(height)])
        is_peak = line.is_inner & (drops >= 0).all(axis=0)
        is_blunt = is_peak & (drops.max(axis=0) > np.maximum(abs(1 - height), _TIE / 10))
        return is_peak & (height > self._amplification[line.nodes["state"]] + self._doubt / 10), is_blunt

    def _limits(self, line: _Line) -> tuple[Mask, Mask]:
        """Return the nodes at which the response is as good as that at ω = 0, and at ω = ∞."""
        nodes, state = line.nodes, line.nodes["state"]
        origin, static = self._origin[state], self._amplification[state]
        is_low = (
            (nodes["lag"] < _LAGGING)
            & (abs(nodes["determinant"] - origin) < _SETTLED * abs(origin) + _FLOOR * self._scale[state])
            & (abs(nodes["amplification"] - static) < _SETTLED * abs(1 - static) + _FLOOR)
        )
        is_weak = np.maximum(nodes["scale"] - 1, nodes["amplification"]) < _SETTLED
        # A state that is solved only roughly has a limit that differs a little from its own static response.
        return is_low | (nodes["lag"] < _TIE), is_weak & (nodes["lag"] > 1 - _LEADING)

    def _beyond(self, ends: Any, sense: int) -> Any:
        ends, steps = _pairs(ends, sense * _STEP * _ADDED)
        limit = self._susceptibility_at_zero[ends["state"]] * (sense < 0)
        guess = limit + (ends["susceptibility"] - limit) * np.exp(-abs(steps))
        return _nodes(ends["state"], ends["log_frequency"] + steps, guess)

    def _bulk(self, line: _Line, is_peak: Mask, is_inside: Mask, is_wound: Mask) -> tuple[Floats, Indices]:
        """Return each state's clearance, and the node of its highest peak."""
        replicon = (1 - line.nodes["amplification"]) / line.nodes["lag"]
        replicon = np.where(is_inside, replicon, np.where(is_wound, np.maximum(replicon, 0), np.nan))
        ranks = np.where(is_peak | is_inside, -line.nodes["amplification"], np.fmin(replicon, 1))
        return np.clip(np.fmin.reduceat(replicon, line.starts), -1, 1), line.least(ranks)

    def _outliers(self, line: _Line, turn: Any, is_wound: Mask, anchor: Indices) -> tuple[Floats, Indices]:
        """Return the same, and the node at which the determinant passes nearest to 0."""
        value = line.nodes["determinant"]
        # A zero that no step resolves lies on the axis. It turns the phase as one to the left does.
        angles = np.where((line.width <= _TIE) & (turn.imag < -_TURN), turn.imag + 2 * np.pi, turn.imag)
        phase = np.angle(value[line.ends]) - np.add.reduceat(np.where(is_wound, angles, 0), line.starts)
        # Each zero on the right adds π to the phase at ω = 0. A power ω^k there, as on a fold, adds kπ/2.
        grows = phase / np.pi - turn.real[anchor] / line.width[anchor] / 2 > 0.5
        size = np.where(is_wound, np.fmin(abs(value) / line.nodes["scale"] / line.nodes["lag"], 1), 1)
        static = np.where(self._origin < 0, -self._origin / self._scale, 1)[line.states]
        distance = np.minimum(np.minimum.reduceat(size, line.starts), static)
        crosses = is_wound & (value.imag * line.after(value.imag) < 0)
        is_real = crosses | np.roll(crosses, 1)
        return np.where(grows, -distance, distance), line.least(
            np.where(is_real, abs(value) / line.nodes["scale"], 1 + size)
        )

    def _record(self, line: _Line, row: int, is_done: Mask, clearance: Floats, best: Indices) -> None:
        nodes, states = line.nodes[best[is_done]], line.states[is_done]
        root, self._found.clearance[row, states] = nodes["susceptibility"], clearance[is_done]
        self._found.onset[row][:, states] = nodes["log_frequency"], root.real, root.imag


class _Line:
    """Sorted nodes, with what it takes to work on each state's own."""

    def __init__(self, nodes: Any) -> None:
        self.nodes, self.root, self.index = nodes, nodes["susceptibility"], np.arange(len(nodes))
        is_first = np.diff(nodes["state"], prepend=-1) != 0
        self.starts, self.owner = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self.is_step = ~self.after(is_first)
        self.is_inner, self.ends = self.is_step & ~is_first, np.flatnonzero(~self.is_step)
        self.states = nodes["state"][self.starts]
        self.width = self.after(nodes["log_frequency"]) - nodes["log_frequency"]

    @staticmethod
    def after(values: Any) -> Any:
        """Return the values at the other end of each step."""
        return np.concatenate([values[1:], values[:1]])

    def either(self, holds: Mask) -> Mask:
        """Return the steps at either end of which something holds."""
        return holds | self.after(holds)

    def any(self, holds: Mask) -> Mask:
        """Return the states at one of whose nodes something holds."""
        return np.logical_or.reduceat(holds, self.starts)

    def first(self, holds: Mask) -> Indices:
        """Return each state's first node at which something holds, or else its last."""
        return np.minimum.reduceat(np.where(holds, self.index, self.ends[self.owner]), self.starts)

    def least(self, values: Floats) -> Indices:
        """Return each state's node with the least value."""
        return self.first(values == np.fmin.reduceat(values, self.starts)[self.owner])

    def between(self, steps: Indices, is_good: Mask) -> Any:
        """Return nodes that cut these steps, with guesses from the ends that have a root."""
        low, cuts = _pairs(steps, _CUTS)
        first, second = self.root[low + ~is_good[low]], self.root[low + is_good[low + 1]]
        places = self.nodes["log_frequency"][low] + cuts * self.width[low]
        return _nodes(self.nodes["state"][low], places, first + cuts * (second - first))


def _pairs(first: Any, second: Any) -> tuple[Any, Any]:
    return np.repeat(first, len(second)), np.tile(second, len(first))


def _nodes(state: Any, log_frequency: Any, guess: Any) -> Any:
    nodes = np.zeros(len(state), _NODE)
    nodes["state"], nodes["log_frequency"], nodes["susceptibility"] = state, log_frequency, guess
    return nodes


def _static(branch: Branch) -> Formulas:
    static = FrequencyResponse(dynamics := linearised(branch))
    outputs = dynamics.susceptibility, static.amplification, static.determinant.real, static.determinant_scale
    return Formulas(static.program, variables_of(branch), [dynamics.sigma, GAMMA, *outputs])


def _passivity(branch: Branch) -> Formulas:
    """Return for each end the share that breaks the hypotheses, the amplification, and the supply."""
    dynamics = linearised(branch)

    def of_end(end: int) -> list[Expr]:
        least = passivity.least_restoring(dynamics, end)
        others = dynamics.average(
            lambda individual: IfPositive(
                -individual.gain, 1, IfPositive(least * individual.gain - individual.restoring, 1, 0)
            )
        )
        return [others, passivity.response_at(dynamics, end).amplification, *passivity.supply(dynamics, end)]

    return Formulas(
        dynamics.program, variables_of(branch), [x for end in passivity.ENDS for x in of_end(end)]
    )


def _susceptibility(branch: Branch) -> Formulas:
    return at_frequency(branch, lambda at: [*at.susceptibility.parts, *at.susceptibility_slope.parts])


def _response(branch: Branch) -> Formulas:
    def outputs(at: FrequencyResponse) -> list[Expr]:
        lag = at.dynamics.average(at.lag)
        return [*at.susceptibility.parts, *at.determinant.parts, at.amplification, at.determinant_scale, lag]

    return at_frequency(branch, outputs)


def _resonance(branch: Branch) -> Formulas:
    """Return about the shares whose impedance is near 0, and has both parts negative.

    The first can make a peak too narrow for the nodes. The second may be circling 0, and then they make a
    part of the bulk that lies wholly on the right, which no frequency shows.
    """

    def outputs(at: FrequencyResponse) -> list[Expr]:
        def share(edge: Expr) -> Expr:
            def depth(individual: LinearisedIndividual) -> Expr:
                within = least_of(
                    [1, *(edge - part / at.frequency for part in at.impedance(individual).parts)]
                )
                return IfPositive(within := at.program.let(within), within, 0)

            return at.dynamics.average(depth)

        return [share(sympy.S.Half), share(sympy.S.Zero)]

    return at_frequency(branch, outputs)
