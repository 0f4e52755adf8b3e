"""The experiment on transients: the solution in time against populations that are never mirrored."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import sim
from dmft._core.errors import ConvergenceError
from verification._verify.experiment import Experiment, Measurements
from verification._verify.predictions import Predictions
from verification._verify.statistics import Limit, Noise, StatisticalClaim
from verification._verify.system import CouplingPoint

_RELAXATION_TIMES = 10
_STEPS, _COMPARED = 10, (1, 3, 10)
_BATCHES, _FEWEST_PATHS, _MOST_PATHS = 16, 2**13, 2**17
# The solution in time drops components of the noise below this share of the output.
_TOL = 1e-3
# Once growth has set in, a few populations dominate every average, so the comparison ends before it.
_LARGEST_GROWTH, _MOST_SHORTENINGS = 3, 20


@dataclass(frozen=True)
class Transient(Experiment):
    """Populations that start uniformly in the range `start`, and run until `horizon`."""

    start: tuple[float, float]
    horizon: float

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Return M at three times, and C at each pair of them."""
        z, times = self.couplings(n, seed), [self._time(step) for step in _COMPARED]
        run = sim.integrate(z, self.start, tol=_TOL / 30, seed=seed, times=times, **self.system.keywords)
        x = dict(zip(_COMPARED, run["x"].values, strict=True))
        output = {step: self.system.single_site(x[step]).output for step in x}
        return {
            name: float(np.mean(x[steps[0]] if len(steps) == 1 else output[steps[0]] * output[steps[1]]))
            for name, steps in self._moments().items()
        }

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Claim that they follow the effective process, allowing for its own sampling error."""
        paths = 2 ** int(math.log2(np.clip(measured.large.individuals, _FEWEST_PATHS, _MOST_PATHS)))
        run = theory.evolution(
            self.point,
            t_max=self.horizon,
            dt=self._time(1),
            x0=self.start,
            samples=paths,
            batches=_BATCHES,
            tol=_TOL,
            seed=measured.seed,
        )
        output, length = math.sqrt(run["q"].max()), self.system.size / self.system.output_size
        for name, steps in self._moments().items():
            variable = "M" if len(steps) == 1 else "C"
            yield Limit(
                name,
                float(run[variable].values[steps]),
                measured.small[name],
                measured.large[name],
                slack=_TOL * output * (output if variable == "C" else length),
                noise=Noise(float(run[f"{variable}_error"].values[steps]), _BATCHES - 1),
            )

    def _time(self, step: int) -> float:
        return self.horizon * step / _STEPS

    def _moments(self) -> dict[str, tuple[int, ...]]:
        means = {f"M({self._time(step):.4g})": (step,) for step in _COMPARED}
        pairs = itertools.combinations_with_replacement(_COMPARED, 2)
        return means | {f"C({self._time(b):.4g}, {self._time(a):.4g})": (b, a) for a, b in pairs}


def dynamics(theory: Predictions, point: CouplingPoint) -> list[Transient]:
    """From a lopsided start, M(t) and C(t, t') follow the solution of the effective process."""
    system = theory.system
    low, high = sorted((system.position(0.5), system.position(1)))
    horizon = _RELAXATION_TIMES * system.time
    if not system.closed:
        horizon = _before_growth(theory, point, (low, high), horizon)
    return [Transient(system, point, (low, high), float(f"{horizon:.2g}"))]


def _before_growth(
    theory: Predictions, point: CouplingPoint, start: tuple[float, float], horizon: float
) -> float:
    """Shorten the horizon until the output at twice that time is still of the order of the start's."""
    settings = {"x0": start, "samples": 2048, "batches": 4, "tol": 1e-2, "seed": 0}
    for _ in range(_MOST_SHORTENINGS):
        try:
            q = theory.evolution(point, t_max=2 * horizon, dt=horizon / 8, **settings)["q"]
        except ConvergenceError:  # growth made the paths too fast to follow
            horizon /= 2
            continue
        grown = ~(q.values <= _LARGEST_GROWTH**2 * max(q.values[0], theory.system.output_size**2))
        if not grown.any():
            break
        horizon = float(q["t"][grown.argmax()]) / 2.5
    return horizon
