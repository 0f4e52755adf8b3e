"""From finite populations to the values that an infinite one could have, at a given error rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, stdtrit

Array = NDArray[np.float64]

SIZE_RATIO = 4
# Averages over a population are biased by 1/N, and the edge of a spectrum by about N^(-2/3).
# An interval allows for any bias that falls at least as fast as these slower powers.
AVERAGE_DECAY, EDGE_DECAY = 2 / 3, 1 / 2
# Of what every infinite population does, this share of finite ones may fall short.
EXCEPTIONS = 1 / 4


@dataclass(frozen=True)
class Comparison:
    """One prediction, and the interval from `low` to `high` that the simulation allows for it."""

    quantity: str
    theory: float
    simulation: float
    low: float
    high: float

    @property
    def passed(self) -> bool:
        """Whether the prediction lies in the interval. NaN never does."""
        return self.low <= self.theory <= self.high

    @property
    def deviation(self) -> float:
        """The theory less the simulation, in units of the tolerance on that side. Past ±1 is a failure."""
        gap = self.theory - self.simulation
        room = self.high - self.simulation if gap > 0 else self.simulation - self.low
        if math.isnan(gap + room):
            return math.inf
        if not gap:
            return 0.0
        return gap / room if room else math.copysign(math.inf, gap)


class StatisticalClaim(Protocol):
    """A prediction together with the measurements that test it."""

    def compare(self, risk: float) -> Comparison:
        """Judge it, such that a true prediction fails with a probability of at most `risk`."""


@dataclass(frozen=True)
class Noise:
    """A standard error, and the degrees of freedom with which it is known."""

    error: float = 0.0
    freedom: float = math.inf


@dataclass(frozen=True)
class Limit:
    """The claim that a quantity tends to `theory` as the population grows.

    Attributes
    ----------
    small, large
        Its value in each population of two sizes, which differ by `SIZE_RATIO`. NaN marks a lost one.
    floor
        The least standard error of a mean, for events so rare that the sample shows none.
    slack
        The numerical error of the solvers.
    noise
        The sampling error of the theory itself.
    decay
        The slowest power of 1/N with which the bias may fall.
    """

    quantity: str
    theory: float
    small: Array
    large: Array
    floor: float = 0.0
    slack: float = 0.0
    noise: Noise = Noise()
    decay: float = AVERAGE_DECAY

    def compare(self, risk: float) -> Comparison:
        """Join the t intervals for no bias at the large size, and for the slowest decay of the bias.

        Under a bias b·N^(-p) the limit is ``large + (large - small)/(SIZE_RATIO**p - 1)``. That lies between
        the two extremes, so it escapes on one side only if the interval of that side's extreme misses.
        """
        small, large = (values[np.isfinite(values)] for values in (self.small, self.large))
        if min(small.size, large.size) < 2:
            return Comparison(self.quantity, self.theory, math.nan, math.nan, math.nan)
        drift, ends = large.mean() - small.mean(), []
        for weight in (0.0, 1 / (SIZE_RATIO**self.decay - 1)):
            noises = [self._noise(large, 1 + weight), self._noise(small, weight), self.noise]
            centre, width = large.mean() + weight * drift, _half_width(noises, risk) + self.slack
            ends += [float(centre - width), float(centre + width)]
        extrapolated = float(large.mean() + drift / (SIZE_RATIO - 1))
        return Comparison(self.quantity, self.theory, extrapolated, min(ends), max(ends))

    def _noise(self, values: Array, weight: float) -> Noise:
        return Noise(weight * max(values.std(ddof=1) / math.sqrt(values.size), self.floor), values.size - 1)


@dataclass(frozen=True)
class Rule:
    """The claim that every infinite population does something. `obeyed` tells which finite ones did."""

    quantity: str
    obeyed: NDArray[np.bool_]

    def compare(self, risk: float) -> Comparison:
        """Use the exact binomial interval of Clopper and Pearson, and allow for `EXCEPTIONS`."""
        hits, misses = int(self.obeyed.sum()), int((~self.obeyed).sum())
        low = betaincinv(hits, misses + 1, risk) if hits else 0.0
        high = betaincinv(hits + 1, misses, 1 - risk) if misses else 1.0
        return Comparison(self.quantity, 1.0, hits / (hits + misses), float(low), float(high) + EXCEPTIONS)


@dataclass(frozen=True)
class StrictRule:
    """The claim that every population does something, whatever its size. One exception refutes it."""

    quantity: str
    kept: NDArray[np.bool_]

    def compare(self, risk: float) -> Comparison:
        """Allow no room."""
        share = float(self.kept.mean())
        return Comparison(self.quantity, 1.0, share, share, share)


def _half_width(noises: Sequence[Noise], risk: float) -> float:
    """Return half of the two-sided t interval of a sum, with Welch's degrees of freedom."""
    variance = sum(noise.error**2 for noise in noises)
    if not variance > 0:
        return variance
    freedom = 1 / sum((noise.error**2 / variance) ** 2 / noise.freedom for noise in noises)
    return -float(stdtrit(freedom, risk / 2)) * math.sqrt(variance)
