"""Where the theory does not apply, and what users are told there. See that section of docs/general.md."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy
from sympy import Expr, S

from dmft._model.symbolic import inside
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Magnitude, least_of
from dmft._theories.general.grid_refinement import resolves_features
from dmft._theories.general.population import uncoupled_population
from dmft._theories.general.structure import ModelStructure
from dmft._theories.process import GAMMA

FOLDS = (
    "An individual can have two stable states in one field, or none, so its state depends on its history "
    "and the fixed-point theory does not apply. Simulate the model, or use evolve."
)
HISTORY = (
    "In some fields an individual has two stable states, or none. The theory describes only populations "
    "that never meet those fields, and the start decides whether one does. Simulate the model, or use evolve."
)
TOO_NARROW = (
    "The rate changes within a ten-thousandth of the size of m or of the input, and two states that close "
    "are taken for one. Widen that feature."
)
NO_REST = (
    "A strong enough input leaves an individual no state of rest, and its output then grows without limit. A "
    "Gaussian field gives some such an input, so no fixed point exists. "
    "Let the input saturate, or use evolve."
)
DIVERGES = (
    "The stability sum diverges: somewhere the output responds infinitely to the field, "
    "so no fixed point is stable at any sigma above 0."
)
HEAVY_TAIL = (
    "The degrees are so uneven that they have no second moment within reach: a few hubs carry the input, "
    "and the mean-field theory does not apply. Narrow the distribution of degrees."
)
JUMPS = (
    "The rate or the output jumps, so the response to the field is not finite and the fixed-point theory "
    "does not apply. Smooth the jump, for instance with a steep tanh."
)
ON_KINK = (
    "All can rest exactly on a kink, where the response has no single value, so the theory cannot tell "
    "whether they do. Any small drive or bias lifts that."
)

#: The means at which the formulas are checked, as fractions of the way between the bounds.
_FRACTIONS = tuple(S(percent) / 100 for percent in (1, 10, 30, 46, 54, 70, 90, 99))
#: If rest states fold under the Onsager reaction of so small a susceptibility, they do under the real one.
_FAINT_SUSCEPTIBILITY = S(10) ** -6
_STRONG_FIELD = 8  # in natural units


class _Failures(NamedTuple):
    """The ways in which a model fails whatever its mean is."""

    has_heavy_tail: bool
    folds: bool
    sum_diverges: bool
    escapes: bool


def objection(structure: ModelStructure, parameters: Sequence[float]) -> str:
    """Return why the theory does not apply, where the formulas alone show it."""
    if structure.individual.jumps:
        return JUMPS
    _, sigma, gamma, *own = parameters
    failures = _failures(structure, sigma, gamma, *own)
    # Only a negative Onsager reaction could hold back those who run away.
    if failures.escapes and gamma >= 0 and sigma + structure.bias(parameters) > 0:
        return NO_REST
    return HEAVY_TAIL if failures.has_heavy_tail else ""


def explanation(structure: ModelStructure, parameters: Sequence[float], *, is_undetermined: bool) -> str:
    """Name a fold of the rest states, a divergent stability sum, or a rest with no linear response."""
    _, sigma, gamma, *own = parameters
    failures = _failures(structure, sigma, gamma, *own)
    if failures.folds and is_undetermined:
        return FOLDS
    if failures.sum_diverges:
        return DIVERGES
    is_on_kink = structure.model.symbolic.resting and not structure.individual.is_smooth_at_origin
    return ON_KINK if is_undetermined and is_on_kink and not structure.bias(parameters) else ""


def omission(structure: ModelStructure, parameters: Sequence[float]) -> str:
    """Name rest states that fold even with no Onsager reaction, or a feature that is too narrow."""
    _, sigma, _, *own = parameters
    if _failures(structure, sigma, 0.0, *own).folds:
        return HISTORY
    return "" if resolves_features(structure, parameters) else TOO_NARROW


@lru_cache(maxsize=256)
def _failures(structure: ModelStructure, sigma: float, gamma: float, *own: float) -> _Failures:
    """Return which of `_checks` fail. The mean is not known, so they must fail whatever it is."""
    checks, parameters = function(_checks, structure, "scalar"), [0.0, sigma, gamma, *own]
    failed = [True] * len(_Failures._fields)
    for m in filter(math.isfinite, function(_trial_means, structure, "scalar")(parameters)):
        values = checks([m, *parameters])
        failed = [so_far and value < 0 for so_far, value in zip(failed, values, strict=True)]
        if not (any(failed) and structure.individual.feels_mean):
            break
    return _Failures(*failed)


def _trial_means(structure: ModelStructure) -> Formulas:
    individual = structure.individual
    means = [inside(fraction, individual.lower, individual.upper) for fraction in _FRACTIONS]
    return Formulas(Program(), structure.parameters, means)


def _checks(structure: ModelStructure) -> Formulas:
    """Return, given m, what is negative for each of `_Failures`."""
    program, m, individual = Program(), sympy.Dummy(real=True), structure.individual
    population = uncoupled_population(program, structure.model.symbolic, individual, m)
    # A negative Onsager reaction may straighten a fold, so there only a search can tell.
    memory = GAMMA * population.sigma**2
    stiffness = sympy.Piecewise(
        (1, program.let(memory) < 0), (population.least_stiffness(_FAINT_SUSCEPTIBILITY * memory), True)
    )

    def confinement(side: int) -> Expr:
        """Count an escape only if the output grows with it, for then the averages diverge at any noise."""
        far, near = (
            Magnitude(individual.output.xreplace({individual.x: side * S(10) ** power})) for power in (30, 15)
        )
        return IfPositive(far - 1.5 * near, population.confinement(side, (-_STRONG_FIELD, _STRONG_FIELD)), 1)

    confined = population.draws.least(program.let(least_of([confinement(-1), confinement(1)])), 0)
    outputs = [population.degree_evenness, stiffness, population.convergence, confined]
    return Formulas(program, (m, *structure.parameters), outputs)
