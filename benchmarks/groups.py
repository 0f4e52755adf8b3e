"""The theory of several groups: `python -m benchmarks.groups`."""

import math
import os
import tempfile
import time

import numpy as np
from scipy.optimize import fsolve
from threadpoolctl import threadpool_limits

import dmft
from benchmarks.general import first_diagram
from benchmarks.theory import best_times, report

GAMMA, WIDTH, ACCURACY = 0.8, 0.1, 1e-10
DIAGRAMS = {
    "consumer_resource": "--mu 1:4 --sigma 0.1:2 --gamma 0.7",
    "excitatory_inhibitory": "--mu 0:5 --sigma 0:6 --gamma 0.3",
}


def clipped_moments(mean, variance, stiffness):
    """Return m, q and χ of max(0, field)/stiffness."""
    width = math.sqrt(abs(variance))
    delta, size = mean / width, width / stiffness
    share, density = math.erfc(-delta / math.sqrt(2)) / 2, math.exp(-(delta**2) / 2) / math.sqrt(2 * math.pi)
    first = density + delta * share
    return size * first, size**2 * (share + delta * first), share / stiffness


def means_by_fsolve(mus, sigmas):
    """Return the consumers' mean on a grid. Each point starts from the one before."""

    def equations(unknowns, mu, square):
        m_c, q_c, chi_c, m_r, q_r, chi_r = unknowns.tolist()
        consumers = clipped_moments(mu * m_r - 1, square * q_r + WIDTH**2, GAMMA * square * chi_r)
        resources = clipped_moments(1 - mu * m_c, square * q_c + WIDTH**2, 1 + GAMMA * square * chi_c)
        return unknowns - (*consumers, *resources)

    means, guess = np.empty((len(mus), len(sigmas))), [0.25, 0.4, 3, 0.45, 0.3, 0.6]
    for column, sigma in enumerate(sigmas.tolist()):
        for row in range(len(mus))[:: -1 if column % 2 else 1]:
            guess = fsolve(equations, guess, (float(mus[row]), sigma**2), xtol=ACCURACY)
            means[row, column] = guess[0]
    return means


def scan():
    """Both cover the same stable rectangle. Ours also tests stability at every frequency."""
    mus, sigmas = np.linspace(2, 4, 400), np.linspace(0.4, 1, 100)

    def ours():
        return dmft.scan(mus, sigmas, GAMMA, model="consumer_resource").m_consumer.values

    (first, second), (found, looped) = best_times(ours, lambda: means_by_fsolve(mus, sigmas), repeats=3)
    remark = f"m agrees to {abs(found - looped).max():.0e}"
    report("`scan` of `consumer_resource`", first / found.size, second / found.size, "µs", "10×", remark)


def food_web(count):
    """Return a model of unlike groups, each of which feels all the others."""

    def block(a, b):
        return {
            "mean": f"{1 + (7 * a + 3 * b) % 5 / 5}*mu",
            "sd": f"{1 + (a + 2 * b) % 3 / 4}*sigma",
            "reciprocity": "gamma",
        }

    groups = {
        f"g{a}": {
            "rate": f"x*({1 + a / 10} - x + input)",
            "from": {f"g{b}": block(a, b) for b in range(count)},
        }
        for a in range(count)
    }
    return dmft.Model(lower=0, output="x", groups=groups)


def growth():
    """Time a first `solve` as the number of groups doubles. The cube would be a factor of 8."""
    for count in (3, 6, 12):
        start = time.perf_counter()
        dmft.solve(-1, 0.5, 0.3, model=food_web(count))
        print(f"A first `solve` of {count} groups: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache, threadpool_limits(1):
        os.environ["DMFT_CACHE_DIR"] = cache
        scan()
        growth()
    for name, window in DIAGRAMS.items():
        print(f"First diagram of {name}: {first_diagram(name, *window.split()):.1f} s (target 15)")
