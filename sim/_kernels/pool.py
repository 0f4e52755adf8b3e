"""Several threads on one run.

The individuals fall into blocks that depend only on their number. The leader posts a job, and each thread
does it for whichever blocks it claims first. Sums are kept by block and added in order, so the result is
the same for any number of threads. No thread is ever waited for unless it holds a block, so a busy machine
slows a run but does not stall it.
"""

import ctypes
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from dmft._numerics.compilation import compile_callback
from sim._kernels.jit import atomic_add, atomic_load, atomic_raise, call, helper, kernel
from sim._kernels.vectors import LINE, aligned

# The rows of `ThreadPool.board`, each a cache line. From _CLAIMS on, each has the last round claimed for a
# block. Then comes one for each thread: whether it had company in its last round.
_ROUND, _JOB, _DONE, _DISMISSED, _CLAIMS = range(5)
_SPINS_PER_YIELD, _SPINS_FOR_OWNER = 2000, 30_000

_WIDEST_BLOCK = 512  # scattered columns are read a fifth slower in pieces half as long
#: A block is whole vectors, four of eight float32 numbers at a time.
VECTOR_LANES = 32

_YIELD = ctypes.windll.kernel32.SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield  # type: ignore[attr-defined]
_YIELD_ADDRESS = ctypes.cast(_YIELD, ctypes.c_void_p).value or 0

# A pool holds only the address, so what is compiled must live as long as the process.
_COMPILED: dict[tuple[Any, Any], Any] = {}


class ThreadPool(NamedTuple):
    """The threads of one kernel. Thread 0 leads."""

    threads: int
    blocks: int
    board: NDArray[np.int64]
    work: int  # an address, since numba would optimise the function again in each one that leads to it
    yield_core: int  # the address of the system's function


def blocks_of(n: int) -> tuple[int, int]:
    """Return the number and the width of the blocks of `n` individuals. The last one may not be full."""
    wanted = 1 if n <= _WIDEST_BLOCK else 2 * math.ceil(n / (2 * _WIDEST_BLOCK))  # even, as cores are
    width = VECTOR_LANES * math.ceil(n / (wanted * VECTOR_LANES))
    return math.ceil(n / width), width


def new_pool(
    n: int, threads: int, work: Callable[..., None], context: Any, variant: Any = None
) -> ThreadPool:
    """Return a pool for a population of `n`, which calls ``work(pointer to context, job, block)``.

    Contexts of different types must come with different values of `variant`.
    """
    if (work, variant) not in _COMPILED:
        signature = numba.void(numba.types.CPointer(numba.typeof(context)), numba.intp, numba.intp)
        _COMPILED.setdefault((work, variant), compile_callback(work, signature, allocates=False))
    blocks, address = blocks_of(n)[0], _COMPILED[work, variant].address
    board = aligned((_CLAIMS + blocks + threads, LINE), np.int64)
    return ThreadPool(min(threads, blocks), blocks, board, address, _YIELD_ADDRESS)


def dismiss(pool: ThreadPool) -> None:
    """Let `assist` return."""
    pool.board[_DISMISSED] = 1


@helper
def share(pool: ThreadPool, context: int, job: int) -> None:
    """Have a job done for every block. `context` is from `address_of`."""
    pool.board[_JOB, 0], pool.board[_JOB, 1] = context, job
    current = atomic_add(pool.board[_ROUND], 1) + 1
    _take_blocks(pool, current, 0)
    spins = 0
    while atomic_load(pool.board[_DONE]) < current * pool.blocks:
        spins = _idle(pool, spins)


@kernel
def assist(pool: ThreadPool, index: int) -> None:
    """Help with the leader's jobs until the pool is dismissed."""
    last = spins = 0
    while atomic_load(pool.board[_DISMISSED]) == 0:
        current = atomic_load(pool.board[_ROUND])
        if current == last:
            spins = _idle(pool, spins)
        else:
            _take_blocks(pool, current, index)
            last, spins = current, 0


@helper
def _take_blocks(pool: ThreadPool, current: int, index: int) -> None:
    # Each thread begins with the same blocks every time, which are then in its core's cache.
    first, stop = index * pool.blocks // pool.threads, (index + 1) * pool.blocks // pool.threads
    done = _take_range(pool, current, first, stop)
    # Taking another's block moves its data between the cores, so give the owner time, unless it was away.
    had_company = pool.board[_CLAIMS + pool.blocks + index]
    for _ in range(_SPINS_FOR_OWNER * had_company[0]):
        if atomic_load(pool.board[_DONE]) >= current * pool.blocks:
            return
    done += _take_range(pool, current, stop, first + pool.blocks)
    had_company[0] = done < pool.blocks


@helper
def _take_range(pool: ThreadPool, current: int, first: int, stop: int) -> int:
    done = 0
    for turn in range(first, stop):
        block = turn if turn < pool.blocks else turn - pool.blocks
        claim = pool.board[_CLAIMS + block]
        if atomic_load(claim) < current and atomic_raise(claim, current) < current:
            call(pool.work, (pool.board[_JOB, 0], pool.board[_JOB, 1], block))
            done += 1
    if done:
        atomic_add(pool.board[_DONE], done)
    return done


@helper
def _idle(pool: ThreadPool, spins: int) -> int:
    if spins < _SPINS_PER_YIELD:
        return spins + 1
    call(pool.yield_core, ())
    return 0
