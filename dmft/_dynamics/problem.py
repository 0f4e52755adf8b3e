"""A process with its start, and the scales that follow from the two."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmft._core.errors import InputError
from dmft._dynamics.process import Process
from dmft._dynamics.start import Start

_LARGEST_UNIT = 1e50


@dataclass(frozen=True)
class Problem:
    """What is to be solved, apart from how."""

    process: Process
    start: Start

    def __post_init__(self) -> None:
        if not np.isfinite(self._first_drive):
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
        return self.process.mirrored and self.start.symmetric_about(self.process.centre)

    @cached_property
    def unit(self) -> float:
        """A typical size of x: the width, or with one bound the reach of the start and of its first pull."""
        process = self.process
        if process.interval.closed:
            return process.interval.width
        target = process.centre + self._first_drive / process.slope
        reach = np.abs(np.append(self.start.values[[0, -1]], target) - process.interval.anchor).max()
        return float(max(reach, process.bias / process.slope)) or 1.0

    @cached_property
    def rate(self) -> float:
        """A typical rate at which the response changes."""
        process = self.process
        x = process.interval.inside(self.unit * np.linspace(0, 1, 65)[1:])
        mobility = process.mobility(process.interval.coordinate(x.clip(None, process.interval.upper)))
        return float(mobility.max() * max(process.slope, np.sqrt(process.noise)))

    @cached_property
    def _first_drive(self) -> float:
        with np.errstate(all="ignore"):
            return float(self.process.drive(self.start.values.mean()))
