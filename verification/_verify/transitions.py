"""Experiments on the boundaries."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dmft._core.errors import InputError
from dmft._states.point import FixedPoint
from sim._populations.compiled import compile_model
from sim._populations.starts import prepare
from sim._runs.search import find_any_state
from sim._runs.stability import spectrum_of
from sim._threads import new_signals
from verification._verify.experiment import Experiment, Measurements
from verification._verify.predictions import Predictions
from verification._verify.stationary import limit_of
from verification._verify.statistics import EDGE_DECAY, Limit, StatisticalClaim
from verification._verify.system import CouplingPoint, Means

# The margins, in units of k, at which the approach to the instability is measured. Any nearer, and the
# populations that happen to be unstable would go missing from the sample.
APPROACH = (-0.22, -0.11)

# Where a few individuals respond very strongly, as rare species can, a population holds too few of them.
_RARE_RESPONSE_DECAY = 1 / 3


@dataclass(frozen=True)
class SpectralEdge(Experiment):
    """The stability margin of a state on the way to the instability.

    `critical` is the sigma of the line, and `offset` the edge of the spectrum there, which should be zero.
    """

    means: Means
    moderates: float
    critical: float
    offset: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the largest real part in the spectrum among the moderates."""
        state = self.settled(self.couplings(n, seed), self.system.around(self.means), seed)
        return {"margin": math.nan if state is None else state.stability_margin}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that the margin follows the edge of the spectrum, and that this is zero on the line."""
        state = theory.nearest(self.point, self.means)
        predicted = math.nan if state is None else theory.edge(state) - self.offset
        name = f"margin at sigma = {self.point.sigma:g}, short of {self.critical:.6g}"
        yield Limit(name, predicted, measured.small["margin"], measured.large["margin"], decay=EDGE_DECAY)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Limit the number of moderates, since their spectrum costs its cube."""
        return min(n, round(n / (2 * self.moderates))), trials * 2 // 3


@dataclass(frozen=True)
class Amplification(Experiment):
    """How much a state amplifies small random inputs, which has no limit at the instability.

    With R the response of each output to each input, σ² Σ κκ'R²/N is g + g² + ... = g/(1 - g), where g is
    the stability sum: an input acts directly, through one neighbour, through two, and so on. With groups
    that sum is a matrix over them, and its spectral radius counts.
    """

    means: Means

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the g that the amplification implies."""
        z = self.couplings(n, seed)
        if (state := self.settled(z, self.system.around(self.means), seed)) is None:
            return {"sum": math.nan}
        linear, degrees = state._linearised(), np.count_nonzero(z, axis=1)
        weights = (degrees / degrees.mean())[linear.owners] * np.square([linear.slopes, linear.gains])
        groups = self.system.for_each(np.eye(len(self.system.groups)), n)[:, linear.owners]
        responses = (groups * weights[0]) @ linear.inverse() ** 2 @ (groups * weights[1]).T
        amplification = self.system.loop_gain(self.point, responses)
        return {"sum": float(amplification / (n + amplification))}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that it is the theory's."""
        state = theory.nearest(self.point, self.means)
        predicted = math.nan if state is None else theory.stability_sum(state)
        small, large = measured.small["sum"], measured.large["sum"]
        yield Limit("stability sum, 1 on the line", predicted, small, large, decay=_RARE_RESPONSE_DECAY)


@dataclass(frozen=True)
class ConsensusMargin(Experiment):
    """The stability margin of consensus, on a line where it gives way as `axis` changes."""

    axis: str = "mu"

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the margin with everyone exactly at the centre, which is stationary on either side."""
        centres = self.system.start([group.centre for group in self.system.groups])
        state = self.settled(self.couplings(n, seed), centres, seed)
        return {"margin": math.nan if state is None else state.stability_margin}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that it is zero."""
        name = f"margin of consensus at {self.axis} = {getattr(self.point, self.axis):.6g}"
        yield Limit(name, 0.0, measured.small["margin"], measured.large["margin"], decay=EDGE_DECAY)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Halve the size, since everyone is a moderate."""
        return n // 2, trials * 2 // 3


@dataclass(frozen=True)
class OscillatoryMode(Experiment):
    """The collective mode of a state, on the line where it starts to oscillate at `frequency`."""

    means: Means
    frequency: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the eigenvalue of the real dynamics that is nearest to iω. Half of these states grow."""
        system = self.system
        compiled = compile_model(system.model, system.parameters)
        population = prepare(
            self.couplings(n, seed), compiled, system.membership(n), system.around(self.means), seed
        )
        mode = complex(math.nan, math.nan)
        if found := find_any_state(population, new_signals()):
            spectrum = spectrum_of(population, found.point)
            mode = min(spectrum, key=lambda each: abs(each - 1j * self.frequency), default=mode)
        return {"growth rate": mode.real, "frequency": mode.imag}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that it neither grows nor decays, and has the theory's frequency."""
        line = theory.crossing("oscillation", self.point, "mu")
        predicted = {"growth rate": 0.0, "frequency": line.quantities["frequency"] if line else math.nan}
        for name, value in predicted.items():
            label = f"{name} at mu = {self.point.mu:.6g}"
            yield Limit(label, value, measured.small[name], measured.large[name])


@dataclass(frozen=True)
class HalfShare(Experiment):
    """The state on a line along which one of the shares, `name`, is a half."""

    means: Means
    name: str

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return that share."""
        state = self.settled(self.couplings(n, seed), self.system.around(self.means), seed)
        return {self.name: getattr(state, self.name, math.nan)}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that it is a half."""
        yield limit_of(self.system, measured, self.name, 0.5, f" at mu = {self.point.mu:.6g}")


def instability(theory: Predictions, point: CouplingPoint) -> Sequence[Experiment]:
    """As sigma rises to the instability, the stability margin goes to zero."""
    if theory.system.is_linear:
        return _along_the_elliptic_law(theory, point)
    # Unless all moderates respond alike, the edge of the spectrum is known only on the line itself.
    if spread := [state for state in theory.states(point) if state.q > 0]:
        return [Amplification(theory.system, point, theory.system.means_of(state)) for state in spread]
    line = _crossing(theory, "instability", point, "sigma")
    if line.q != 0 or theory.system.community.extensions:
        raise InputError("In this model the check needs a stable state. Choose a smaller sigma.")
    return [ConsensusMargin(theory.system, point._replace(sigma=line.sigma), "sigma")]


def _along_the_elliptic_law(theory: Predictions, point: CouplingPoint) -> list[SpectralEdge]:
    """Return the states below the instability in which the edge of the spectrum is at `APPROACH`."""
    line = _crossing(theory, "instability", point, "sigma")
    experiments, targets = [], [target * theory.system.slope for target in APPROACH]
    for share in np.arange(0.98, 0, -0.02).tolist():
        nearer = point._replace(sigma=float(f"{share * line.sigma:.4g}"))
        state = theory.nearest(nearer, (line.m,))
        if state is not None and theory.edge(state) <= targets[-1]:
            experiments.append(
                SpectralEdge(theory.system, nearer, (state.m,), state.phi, line.sigma, theory.edge(line))
            )
            targets.pop()
        if not targets:
            return experiments
    raise InputError("No stable state leads up to the instability as sigma rises here. Choose another mu.")


def consensus(theory: Predictions, point: CouplingPoint) -> list[ConsensusMargin]:
    """Consensus becomes stable exactly on the consensus line."""
    return [ConsensusMargin(theory.system, point._replace(mu=_crossing(theory, "consensus", point, "mu").mu))]


def oscillation(theory: Predictions, point: CouplingPoint) -> list[OscillatoryMode]:
    """On the oscillation line, a pair of eigenvalues of the real dynamics lies at ±iω."""
    line = _crossing(theory, "oscillation", point, "mu")
    return [
        OscillatoryMode(
            theory.system,
            point._replace(mu=line.mu),
            theory.system.means_of(line),
            line.quantities["frequency"],
        )
    ]


def half(theory: Predictions, point: CouplingPoint) -> list[HalfShare]:
    """Half of the population is moderate on the half line."""
    line = _crossing(theory, "half", point, "mu")
    return [HalfShare(theory.system, point._replace(mu=line.mu), theory.system.means_of(line), "phi")]


def majority(theory: Predictions, point: CouplingPoint) -> list[HalfShare]:
    """Half of the population is at one bound on the majority line."""
    line = _crossing(theory, "majority", point, "mu")
    name = "phi1" if line.phi1 > line.phi0 else "phi0"
    return [HalfShare(theory.system, point._replace(mu=line.mu), theory.system.means_of(line), name)]


def _crossing(theory: Predictions, boundary: str, point: CouplingPoint, axis: str) -> FixedPoint:
    if (line := theory.crossing(boundary, point, axis)) is None:
        raise InputError(f"The {boundary} line does not pass near this point. Find its {axis} with locate.")
    return line
