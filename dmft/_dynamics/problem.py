"""A process with its start, and the scales that follow from the two."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmft._core.errors import InputError
from dmft._dynamics.interval import Array
from dmft._dynamics.process import NumericProcess, Traits
from dmft._dynamics.start import InitialDistribution

_LARGEST_UNIT = 1e50
# The distances at which the start's first pull is sought: beyond every unit that is allowed, in factors of 2.
_DISTANCES = np.append(0, 2.0 ** np.arange(-200, 201))
_PROBES = 64


@dataclass(frozen=True)
class InitialValueProblem:
    """What is to be solved, apart from how. Its scales are those of an individual with median traits."""

    process: NumericProcess
    start: InitialDistribution

    def __post_init__(self) -> None:
        if not np.isfinite(self._first_force(self._first_offset, 0.0)).all():
            raise InputError(
                f"The model's field has no finite value at the starting mean, {self.start.values.mean():g}. "
                "Choose another x0."
            )
        if not 1 / _LARGEST_UNIT <= self.unit <= _LARGEST_UNIT:
            raise InputError(
                f"x is of size {self.unit:.2g} here, outside {1 / _LARGEST_UNIT:g} to {_LARGEST_UNIT:g}. "
                "Change x0, or the model's units."
            )

    @cached_property
    def symmetric(self) -> bool:
        """Whether symmetry holds the mean at the centre for ever."""
        return self.process.mirrored and self.start.symmetric_about(self.process.interval.origin)

    @cached_property
    def unit(self) -> float:
        """A typical size of x: the width, or else the reach of the start and of its first pull."""
        interval, bias = self.process.interval, self.process.bias
        if interval.closed:
            return interval.width
        places = [*self.start.values[[0, -1]], *map(self._target, {-bias, bias})]
        return float(np.abs(np.array(places) - interval.anchor).max()) or 1.0

    @cached_property
    def gain(self) -> float:
        """A typical change of the output for a unit change of x."""
        offsets = self.process.interval.offset(self._probes)
        return float(np.ptp(self.process.output(offsets)) / np.ptp(offsets)) or 1.0

    @cached_property
    def rate(self) -> float:
        """A typical rate at which the response changes."""
        return max(self._rates) or 1.0

    @property
    def noise_rate(self) -> float:
        """The part of that rate which is due to the noise."""
        return self._rates[1]

    @cached_property
    def _rates(self) -> list[float]:
        process, y = self.process, self._probes
        state = process.interval.offset(y, inside=True), self._first_offset, 0.0, self._median.varied
        on_x, on_input, output = process.slopes(*state)
        slopes = on_x, np.sqrt(process.noise) * on_input * output
        rates = [process.mobility(y) * np.abs(slope) for slope in slopes]
        return [float(each[np.isfinite(each)].max(initial=0)) for each in rates]

    @cached_property
    def _probes(self) -> Array:
        """The coordinates of evenly spaced points within a unit of the anchor, or between the bounds."""
        interval = self.process.interval
        return interval.coordinate(
            np.linspace(*interval.span(self.unit), _PROBES + 1).clip(*interval.span(np.inf))
        )

    @cached_property
    def _median(self) -> Traits:
        return self.process.traits(np.full((self.process.trait_count, 1), 0.5))

    @cached_property
    def _first_offset(self) -> Array:
        interval = self.process.interval
        return interval.offset(interval.coordinate(self.start.values.mean(keepdims=True)), inside=True)

    def _first_force(self, offsets: Array, field: float) -> Array:
        process, mean = self.process, self._first_offset
        with np.errstate(all="ignore"):
            input = process.mean * process.output(mean) + field
        return np.broadcast_to(process.force(offsets, mean, input, self._median.varied), offsets.shape)

    def _target(self, field: float) -> float:
        """Return the rest point towards which the first input pulls the mean, or the mean if it has none."""
        interval, first = self.process.interval, self._first_offset
        offsets = first + np.sign(self._first_force(first, field)) * _DISTANCES
        pulls = self._first_force(offsets, field)
        within = (interval.lower <= offsets + interval.origin) & (offsets + interval.origin <= interval.upper)
        past = int(np.argmax(within & np.isfinite(pulls) & (np.sign(pulls) != np.sign(pulls[0]))))
        if not past:
            return float(self.start.values.mean())
        share = pulls[past - 1] / (pulls[past - 1] - pulls[past])
        return float(interval.origin + offsets[past - 1] + share * (offsets[past] - offsets[past - 1]))
