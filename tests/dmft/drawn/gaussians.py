"""The survey on which the exemption of the opinion model from the test at every frequency rests.

python -m tests.dmft.drawn.gaussians 40000

States are drawn, and their parameters follow. Drawn parameters would seldom meet the strip beside a fold.
"""

import sys

import numpy as np
from scipy.stats import norm

import dmft
from dmft._theories import stability
from dmft._theories.registry import theory_of
from dmft._theories.system import System, tabulate

_CHUNK = 2000


def biased(mobility):
    """Return the model of which every linear mirrored one between two bounds is a rescaling."""
    keys = {"field": "m - x", "output": "x - 1/2", "bias": "s", "parameters": {"s": 0.1}}
    return dmft.Model(lower=0, upper=1, mobility=mobility, **keys)


def drawn_states(random, count, *, is_symmetric):
    """Return the unknowns and then μ, σ, Γ and the bias. Half have no bias, unless they are symmetric."""
    r = np.exp(random.uniform(np.log(0.03), np.log(5), count))
    y = (0.5 + r) * random.uniform(0, 1.3, count) ** 2 * (not is_symmetric)
    low, high, gamma = (-0.5 - y) / r, (0.5 - y) / r, random.uniform(-0.99, 1, count)
    phi, first = norm.cdf(high) - norm.cdf(low), norm.pdf(low) - norm.pdf(high)
    second = phi + low * norm.pdf(low) - high * norm.pdf(high)
    shift = y * phi + r * first + (norm.sf(high) - norm.cdf(low)) / 2
    q = y**2 * phi + 2 * y * r * first + r**2 * second + (1 - phi) / 4
    # The share of the field's variance that comes from the couplings.
    share = np.minimum(random.uniform(0, 2 - is_symmetric, count), 1)
    ratio = r * np.sqrt(share / q)  # σ/v
    v = 1 / np.maximum(1 + gamma * ratio**2 * phi, 1e-3)
    # A symmetric state serves every μ up to its pitchfork.
    gain = v / phi * (1 - random.uniform(0, 1.5, count) ** 3) if is_symmetric else v * y / shift
    return np.array([*[y] * (not is_symmetric), r, gain - 1, ratio * v, gamma, r * v * np.sqrt(1 - share)])


def clearances(mobility, count, seed=0):
    """Return the least clearance of each drawn state that is stable at zero frequency."""
    random, found = np.random.default_rng(seed), []
    for branch in theory_of(biased(mobility)).search.branches[:2]:
        for start in range(0, count // 2, _CHUNK):
            size, system = min(_CHUNK, count // 2 - start), System(branch)
            states = drawn_states(random, size, is_symmetric=branch.is_central)
            output = system.linearised("array")(list(states))
            *residuals, margin, decay = tabulate(output, [range(branch.count + 2)], size)[0]
            is_stable = (margin > 0) & (decay > 1e-9)
            assert np.abs(residuals)[:, is_stable].max() < 1e-8
            found.append(stability.modes(branch, states[:, is_stable]).clearance.min(axis=0))
    return np.concatenate(found)


if __name__ == "__main__":
    least = clearances("x*(1 - x)", int(sys.argv[1]))
    print(f"{len(least)} stable at ω = 0: {(least < 0).sum()} oscillate, {np.isnan(least).sum()} undecided")
