"""A cache on disk. If it is missing, damaged or read-only, that costs only time."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from dmft._core.atomic import write_text
from dmft._core.errors import InputError

_IMPORTING = threading.RLock()


def cache_folder() -> Path | None:
    """Return the folder in `DMFT_CACHE_DIR`, or else the user's cache; None if it cannot be written."""
    folder = _location()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def cached_text(key: str, make: Callable[[], str]) -> str:
    """Return the text stored under `key`, calling `make` if there is no intact copy."""
    path = _location() / f"{_digest(key)[:32]}.txt"
    checksum, _, text = (_read(path) or "").partition("\n")
    if checksum != _digest(key + text):
        text = make()
        _store(path, f"{_digest(key + text)}\n{text}")
    return text


def cached_module(source: str) -> ModuleType:
    """Import generated `source`, backed by a file if possible, since numba caches only what is in one.

    The source sees a global `CACHEABLE`, to pass on as numba's `cache=`. What runs is always `source`
    itself, never what the file holds.
    """
    name = f"dmft_generated_{_digest(source)[:32]}"
    with _IMPORTING:
        if name not in sys.modules:
            path = _location() / f"{name}.py"
            on_disk = cache_folder() is not None and (_read(path) == source or _store(path, source))
            module = sys.modules[name] = ModuleType(name)
            module.__dict__["CACHEABLE"] = on_disk
            module.__file__ = str(path) if on_disk else f"<{name}>"
            try:
                exec(compile(source, module.__file__, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _location() -> Path:
    if chosen := os.environ.get("DMFT_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    from platformdirs import user_cache_path

    return user_cache_path("dmft", appauthor=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _read(path: Path) -> str | None:
    with suppress(OSError, UnicodeDecodeError):
        return path.read_bytes().decode()
    return None


def _store(path: Path, text: str) -> bool:
    if cache_folder() is not None:
        with suppress(InputError):
            write_text(path, text)
            return True
    return False
