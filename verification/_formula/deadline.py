"""A time limit for SymPy, which has none of its own."""

from __future__ import annotations

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

T = TypeVar("T")
_REPEAT_AFTER = 0.25
_SHORTEST_WAIT = 0.01


def _clock_of_this_thread() -> Callable[[], float]:
    """Return a clock of this thread's work that another thread can read. Only Linux has one."""
    if sys.platform != "linux":
        return time.process_time
    return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))


def within(seconds: float, work: Callable[[], T]) -> T:
    """Return `work()`, or raise TimeoutError once this thread has had the processor for `seconds`.

    So neither a busy machine nor another thread changes a verdict. Unlike an alarm signal, this works in any
    thread and on Windows.
    """

    class Interrupt(BaseException):
        """Not an Exception, so that the handlers within SymPy let it pass, as do limits within this one."""

    worker, clock = ctypes.c_ulong(threading.get_ident()), _clock_of_this_thread()
    end = clock() + seconds
    finished, fired = threading.Event(), threading.Event()
    lock = threading.Lock()

    def watch() -> None:
        wait = seconds
        while not finished.wait(max(wait, _SHORTEST_WAIT)):
            if (wait := end - clock()) > 0:
                continue
            with lock:
                if not finished.is_set():
                    fired.set()
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(Interrupt))
            wait = _REPEAT_AFTER  # an interrupt that lands in a destructor is lost

    def finish() -> None:
        with lock:
            finished.set()

    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            finish()
    except (Interrupt, SystemError):  # compiled code turns an interrupt into the second
        finish()
        if not fired.is_set():
            raise
        raise TimeoutError from None
