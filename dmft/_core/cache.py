"""A cache on disk. If it is missing, damaged or read-only, that costs only time."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from dmft._core.atomic import writing
from dmft._core.errors import InputError

_IMPORTING = threading.RLock()


def cache_folder() -> Path:
    """Return the folder in `DMFT_CACHE_DIR`, or else the user's cache. It may be missing or read-only."""
    if chosen := os.environ.get("DMFT_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    from platformdirs import user_cache_path

    return user_cache_path("dmft", appauthor=False)


class CacheEntry:
    """The bytes kept under a key, with a checksum, in the cache or in another `folder`."""

    def __init__(self, key: str, suffix: str, folder: Path | None = None) -> None:
        self._key = key.encode()
        self._path = (folder or cache_folder()) / f"{_digest(self._key)[:32]}{suffix}"

    def read(self) -> bytes | None:
        """Return what was written, or None if there is no intact copy."""
        checksum, _, content = (_read(self._path) or b"").partition(b"\n")
        return content if checksum == _digest(self._key + content).encode() else None

    def write(self, content: bytes) -> None:
        """Keep `content`, if the folder can be written."""
        _store(self._path, _digest(self._key + content).encode() + b"\n" + content)


def cached_text(key: str, make: Callable[[], str]) -> str:
    """Return the text stored under `key`, calling `make` if there is no intact copy."""
    entry = CacheEntry(key, ".txt")
    if (content := entry.read()) is None:
        content = make().encode()
        entry.write(content)
    return content.decode()


def cached_module(source: str) -> ModuleType:
    """Import generated `source`, backed by a file if possible, so that a traceback can show its lines.

    What runs is always `source` itself, never what the file holds.
    """
    content = source.encode()
    name = f"dmft_generated_{_digest(content)[:32]}"
    with _IMPORTING:
        if name not in sys.modules:
            path = cache_folder() / f"{name}.py"
            on_disk = _read(path) == content or _store(path, content)
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path) if on_disk else f"<{name}>"
            try:
                exec(compile(source, module.__file__, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes()
    return None


def _store(path: Path, content: bytes) -> bool:
    with suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with writing(path) as draft:
            draft.write_bytes(content)
        return True
    return False
