"""What kind of problem a `Coefficients` poses."""

import math

from dmft._theories.clipped.coefficients import Coefficients, Tolerances

_STRONG = 1.2  # σ(1 + Γ)/k at which the column starts to lean; at √2 it is upright no more


def is_noiseless(s: Coefficients) -> bool:
    """Return whether nobody feels any noise, whatever the state."""
    return s.sigma == 0 and s.bias == 0


def has_consensus(s: Coefficients) -> bool:
    """Return whether everyone can rest at the centre, between the bounds."""
    return s.bias == 0 and s.offset == 0 and s.low < 0 and s.high > 0


def pinned_side(s: Coefficients) -> int:
    """Return the side on which the centre is a bound, so that a population there feels no noise; else 0."""
    if s.bias > 0:
        return 0
    return -1 if s.low == 0 else 1 if s.high == 0 else 0


def open_side(s: Coefficients) -> int:
    """Return the side that has no bound, or 0."""
    return 1 if s.high == math.inf else -1 if s.low == -math.inf else 0


def is_fatal(s: Coefficients, side: int) -> bool:
    """Return whether a population at this bound has died out: it is the only one, or the centre."""
    return open_side(s) == -side or pinned_side(s) == side


def is_centred(s: Coefficients) -> bool:
    """Return whether the column passes through the centre, where the mean equation holds at every μ."""
    if s.balanced > 0 or (pinned_side(s) != 0 and s.offset == 0):
        return True
    return has_consensus(s) and s.consensus_replicon >= 0


def is_simple(s: Coefficients) -> bool:
    """Return whether a stable state rules out any other, as with a linear mirrored field and Γ ≥ 0."""
    return s.mirrored > 0 and s.linear > 0 and s.memory >= 0


def is_ordered_alone(s: Coefficients) -> bool:
    """Return whether nothing rests beside a stable ordered state, unless that is a stable consensus."""
    return is_simple(s) or (s.mirrored > 0 and s.linear > 0 and s.bias == 0)


def is_strongly_disordered(s: Coefficients) -> bool:
    """Return whether the column may run off to infinite width with its mean beyond a bound."""
    return s.sigma * s.sigma + s.memory > _STRONG * s.slope * s.sigma


def in_range(s: Coefficients, t: Tolerances) -> bool:
    """Return whether this precision resolves widths and forces as far from the model's size as these."""
    floor = s.bias / s.slope / s.size
    resolved = is_noiseless(s) or t.tie < s.sigma / s.slope + floor < t.widest
    return resolved and not 0 < floor < t.tie and not 0 < abs(s.offset) < t.tie
