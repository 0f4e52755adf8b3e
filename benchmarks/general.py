"""The general theory beside a hand-written loop: `python -m benchmarks.general`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import fsolve
from scipy.special import roots_hermitenorm
from threadpoolctl import threadpool_limits

import dmft
from benchmarks.theory import best_times, report

DRIVE, ACCURACY = 0.3, 1e-10
MODELS = Path(__file__).parents[1] / "tests" / "reference" / "models"
MEMORY_PROBE = """
import resource, numpy, dmft
dmft.scan(numpy.linspace(-1, 1, 1000), numpy.linspace(0, 2, 1000), 0.3, model="neural")
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def means_by_fsolve(mus, sigmas, gamma, count):
    """Return m on a grid. Each point starts from the one before, and so does the root at each node."""
    z, weights = roots_hermitenorm(count)
    weights /= weights.sum()
    z, weights = z[weights > 1e-18], weights[weights > 1e-18]
    x = np.zeros(len(z))

    def equations(unknowns, mu, sigma):
        nonlocal x
        field = DRIVE + mu * unknowns[0] + sigma * abs(unknowns[1]) ** 0.5 * z
        if not gamma:
            output = np.tanh(x := field)
            return unknowns[0] - weights @ output, unknowns[1] - weights @ output**2
        feedback = gamma * sigma**2 * unknowns[2]
        for _ in range(50):
            output = np.tanh(x)
            step = (field + feedback * output - x) / (1 - feedback * (1 - output**2))
            x += step
            if abs(step).max() < 1e-7:
                break
        output = np.tanh(x)
        slope = 1 - output**2
        return unknowns - (weights @ output, weights @ output**2, weights @ (slope / (1 - feedback * slope)))

    means, guess = np.empty((len(mus), len(sigmas))), [0.15, 0.03, 1][: 3 if gamma else 2]
    for column, sigma in enumerate(sigmas):
        for row in range(len(mus))[:: -1 if column % 2 else 1]:
            guess = fsolve(equations, guess, (mus[row], sigma), xtol=ACCURACY)
            means[row, column] = weights @ x
    return means


def scans(gamma):
    """Both cover the same stable rectangle, with the same spacing along μ."""
    mus, sigmas, every = np.linspace(-1, 1, 400), np.linspace(0.1, 0.95, 100), 33

    def scan():
        return dmft.scan(mus, sigmas, gamma, model="neural").m.values

    def error(count):
        return abs(means_by_fsolve(mus, sigmas[::every], gamma, count) - means).max()

    means = scan()[:, ::every]
    count = next(count for count in (20, 30, 40, 60, 80, 120, 160, 240) if error(count) < ACCURACY)
    (ours, loop), _ = best_times(scan, lambda: means_by_fsolve(mus, sigmas[::every], gamma, count), repeats=5)
    remark = f"{count} nodes; m agrees to {error(count):.0e}"
    report(f"`scan`, Γ = {gamma}", ours / mus.size / sigmas.size, loop / means.size, "µs", "10×", remark)


def memory():
    start = time.perf_counter()
    peak = subprocess.run([sys.executable, "-c", MEMORY_PROBE], capture_output=True, check=True).stdout
    print(f"A million points: {int(peak) / 1024:.0f} MB (target 500), {time.perf_counter() - start:.0f} s")


def first_diagram(model, *window):
    """Return the seconds that the whole command takes, with nothing cached."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["diagram", "--model", str(model), *window, "-o", f"{folder}/diagram.png"]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "dmft", *command],
            env=os.environ | {"DMFT_CACHE_DIR": folder},
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - start


def first_diagrams():
    for path in sorted(MODELS.glob("*.toml")):
        gamma = "0" if path.stem == "theta_logistic" else "0.3"  # above 0 the theory does not apply
        print(f"First diagram of {path.stem}: {first_diagram(path, '--gamma', gamma):.1f} s (target 10)")


if __name__ == "__main__":
    with threadpool_limits(1):
        for reciprocity in (0.3, 0):
            scans(reciprocity)
    memory()
    first_diagrams()
