"""What is reported of a late state, laid out in one vector so that all of it is averaged alike."""

import math
from typing import Any

import numpy as np
from scipy import fft

from dmft._dynamics.late.iteration import Array, Iteration, Sums

#: The lags of C and G. Correlation times go from below 1 to about 100, so the spacing grows.
LAGS = np.concatenate(
    [np.arange(20) / 10, np.arange(2, 10, 0.5), np.arange(10, 50, 2.5), np.arange(50, 201, 10.0)]
)
SCALARS = ("m", "q", "variance", "phi", "phi0", "phi1", "chi", "chi0")
#: Where each observable is in the vector.
PLACES: dict[str, Any] = {
    **{name: index for index, name in enumerate(SCALARS)},
    "C": slice(len(SCALARS), len(SCALARS) + len(LAGS)),
    "G": slice(len(SCALARS) + len(LAGS), len(SCALARS) + 2 * len(LAGS)),
    "density": slice(len(SCALARS) + 2 * len(LAGS), None),
}

_CELLS = np.concatenate([LAGS[:1], (LAGS[1:] + LAGS[:-1]) / 2, LAGS[-1:]])


def correlation(sums: Sums) -> Array:
    """Return C at each step of half the window, in the process's units."""
    return fft.irfft(sums.spectrum / sums.passes, norm="forward")[: len(sums.spectrum)]


def take_means(iteration: Iteration) -> Array:
    """Return the means since the last call, in the model's units."""
    sums, iteration.sums = iteration.sums, Sums()
    process, unit, slope = iteration.process, iteration.process.unit, iteration.process.slope
    assert iteration.edges is not None
    mean, C = unit * sums.mean / sums.passes, unit**2 * correlation(sums)
    _, phi, above = sums.shares / sums.passes
    histogram = sums.histogram
    if iteration.symmetric:
        above, histogram = (1 - phi) / 2, histogram + histogram[::-1]
    phi1 = above if process.closed else 0.0

    instant, weights = sums.instant / sums.passes, sums.weights / sums.passes
    # The step's own instantaneous response includes those who land, and so converges more slowly than this.
    # It is the root of χ0 = φ/(1 - Γσ²χ0).
    chi0 = 2 * phi / (1 + math.sqrt(max(0.0, 1 - 4 * process.memory * phi)))
    # G diverges at 0, so each value is its mean over the cell around the lag.
    elapsed = np.maximum(_CELLS[1:, None] / iteration.step - 0.5, 0)
    integral = np.append(chi0, instant + (1 - (1 - iteration.rates) ** elapsed) @ weights)
    chi = instant + weights.sum()
    width = unit * (iteration.edges[1] - iteration.edges[0])
    return np.concatenate(
        [
            [
                process.centre + mean,
                C[0],
                C[0] - mean**2,
                phi,
                1 - phi - phi1,
                phi1,
                chi / slope,
                chi0 / slope,
            ],
            np.interp(LAGS, iteration.step * np.arange(len(C)), C),
            np.diff(integral) / (slope * np.diff(_CELLS)),
            phi * histogram / (width * max(histogram.sum(), 1)),
        ]
    )
