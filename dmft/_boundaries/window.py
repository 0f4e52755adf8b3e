"""The part of parameter space that a user asks about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from dmft._core.errors import InputError
from dmft._core.parameters import Fixed, Range, read_parameters
from dmft._model.model import Model, parameter_names
from dmft._states.table import as_float

MU, SIGMA, GAMMA = range(3)
NARROWEST = 1e-7
_COUNTS = {1: "one parameter", 2: "two parameters"}


@dataclass(frozen=True)
class Window:
    """Ranges for the free parameters and values for the others, each by its position."""

    model: Model
    ranges: Mapping[int, tuple[Fraction, Fraction]]
    held: Mapping[int, Fraction]
    #: Work that the boundaries in this window can share.
    columns: dict[Any, Any] = field(default_factory=dict, compare=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of all parameters."""
        return parameter_names(self.model)

    @cached_property
    def axes(self) -> list[int]:
        """The positions of the free parameters."""
        return sorted(self.ranges)

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """The ranges in floats."""
        return {axis: (float(low), float(high)) for axis, (low, high) in self.ranges.items()}

    def at(self, values: Mapping[int, float]) -> list[float]:
        """Return all parameters in floats. A free one that `values` leaves out is well inside its range."""
        inside = {axis: low + 0.618 * (high - low) for axis, (low, high) in self.spans.items()}
        merged = {**self._held_floats, **inside, **values}
        return [merged[index] for index in range(len(merged))]

    @cached_property
    def _held_floats(self) -> dict[int, float]:
        return {index: as_float(value) for index, value in self.held.items()}

    def inputs(self) -> dict[str, Fixed | Range]:
        """Return the parameters as the user gave them."""
        return {
            name: Fixed(self.held[index]) if index in self.held else Range(*self.ranges[index])
            for index, name in enumerate(self.names)
        }


def read_window(
    model: Model, mu: Any, sigma: Any, gamma: Any, parameters: Mapping[str, Any] | None, free: int
) -> Window:
    """Read parameters of which exactly `free` are ranges."""
    read = read_parameters(model, mu, sigma, gamma, parameters, allow=(Fixed, Range))
    ranges = {index: (p.low, p.high) for index, p in enumerate(read.values()) if isinstance(p, Range)}
    window = Window(
        model, ranges, {index: p.value for index, p in enumerate(read.values()) if index not in ranges}
    )
    if len(ranges) != free:
        given = ", ".join(window.names[axis] for axis in window.axes) or "none"
        raise InputError(
            f"Exactly {_COUNTS[free]} must be free, as a range such as (0, 1) or 0:1, and the rest numbers. "
            f"Free now: {given}."
        )
    for axis, (low, high) in window.spans.items():
        if free > 1 and high - low < NARROWEST * max(1, abs(low)):
            raise InputError(
                f"The range of {window.names[axis]} is too narrow to trace in: the limit is {NARROWEST:g}. "
                "Widen it, or use locate, which has no such limit."
            )
    return window
