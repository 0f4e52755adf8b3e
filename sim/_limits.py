"""The largest population, and the refusal of one that does not fit in memory."""

from dmft._core import memory

MAX_SIZE = 10_000_000


def require_memory(size: float, what: str, cure: str = "Use a smaller population.") -> None:
    """Raise `InputError` unless `size` more bytes are free."""
    memory.require_memory(size, what, cure)
