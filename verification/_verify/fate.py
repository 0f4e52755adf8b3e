"""The experiments on what becomes of a population: one state, several, none, or unbounded growth."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import sim
from dmft._core.errors import ConvergenceError
from verification._verify.experiment import Experiment, Measurements
from verification._verify.predictions import Predictions
from verification._verify.stationary import NEAR
from verification._verify.statistics import Array, Rule, StatisticalClaim, StrictRule
from verification._verify.system import CouplingPoint, Means, ModelSystem

_COPIES, _SAME_STATE = 6, 1e-6
# Growth without bound shows in a rough run, and so does whether two copies come together.
_RELAXATION_TIMES, _RUN_TOL = (100, 200), 1e-3
# They stay apart if their distance at the end is this share of the size, and this share of what it was.
_APART, _STILL_APART = 0.1, 0.7
# A state is left if a nudge of the first share of the size grows to the second.
_NUDGE, _LEFT = 1e-4, 1e-2
# The starts from which a state that never rests is sought, as shares of the size.
_FAR_STARTS = (0.5, 0.9, 2, 4)


@dataclass(frozen=True)
class FateExperiment(Experiment):
    """Copies of one population, which start around each of the `means` and the `probes` in turn.

    The probes look for states that the theory lacks. They need not settle, since a far start can run away.
    If it may be `may_fluctuate`, its dynamics are followed first, since a search that finds no state is slow.
    """

    means: tuple[Means, ...]
    probes: tuple[Means, ...]
    may_fluctuate: bool
    width: float = 1

    extrapolates: ClassVar[bool] = False

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Count the states that the copies reach, or give 0 if one does not settle. Tell if it grows."""
        system, random = self.system, np.random.default_rng(seed)
        z, centres = self.couplings(n, seed), (*self.means, *self.probes)
        centres = tuple(itertools.islice(itertools.cycle(centres), max(_COPIES, len(centres))))
        starts = [system.drawn_around(centre, self.width, n, random) for centre in centres]
        with suppress(ConvergenceError):  # a run that cannot be followed leaves it to the search
            if self.may_fluctuate and (outcome := self._never_rests(z, starts, seed)):
                return outcome
        found: list[Array] = []
        for centre, start in zip(centres, starts, strict=True):
            state = self.settled(z, start, seed)
            if state is None and centre in self.means:
                return {"states": 0, "grows": False}
            if state is not None and all(self._distance(state.x, x) > _SAME_STATE for x in found):
                found.append(state.x)
            if len(found) > len(self.means):
                break
        return {"states": len(found), "grows": False}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim as many states as the theory has, or unbounded growth, or else no single state."""
        states = measured.large["states"]
        if count := len(theory.states(self.point)):
            what = "one state from every start" if count == 1 else f"exactly {count} states"
            yield Rule(f"share with {what}", states == count)
        elif theory.grows(self.point):
            yield Rule("share that grows without bound", measured.large["grows"].astype(bool))
        else:
            yield Rule("share with no unique state", states != 1)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Take fewer, since each is run from several starts."""
        return n, trials * 2 // 3

    def _never_rests(self, z: Array, starts: list[Array], seed: int) -> dict[str, float] | None:
        """Return the measurements if a run grows without bound, or if two stay apart."""
        if (first := self._followed(z, starts[0], seed)) is None:
            return {"states": 0, "grows": True}
        if (second := self._followed(z, starts[1], seed)) is None:
            return None
        before, last = map(self._distance, first, second)
        return {"states": 0, "grows": False} if last > max(_APART, _STILL_APART * before) else None

    def _followed(self, z: Array, start: Array, seed: int) -> Array | None:
        """Return the positions half way through a run and at its end, or None if it grows without bound."""
        times = np.multiply(_RELAXATION_TIMES, self.system.time)
        run = sim.integrate(z, start, tol=_RUN_TOL, seed=seed, times=times, **self.system.keywords)
        return None if run.attrs["outcome"] == "unbounded" else run["x"].values

    def _distance(self, first: Array, second: Array) -> float:
        """Return the root mean square distance in units of the size, to the nearer of two mirror images."""
        system = self.system
        centres, sizes = system.for_each(((group.centre, group.size) for group in system.groups), first.size)
        images = [second, 2 * centres - second] if system.community.mirrored else [second]
        return min(float(np.sqrt(np.mean(((first - image) / sizes) ** 2))) for image in images)


@dataclass(frozen=True)
class PersistentFluctuations(FateExperiment):
    """Pairs of copies of one population, which start far from a stable state, around each of the `means`."""

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Tell whether any pair stays apart."""
        z, random = self.couplings(n, seed), np.random.default_rng(seed)
        for means in self.means:
            starts = [self.system.drawn_around(means, 1, n, random) for _ in range(2)]
            with suppress(ConvergenceError):
                outcome = self._never_rests(z, starts, seed)
                if outcome and not outcome["grows"]:
                    return {"fluctuates": True}
        return {"fluctuates": False}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that one does, if the theory says so, and else that none does."""
        expected = theory.also_fluctuates(self.point)
        what = "keeps moving from a far start" if expected else "comes to rest from far starts"
        yield Rule(f"share that {what}", measured.large["fluctuates"] == expected)


@dataclass(frozen=True)
class Perturbation(Experiment):
    """The witness itself on trial: the real dynamics, from beside the state that `settle` returns."""

    means: Means

    extrapolates: ClassVar[bool] = False

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Tell whether they leave it."""
        system, z = self.system, self.couplings(n, seed)
        if (state := self.settled(z, system.around(self.means), seed)) is None:
            return {"leaves": False}
        lower, upper, sizes = system.for_each(
            ((each.lower, each.upper, each.size) for each in system.groups), n
        )
        nudge = _NUDGE * sizes
        start = state.x + nudge * np.random.default_rng(seed).standard_normal(n)
        start = np.clip(start, lower + nudge, upper - nudge)
        times = np.linspace(0.1, 1, 10) * _RELAXATION_TIMES[-1] * system.time
        try:
            run = sim.integrate(z, start, tol=_NUDGE / 10, seed=seed, times=times, **system.keywords)
        except ConvergenceError:
            return {"leaves": True}
        spreads = system.for_each(
            (state.quantities[each.key("variance")] ** 0.5 for each in system.groups), n
        )
        distances = np.sqrt(np.mean(((run["x"].values - state.x) / np.maximum(sizes, spreads)) ** 2, axis=1))
        return {"leaves": not distances.max() < _LEFT}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that they never do."""
        yield StrictRule("share that stays where settle put it", measured.large["leaves"] == 0)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Take a few small ones, since one exception is enough."""
        return n // 2, trials // 4


def fate(theory: Predictions, point: CouplingPoint) -> list[Experiment]:
    """Near and far starts lead to just as many states as the theory has, and the real dynamics stay there."""
    system, means = theory.system, tuple(map(theory.system.means_of, theory.states(point)))
    perturbations = [Perturbation(system, point, mean) for mean in means or [system.positions(0.75)]]
    if not means:
        return [FateExperiment(system, point, (system.positions(0.75),), (), True), *perturbations]
    if theory.also_fluctuates(point):
        far = tuple(system.positions(share) for share in _FAR_STARTS if share < 1 or not system.closed)
        return [
            FateExperiment(system, point, means, (), False, NEAR),
            PersistentFluctuations(system, point, far, (), True),
            *perturbations,
        ]
    # Under strong disorder a far start could end on a branch that is only just past its own instability.
    is_weak = point.sigma * (1 + point.gamma) < system.slope
    return [
        FateExperiment(system, point, means, _probes(system, means) if is_weak else (), False),
        *perturbations,
    ]


def _probes(system: ModelSystem, means: tuple[Means, ...]) -> tuple[Means, ...]:
    """Return means near either end of the range, or of its upper half if the other is a mirror image."""
    probes = []
    for group, own in zip(system.groups, zip(*means, strict=True), strict=True):
        farthest = max(abs(mean - group.origin) for mean in own) / group.size
        far = 0.95 if group.closed else farthest + 2
        if system.community.mirrored:
            near = 0.6 if group.closed else 0.2
        else:
            near = 0.05 if group.symbolic.bounds else -far
        probes.append((group.position(near), group.position(far)))
    return tuple(zip(*probes, strict=True))
