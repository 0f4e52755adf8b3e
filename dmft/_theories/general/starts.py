"""The states from which the search follows the branches. See docs/general.md, "Method".

Once the width s of the noise in the field is given, self-consistency is one equation in the mean, or two if
the rate feels m apart from the mean output, and σ = s/√⟨κo²⟩ follows from the solution. All its roots are
bracketed with no noise, and on a ladder of noises. At Γ = 0 the noise only smooths that equation, which
creates no root, so every branch reaches down to s = 0. The ladder crosses the closed ones that the Onsager
reaction can add.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import S

from dmft._averages.settings import roughly
from dmft._numerics.newton import Array, Indices
from dmft._numerics.zeros import zeros
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive
from dmft._theories.base import Branch
from dmft._theories.couplings import product
from dmft._theories.general.community import RestingCommunity
from dmft._theories.general.grid_refinement import around_features, finest_in_input
from dmft._theories.general.structure import ModelStructure
from dmft._theories.process import GAMMA
from dmft._theories.system import System, tabulate

#: The relative spacing of the means that are tried, by how many means there are. Noise allows the wider one.
_CLOSE_SPACING, _WIDE_SPACING = {0: 0.03, 1: 0.03, 2: 0.2}, {0: 0.35, 1: 0.35, 2: 0.6}
_NOISE_SPACING = 0.7
_MARGIN = 20  # by this factor the even spacing reaches beyond the model's own scales
_FAR = 1e12  # and by this one the ever wider spacing
_FAINT = 1e-3  # of the least scale: the noise that stands for none, and still rounds the kinks
_LEAST_ASYMMETRY = 1e-6  # a mirrored state with less is the symmetric one


class Ansatz(NamedTuple):
    """The form of a spread-out state."""

    means: int  # how many of ⟨κo⟩ and m are unknown
    noiseless: bool


def spread_states(structure: ModelStructure, ansatz: Ansatz, parameters: Sequence[float]) -> Array:
    """Return the roots on the ladder, as rows of the unknowns and then σ. It reaches as high as σ can."""
    mu, sigma, *others = parameters
    if sigma > 0:  # nearby values share a ladder
        unit = structure.coupling_unit
        sigma = unit * 2.0 ** math.ceil(math.log2(max(sigma / unit, _FAINT)))
    return _on_ladder(structure, ansatz, (mu, sigma, *others))


@lru_cache(maxsize=256)
def _on_ladder(structure: ModelStructure, ansatz: Ansatz, parameters: tuple[float, ...]) -> Array:
    (least, largest), bounds = structure.scale_range(parameters), structure.bounds(parameters)
    mu, sigma = (coupling / structure.coupling_unit for coupling in parameters[:2])
    outputs = structure.outputs(_grid(least, largest, _CLOSE_SPACING[1], bounds), parameters)
    output_range = np.array([outputs.min(), outputs.max()])
    # The least output that matters is that which brings the least input.
    least_output = least / (1 + abs(mu))

    def roots_at(noises: Array, spacing: float, *, is_smoothed: bool) -> Array:
        of_mean = around_features(structure, parameters, "m", spacing, least / _MARGIN)
        even = _grid(least_output, largest, spacing, output_range + 0.02 * abs(output_range) * [-1, 1])
        mean_outputs = [even]
        if ansatz.means == 1:
            mean_outputs.append(structure.outputs(of_mean, parameters))
        if mu and not is_smoothed:
            mean_outputs.append(
                around_features(structure, parameters, "input", spacing, least / _MARGIN) / mu
            )
        grids = [
            np.unique(np.concatenate(mean_outputs).clip(even[0], even[-1])),
            np.union1d(_grid(least, largest, spacing, bounds), of_mean),
        ]
        return _on_rungs(structure, ansatz, parameters, noises, grids[: ansatz.means], least_output / _MARGIN)

    faint = _FAINT * min(least, 100 * finest_in_input(structure, parameters)) if sigma else 0.0
    states = roots_at(np.array([faint]), _CLOSE_SPACING[ansatz.means], is_smoothed=False)
    ladder = _graded(least, largest, _NOISE_SPACING)
    highest = min(sigma * abs(output_range).max(), largest * _MARGIN)
    ladder = ladder[(least / _MARGIN**2 < ladder) & (ladder < highest)]
    if len(ladder):
        states = np.hstack([states, roots_at(ladder, _WIDE_SPACING[ansatz.means], is_smoothed=True)])
    states[-1] *= structure.coupling_unit
    return states[:, np.isfinite(states).all(axis=0)].T


def _on_rungs(
    structure: ModelStructure,
    ansatz: Ansatz,
    parameters: Sequence[float],
    noises: Array,
    grids: Sequence[Array],
    floor: float,
) -> Array:
    """Return the roots at each noise, as columns of the unknowns of `GeneralSpread` and σ in its unit."""
    evaluate, size = function(_mean_equations, structure, "array", ansatz), ansatz.means + 1
    layout = np.arange(size * (size + 1)).reshape(size, size + 1).tolist()
    floors = np.array([*[floor] * ansatz.means, 0.5])[:, None]

    def linearise(x: Array, rung: Indices) -> Array:
        return tabulate(evaluate([*x, noises[rung], *parameters]), layout, len(rung))

    with roughly(), np.errstate(all="ignore"):
        roots, rung = zeros(linearise, grids, np.zeros((1, len(noises))), lambda x: abs(x) + floors)
        if not len(rung):
            return np.zeros((ansatz.means + 3, 0))
        averages = evaluate([*roots, noises[rung], *parameters])[-3:]
        second_moment, susceptibility, mean, _ = np.broadcast_arrays(*averages, rung)
        width = np.sqrt(second_moment)
        units = np.array(
            [
                width,
                width if any(map(structure.fades_with_output, structure.own_means)) else np.ones_like(width),
            ]
        )
        means = roots[: ansatz.means] / units[: ansatz.means]
        states = np.vstack([means, np.log(width), susceptibility, noises[rung] / width])
    if structure.community.mirrored and ansatz.means:
        return states[:, (abs(means[0]) > _LEAST_ASYMMETRY) & (mean > 0)]
    return states


def _mean_equations(structure: ModelStructure, ansatz: Ansatz) -> Formulas:
    """Return a table for Newton's method at a given noise s, and then ⟨κo²⟩, χ and ⟨x⟩.

    The unknowns are the means and the Onsager reaction. Its equation is R = Γσ²χ = Γs²χ/⟨κo²⟩.
    """
    program, couplings = Program(), structure.couplings
    *means, reaction, noise = (sympy.Dummy(real=True) for _ in range(ansatz.means + 2))
    mean_output, *own = means or [S.Zero] * (1 + len(structure.own_means))
    (population,) = RestingCommunity(
        program,
        structure,
        shared=structure.all_means([mean_output], own),
        drives=product(couplings.mean, [mean_output]),
        noises=[] if ansatz.noiseless else [noise],
        susceptibilities=[reaction / couplings.memory[0][0]],
    ).groups
    second_moment, susceptibility = population.second_moment, population.susceptibility
    induced = IfPositive(noise * second_moment, GAMMA * noise**2 * susceptibility / second_moment, 0)
    averages = [population.mean_output, population.mean][: ansatz.means]
    unknowns = [*means, reaction]
    table = []
    for unknown, value in zip(unknowns, [*averages, induced], strict=True):
        equation = program.let(unknown - value)
        table += [*(program.diff(equation, each) for each in unknowns), equation]
    outputs = [*table, second_moment, susceptibility, population.mean]
    return Formulas(program, (*unknowns, noise, *structure.parameters), outputs)


def uncoupled_states(
    structure: ModelStructure, branch: Branch, parameters: Sequence[float], means: tuple[int, ...]
) -> Array:
    """Return the states at μ = σ = Γ = 0, as rows of the unknowns and then σ.

    The unknowns at the positions `means` run through a grid.
    """
    _, _, _, *own = parameters
    return _uncoupled_states(structure, branch, (0.0, 0.0, 0.0, *own), means)


@lru_cache(maxsize=256)
def _uncoupled_states(
    structure: ModelStructure, branch: Branch, parameters: tuple[float, ...], means: tuple[int, ...]
) -> Array:
    if not branch.count:
        return np.zeros((1, 1))
    system = System(branch, (), (structure.model.schema.names.index("sigma"),))
    order = [*means, *(index for index in range(branch.count) if index not in means)]
    layout = [system.layout(order)[row] for row in order]
    evaluate, restored = system.linearised("array"), np.argsort(order)

    def linearise(x: Array, _: Indices) -> Array:
        return tabulate(evaluate([*x[restored], *parameters]), layout, x.shape[1])

    if branch.is_state:
        (least, largest), spacing = structure.scale_range(parameters), _CLOSE_SPACING[len(means)]
        grid = _grid(least, largest, spacing, structure.bounds(parameters))
        of_mean = around_features(structure, parameters, "m", spacing, least / _MARGIN)
        near = np.concatenate([of_mean, structure.outputs(of_mean, parameters)])
        grid = np.union1d(grid, near[np.isfinite(near)].clip(grid[0], grid[-1]))
    else:  # a limit of states has no scale but its own size
        grid = _grid(1, 1, _WIDE_SPACING[len(means)], (-1e6, 1e6))
    guess = np.zeros((branch.count - len(means), 1))
    with roughly():
        roots, _ = zeros(linearise, [grid] * len(means), guess, lambda x: 1 + abs(x))
    return np.vstack([roots[restored], np.zeros(roots.shape[1])]).T


def _grid(least: float, largest: float, spacing: float, bounds: Sequence[float] | Array) -> Array:
    """Return numbers of both signs around some scales, and evenly spaced ones between bounds of that size."""
    places, (low, high) = _graded(least, largest, spacing), bounds
    parts = [-places, np.zeros(1), places]
    if high - low < 2 * _MARGIN * largest:
        parts.append(np.linspace(low, high, math.ceil(4 / spacing)))
    return np.unique(np.concatenate(parts).clip(low, high))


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
