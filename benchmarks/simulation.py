"""`sim.integrate` and `sim.settle` beside SciPy, with the same matrix, start and threads.

python -m benchmarks.simulation [--n 2000 400] [--threads 1]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

import sim
from dmft._cli.output import print_table

GAMMA, T_MAX, TOL = 0.5, 2000.0, 1e-6
CHAOTIC = (0.3, 2.0)
INTEGRATE_POINTS = ((-0.15, 0.6), (0.3, 0.8), CHAOTIC)
SETTLE_POINTS = ((-0.15, 0.6), (0.3, 0.8), (0.6, 0.6))
# Chaos amplifies every error, so there accuracy is judged over a short run.
CHAOTIC_HORIZON = 50.0


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the best time of as many calls as take a second, and the result."""
    times: list[float] = []
    while sum(times) < 1:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def problem(n: int, point: tuple[float, float], seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    return sim.couplings(n, *point, GAMMA, seed=seed), np.random.default_rng(seed).uniform(size=n)


def horizon(point: tuple[float, float]) -> float:
    return CHAOTIC_HORIZON if point == CHAOTIC else T_MAX


def velocity(t: float, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    x = expit(y)
    return x.mean() - x + z @ (x - 0.5)


def with_scipy(z: np.ndarray, x0: np.ndarray, t_max: float, method: str, tol: float = TOL) -> np.ndarray:
    solution = solve_ivp(velocity, (0, t_max), logit(x0), method, [t_max], args=(z,), rtol=tol, atol=tol)
    return expit(solution.y[:, -1])


def tight_solution(z: np.ndarray, x0: np.ndarray, t_max: float) -> np.ndarray:
    return with_scipy(z, x0, t_max, "DOP853", 1e-11)


def streaming_rate(z: np.ndarray) -> float:
    """Return the bytes a second at which BLAS reads a float32 matrix of this size on one thread."""
    single, vector = z.astype(np.float32), np.ones(len(z), np.float32)
    with threadpool_limits(1):
        return single.nbytes / timed(lambda: single @ vector)[0]


def compare(n: int, seed: int) -> None:
    integrate_rows, settle_rows = [], []
    for point in dict.fromkeys(INTEGRATE_POINTS + SETTLE_POINTS):
        z, x0 = problem(n, point, seed)
        runs = {method: timed(partial(with_scipy, z, x0, T_MAX, method)) for method in ("RK45", "DOP853")}
        method = min(runs, key=lambda name: runs[name][0])
        baseline, theirs = runs[method]
        row = {"mu": point[0], "sigma": point[1], "SciPy": method, "SciPy s": f"{baseline:.3g}"}
        if point in SETTLE_POINTS:
            seconds, state = timed(partial(sim.settle, z, x0))
            ratio = {"settle s": f"{seconds:.3g}", "ratio": round(baseline / seconds, 1)}
            settle_rows.append(row | ratio | {"residual": f"{state.residual:.0e}"})
        if point in INTEGRATE_POINTS:
            seconds, run = timed(partial(sim.integrate, z, x0, T_MAX, TOL))
            bandwidth = run.matrix_bytes_read / seconds / streaming_rate(z)
            if point == CHAOTIC:
                run = sim.integrate(z, x0, tol=TOL, times=[CHAOTIC_HORIZON])
                theirs = with_scipy(z, x0, CHAOTIC_HORIZON, method)
            tight = tight_solution(z, x0, horizon(point))
            integrate_rows.append(
                row
                | {"integrate s": f"{seconds:.3g}", "ratio": round(baseline / seconds, 1)}
                | {"SciPy error": f"{abs(theirs - tight).max():.1e}"}
                | {"our error": f"{abs(run.x.values[-1] - tight).max():.1e}", "bandwidth": f"{bandwidth:.0%}"}
            )
    for name, rows in (("integrate", integrate_rows), ("settle", settle_rows)):
        print(f"\n{name}, N = {n}: {geometric_mean(row['ratio'] for row in rows):.1f}x in geometric mean")
        print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--n", type=int, nargs="+", default=[2000, 400], help="6000 takes a quarter of an hour"
    )
    parser.add_argument("--threads", type=int, default=1, help="for BLAS; one run of ours uses one thread")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    small = problem(50, SETTLE_POINTS[-1])
    sim.integrate(*small), sim.settle(*small)  # compile, or load from the cache
    print(f"Gamma = {GAMMA}, t = {T_MAX:g}, tolerance {TOL:g}, {arguments.threads} thread(s).")
    print(
        f"Errors are the largest in x at the end (t = {CHAOTIC_HORIZON:g} in chaos), against DOP853 at 1e-11."
    )
    print("Bandwidth is the matrix bytes read a second, as a share of what BLAS streams on one thread.")
    with threadpool_limits(arguments.threads):
        for n in arguments.n:
            compare(n, arguments.seed)


if __name__ == "__main__":
    main()
