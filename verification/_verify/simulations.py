"""Running experiments on threads or a cluster, each once. The numbers depend on neither."""

import hashlib
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dmft._core.errors import ConvergenceError, InputError
from dmft._core.memory import usable_cores
from dmft._core.progress import progress
from sim._ensembles.cluster import connect
from sim._limits import require_memory
from sim._threads import in_threads
from verification._verify.cases import CHECKS, Case
from verification._verify.experiment import Experiment, Impossible, Measurements, Sample
from verification._verify.predictions import Predictions
from verification._verify.statistics import SIZE_RATIO
from verification._verify.system import unwarned

# A small population is noisier but far cheaper, so there are more of them.
_SMALL_PER_LARGE = 2
# A batch takes a fraction of a second: long enough for a scheduler, short enough for Ctrl-C.
_ENTRIES_PER_BATCH = 2_000_000
# The couplings, their copy in single precision, and the work arrays of a spectrum or an inverse.
_BYTES_PER_ENTRY = 48
_MOST_DEFAULT_THREADS = 8


class TrialBatch(NamedTuple):
    """Some populations of one size."""

    experiment: Experiment
    n: int
    seeds: Sequence[int]


def derived_seed(*parts: object) -> int:
    """Return a seed of 53 bits that depends on nothing but `parts`."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) >> 11


def run_batch(batch: TrialBatch) -> list[dict[str, float]]:
    """Measure each population of a batch."""
    return [batch.experiment.measure(batch.n, seed) for seed in batch.seeds]


class Simulations:
    """Keeps each case's measurements. `guide` tells the experiments where to start and where lines are."""

    def __init__(self, guide: Predictions, seed: int, workers: int | None = None, client: Any = None) -> None:
        self.guide, self._seed, self._workers, self._client = guide, seed, workers, client
        self._done: dict[Case, list[tuple[Experiment, Measurements]]] = {}

    def __getitem__(self, case: Case) -> list[tuple[Experiment, Measurements]]:
        self.run([case])
        return self._done[case]

    def run(self, cases: Iterable[Case]) -> None:
        """Simulate the cases that have not been simulated yet."""
        missing = [case for case in dict.fromkeys(cases) if case not in self._done]
        if not missing:
            return
        plans = []
        with progress(len(missing), "solving the cases") as bar:
            for case in missing:
                for index, experiment in enumerate(self._experiments(case)):
                    plans.append((case, experiment, derived_seed(self._seed, case.check, *case.point, index)))
                bar.update(1)
        samples = [_batches(experiment, case, seed) for case, experiment, seed in plans]
        batches = [batch for sizes in samples for size in sizes for batch in size]
        results = {}
        with closing(self._finished(batches)) as finished, progress(len(batches), "simulating") as bar:
            for index, rows in finished:
                results[index] = rows
                bar.update(1)
        remaining = (results[index] for index in range(len(batches)))
        for (case, experiment, seed), sizes in zip(plans, samples, strict=True):
            gathered = [_sample(size[0].n, [row for _ in size for row in next(remaining)]) for size in sizes]
            self._done.setdefault(case, []).append(
                (experiment, Measurements(gathered[0], gathered[-1], seed))
            )

    def _experiments(self, case: Case) -> Sequence[Experiment]:
        try:
            return CHECKS[case.check](self.guide, case.point)
        except InputError as error:
            return [Impossible(self.guide.system, case.point, str(error))]

    def _finished(self, batches: Sequence[TrialBatch]) -> Generator[tuple[int, list[dict[str, float]]]]:
        """Yield the index and the measurements of each batch, in any order."""
        if self._client is None:
            threads = self._workers or min(usable_cores(), _MOST_DEFAULT_THREADS)
            n = max(each.n for each in batches)
            what = f"Simulating {threads} populations of {n:,} at once"
            require_memory(threads * _BYTES_PER_ENTRY * n * n, what, "Use a smaller n, or fewer workers.")
            with threadpool_limits(1, "blas"), unwarned():
                yield from in_threads(
                    lambda index, _: (index, run_batch(batches[index])), range(len(batches)), threads
                )
            return
        with ExitStack() as cleanup:
            client = connect(self._client, cleanup)
            from distributed import KilledWorker

            try:
                yield from enumerate(client.get_executor(pure=False).map(run_batch, batches))
            except (KilledWorker, CancelledError, OSError) as error:
                raise ConvergenceError(
                    f"The cluster could not finish ({type(error).__name__}). Check that its scheduler and "
                    "workers are running, then run this again."
                ) from error


def _batches(experiment: Experiment, case: Case, seed: int) -> list[list[TrialBatch]]:
    """Return the batches of each size, the small first."""
    n, trials = experiment.effort(case.n, case.trials)
    n -= n % SIZE_RATIO
    sizes = [(n, trials)]
    if experiment.extrapolates:
        sizes.insert(0, (n // SIZE_RATIO, _SMALL_PER_LARGE * trials))
    batches = []
    for size, count in sizes:
        seeds = [derived_seed(seed, size, trial) for trial in range(count)]
        length = max(1, _ENTRIES_PER_BATCH // size**2)
        batches.append(
            [TrialBatch(experiment, size, seeds[at : at + length]) for at in range(0, count, length)]
        )
    return batches


def _sample(n: int, rows: Sequence[dict[str, float]]) -> Sample:
    return Sample(n, {name: np.array([row[name] for row in rows], float) for name in rows[0]})
