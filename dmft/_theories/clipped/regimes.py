"""What kind of problem a set of `Coefficients` poses."""

import math

from dmft._theories.clipped.coefficients import Coefficients, Tolerances

_STRONG = 1.2  # σ(1 + Γ)/k at which the response curve starts to tilt; at √2 it is upright no more


def is_noiseless(coeffs: Coefficients) -> bool:
    """Return whether nobody feels any noise, whatever the state."""
    return coeffs.sigma == 0 and coeffs.bias == 0


def has_consensus(coeffs: Coefficients) -> bool:
    """Return whether everyone can rest at the centre, between the bounds."""
    return coeffs.bias == 0 and coeffs.offset == 0 and coeffs.low < 0 and coeffs.high > 0


def pinned_side(coeffs: Coefficients) -> int:
    """Return the side on which the centre is a bound, so that a population there feels no noise; else 0."""
    if coeffs.bias > 0:
        return 0
    if coeffs.low == 0:
        return -1
    return 1 if coeffs.high == 0 else 0


def open_side(coeffs: Coefficients) -> int:
    """Return the side that has no bound, or 0."""
    if coeffs.high == math.inf:
        return 1
    return -1 if coeffs.low == -math.inf else 0


def means_extinction(coeffs: Coefficients, side: int) -> bool:
    """Return whether a population at this bound has died out: it is the only one, or the centre."""
    return open_side(coeffs) == -side or pinned_side(coeffs) == side


def is_centred(coeffs: Coefficients) -> bool:
    """Return whether the curve passes through the centre, where the mean equation holds at every μ."""
    if coeffs.balanced > 0 or (pinned_side(coeffs) != 0 and coeffs.offset == 0):
        return True
    return has_consensus(coeffs) and coeffs.consensus_replicon >= 0


def has_one_stable_state(coeffs: Coefficients) -> bool:
    """Return whether a stable state rules out any other, as with a linear mirrored field and Γ ≥ 0."""
    return coeffs.mirrored > 0 and coeffs.linear > 0 and coeffs.memory >= 0


def is_ordered_alone(coeffs: Coefficients) -> bool:
    """Return whether nothing rests beside a stable ordered state, unless that is a stable consensus."""
    return has_one_stable_state(coeffs) or (coeffs.mirrored > 0 and coeffs.linear > 0 and coeffs.bias == 0)


def is_strongly_disordered(coeffs: Coefficients) -> bool:
    """Return whether the response curve may run off to infinite width with its mean beyond a bound."""
    return coeffs.sigma * coeffs.sigma + coeffs.memory > _STRONG * coeffs.slope * coeffs.sigma


def is_resolved(coeffs: Coefficients, tol: Tolerances) -> bool:
    """Return whether this precision resolves widths and forces as far from the model's size as these."""
    floor = coeffs.bias / coeffs.slope / coeffs.size
    resolved = is_noiseless(coeffs) or tol.tie < coeffs.sigma / coeffs.slope + floor < tol.widest
    return resolved and not 0 < floor < tol.tie and not 0 < abs(coeffs.offset) < tol.tie
