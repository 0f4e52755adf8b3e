"""The general family behind the `Theory` protocol."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy
from sympy import Expr, S

from dmft._model.model import Model
from dmft._model.names import STANDARD_QUANTITIES
from dmft._model.symbolic import inside
from dmft._model.units import scale_range
from dmft._numerics.newton import Array
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, Magnitude, least_of
from dmft._theories.base import HALF, LONGITUDINAL, ONSET, REPLICON, Branch, Condition, Part, Segment, Theory
from dmft._theories.general import steps, validity
from dmft._theories.general.branches import (
    ORDERING,
    WIDTH_FOLD,
    GeneralConsensus,
    GeneralDivergent,
    GeneralSpread,
    GeneralSymmetric,
    Silent,
)
from dmft._theories.general.grid_refinement import resolves_features
from dmft._theories.general.individual import IndividualDynamics, plain, zero_of
from dmft._theories.general.large_mean import large_mean_limit
from dmft._theories.general.population import RestingPopulation
from dmft._theories.process import GAMMA
from dmft._theories.steps import FixedPointDerivation

#: The means at which the formulas are checked, as fractions of the way between the bounds.
_FRACTIONS = tuple(S(percent) / 100 for percent in (1, 10, 30, 46, 54, 70, 90, 99))
#: If rest states fold under an echo this faint, they fold under the real one.
_FAINT_ECHO = S(10) ** -6
_STRONG_FIELD = 8  # in natural units


class GeneralTheory(Theory):
    """Averages by quadrature over the field, the varied parameters and the degrees."""

    quantities = STANDARD_QUANTITIES
    has_dynamics = True
    uses_quadrature = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        parts = model.symbolic
        self.individual = one = IndividualDynamics.of(parts)
        #: Whether a state near the centre has a mean as small as its output.
        self.is_centred = parts.mirrored or parts.resting
        #: Whether the rate feels m, and m does not follow from the mean output.
        self.has_own_mean = one.force.has(one.m) and bool(parts.degree or zero_of(one.output, one.x) is None)
        draws = [each for each in (parts.degree, *parts.varied.values()) if each]
        #: Whether the draws leave a density when the field has no spread.
        self.has_noiseless_forms = any(each.kind != "choice" for each in draws)
        slopes = sympy.Tuple(parts.force.diff(parts.x), parts.force.diff(parts.input))
        felt = [parts.degree, *(each for symbol, each in parts.varied.items() if slopes.has(symbol))]
        #: Whether what decides an individual's stiffness is drawn from a bounded range.
        self.has_no_rare_folds = not any(each and each.kind in ("normal", "lognormal") for each in felt)

    @staticmethod
    def covers(model: Model) -> bool:
        """Return True."""
        return True

    def mean_from(self, signal: Expr) -> Expr:
        """Return the mean that goes with a mean output, where the rate feels one and the output is linear."""
        one = self.individual
        return zero_of(one.output - signal, one.x) if one.force.has(one.m) else S.Zero

    @cached_property
    def quiet(self) -> Sequence[Branch]:
        """The families in which nobody has any output."""
        one = self.individual
        found: list[Branch] = (
            [GeneralConsensus(self)] if self.model.symbolic.resting and one.is_smooth_at_origin else []
        )
        for index, piece in enumerate(self._undisturbed(Program(), one.m).rest.pieces):
            if piece.sides and plain(piece.output) == 0 and (piece.bound or piece.x != 0 or not found):
                found.append(Silent(self, index, piece.bound))
        return found

    @cached_property
    def symmetric(self) -> Sequence[GeneralSymmetric]:
        """The families whose mean is at the centre."""
        return [
            GeneralSymmetric(self, noiseless=each) for each in self._forms if self.model.symbolic.mirrored
        ]

    @cached_property
    def divergent(self) -> GeneralDivergent | None:
        """The limit of an infinite mean, if the model has one."""
        far = large_mean_limit(self.individual)
        return GeneralDivergent(self, far) if far else None

    @cached_property
    def branches(self) -> Sequence[Branch]:
        """The families of fixed points. A model that jumps has none."""
        if self.individual.jumps:
            return []
        spread = [GeneralSpread(self, noiseless=each) for each in self._forms]
        return [*self.quiet, *self.symmetric, *spread, *filter(None, [self.divergent])]

    @property
    def _forms(self) -> tuple[bool, ...]:
        return (False, True) if self.has_noiseless_forms else (False,)

    @cached_property
    def boundaries(self) -> Mapping[str, Sequence[Part]]:
        """Where a family loses its stability, and where the shares at the bounds pass one half."""
        named = {name: list(parts) for name, parts in super().boundaries.items()}
        if "instability" in named:
            named["instability"] = [
                each for each in named["instability"] if not isinstance(each.branch, Silent)
            ]
        for branch in self.symmetric if self.branches else ():
            named["ordering"][named["ordering"].index(Part("ordering", branch, LONGITUDINAL))] = Part(
                "ordering", branch, ORDERING
            )
            named["fold"].append(Part("fold", branch, WIDTH_FOLD))
        if self.divergent and self.divergent in self.branches:
            named["runaway_instability"] = [
                Part("runaway_instability", self.divergent, REPLICON, Segment.DIVERGING)
            ]
        for each in self.branches:
            for name, onset in each.onsets.items() if each.is_state else ():
                named.setdefault(name, []).append(Part(name, onset, ONSET))
        held, spread = (
            self.individual.held,
            [each for each in self.branches if isinstance(each, GeneralSpread)],
        )
        if held:
            named["half"] = [Part("half", branch, HALF) for branch in spread]
        if len(held) == 2:
            shares = ("phi1",) if self.model.symbolic.mirrored else ("phi1", "phi0")
            named["majority"] = [
                Part("majority", branch, Condition(sympy.Symbol(share) - S.Half))
                for branch in spread
                for share in shares
                if not branch.is_central
            ]
        return named

    def separating(self, parameters: Sequence[float]) -> Sequence[Part]:
        """Leave out the line `half` where it separates no phases."""
        is_split = len(self.individual.held) == 2
        return [part for part in super().separating(parameters) if is_split or part.boundary != "half"]

    def objection(self, parameters: Sequence[float]) -> str:
        """Return why the theory does not apply, where the formulas alone show it."""
        if self.individual.jumps:
            return validity.JUMPS
        is_uneven, _, _, escapes = _failed_checks(self, tuple(parameters[1:]))
        # Only a negative Onsager reaction could hold back those who run away.
        if escapes and parameters[2] >= 0 and parameters[1] + self.bias(parameters) > 0:
            return validity.NO_REST
        return validity.HEAVY_TAIL if is_uneven else ""

    def explanation(self, parameters: Sequence[float], *, is_undetermined: bool) -> str:
        """Name a fold of the rest states, a divergent stability sum, or a rest with no linear response."""
        _, folds, diverges, _ = _failed_checks(self, tuple(parameters[1:]))
        if folds and is_undetermined:
            return validity.FOLDS
        if diverges:
            return validity.DIVERGES
        is_on_kink = self.model.symbolic.resting and not self.individual.is_smooth_at_origin
        is_missed = is_undetermined and is_on_kink and not self.bias(parameters)
        return validity.ON_KINK if is_missed else ""

    def omission(self, parameters: Sequence[float]) -> str:
        """Name rest states that fold even with no Onsager reaction, or a feature that is too narrow."""
        if _failed_checks(self, (parameters[1], 0.0, *parameters[3:]))[1]:
            return validity.HISTORY
        return "" if resolves_features(self, parameters) else validity.TOO_NARROW

    def derivation(self, *, jacobian: bool = False) -> FixedPointDerivation:
        """Return the steps from the fixed point on."""
        return steps.derivation(self.model, jacobian)

    def late_process(self) -> None:
        """Return None: such a population does not age."""

    def bias(self, parameters: Sequence[float]) -> float:
        """Return the width of the bias."""
        return (
            0.0
            if self.model.symbolic.bias == 0
            else function(GeneralTheory._bias, self, "scalar")(parameters)[0]
        )

    def starts_to_hold(self, parameters: Sequence[float]) -> bool:
        """Return whether the rate vanishes at a bound where it mostly does not, as with no immigration."""
        return 0 in function(GeneralTheory._inflows, self, "scalar")(parameters)

    def scale_range(self, parameters: Sequence[float]) -> tuple[float, float]:
        """Return the least and the largest scale of the model's formulas, in its natural units."""
        return _scale_range(self.model, tuple(parameters[3:]))

    def bounds(self, parameters: Sequence[float]) -> Sequence[float]:
        """Return the bounds of x, from the origin."""
        return function(GeneralTheory._bounds, self, "scalar")(parameters)

    def outputs(self, places: Array, parameters: Sequence[float]) -> Array:
        """Return the finite outputs at some values of x, from the origin."""
        (values,) = function(GeneralTheory._output, self, "array")([places, *parameters])
        return values[np.isfinite(values)]

    def _output(self) -> Formulas:
        return Formulas(Program(), (self.individual.x, *self.parameters), [self.individual.output])

    def _undisturbed(self, program: Program, m: Expr) -> RestingPopulation:
        fields = dict.fromkeys(("drive", "noise", "bias", "echo"), S.Zero)
        return RestingPopulation(program, self.model.symbolic, self.individual, m=m, **fields)

    def _bias(self) -> Formulas:
        return Formulas(Program(), self.parameters, [self.model.symbolic.bias])

    def _inflows(self) -> Formulas:
        one, varied = self.individual, self.model.symbolic.varied
        typical = {name: each.mean for name, each in varied.items()} | dict.fromkeys(
            (one.m, one.input), 1 / S.Pi
        )
        bounds = (one.bound(side) for side in (-1, 1) if side not in one.held)
        rates = [one.force.xreplace({**typical, one.x: x}) for x in bounds if not x.is_infinite]
        return Formulas(Program(), self.parameters, [S.One, *rates])

    def _means(self) -> Formulas:
        one = self.individual
        return Formulas(
            Program(), self.parameters, [inside(each, one.lower, one.upper) for each in _FRACTIONS]
        )

    def _bounds(self) -> Formulas:
        return Formulas(Program(), self.parameters, [self.individual.lower, self.individual.upper])

    def _checks(self) -> Formulas:
        """Return, given m, what is negative for a heavy tail, a fold, a divergent sum and an escape."""
        program, m = Program(), sympy.Dummy(real=True)
        people = self._undisturbed(program, m)
        # A negative feedback may straighten a fold, so only a search can tell.
        echo = GAMMA * people.sigma**2
        stiffness = sympy.Piecewise((1, program.let(echo) < 0), (people.stiffness(_FAINT_ECHO * echo), True))
        # An escape counts if the output grows with it, for then the averages diverge at any noise.
        far, near = (
            [
                people.individual.output.xreplace({self.individual.x: side * S(10) ** power})
                for side in (-1, 1)
            ]
            for power in (30, 15)
        )
        escapes = (
            IfPositive(
                Magnitude(large) - 1.5 * Magnitude(small),
                people.confinement(side, (-_STRONG_FIELD, _STRONG_FIELD)),
                1,
            )
            for side, large, small in zip((-1, 1), far, near, strict=True)
        )
        confined = people.draws.least(program.let(least_of(list(escapes))), 0)
        return Formulas(
            program, (m, *self.parameters), [people.evenness, stiffness, people.convergence, confined]
        )


@lru_cache(maxsize=256)
def _scale_range(model: Model, own: tuple[float, ...]) -> tuple[float, float]:
    return scale_range(model.symbolic, dict(zip(model.parameters, own, strict=True)))


@lru_cache(maxsize=256)
def _failed_checks(theory: GeneralTheory, all_but_mu: tuple[float, ...]) -> list[bool]:
    """Return which of `_checks` fail. The mean is not known, so they must fail whatever it is."""
    checks, parameters = function(GeneralTheory._checks, theory, "scalar"), [0.0, *all_but_mu]
    failed = [True] * 4
    for x in filter(math.isfinite, function(GeneralTheory._means, theory, "scalar")(parameters)):
        failed = [
            so_far and value < 0 for so_far, value in zip(failed, checks([x, *parameters]), strict=True)
        ]
        if not (any(failed) and theory.individual.force.has(theory.individual.m)):
            break
    return failed
