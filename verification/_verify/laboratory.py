"""Running experiments on threads or a cluster, each once. The numbers depend on neither."""

import hashlib
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dmft._core.errors import ConvergenceError, InputError
from dmft._core.parameters import read_count
from dmft._core.progress import progress
from sim._ensembles.cluster import connect
from sim._ensembles.ensemble import MAX_WORKERS
from sim._limits import require_memory, usable_cores
from sim._threads import in_threads
from verification._verify.cases import CHECKS, Case
from verification._verify.experiment import Evidence, Experiment, Impossible, Sample
from verification._verify.statistics import SIZE_RATIO
from verification._verify.subject import unwarned
from verification._verify.theory import Theory

# A small population is noisier but far cheaper, so there are more of them.
_SMALL_PER_LARGE = 2
# A batch takes a fraction of a second: long enough for a scheduler, short enough for Ctrl-C.
_ENTRIES_PER_BATCH = 2_000_000
# The couplings, their copy in single precision, and the work arrays of a spectrum or an inverse.
_BYTES_PER_ENTRY = 48
_MOST_DEFAULT_THREADS = 8


class Batch(NamedTuple):
    """Some populations of one size."""

    experiment: Experiment
    n: int
    seeds: Sequence[int]


def derived_seed(*parts: object) -> int:
    """Return a seed of 53 bits that depends on nothing but `parts`."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) >> 11


def read_workers(workers: Any, client: Any) -> int | None:
    """Return the number of threads that the user asked for, if any."""
    if workers is not None and client is not None:
        raise InputError("workers counts threads on this machine, and a cluster has its own. Give only one.")
    return None if workers is None else read_count(workers, "workers", 1, MAX_WORKERS)


def run_batch(batch: Batch) -> list[dict[str, float]]:
    """Measure each population of a batch."""
    return [batch.experiment.measure(batch.n, seed) for seed in batch.seeds]


class Laboratory:
    """Keeps the evidence of each case. `guide` tells the experiments where to start and where lines are."""

    def __init__(self, guide: Theory, seed: int, workers: int | None = None, client: Any = None) -> None:
        self.guide, self._seed, self._workers, self._client = guide, seed, workers, client
        self._done: dict[Case, list[tuple[Experiment, Evidence]]] = {}

    def __getitem__(self, case: Case) -> list[tuple[Experiment, Evidence]]:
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
            self._done.setdefault(case, []).append((experiment, Evidence(gathered[0], gathered[-1], seed)))

    def _experiments(self, case: Case) -> Sequence[Experiment]:
        try:
            return CHECKS[case.check](self.guide, case.point)
        except InputError as error:
            return [Impossible(self.guide.subject, case.point, str(error))]

    def _finished(self, batches: Sequence[Batch]) -> Generator[tuple[int, list[dict[str, float]]]]:
        """Yield the index and the measurements of each batch, in any order."""
        if self._client is None:
            threads, n = (
                self._workers or min(usable_cores(), _MOST_DEFAULT_THREADS),
                max(each.n for each in batches),
            )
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


def _batches(experiment: Experiment, case: Case, seed: int) -> list[list[Batch]]:
    """Return the batches of each size, the small first."""
    n, trials = experiment.effort(case.n, case.trials)
    n -= n % SIZE_RATIO
    sizes = [(n // SIZE_RATIO, _SMALL_PER_LARGE * trials)] * experiment.extrapolates + [(n, trials)]
    batches = []
    for size, count in sizes:
        seeds = [derived_seed(seed, size, trial) for trial in range(count)]
        length = max(1, _ENTRIES_PER_BATCH // size**2)
        batches.append([Batch(experiment, size, seeds[at : at + length]) for at in range(0, count, length)])
    return batches


def _sample(n: int, rows: Sequence[dict[str, float]]) -> Sample:
    return Sample(n, {name: np.array([row[name] for row in rows], float) for name in rows[0]})
