"""Trials on a Dask cluster. Only the plan travels: workers draw their own matrices."""

import itertools
from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from dmft._core.errors import ConvergenceError, InputError
from dmft._core.numbers import read_count
from dmft._core.text import quoted
from sim._ensembles.trials import EnsemblePlan, Trial, run_batch

MAX_WORKERS = 1024

_CONNECT_SECONDS = 10
# Enough to keep every thread busy. Ctrl-C has to withdraw each task in flight, so there are no more.
_TASKS_PER_THREAD, _TASKS_PER_SUBMISSION = 3, 100
# A task should outlast the scheduler's own work on it, so small populations go several at a time.
_ENTRIES_PER_TASK, _LARGEST_BATCH, _FEWEST_TASKS = 4_000_000, 32, 200


def read_workers(workers: Any, client: Any) -> int | None:
    """Return the number of threads that the user asked for, if any."""
    if workers is not None and client is not None:
        raise InputError("workers counts threads on this machine, and a cluster has its own. Give only one.")
    return None if workers is None else read_count(workers, "workers", 1, MAX_WORKERS)


def connect(client: Any, cleanup: ExitStack) -> Any:
    """Return `client`, or for a scheduler's address a new client that `cleanup` will close."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Install it with: pip install 'dmft[cluster]'") from None
    if isinstance(client, Client):
        if client.status != "running":
            raise InputError("The Dask client is closed. Connect a new one.")
        return client
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask Client or a scheduler's address, not {quoted(client)}.")
    try:
        return cleanup.enter_context(Client(client.strip(), timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quoted(client)}: {error}. "
            "Give the address that 'dask scheduler' prints."
        ) from None


def on_cluster(client: Any, plan: EnsemblePlan, indices: Sequence[int]) -> Generator[tuple[int, Trial]]:
    """Yield trials as they finish. The scheduler gives a lost worker's tasks to another."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    entries = plan.connectivity.entries or plan.connectivity.n**2
    size = max(1, min(_ENTRIES_PER_TASK // entries, _LARGEST_BATCH, len(indices) // _FEWEST_TASKS))
    batches = ([int(index) for index in indices[at : at + size]] for at in range(0, len(indices), size))
    waiting: set[Any] = set()
    finished = as_completed(loop=client.loop)

    def top_up() -> int:
        """Submit tasks for the threads that the cluster has now, and return how few call for more."""
        wanted = _TASKS_PER_THREAD * sum(client.nthreads().values()) + 2 * _TASKS_PER_SUBMISSION
        chosen = list(itertools.islice(batches, max(0, wanted - len(waiting))))
        if chosen:
            futures = client.map(run_batch, chosen, plan=plan, pure=False)
            waiting.update(futures)
            finished.update(futures)
        return len(waiting) - _TASKS_PER_SUBMISSION

    try:
        low = top_up()
        for future in finished:
            yield from future.result()
            waiting.remove(future)
            if len(waiting) <= low:
                low = top_up()
    except (KilledWorker, CancelledError, OSError) as error:
        raise ConvergenceError(
            f"The cluster could not finish ({type(error).__name__}). Check that its scheduler is running and "
            f"that each worker thread has {plan.bytes_per_trial / 1e9:.2g} GB, then run this again."
        ) from error
    finally:
        if waiting and client.status == "running":
            with suppress(OSError):
                client.cancel(list(waiting))
