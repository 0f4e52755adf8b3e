"""What a theorist would write by hand for the opinion model: scalar formulas and a warm-started solver."""

import math

import mpmath
import numpy as np
from scipy.optimize import fsolve


def moments(a, b, lib=math):
    """Return φ and the first two moments of clip(a + z, -b, b)."""
    root_two, peak = lib.sqrt(2), 1 / lib.sqrt(2 * lib.pi)
    upper, lower = lib.erfc((b - a) / root_two) / 2, lib.erfc((a + b) / root_two) / 2
    near, far = peak * lib.exp(-((a - b) ** 2) / 2), peak * lib.exp(-((a + b) ** 2) / 2)
    phi = 1 - upper - lower
    first = a * phi + far - near + b * (upper - lower)
    second = (1 + a * a) * phi + (a - b) * far - (a + b) * near + b * b * (upper + lower)
    return phi, first, second


def means_by_fsolve(mus, sigma, gamma, guess):
    """Return m along a line of stable points, each solved from the one before."""

    def equations(unknowns, mu):
        a, b = unknowns
        phi, first, second = moments(a, b)
        root = math.sqrt(second)
        return root / (second + gamma * phi) - sigma, a * sigma * root / first - 1 - mu

    means = np.empty(len(mus))
    for index, mu in enumerate(mus):
        guess = fsolve(equations, guess, args=(mu,), xtol=1e-12)
        means[index] = 0.5 + moments(*guess)[1] / (2 * guess[1])
    return means


def _on_instability(a, b, sigma, gamma, lib):
    phi, _, second = moments(a, b, lib)
    return second - phi, lib.sqrt(second) / (second + gamma * phi) - sigma


def _mu(a, b, sigma, lib):
    _, first, second = moments(a, b, lib)
    return a * sigma * lib.sqrt(second) / first - 1


def instability_by_fsolve(sigmas, gamma, guess=(0.3, 1.7)):
    """Return μ on the instability line at each σ. The default guess suits σ = 0.7 at Γ = 0.5."""
    mus = np.empty(len(sigmas))
    for index, sigma in enumerate(sigmas):
        guess = fsolve(lambda x, s: _on_instability(*x, s, gamma, math), guess, args=(sigma,), xtol=1e-12)
        mus[index] = _mu(*guess, sigma, math)
    return mus


def instability_by_findroot(sigmas, gamma, digits, guess=(0.3, 1.7)):
    """Return the same at `digits`. Each σ and Γ means the decimal that it prints as."""
    mus = []
    with mpmath.workdps(digits):
        gamma = mpmath.mpf(str(gamma))
        for sigma in (mpmath.mpf(str(sigma)) for sigma in sigmas):
            guess = tuple(
                mpmath.findroot(lambda a, b, s=sigma: _on_instability(a, b, s, gamma, mpmath), guess)
            )
            mus.append(_mu(*guess, sigma, mpmath))
    return mus
