"""The cost of `dmft.evolve`, against the iterated method and against simulated populations.

Each method gives M and C up to t = 100 with a standard error of 1e-3, on one thread. `evolve` is run until it
gets there. The others are averages of independent runs, so a few runs are timed, and the time is scaled by
the square of the error that they reach.
"""

import time
import tracemalloc
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

import dmft
import sim

POINTS = {"stable": (-0.15, 0.6, 0.5), "unstable": (0.3, 2, 0.5)}
T_MAX, DT, X0, TARGET = 100, 0.5, (0.5, 1), 1e-3
TIMES = np.arange(0, T_MAX + DT, DT)
# Errors are compared at these times.
MARKS = slice(None, None, 20)
ITERATED_RUNS, ITERATED_PATHS = 24, 4096
LADDER = [(16, 512), (16, 1024), (16, 2048), *((batches, 4096) for batches in (16, 20, 24, 32, 48, 64))]
POPULATIONS, SIZE = 16, 2000
# White noise that makes C invertible, as a share of its largest entry.
JITTER = 1e-4
MOST_ITERATIONS = 100


def iterated(mu, sigma, gamma, seed):
    """Return M, C, G and the number of iterations, by iterating whole trajectories.

    This is the method of Roy, Biroli, Bunin and Cammarota (2019), with G from Novikov's formula. To favour
    it, the steps are Heun's, and the random numbers are drawn once. The iteration then needs no damping,
    which would triple its time.
    """
    rng = np.random.default_rng(seed)
    start = logit(rng.uniform(*X0, ITERATED_PATHS))
    normals = rng.standard_normal((len(TIMES), ITERATED_PATHS))
    output = np.tile(expit(start) - 0.5, (len(TIMES), 1))
    shift, C, G = output.mean(axis=1), output @ output.T / ITERATED_PATHS, np.zeros((len(TIMES),) * 2)
    for iteration in range(1, MOST_ITERATIONS + 1):
        factor = np.linalg.cholesky(C + JITTER * C.max() * np.eye(len(C)))
        drive = sigma * factor @ normals + (1 + mu) * shift[:, None]
        _sweep(start, drive, gamma * sigma**2 * DT * G, output)
        overlap = np.tril(output @ normals.T) / ITERATED_PATHS
        G = solve_triangular(factor, overlap.T, lower=True, trans="T").T / (sigma * DT)
        old_shift, old_C = shift, C
        shift, C = output.mean(axis=1), output @ output.T / ITERATED_PATHS
        if max(np.abs(shift - old_shift).max(), np.abs(C - old_C).max()) < TARGET / 2:
            return 0.5 + shift, C, G, iteration
    raise RuntimeError("The iterated method did not converge.")


def _sweep(y, drive, kernel, output):
    """Fill `output` by Heun's method in the logit, with the self-consistent functions held fixed."""
    rate = drive[0] + (kernel[0, 0] - 1) * output[0]
    for now in range(1, len(output)):
        field = drive[now] + kernel[now, :now] @ output[:now]
        guess = np.tanh((y + DT * rate) / 2) / 2
        y = y + DT / 2 * (rate + field + (kernel[now, now] - 1) * guess)
        output[now] = np.tanh(y / 2) / 2
        rate = field + (kernel[now, now] - 1) * output[now]


def simulated(mu, sigma, gamma, seed):
    """Return M and C of one population, at the marks."""
    z = sim.couplings(SIZE, mu, sigma, gamma, seed=seed)
    output = sim.integrate(z, x0=X0, times=TIMES[MARKS], tol=1e-3, seed=seed).x.values - 0.5
    return 0.5 + output.mean(axis=1), output @ output.T / SIZE


def timed(work):
    before = time.process_time()
    return work(), time.process_time() - before


def standard_error(runs):
    return np.std(runs, axis=0, ddof=1).max() / np.sqrt(len(runs))


def evolve_to_target(point):
    for batches, paths in LADDER:
        settings = {"t_max": T_MAX, "dt": DT, "x0": X0, "samples": batches * paths, "batches": batches}
        run, seconds = timed(partial(dmft.evolve, *point, seed=1, **settings))
        error = max(run.M_error.values[MARKS].max(), run.C_error.values[MARKS, MARKS].max())
        if error <= TARGET:
            return run, error, seconds
    raise RuntimeError("evolve did not reach the target.")


def compare(name, point):
    run, error, seconds = evolve_to_target(point)
    print(f"\n{name} phase, (mu, sigma, gamma) = {point}")
    print(f"  evolve, with G: {seconds:.2f} s for {run.attrs['samples']:,} paths, error {error:.1e}")

    def report(method, M, C, spent):
        reached = max(standard_error(M), standard_error(C))
        cost = spent * (reached / TARGET) ** 2
        gap = np.abs(np.mean(M, axis=0) - run.M.values[MARKS]).max()
        print(f"  {method}: {spent:.1f} s for error {reached:.1e}; M differs from evolve's by {gap:.1e}")
        print(f"    {cost:.0f} s for the target: evolve is {cost / seconds:.0f} times as fast")

    runs, spent = timed(lambda: [iterated(*point, seed) for seed in range(ITERATED_RUNS)])
    M, C, G, iterations = map(np.array, zip(*runs, strict=True))
    method = f"iterated, {ITERATED_RUNS} x {ITERATED_PATHS} paths, {iterations.mean():.0f} iterations"
    report(method, M[:, MARKS], C[:, MARKS, MARKS], spent)
    print(f"    error of G: {standard_error(G):.1e}, against evolve's {float(run.G_error.max()):.1e}")

    runs, spent = timed(lambda: [simulated(*point, seed) for seed in range(POPULATIONS)])
    report(f"sim, {POPULATIONS} populations of {SIZE}", *zip(*runs, strict=True), spent)


def scaling():
    print(f"\nGrowth with steps and samples, {POINTS['stable']}, t = {T_MAX}")
    print("  steps  samples  s without G  s with G  peak MB")
    for steps, samples in [(250, 20_000), (500, 20_000), (1000, 20_000), (250, 80_000)]:
        settings = {"t_max": T_MAX, "dt": T_MAX / steps, "x0": X0, "samples": samples, "seed": 1}
        _, without = timed(partial(dmft.evolve, *POINTS["stable"], response=False, **settings))
        _, seconds = timed(partial(dmft.evolve, *POINTS["stable"], **settings))
        # The peak does not depend on the number of batches, and tracing is slow.
        tracemalloc.start()
        dmft.evolve(*POINTS["stable"], **settings | {"samples": samples // 4, "batches": 2})
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"  {steps:5}  {samples:7}  {without:11.2f}  {seconds:8.2f}  {peak:7.0f}")


def main():
    dmft.evolve(*POINTS["stable"], t_max=1, x0=X0, samples=1024, seed=1)
    simulated(*POINTS["stable"], seed=1)
    with threadpool_limits(1):
        for name, point in POINTS.items():
            compare(name, point)
        scaling()


if __name__ == "__main__":
    main()
