"""The solvers beside hand-written loops: `python -m benchmarks.theory`. One thread, warm, best of several."""

import math
import os
import subprocess
import sys
import time

import mpmath
import numpy as np
from threadpoolctl import threadpool_limits

import dmft
from benchmarks import baselines
from dmft._theories.clipped.crossings import float_curve

GAMMA = 0.5
MEMORY_PROBE = """
import resource, numpy, dmft
dmft.scan(numpy.linspace(-1, 1, 1000), numpy.linspace(0, 2, 1000), 0.5)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def best_times(*jobs, repeats):
    """Run the jobs in turn, so that all meet the same machine. Return their best times and results."""
    results, best = [job() for job in jobs], [math.inf] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best, results


def report(task, ours, theirs, unit, target, remark):
    factor = {"µs": 1e6, "ms": 1e3, "s": 1}[unit]
    times = (f"{seconds * factor:.3g} {unit}" for seconds in (ours, theirs))
    print("|", " | ".join([task, *times, f"{theirs / ours:.3g}×", target, remark]), "|")


def scans():
    mus = np.linspace(-0.05, 1, 2000)
    start = dmft.solve(mus[0], 0.8, GAMMA)
    grids = {
        "`scan` of the μ–σ diagram, a stable point": (
            np.linspace(-1, 1, 1000),
            np.linspace(0, 2, 1000),
            GAMMA,
        ),
        "`scan` along σ, a stable point": (0.6, np.linspace(0.1, 1.1, 200_000), GAMMA),
    }
    (loop, *times), (means, *results) = best_times(
        lambda: baselines.means_by_fsolve(mus, 0.8, GAMMA, (start.delta0, start.delta1)),
        *(lambda grid=grid: dmft.scan(*grid) for grid in grids.values()),
        repeats=5,
    )
    agreement = f"m agrees to {abs(dmft.scan(mus, 0.8, GAMMA).m.values - means).max():.0e}"
    for task, seconds, result in zip(grids, times, results, strict=True):
        report(task, seconds / int(result.stable.sum()), loop / len(mus), "µs", "40×", agreement)


def instability(*window, **options):
    """Trace the line from nothing. dmft would remember where it began the last time."""
    float_curve.cache_clear()
    return dmft.trace("instability", *window, **options)[0]


def traces():
    def trace(**options):
        return instability((-1, 3), (0.7, 2), GAMMA, **options)

    sigmas = trace().sigma.values
    (ours, loop), (curve, mus) = best_times(
        trace, lambda: baselines.instability_by_fsolve(sigmas, GAMMA), repeats=40
    )
    report(
        "`trace`, 200 points", ours, loop, "ms", "4×", f"μ agrees to {abs(curve.mu.values - mus).max():.0e}"
    )

    exact = [mpmath.nstr(sigma, 52) for sigma in trace(digits=50).sigma.values]
    (ours, loop), (curve, mus) = best_times(
        lambda: trace(digits=50), lambda: baselines.instability_by_findroot(exact, GAMMA, 50), repeats=2
    )
    gap = max(abs(a - b) for a, b in zip(curve.mu.values, mus, strict=True))
    report(
        "`trace` at 50 digits, a point", ours / 200, loop / 200, "ms", "10×", f"μ agrees to {float(gap):.0e}"
    )


def start_up():
    def process(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    (ours, imports), _ = best_times(
        process("-m", "dmft", "solve", "--mu", "-0.15", "--sigma", "0.6", "--gamma", "0.5"),
        process("-c", "import sympy, scipy.special"),
        repeats=7,
    )
    report(
        "a whole `dmft solve` process", ours, imports, "s", "0.5×", "beside importing SymPy and scipy.special"
    )


def scaling():
    sides = (250, 500, 1000, 2000)
    jobs = [lambda n=n: dmft.scan(np.linspace(-1, 1, n), np.linspace(0, 2, n), GAMMA).sizes for n in sides]
    times, _ = best_times(*jobs, repeats=2)
    print(
        "\nscan, µs a point:",
        ", ".join(f"{t / n**2 * 1e6:.2f} at {n**2:,}" for n, t in zip(sides, times, strict=True)),
    )


def memory():
    peak = int(subprocess.run([sys.executable, "-c", MEMORY_PROBE], check=True, capture_output=True).stdout)
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A child inherits the peak memory of its parent, so this comes first. The first run fills the cache.
    _, megabytes = memory(), memory()
    print("| task | dmft | baseline | ratio | target | |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        scans()
        traces()
        start_up()
        scaling()
    print(f"scan of a million points, peak memory of the process: {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
