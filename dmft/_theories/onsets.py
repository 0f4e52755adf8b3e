"""The branches on which a mode of finite frequency starts to grow."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import sympy
from sympy import Expr, S, Symbol

from dmft._model.names import of_group
from dmft._symbolic.complexes import Complex
from dmft._symbolic.matrices import real_determinant
from dmft._theories.base import Branch, Condition, DomainConstraint, Formulation
from dmft._theories.constraints import above
from dmft._theories.response_formulas import linearised
from dmft._theories.spectrum import CommunityResponse

#: A curve stops where so few individuals are out of step with the mode. It is then a static one.
_LEAST_DISSIPATION = 1e-6


class ModeOnset(Branch):
    """A state of `base` with a frequency. The further unknowns are ln ω, and the two parts of each χ(iω).

    Its quantity `onset` is positive while the mode at that frequency decays, `outside` where χ is the root
    outside the bulk, and `dissipation` is ⟨ω² rate²/(ω² + rate²)²⟩ over those who respond.
    """

    def __init__(self, base: Branch) -> None:
        super().__init__(base.theory)
        self.base, self._inner, self.uses_quadrature = base.base, base, True
        self.name, self.role, self.majorities = base.name, base.role, base.majorities
        self.mean_line, self.is_central = base.mean_line, base.is_central
        chis = [of_group("chi", group.name) for group in base.theory.model.community.groups]
        parts = (f"{part} {chi}(i omega)" for chi in chis for part in ("Re", "Im"))
        #: ω, and the two parts of each χ(iω), as certificates name them.
        self._certified = [Symbol(name) for name in ("frequency", *parts)]
        self.count = base.count + len(self._certified)
        self.reported = (*base.reported, "frequency")
        self.watched = (*base.watched, "dissipation", "outside")

    def __repr__(self) -> str:
        return f"{self._inner!r}.{type(self).__name__}"

    @abstractmethod
    def _mode(
        self, response: CommunityResponse, equations: Sequence[Expr], unknowns: Sequence[Symbol]
    ) -> Sequence[Expr]:
        """Return the equation of ω, `onset`, and what is positive if χ is the physical root."""

    def _inner_formulation(self) -> Formulation:
        """Return the equations to which the mode's are added."""
        return self._inner.formulation

    def formulate(self) -> Formulation:
        """Add the equations of χ and of ω to those of the state."""
        state = self._inner_formulation()
        program, let = state.program, state.program.let
        unknowns = [sympy.Dummy(real=True) for _ in self._certified]
        frequency, susceptibilities = (
            program.field(sympy.exp(unknowns[0])),
            list(map(Complex, unknowns[1::2], unknowns[2::2])),
        )
        community = linearised(self.base)
        response = CommunityResponse(community, frequency, susceptibilities)
        gaps = (
            given - found.susceptibility
            for given, found in zip(susceptibilities, response.groups, strict=True)
        )
        equations = [part for gap in gaps for part in gap.named(program).parts]
        # The equation of ω holds trivially at 0 and at ∞. This vanishes there too, and divides that out.
        dissipation = community.average(
            lambda *individual: response.lag(*individual) * (1 - response.lag(*individual))
        )
        self._dissipation = dissipation = let(dissipation / community.responding_share)
        equation, onset, outside = map(let, self._mode(response, equations, unknowns))
        units = [
            group.units.output / group.units.input
            for group in self.theory.model.community.groups
            for _ in range(2)
        ]
        values = frequency, *map(sympy.Mul, unknowns[1:], units)
        named = {name.name: value for name, value in zip(self._certified, values, strict=True)}
        recovered = (
            sympy.log(self._certified[0]),
            *(x / unit for x, unit in zip(self._certified[1:], units, strict=True)),
        )
        return replace(
            state,
            unknowns=(*state.unknowns, *unknowns),
            equations=(*state.equations, *equations, equation),
            quantities={**state.quantities, **named, "onset": onset}
            | {"dissipation": dissipation, "outside": outside},
            recovered=None if state.recovered is None else (*state.recovered, *recovered),
            domain=(*state.domain, outside),
        )

    @cached_property
    def certified(self) -> tuple[str, ...]:
        """What fixes the state, the frequency and χ(iω)."""
        return (*self.base.certified, *(name.name for name in self._certified))

    def scales(self, parameters: Sequence[float]) -> Sequence[tuple[float, float]]:
        """Return the sizes of large changes."""
        return [*self._inner.scales(parameters), (0.0, 1.0), *((0.5, 0.5) for _ in self._certified[1:])]

    def exists(self, parameters: Sequence[float]) -> bool:
        """Return whether the base does."""
        return self.base.exists(parameters)

    def is_singular(self, parameters: Sequence[float]) -> bool:
        """Return whether the base is."""
        return self.base.is_singular(parameters)

    def is_sharp(self, parameters: Sequence[float]) -> bool:
        """Return whether the base is."""
        return self.base.is_sharp(parameters)

    def domain_constraints(
        self, parameters: Sequence[float], condition: Condition | None
    ) -> Sequence[DomainConstraint]:
        """Add the edges at which the mode turns static, and at which it enters the bulk."""
        return (
            *self.base.domain_constraints(parameters, condition),
            above(self, "dissipation", _LEAST_DISSIPATION, singular=True),
            above(self, "outside"),
        )


class BulkOnset(ModeOnset):
    """The frequency at which σ²⟨κ²|ρ|²⟩ is stationary. `onset` is 1 minus that."""

    def _mode(
        self, response: CommunityResponse, equations: Sequence[Expr], unknowns: Sequence[Symbol]
    ) -> Sequence[Expr]:
        program, amplification = response.program, response.amplification
        # The derivative in ω with χ kept a root, times a determinant that is positive outside the bulk.
        rows = [[program.diff(row, x) for x in unknowns] for row in (amplification, *equations)]
        return real_determinant(program, rows) / self._dissipation, 1 - amplification, S.One


class OutlierOnset(ModeOnset):
    """A frequency at which the outliers' determinant is real. `onset` is that value."""

    def _mode(
        self, response: CommunityResponse, equations: Sequence[Expr], unknowns: Sequence[Symbol]
    ) -> Sequence[Expr]:
        real, imag = response.determinant.parts
        return imag / sympy.sqrt(self._dissipation), real, 1 - response.amplification


#: Of `OutlierOnBulk`: the bulk is at its onset too.
BULK_ONSET = Condition(Symbol(".bulk_onset"))


class OutlierOnBulk(OutlierOnset):
    """A state with both modes. Its unknowns are those of a `BulkOnset`, and then the outlier's."""

    def __init__(self, bulk: Branch) -> None:
        super().__init__(bulk)
        self.reported = (*self.base.reported, "frequency", "bulk_frequency")

    def _inner_formulation(self) -> Formulation:
        bulk = self._inner.formulation
        kept = {f"bulk_{name}": bulk.quantities[name] for name in ("onset", "frequency")}
        return replace(bulk, quantities={**bulk.quantities, **kept}, recovered=None)


@lru_cache(maxsize=64)
def with_both_modes(base: Branch) -> Branch:
    """Return the branch on which the two onsets of a family meet, the same object each time."""
    return OutlierOnBulk(base.onsets["instability"])
