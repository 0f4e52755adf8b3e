"""Experiments on the boundaries."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dmft._core.errors import InputError
from dmft._states.point import FixedPoint
from sim._kernels.system import GAIN, OUTPUT_SLOPE
from sim._populations.population import prepare
from sim._populations.rules import rules_of
from sim._runs.search import find_any_state
from sim._runs.stability import spectrum_of
from sim._threads import new_signals
from verification._verify.experiment import Evidence, Experiment
from verification._verify.stationary import limit_of
from verification._verify.statistics import EDGE_DECAY, Claim, Limit
from verification._verify.subject import Point
from verification._verify.theory import Theory

# The margins, in units of k, at which the approach to the instability is measured. Any nearer, and the
# populations that happen to be unstable would go missing from the sample.
APPROACH = (-0.22, -0.11)

# Where a few individuals respond very strongly, as rare species can, a population holds too few of them.
_RARE_RESPONSE_DECAY = 1 / 3


@dataclass(frozen=True)
class Margin(Experiment):
    """The stability margin of a state on the way to the instability.

    `critical` is the sigma of the line, and `offset` the edge of the spectrum there, which should be zero.
    """

    mean: float
    moderates: float
    critical: float
    offset: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the largest real part in the spectrum among the moderates."""
        state = self.settled(self.couplings(n, seed), self.subject.around(self.mean), seed)
        return {"margin": math.nan if state is None else state.stability_margin}

    def claims(self, theory: Theory, evidence: Evidence) -> Iterator[Claim]:
        """Claim that the margin follows the edge of the spectrum, and that this is zero on the line."""
        state = theory.nearest(self.point, self.mean)
        predicted = math.nan if state is None else theory.edge(state) - self.offset
        name = f"margin at sigma = {self.point.sigma:g}, short of {self.critical:.6g}"
        yield Limit(name, predicted, evidence.small["margin"], evidence.large["margin"], decay=EDGE_DECAY)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Limit the number of moderates, since their spectrum costs its cube."""
        return min(n, round(n / (2 * self.moderates))), trials * 2 // 3


@dataclass(frozen=True)
class Amplification(Experiment):
    """How much a state amplifies small random inputs, which has no limit at the instability.

    With R the response of each output to each input, σ² Σ κκ'R²/N is g + g² + ... = g/(1 - g), where g is
    the stability sum: an input acts directly, through one neighbour, through two, and so on.
    """

    mean: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the g that the amplification implies."""
        z = self.couplings(n, seed)
        if (state := self.settled(z, self.subject.around(self.mean), seed)) is None:
            return {"sum": math.nan}
        linear, degrees = state._linearised(), np.count_nonzero(z, axis=1)
        weights = (degrees / degrees.mean() * linear.table[[OUTPUT_SLOPE, GAIN]] ** 2)[:, linear.inside]
        amplification = self.point.sigma**2 * weights[0] @ np.linalg.inv(linear.jacobian()) ** 2 @ weights[1]
        return {"sum": float(amplification / (n + amplification))}

    def claims(self, theory: Theory, evidence: Evidence) -> Iterator[Claim]:
        """Claim that it is the theory's."""
        state = theory.nearest(self.point, self.mean)
        predicted = math.nan if state is None else theory.stability_sum(state)
        small, large = evidence.small["sum"], evidence.large["sum"]
        yield Limit("stability sum, 1 on the line", predicted, small, large, decay=_RARE_RESPONSE_DECAY)


@dataclass(frozen=True)
class Onset(Experiment):
    """The stability margin of consensus, on a line where it gives way as `axis` changes."""

    axis: str = "mu"

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the margin with everyone exactly at the centre, which is stationary on either side."""
        state = self.settled(self.couplings(n, seed), self.subject.centre, seed)
        return {"margin": math.nan if state is None else state.stability_margin}

    def claims(self, theory: Theory, evidence: Evidence) -> Iterator[Claim]:
        """Claim that it is zero."""
        name = f"margin of consensus at {self.axis} = {getattr(self.point, self.axis):.6g}"
        yield Limit(name, 0.0, evidence.small["margin"], evidence.large["margin"], decay=EDGE_DECAY)

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Halve the size, since everyone is a moderate."""
        return n // 2, trials * 2 // 3


@dataclass(frozen=True)
class Swing(Experiment):
    """The collective mode of a state, on the line where it starts to oscillate at `frequency`."""

    mean: float
    frequency: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return the eigenvalue of the real dynamics that is nearest to iω. Half of these states grow."""
        subject = self.subject
        rules = rules_of(subject.model, subject.parameters)
        population = prepare(self.couplings(n, seed), rules, subject.around(self.mean), seed)
        mode = complex(math.nan, math.nan)
        if found := find_any_state(population, new_signals()):
            spectrum = spectrum_of(population, found.x, found.inputs)
            mode = min(spectrum, key=lambda each: abs(each - 1j * self.frequency), default=mode)
        return {"growth rate": mode.real, "frequency": mode.imag}

    def claims(self, theory: Theory, evidence: Evidence) -> Iterator[Claim]:
        """Claim that it neither grows nor decays, and has the theory's frequency."""
        line = theory.crossing("oscillation", self.point, "mu")
        predicted = {"growth rate": 0.0, "frequency": line.quantities["frequency"] if line else math.nan}
        for name, value in predicted.items():
            label = f"{name} at mu = {self.point.mu:.6g}"
            yield Limit(label, value, evidence.small[name], evidence.large[name])


@dataclass(frozen=True)
class Half(Experiment):
    """The state on a line along which one of the shares, `name`, is a half."""

    mean: float
    name: str

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return that share."""
        state = self.settled(self.couplings(n, seed), self.subject.around(self.mean), seed)
        return {self.name: getattr(state, self.name, math.nan)}

    def claims(self, theory: Theory, evidence: Evidence) -> Iterator[Claim]:
        """Claim that it is a half."""
        yield limit_of(self.subject, evidence, self.name, 0.5, f" at mu = {self.point.mu:.6g}")


def instability(theory: Theory, point: Point) -> Sequence[Experiment]:
    """As sigma rises to the instability, the stability margin goes to zero."""
    is_general = not theory.subject.symbolic.clipped
    # That theory does not give the edge of the spectrum, so the margin is known only on the line itself.
    if is_general and (spread := [state for state in theory.states(point) if state.q > 0]):
        return [Amplification(theory.subject, point, state.m) for state in spread]
    line = _crossing(theory, "instability", point, "sigma")
    if is_general:
        if line.q != 0:
            raise InputError("In this model the check needs a stable state. Choose a smaller sigma.")
        return [Onset(theory.subject, point._replace(sigma=line.sigma), "sigma")]
    experiments, targets = [], [target * theory.subject.slope for target in APPROACH]
    for share in np.arange(0.98, 0, -0.02).tolist():
        nearer = point._replace(sigma=float(f"{share * line.sigma:.4g}"))
        state = theory.nearest(nearer, line.m)
        if state is not None and theory.edge(state) <= targets[-1]:
            experiments.append(
                Margin(theory.subject, nearer, state.m, state.phi, line.sigma, theory.edge(line))
            )
            targets.pop()
        if not targets:
            return experiments
    raise InputError("No stable state leads up to the instability as sigma rises here. Choose another mu.")


def consensus(theory: Theory, point: Point) -> list[Onset]:
    """Consensus becomes stable exactly on the consensus line."""
    return [Onset(theory.subject, point._replace(mu=_crossing(theory, "consensus", point, "mu").mu))]


def oscillation(theory: Theory, point: Point) -> list[Swing]:
    """On the oscillation line, a pair of eigenvalues of the real dynamics lies at ±iω."""
    line = _crossing(theory, "oscillation", point, "mu")
    return [Swing(theory.subject, point._replace(mu=line.mu), line.m, line.quantities["frequency"])]


def half(theory: Theory, point: Point) -> list[Half]:
    """Half of the population is moderate on the half line."""
    line = _crossing(theory, "half", point, "mu")
    return [Half(theory.subject, point._replace(mu=line.mu), line.m, "phi")]


def majority(theory: Theory, point: Point) -> list[Half]:
    """Half of the population is at one bound on the majority line."""
    line = _crossing(theory, "majority", point, "mu")
    name = "phi1" if line.phi1 > line.phi0 else "phi0"
    return [Half(theory.subject, point._replace(mu=line.mu), line.m, name)]


def _crossing(theory: Theory, boundary: str, point: Point, axis: str) -> FixedPoint:
    if (line := theory.crossing(boundary, point, axis)) is None:
        raise InputError(f"The {boundary} line does not pass near this point. Find its {axis} with locate.")
    return line
