"""Progress bars, for people only."""

import sys
from typing import Any, Self


class _Silent:
    """Stands in for the bar where nobody watches, and spares the import of tqdm."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        pass

    def update(self, n: float = 1) -> None:
        pass

    def close(self) -> None:
        pass


def progress(total: float | None, label: str) -> Any:
    """Return a context manager with `update(n)` and `close()` that shows a bar if stderr is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return _Silent()
    from tqdm import tqdm

    return tqdm(total=total, desc=label, file=sys.stderr, leave=False, delay=0.5, dynamic_ncols=True)
