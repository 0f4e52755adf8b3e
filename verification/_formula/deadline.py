"""A time limit for SymPy, which has none of its own."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_REPEAT_AFTER = 0.25


class _Interrupt(BaseException):
    """Not an Exception, so that the handlers within SymPy let it pass."""


def within(seconds: float, work: Callable[[], T]) -> T:
    """Return `work()`, or raise TimeoutError once it has run for `seconds`.

    Unlike an alarm signal, this works in any thread and on Windows. Calls must not be nested.
    """
    worker = ctypes.c_ulong(threading.get_ident())
    finished = threading.Event()
    lock = threading.Lock()

    def watch() -> None:
        wait = seconds
        while not finished.wait(wait):
            with lock:
                if not finished.is_set():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Interrupt))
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
    except _Interrupt:
        finish()
        raise TimeoutError from None
