"""What every experiment has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import sim
from dmft._core.errors import ConvergenceError, InputError
from sim._runs.state import State
from verification._verify.predictions import Predictions
from verification._verify.statistics import Array, Limit, StatisticalClaim
from verification._verify.system import CouplingPoint, ModelSystem


@dataclass(frozen=True)
class Sample:
    """The measurements on populations of size `n`, by name. Each holds one value for each population."""

    n: int
    values: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    @property
    def individuals(self) -> int:
        """The number of individuals in all the populations together."""
        return self.n * len(next(iter(self.values.values())))


@dataclass(frozen=True)
class Measurements:
    """The samples at two sizes, and the seed for any sampling that the theory needs."""

    small: Sample
    large: Sample
    seed: int


@dataclass(frozen=True)
class Experiment(ABC):
    """A measurement on single populations, and the claims that a theory makes about it.

    It is plain data, so that it can travel to a cluster. `measure` sees no theory, and so one set of
    simulations can judge many.
    """

    system: ModelSystem
    point: CouplingPoint

    extrapolates: ClassVar[bool] = True

    @abstractmethod
    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Simulate one population."""

    @abstractmethod
    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Set the predictions of `theory` beside the measurements."""

    def effort(self, n: int, trials: int) -> tuple[int, int]:
        """Return the size and the number of the large populations. A costly experiment asks for less."""
        return n, trials

    def couplings(self, n: int, seed: int, distribution: str = "gaussian") -> Array:
        """Draw the couplings, on a graph if the model has one. Such a graph is dense."""
        settings = {"distribution": distribution, **self.system.keywords}
        if (degree := self.system.mean_degree(n)) is None:
            return sim.couplings(n, *self.point, seed, **settings)
        try:
            return sim.couplings(n, *self.point, seed, mean_degree=degree, **settings).toarray()
        except InputError as error:
            raise InputError(
                "The degrees are too uneven for the dense graphs that verify draws. Compare with "
                "sim.ensemble instead, on a large population with a mean_degree far below its size."
            ) from error

    def settled(self, z: Array, start: object, seed: int) -> State | None:
        """Return the stationary state that a population finds from `start`, if it finds one."""
        try:
            return sim.settle(z, start, seed, **self.system.keywords)
        except ConvergenceError:
            return None


@dataclass(frozen=True)
class Impossible(Experiment):
    """Stands in where the theory lacks a state or a line that its own map of the phases shows. It fails."""

    reason: str

    extrapolates: ClassVar[bool] = False

    def measure(self, n: int, seed: int) -> dict[str, float]:
        """Simulate nothing."""
        return {}

    def claims(self, theory: Predictions, measured: Measurements) -> Iterator[StatisticalClaim]:
        """Make a claim that no measurement supports."""
        yield Limit(f"the theory contradicts its own map ({self.reason})", math.nan, np.empty(0), np.empty(0))
