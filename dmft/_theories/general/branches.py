"""The families of fixed points of the general theory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NORMAL_REACH
from dmft._averages.settings import quadrature_settings
from dmft._symbolic.complexes import Complex, determinant
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._symbolic.special import IfPositive, least_of
from dmft._theories import stability
from dmft._theories.base import (
    EIGENVALUES,
    LONGITUDINAL,
    REPLICON,
    Branch,
    Condition,
    DomainConstraint,
    Formulation,
    Modes,
)
from dmft._theories.general import validity
from dmft._theories.general.individual import IndividualDynamics
from dmft._theories.general.linearised import LinearisedPopulation
from dmft._theories.general.population import RestingPopulation, couplings
from dmft._theories.general.starts import spread_states, undisordered_states
from dmft._theories.onsets import BulkOnset, OutlierOnset
from dmft._theories.process import SIGMA
from dmft._theories.system import variables_of

if TYPE_CHECKING:
    from dmft._theories.general.theory import GeneralTheory

#: The least size of the output, lean of the mean, and bend at which a state counts, and a curve goes on.
#: The bend is how much the equations feel the size. Where all are in a linear range, any size solves them.
_FOR_STATES, _FOR_CURVES = (1e-13, 1e-7, 1e-12), (1e-5, 1e-3, 1e-6)
#: With no quiet state a curve can still fade, as a drive goes to 0. It stops just above rounding.
_FADING_BEND = 4e-7
#: From the first size on, a state with no bend is diverging and not fading. At the second, a curve stops.
_LARGE, _VAST = 1e3, 1e6
_MOST_LOST = 1e-8  # of the population, which the pieces of the state may fail to account for
#: The mean, and a divergent state's mean field and mean in units of its size, as certificates name them.
_MEAN, _DRIVE, _SHAPE = map(Symbol, ("m", "<h>/size", "m/size"))
_TINY = 1e-300  # a stiffness of exactly 0 is no fold
_SINGLE, _COUNTED, _OWN, _SIZE, _LEAN, _BEND = range(2, 8)  # places in `watched`


#: Of a symmetric state: a shift of its mean is marginal, or a change of its width.
ORDERING, WIDTH_FOLD = (replace(LONGITUDINAL, mode=mode) for mode in ("mean", "width"))
_OTHER_DECAY = {
    "mean": DomainConstraint(lambda values: values[_BEND + 2]),
    "width": DomainConstraint(lambda values: values[_BEND + 1]),
}


class RestingBranch(Branch):
    """A population at rest in mean fields that some unknowns describe."""

    theory: GeneralTheory
    watched: tuple[str, ...] = (*EIGENVALUES, "single", "counted", "own")
    reported = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")
    #: The population of `formulation`, once that is made.
    population: RestingPopulation

    def _populate(
        self, program: Program, individual: IndividualDynamics | None = None, **fields: Expr
    ) -> RestingPopulation:
        fields = {"noise": S.Zero, "bias": S.Zero} | fields
        parts = self.theory.model.symbolic
        self.population = RestingPopulation(program, parts, individual or self.theory.individual, **fields)
        return self.population

    def _formulation(
        self,
        unknowns: Sequence[Symbol],
        equations: Sequence[Expr],
        recovered: Sequence[Expr],
        premises: Sequence[Expr] = (),
        **quantities: Expr,
    ) -> Formulation:
        people, let = self.population, self.population.program.let
        known = people.quantities() | {"own": S.One} | quantities
        return Formulation(
            tuple(unknowns),
            tuple(map(let, equations)),
            known,
            program=people.program,
            density=people.density(),
            recovered=tuple(recovered),
            premises=tuple(premises),
            domain=(known["own"], people.convergence),
            claims=people.claims(),
        )

    @cached_property
    def certified(self) -> tuple[str, ...]:
        """The finite order parameters, and the averages that it takes besides to fix the unknowns."""
        known = self.formulation.quantities
        names = dict.fromkeys((*self.reported, *(each.name for each in (*self._averages, _DRIVE, _SHAPE))))
        return tuple(n for n in names if n in known and (self.is_state or n not in ("m", "q", "variance")))

    @property
    def _averages(self) -> tuple[Symbol, Symbol, Symbol]:
        """⟨κo⟩, ⟨κo²⟩ and ⟨κ ∂o/∂h⟩, under the names that certificates give them."""
        on_network = "<kappa o>", "<kappa o^2>", "<kappa do/dh>"
        return tuple(map(Symbol, on_network if self.theory.model.symbolic.degree else ("<o>", "q", "chi")))

    @property
    def _units(self) -> tuple[Expr, Expr, Expr]:
        units = self.theory.model.symbolic.units
        return units.output, units.output**2, units.output / units.input

    @property
    def _recovered(self) -> tuple[Expr, ...]:
        """The mean and then `_averages`, from what a certificate bounds, in natural units."""
        mean = (_MEAN - self.theory.individual.origin) / self.theory.model.symbolic.units.x
        return mean, *(each / unit for each, unit in zip(self._averages, self._units, strict=True))

    def _named(self, *values: Expr | None) -> dict[str, Expr]:
        """Return those of `_averages` that are given and are no order parameters."""
        named = zip(self._averages, self._units, values, strict=True)
        return {
            key.name: unit * value
            for key, unit, value in named
            if value is not None and key.name not in self.reported
        }

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Keep to the family's own solutions, in which everyone has exactly one state."""
        return self._constraints

    @cached_property
    def _constraints(self) -> tuple[DomainConstraint, ...]:
        return (
            DomainConstraint(lambda values: values[_OWN]),
            DomainConstraint(
                lambda values: values[_SINGLE] + _TINY,
                reason=validity.FOLDS,
                is_unstable_beyond=self._starts_to_fold,
            ),
            DomainConstraint(
                lambda values: _MOST_LOST + quadrature_settings.get().tolerance - abs(values[_COUNTED] - 1)
            ),
        )

    def _starts_to_fold(self, variables: Sequence[float]) -> bool:
        """Return whether the Onsager reaction is about to fold the rest states of a finite share of all.

        Their susceptibility then diverges, and the stability sum too, so the replicon turns negative first.
        """
        return self.theory.has_no_rare_folds and function(_stiffness, self, "scalar")(variables)[0] >= 0

    @cached_property
    def linearised(self) -> LinearisedPopulation | None:
        """The dynamics of `population`, if a mode of finite frequency can be the first to grow."""
        if not self.onsets:
            return None
        _ = self.formulation
        return LinearisedPopulation(self.population, has_bias=self.theory.model.symbolic.bias != 0)

    def modes(self, variables: NDArray[np.float64]) -> Modes | None:
        """Test the bulk and the outliers at every frequency."""
        return stability.modes(self, variables) if self.onsets else None

    @cached_property
    def onsets(self) -> Mapping[str, Branch]:
        """There are none for a limit of states, or with no unknown, when nothing is coupled.

        Nor are there any if all individuals are alike. The bulk is then an ellipse, and the one outlier real.
        """
        parts = self.theory.model.symbolic
        can_swing = (
            self.is_state and self.count and (isinstance(self, GeneralSpread) or parts.varied or parts.degree)
        )
        return {"instability": BulkOnset(self), "oscillation": OutlierOnset(self)} if can_swing else {}


class GeneralSpread(RestingBranch):
    """A state with some output. Its unknowns stay finite where that fades or diverges.

    With W² = ⟨κo²⟩ they are ⟨κo⟩/W, the mean if the rate feels it apart from the output, log W and the echo.
    With `noiseless`, the field has no spread, and the draws are split at the kinks in its place.
    """

    watched = (*RestingBranch.watched, "size", "lean", "bend")

    def __init__(self, theory: GeneralTheory, *, noiseless: bool = False) -> None:
        super().__init__(theory)
        self.noiseless = noiseless
        self.count = 2 + (1 + theory.has_own_mean) * (not self.is_central)
        if len(theory.individual.held) == 2:
            self.role, self.majorities = self._split_roles()

    def _split_roles(self) -> tuple[str, dict[str, str]]:
        return "split", {"phi": "stable", "phi0": "majority", "phi1": "majority"}

    def __repr__(self) -> str:
        return super().__repr__() + ".noiseless" * self.noiseless

    def formulate(self) -> Formulation:
        """Derive the equations."""
        theory, program = self.theory, Program()
        parts, let = theory.model.symbolic, program.let
        log_size, echo = _unknowns(2)
        means = _zeros(program, 1 + theory.has_own_mean) if self.is_central else _unknowns(self.count - 2)
        size = let(sympy.exp(log_size))
        signal, unit = let(means[0] * size), size if theory.is_centred else S.One
        m = means[1] * unit if theory.has_own_mean else theory.mean_from(signal)
        mu, sigma = couplings(parts)
        noise = {} if self.noiseless else {"noise": sigma * size, "bias": parts.bias / parts.units.input}
        people = self._populate(program, m=m, drive=mu * signal, echo=echo, **noise)
        found = let(sympy.sqrt(people.power))
        averages = people.signal / found, people.mean / (found if theory.is_centred else 1)
        shifts = [let(mean - average) for mean, average in zip(means, averages, strict=False)]
        others = [let(log_size - sympy.log(found)), let(echo - people.echo)]
        changes = sum(program.diff(each, log_size) ** 2 for each in (*shifts, *others))
        # If only the pull of the mean is curved, the shape does not depend on the size, even at a fold.
        bend = let(sympy.sqrt(changes + _curvature_in_mean(program, theory, m) / size**2))
        known = {"size": size, "lean": S.One, "bend": bend} | self._named(
            S.Zero if self.is_central else signal, size**2, echo
        )
        mean, sent, power, returned = self._recovered
        shift = mean / (sympy.sqrt(power) if theory.is_centred else 1)
        recovered = [*(sent / sympy.sqrt(power), shift)[: self.count - 2], sympy.log(power) / 2, returned]
        premises = (SIGMA, parts.bias) * self.noiseless
        if self.is_central:
            # By symmetry, a shift of the mean and a change of the width do not feel each other.
            known["mean_longitudinal"] = _longitudinal(program, shifts, means)
            known["width_longitudinal"] = _longitudinal(program, others, (log_size, echo))
            longitudinal = program.let(least_of([known["mean_longitudinal"], known["width_longitudinal"]]))
            return self._formulation(
                (log_size, echo),
                others,
                recovered,
                premises,
                longitudinal=longitudinal,
                m=parts.centre,
                **known,
            )
        unknowns = [*means, log_size, echo]
        known["longitudinal"] = _longitudinal(program, [*shifts, *others], unknowns)
        if parts.mirrored:
            # The symmetric state solves the same equations. Divided out, it cannot capture a search.
            shifts = [shift / means[0] for shift in shifts]
            known["lean"] = means[0] * IfPositive(people.mean * means[0], 1, -1)
        return self._formulation(unknowns, [*shifts, *others], recovered, premises, **known)

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the roots of the equation in the mean, on a ladder of noises."""
        return spread_states(self, parameters)

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count the mirror image too."""
        return np.sign(watched[1]) * (1 + self.theory.model.symbolic.mirrored)

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the sizes of large changes."""
        return [*[(0.0, 0.5), (1.0, 1.0)][: self.count - 2], (0.1, 1.0), (0.5, 0.5)]

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether the theory applies, and this is the form for the noise that there is."""
        if self.theory.objection(parameters):
            return False
        if not self.theory.has_noiseless_forms:
            return True
        return self.noiseless == (parameters[1] == 0 and self.theory.bias(parameters) == 0)

    def is_sharp(self, parameters: Sequence[float]) -> bool:
        """Return whether no noise rounds the kinks, or these parameters let a bound hold for once."""
        theory, one = self.theory, self.theory.individual
        needs_noise = not self.noiseless and bool(one.kinks or one.held)
        is_noiseless = needs_noise and parameters[1] == 0 and theory.bias(parameters) == 0
        return is_noiseless or theory.starts_to_hold(parameters)

    @property
    def without_noise(self) -> Branch:  # type: ignore[override]
        """The form of this family for a field with no spread."""
        return [each for each in self.theory.branches if type(each) is type(self)][-1]

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Add the edges at which the family turns into a quiet, a symmetric or a divergent one."""
        quiet = next((branch for branch in self.theory.quiet if branch.exists(parameters)), None)
        return _edges(self, quiet, of_curve=condition is not None)


@lru_cache(maxsize=256)
def _edges(branch: GeneralSpread, quiet: Branch | None, *, of_curve: bool) -> tuple[DomainConstraint, ...]:
    """Return the same constraints each time, so that a search can ask them of many points at once."""
    theory, constraints = branch.theory, []
    least_size, least_lean, least_bend = _FOR_CURVES if of_curve else _FOR_STATES
    if theory.model.symbolic.mirrored and not branch.is_central:
        central = next(each for each in theory.symmetric if each.noiseless == branch.noiseless)
        constraints.append(
            DomainConstraint(lambda values: values[_LEAN] - least_lean, singular=True, beyond=central)
        )
    if quiet:
        constraints.append(
            DomainConstraint(lambda values: values[_SIZE] - least_size, singular=True, beyond=quiet)
        )
    if quiet or of_curve:
        bend = least_bend if quiet else _FADING_BEND
        constraints.append(
            DomainConstraint(
                lambda v: np.maximum(v[_BEND] - bend, v[_SIZE] - _LARGE), singular=True, beyond=quiet
            )
        )
    far = DomainConstraint(lambda values: _VAST - values[_SIZE], singular=True, beyond=theory.divergent)
    return (*constraints, *branch._constraints, *[far] * of_curve)


class GeneralSymmetric(GeneralSpread):
    """The same, with the mean at the centre of a mirrored model."""

    name, role, mean_line, is_central = "symmetric", "symmetric", "ordering", True

    watched = (*GeneralSpread.watched, "mean_longitudinal", "width_longitudinal")

    def _split_roles(self) -> tuple[str, dict[str, str]]:
        return "symmetric_split", {"phi": "symmetric"}

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count both decays."""
        return np.sign(watched[_BEND + 1] * watched[_BEND + 2])

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Keep the line of each of the two decays to where the other is positive."""
        own = _OTHER_DECAY.get(condition.mode) if condition else None
        return (*super().domain_constraints(parameters, condition), *filter(None, [own]))


class GeneralConsensus(RestingBranch):
    """Everyone rests at the centre, where there is no output. The echo is the one unknown."""

    name = role = mean_line = "consensus"
    is_central, count = True, 1

    def formulate(self) -> Formulation:
        """Derive the equation, and the response to a small shift of the mean."""
        theory, program, (echo,) = self.theory, Program(), _unknowns(1)
        means = _zeros(program, 1 + theory.has_own_mean)
        m = means[1] if theory.has_own_mean else theory.mean_from(means[0])
        people = self._populate(program, m=m, drive=couplings(theory.model.symbolic)[0] * means[0], echo=echo)
        shifts = [mean - average for mean, average in zip(means, (people.signal, people.mean), strict=False)]
        equation = program.let(echo - people.echo)
        return self._formulation(
            [echo],
            [equation],
            self._recovered[3:],
            [theory.model.symbolic.bias],
            longitudinal=_longitudinal(program, shifts, means),
            # Of the two roots, the physical one is that which stays finite as Γσ² goes to 0.
            own=program.diff(equation, echo),
            m=theory.individual.origin,
            q=S.Zero,
            variance=S.Zero,
            **self._named(None, None, echo),
        )

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the response of individuals that feel no reaction."""
        return undisordered_states(self, (0.0, 0.0, 0.0, *parameters[3:]), ())

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no bias."""
        return self.theory.bias(parameters) == 0

    def index(self, watched: NDArray[np.float64]) -> NDArray[np.float64]:
        """Past its instability, consensus has passed its index on to the states that are born there."""
        return np.sign(watched[1]) * (watched[0] >= 0)

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Leave out the meeting of the two roots on the instability line, which at Γ = 1 runs along it."""
        return super().domain_constraints(parameters, condition)[condition == REPLICON :]


class Silent(RestingBranch):
    """Everyone rests in one piece that has no output: extinct at a bound, or below a threshold."""

    name = "silent"

    def __init__(self, theory: GeneralTheory, piece: int, bound: int) -> None:
        super().__init__(theory)
        self._piece, self._bound = piece, bound
        self.role, self.mean_line = ("extinct", "extinction") if bound else ("stable", "threshold")
        self.count = int(not bound and theory.individual.force.has(theory.individual.m))

    def __repr__(self) -> str:
        return f"{super().__repr__()}({self._piece})"

    def formulate(self) -> Formulation:
        """Derive the equation of the mean, and how far the nearest individual is from leaving the piece."""
        program, unknowns = Program(), _unknowns(self.count)
        m = self.theory.individual.bound(self._bound) if self._bound else sympy.Add(*unknowns)
        people = self._populate(program, m=m, drive=S.Zero, echo=S.Zero)
        sides = people.rest.pieces[self._piece].sides
        room = least_of([people.draws.least(t if positive else -t, NORMAL_REACH) for t, positive in sides])
        equations = [program.let(unknown - people.mean) for unknown in unknowns]
        longitudinal = least_of([room, *map(program.diff, equations, unknowns)])
        known = {"longitudinal": longitudinal, "own": room, "replicon": S.One, "q": S.Zero, "chi": S.Zero}
        if self._bound:
            known |= {"m": self.theory.individual.origin + people.units.x * m, "variance": S.Zero}
        recovered = self._recovered[: self.count]
        return self._formulation(unknowns, equations, recovered, [self.theory.model.symbolic.bias], **known)

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return every mean that reproduces itself."""
        return undisordered_states(self, (0.0, 0.0, 0.0, *parameters[3:]), (0,) * self.count)

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether there is no bias, which would rouse some."""
        return self.theory.bias(parameters) == 0

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Leave out the edge of the piece for a curve, which is that edge."""
        return super().domain_constraints(parameters, condition)[condition is not None :]


class GeneralDivergent(RestingBranch):
    """The limit of a state whose size grows without limit, in units of that size.

    The mean field is what keeps the size at 1. If the population sends back more than that, it grows.
    """

    name, role, mean_line, is_state = "divergent", "unbounded", "divergence", False

    def __init__(self, theory: GeneralTheory, individual: IndividualDynamics) -> None:
        super().__init__(theory)
        self._individual = individual
        self.count = 2 + individual.force.has(individual.m)

    def formulate(self) -> Formulation:
        """Derive the equations."""
        program, unknowns = Program(), _unknowns(self.count)
        drive, echo, *mean = unknowns
        mu, sigma = couplings(self.theory.model.symbolic)
        fields = {"m": sympy.Add(*mean), "drive": drive, "noise": sigma, "echo": echo}
        people = self._populate(program, self._individual, **fields)
        equations = [sympy.log(people.power) / 2, echo - people.echo, *(m - people.mean for m in mean)]
        longitudinal = program.let(IfPositive(people.signal, 1, -1) * (drive - mu * people.signal))
        infinite = dict.fromkeys(("q", "variance"), S.Infinity)
        m = IfPositive(people.mean, S.Infinity, -S.Infinity)
        named = self._named(None, None, echo) | dict(
            zip((_DRIVE.name, _SHAPE.name), (drive, *mean), strict=False)
        )
        recovered = (_DRIVE, self._recovered[3], _SHAPE)[: self.count]
        return self._formulation(
            unknowns, equations, recovered, longitudinal=longitudinal, m=m, **infinite, **named
        )

    def starts(self, parameters: Sequence[float]) -> Iterable[Sequence[float]]:
        """Return the shapes without disorder, which μ does not change."""
        return undisordered_states(self, (0.0, 0.0, 0.0, *parameters[3:]), (0, 2)[: self.count - 1])


def _stiffness(branch: RestingBranch) -> Formulas:
    return Formulas(branch.formulation.program, variables_of(branch), [branch.population.stiffness()])


def _unknowns(count: int) -> list[Symbol]:
    return [sympy.Dummy(real=True) for _ in range(count)]


def _zeros(program: Program, count: int) -> list[Symbol]:
    """Return quantities that are 0, and with respect to which one can still differentiate."""
    return [program.variable(S.Zero) for _ in range(count)]


def _curvature_in_mean(program: Program, theory: GeneralTheory, m: Expr) -> Expr:
    """Return the square of m² ∂²rate/∂m² for a typical individual, or 0 where that has no value."""
    one, mean = theory.individual, program.variable(m)
    typical = {name: each.mean for name, each in theory.model.symbolic.varied.items()}
    force = program.let(
        one.force.xreplace({one.m: mean, one.x: program.let(m), one.input: S.Zero, **typical})
    )
    square = program.let((m**2 * program.diff(program.diff(force, mean), mean)) ** 2)
    return IfPositive(square, square, 0) if square != 0 else S.Zero


def _longitudinal(program: Program, equations: Sequence[Expr], unknowns: Sequence[Symbol]) -> Expr:
    """Return the determinant of equations that are each an unknown minus what the population makes of it.

    It changes sign whenever a shift starts to grow. Where two grow, the test at every frequency tells.
    """
    jacobian = [[Complex(program.diff(equation, unknown)) for unknown in unknowns] for equation in equations]
    return determinant(program, jacobian).real
