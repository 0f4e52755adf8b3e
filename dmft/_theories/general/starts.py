"""Where the states of the general theory are known without a search.

Once the width s of the noise in the field is given, self-consistency is one equation in the mean, or two if
the rate feels m apart from the mean output, and σ = s/√⟨κo²⟩ follows from the solution. All its roots are
bracketed with no noise, and on a ladder of noises. At Γ = 0 the noise only smooths that equation, which
creates no root, so every branch reaches down to s = 0. The ladder crosses the closed ones that the Onsager
reaction can add.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import sympy
from sympy import S

from dmft._averages.settings import roughly
from dmft._numerics.newton import Array, Indices
from dmft._numerics.zeros import zeros
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive
from dmft._theories.general.grid_refinement import around_features, finest_in_input
from dmft._theories.general.population import RestingPopulation, couplings
from dmft._theories.process import GAMMA
from dmft._theories.system import System, tabulate

if TYPE_CHECKING:
    from dmft._theories.general.branches import GeneralSpread, RestingBranch

#: The relative spacing of the means that are tried, for one equation and two: without noise, and with.
_SPACINGS = {1: (0.03, 0.35), 2: (0.2, 0.6)}
_RUNGS = 0.7  # and that of the noises
_MARGIN = 20  # by this factor the close spacing reaches beyond the model's own scales
_FAR = 1e12  # and by this one the wide spacing
_FAINT = 1e-3  # of the least scale: the noise that stands for none, and still rounds the kinks
_LEAST_LEAN = 1e-6  # a mirrored state with less is the symmetric one


def spread_states(branch: GeneralSpread, parameters: Sequence[float]) -> Array:
    """Return the roots on the ladder, as rows of the unknowns and then σ. It reaches as high as σ can."""
    mu, sigma, *others = parameters
    unit = branch.theory.parameter_units[1]
    rounded = sigma and unit * 2.0 ** math.ceil(math.log2(max(sigma / unit, _FAINT)))
    return _on_ladder(branch, (mu, rounded, *others))


@lru_cache(maxsize=256)
def _on_ladder(branch: GeneralSpread, parameters: tuple[float, ...]) -> Array:
    theory, means = branch.theory, branch.count - 2
    (least, largest), unit = theory.scale_range(parameters), theory.parameter_units[0]
    mu, sigma = parameters[0] / unit, parameters[1] / unit
    outputs = theory.outputs(_grid(least, largest, _SPACINGS[1][0], theory.bounds(parameters)), parameters)
    # The least output that matters is that which brings the least input.
    reach, finest = np.array([outputs.min(), outputs.max()]), least / (1 + abs(mu))
    ladder = _graded(least, largest, _RUNGS)
    ladder = ladder[
        (least / _MARGIN**2 < ladder) & (ladder < min(sigma * abs(reach).max(), largest * _MARGIN))
    ]
    found, finest_input = [], finest_in_input(theory, parameters)
    for kind, noises in enumerate(
        [np.array([_FAINT * min(least, 100 * finest_input) * bool(sigma)]), ladder]
    ):
        spacing = _SPACINGS[max(means, 1)][kind]
        signals = _grid(finest, largest, spacing, reach + 0.02 * abs(reach) * [-1, 1])
        of_mean, of_input = around_features(theory, parameters, spacing, least / _MARGIN)
        felt = [theory.outputs(of_mean, parameters)] if means == 1 else []
        if mu and not kind:  # noise smooths a feature in the input
            felt.append(of_input / mu)
        signals = np.unique(np.concatenate([signals, *felt]).clip(*signals[[0, -1]]))
        grids = [signals, np.union1d(_grid(least, largest, spacing, theory.bounds(parameters)), of_mean)][
            :means
        ]
        found += [_on_rungs(branch, parameters, noises, grids, finest / _MARGIN)] if len(noises) else []
    states = np.hstack(found)
    states[-1] *= unit
    return states[:, np.isfinite(states).all(axis=0)].T


@lru_cache(maxsize=256)
def undisordered_states(
    branch: RestingBranch, parameters: tuple[float, ...], gridded: tuple[int, ...]
) -> Array:
    """Return the states at σ = 0, as rows of the unknowns and then σ. The `gridded` unknowns are means."""
    system, count = System(branch, (), (1,)), branch.count
    order = [*gridded, *(index for index in range(count) if index not in gridded)]
    layout = [system.layout(order)[row] for row in order]
    evaluate, back = system.linearised("array"), np.argsort(order)
    if not count:
        return np.zeros((1, 1))

    def linearise(x: Array, _: Indices) -> Array:
        return tabulate(evaluate([*x[back], parameters[0], 0.0, *parameters[2:]]), layout, x.shape[1])

    # A limit of states has no scale but its own size.
    theory, spacing = branch.theory, _SPACINGS[max(len(gridded), 1)][not branch.is_state]
    scales, bounds = (
        (theory.scale_range(parameters), theory.bounds(parameters))
        if branch.is_state
        else ((1, 1), (-1e6, 1e6))
    )
    grid = _grid(scales[0], scales[1], spacing, bounds)
    if branch.is_state:
        of_mean, of_input = around_features(theory, parameters, spacing, scales[0] / _MARGIN)
        felt = [of_input * theory.parameter_units[0] / parameters[0]] if parameters[0] else []
        near = np.concatenate([of_mean, theory.outputs(of_mean, parameters), *felt])
        grid = np.union1d(grid, near[np.isfinite(near)].clip(*grid[[0, -1]]))
    with roughly():
        roots, _ = zeros(
            linearise, [grid] * len(gridded), np.zeros((count - len(gridded), 1)), lambda x: 1 + abs(x)
        )
    return np.vstack([roots[back], np.zeros(roots.shape[1])]).T


def _on_rungs(
    branch: GeneralSpread, parameters: Sequence[float], noises: Array, grids: Sequence[Array], floor: float
) -> Array:
    """Return the unknowns and σ, in natural units, of the roots at each noise."""
    evaluate, size = function(_mean_equations, branch, "array"), len(grids) + 1
    layout = np.arange(size * (size + 1)).reshape(size, size + 1).tolist()
    floors = np.array([*[floor] * len(grids), 0.5])[:, None]

    def linearise(x: Array, rung: Indices) -> Array:
        return tabulate(evaluate([*x, noises[rung], *parameters]), layout, len(rung))

    with roughly(), np.errstate(all="ignore"):
        roots, rung = zeros(linearise, grids, np.zeros((1, len(noises))), lambda x: abs(x) + floors)
        if not len(rung):
            return np.zeros((branch.count + 1, 0))
        power, response, mean = (
            each + 0 * rung for each in evaluate([*roots, noises[rung], *parameters])[-3:]
        )
        width = np.sqrt(power)
        means = (
            roots[:-1] / np.array([width, width if branch.theory.is_centred else 1 + 0 * width])[: size - 1]
        )
        states = np.vstack([means, np.log(width), response, noises[rung] / width])
    is_ordered = branch.theory.model.symbolic.mirrored and size > 1
    return states[:, (abs(means[0]) > _LEAST_LEAN) & (mean > 0)] if is_ordered else states


def _mean_equations(branch: GeneralSpread) -> Formulas:
    """Return a table for Newton's method in the means and the reaction R, then ⟨κo²⟩, ⟨κ ∂o/∂h⟩ and ⟨x⟩."""
    theory, program, parts = branch.theory, Program(), branch.theory.model.symbolic
    *means, reaction, noise = (sympy.Dummy(real=True) for _ in range(branch.count))
    signal, m = (*means, S.Zero, S.Zero)[:2]
    mu, sigma = couplings(parts)
    spread = (S.Zero, S.Zero) if branch.noiseless else (noise, parts.bias / parts.units.input)
    people = RestingPopulation(
        program,
        parts,
        theory.individual,
        m=m if theory.has_own_mean else theory.mean_from(signal),
        drive=mu * signal,
        noise=spread[0],
        bias=spread[1],
        echo=reaction / (GAMMA * sigma**2),
    )
    induced = IfPositive(noise * people.power, GAMMA * noise**2 * people.echo / people.power, 0)
    found = [*(people.signal, people.mean)[: len(means)], induced]
    unknowns = [*means, reaction]
    equations = [program.let(unknown - value) for unknown, value in zip(unknowns, found, strict=True)]
    table = [entry for each in equations for entry in (*(program.diff(each, x) for x in unknowns), each)]
    outputs = [*table, people.power, people.echo, people.mean]
    return Formulas(program, (*unknowns, noise, *theory.parameters), outputs)


def _grid(least: float, largest: float, spacing: float, bounds: Sequence[float] | Array) -> Array:
    """Return numbers of both signs around some scales, and evenly spaced ones between bounds of that size."""
    places, (low, high) = _graded(least, largest, spacing), bounds
    even = (
        np.linspace(low, high, math.ceil(4 / spacing)) if high - low < 2 * _MARGIN * largest else np.zeros(0)
    )
    return np.unique(np.concatenate([-places, [0.0], places, even]).clip(low, high))


def _graded(least: float, largest: float, spacing: float) -> Array:
    """Return numbers at a relative `spacing` around some scales, and ever wider apart beyond them."""
    low, high = math.log(max(least, largest / 100) / _MARGIN), math.log(largest * _MARGIN)
    middle = np.linspace(low, high, 1 + math.ceil((high - low) / spacing))
    # Steps grow as the square of the distance, until they are some decades long.
    steps = np.arange(1, math.ceil(1 / spacing)) * spacing
    near = steps / (1 - steps)
    beyond = np.append(near[near < 5], np.arange(5, 90, 10 * math.sqrt(spacing)))
    places = np.exp(np.concatenate([low - beyond[::-1], middle, high + beyond]))
    return places[(least / _FAR < places) & (places < largest * _FAR)]
