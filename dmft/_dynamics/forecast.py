"""Telling from its first steps that a run cannot reach its last time, so that it is refused at once."""

import math

from dmft._core.errors import ConvergenceError, InputError

_FIRST_CHECK = 64
# A rank that is still below this may belong to a transient.
_LEAST_RANK_TO_FORECAST = 256
# The rank's growth slows with time, so the forecast takes this share of its exponent, and leaves this margin.
_SLOWING, _MARGIN = 0.75, 1.5


class TooLong(InputError, ConvergenceError):
    """The run is refused, and would not have ended."""


class Forecast:
    """Extrapolates the number of steps and the rank of C as powers of time, whenever the steps double."""

    def __init__(self, t_max: float, most_steps: int, most_rank: int) -> None:
        self._t_max, self._most_steps, self._most_rank = t_max, most_steps, most_rank
        self._next, self._time, self._rank = _FIRST_CHECK, 0.0, 0

    def check(self, steps: int, time: float, rank: int) -> None:
        """Raise `TooLong` if the steps or the rank will pass their limit."""
        if steps < self._next:
            return
        if self._time:
            log_ratio = max(math.log(time / self._time), math.log(2))
            power = math.log(rank / self._rank) / log_ratio if self._rank else 0.0
            if self._reach(time, _MARGIN * self._most_rank / max(rank, 1), _SLOWING * power) < self._t_max:
                if rank >= _LEAST_RANK_TO_FORECAST:
                    raise TooLong(
                        f"t_max = {self._t_max:g} is too long a history for a batch of paths, which lasts "
                        f"until about t = {self._reach(time, self._most_rank / rank, power):.1g}. Raise "
                        "samples or tol, or lower t_max. For the limit of long times, use `late`."
                    )
            elif (
                reach := self._reach(time, self._most_steps / steps, math.log(2) / log_ratio)
            ) < self._t_max:
                raise TooLong(
                    f"t_max = {self._t_max:g} would take over {self._most_steps:,} steps, which reach about "
                    f"t = {reach:.1g}. Lower t_max. For the limit of long times, use `solve` or `late`."
                )
        self._next, self._time, self._rank = 2 * steps, time, rank

    def _reach(self, time: float, room: float, power: float) -> float:
        """Return the time, up to t_max, by which something that goes as t^power has grown by `room`."""
        if power * math.log(self._t_max / time) <= math.log(room):
            return self._t_max
        return time * room ** (1 / power) if power else time
